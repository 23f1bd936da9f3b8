"""Shortens the start and the end of a process that is ours alone. A user's own program is left as it is."""

import gc
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.abc import Loader
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

SELDOM_USED = (
    # These three bring SciPy and NetworkX early. That slows Mesa, which searches every loaded module as it loads.
    "mesa.experimental",
    "mesa.space",
    "mesa.discrete_space",
    "numpy.f2py",
    "numpy.testing",
    "yaml",
    "pandapower.estimation",  # With it comes scipy.stats.
    "openpyxl",
    "xlsxwriter",
    "pvlib.iotools",  # With it come requests and h5py.
    "pvlib.clearsky",
    "pvlib.ivtools.sde",
    "pvlib.ivtools.sdm",
    "pvlib.location",
    "pvlib.modelchain",
    "pvlib.spectrum",  # With it comes scipy.integrate.
)
"""What the libraries import at their start, though it is slow to load and few runs have a use for it."""


def defer_seldom_used() -> None:
    """From now on, importing one of these gives a module whose code runs when something is asked of it."""
    if _Deferrer not in sys.meta_path:
        sys.meta_path.insert(0, _Deferrer)


@contextmanager
def collector_paused() -> Iterator[None]:
    """For imports, which make a million objects and no garbage. Later searches for garbage pass over those too."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if was_enabled:
            gc.enable()


def prepare_to_exit() -> None:
    """Spares Python from freeing every object, unless a plug-in may count on that to close a file."""
    registry = sys.modules.get("agents.runtime.registry")
    if registry and registry.users_plugins():
        gc.unfreeze()
    else:
        gc.freeze()


class _Deferrer:
    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        is_within_one = name.rpartition(".")[0] in SELDOM_USED
        if is_within_one and name in sys.modules and target is None:
            # Python has just asked the package for its path, which made that load, and import this very module.
            return ModuleSpec(name, _LoadedAlready(sys.modules[name]))
        spec = PathFinder.find_spec(name, path) if name in SELDOM_USED else None
        if spec is None or type(spec.loader) is not SourceFileLoader:
            return None
        spec.loader = _DeferringLoader(name, spec.loader.path)
        return spec


class _LoadedAlready(Loader):
    """Keeps a module from being run twice, which would make two of each of its classes."""

    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = self._module


class _DeferringLoader(SourceFileLoader):
    """`importlib.util.LazyLoader` would not do: it loads as soon as `inspect` asks every module for its file."""

    def exec_module(self, module: ModuleType) -> None:
        names = vars(module)
        # Importing a module within a package asks for the package's path, and so loads the package first.
        withheld = {"__path__": names.pop("__path__")} if "__path__" in names else {}

        def loaded() -> ModuleType:
            if names.pop("__getattr__", None):
                del names["__dir__"]
                names.update(withheld)
                SourceFileLoader.exec_module(self, module)
            return module

        def attribute(name: str) -> Any:
            return getattr(loaded(), name)

        names["__getattr__"] = attribute
        names["__dir__"] = lambda: dir(loaded())
