"""Our internal packages have everyday names, so a user's own `agents.py` can hide one."""

import sys
from importlib.util import find_spec
from pathlib import Path

_INTERNAL = ("agents", "grid", "markets", "scenarios")


def check_nothing_shadows() -> None:
    root = Path(__file__).resolve().parent.parent
    for name in _INTERNAL:
        if name in sys.modules:
            found = getattr(sys.modules[name], "__file__", None)
        else:
            found = getattr(find_spec(name), "origin", None)
        if found and Path(found).resolve().parent != root / name:
            raise ImportError(f"{found} hides decongest's own package {name!r}; rename it, or run from another folder")
