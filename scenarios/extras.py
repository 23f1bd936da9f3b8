"""What to tell a user who lacks an optional library."""

from collections.abc import Iterator
from contextlib import contextmanager


def how_to_install(extra: str) -> str:
    """decongest is not on PyPI, so its extras are installed from a checkout."""
    return f"run `uv tool install '.[{extra}]'` or `pip install '.[{extra}]'` in decongest's checkout"


@contextmanager
def importing_extra(extra: str) -> Iterator[None]:
    """Around the imports of `decongest.EXTRA`. The error keeps its class and its `name`, which programs test for."""
    try:
        yield
    except ModuleNotFoundError as error:
        message = f"decongest.{extra} needs the module {error.name}; {how_to_install(extra)}"
        raise ModuleNotFoundError(message, name=error.name) from None
