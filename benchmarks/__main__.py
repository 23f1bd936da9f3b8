"""Runs the benchmarks named, or all, and prints a Markdown table. A benchmark is a module with `measure()`."""

import importlib
import os
import pkgutil
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def main() -> None:
    found = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
    modules = [importlib.import_module(f"benchmarks.{name}") for name in sys.argv[1:] or found if name != "__main__"]
    print("| Benchmark | Measure | Result | Target | Met | Basis |\n|---|---|---|---|---|---|", flush=True)
    for module in modules:
        for figure in getattr(module, "measure", list)():
            cells = (module.__name__.partition(".")[2], figure.measure, f"{figure.value:.3g} {figure.unit}")
            print(
                "|", " | ".join((*cells, figure.target, "yes" if figure.met else "no", figure.basis)), "|", flush=True
            )


if __name__ == "__main__":
    main()
