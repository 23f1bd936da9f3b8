"""What commands load, each in a process of its own."""

import inspect
import subprocess
import sys
from pathlib import Path

import mesa
import pytest

from decongest.loading import SELDOM_USED

ROOT = Path(__file__).parents[3]
TELLING_WHAT_IS_LOADED = """
import atexit, sys
from decongest.cli import main

@atexit.register
def tell():
    waiting = [name for name, module in sys.modules.items() if "Deferring" in repr(vars(module).get("__getattr__"))]
    print(*sys.modules)
    print("waiting:", *waiting)

main()
"""
USING_WHAT_IS_DEFERRED = """
from decongest.loading import defer_seldom_used
defer_seldom_used()

import sys, openpyxl, pvlib, xlsxwriter
print("xlsxwriter.workbook" in sys.modules)
from xlsxwriter.exceptions import FileCreateError
print(FileCreateError is xlsxwriter.workbook.FileCreateError, xlsxwriter.exceptions.__spec__.origin is not None)
print("Workbook" in dir(openpyxl), callable(pvlib.iotools.read_epw), hasattr(pvlib.location, "nothing"))
from pvlib.spectrum import *
print(callable(spectrl2))
from mesa.experimental.devs.simulator import Simulator
import mesa, numpy, yaml
print(Simulator is mesa.experimental.devs.simulator.Simulator, mesa.space.SingleGrid(2, 3, False).height)
print(yaml.safe_load("[1]"), callable(numpy.testing.assert_allclose))
"""
LEAVES_A_FILE_OPEN = """
import decongest

notes = open({path!r}, "w")
notes.write("kept")

@decongest.register
class Idle(decongest.Mechanism):
    name = "idle"

    def summary(self):
        return {{"notes": notes.name}}
"""


def python(script, *words):
    return subprocess.run([sys.executable, "-c", script, *map(str, words)], cwd=ROOT, capture_output=True, text=True)


def loaded_by(*words):
    """The finished process, its modules, and those of them whose code has not run."""
    done = python(TELLING_WHAT_IS_LOADED, *words)
    *_, modules, waiting = done.stdout.splitlines()
    return done, set(modules.split()), set(waiting.split()[1:])


@pytest.mark.parametrize(
    ("line", "status", "answer"),
    [
        ("list", 0, "fixed-swap"),
        ("run subrub", 2, "Did you mean 'suburb'?"),
        ("run suburb -m lsfa", 2, "there is no mechanism called 'lsfa'. Did you mean 'lfsa'?"),
        ("run dutch-lv --set dayz=1", 2, "dayz = 1 is not a setting. Did you mean 'days'?"),
        ("run suburb --set devices.ev.shar=1", 2, "devices.ev.shar = 1 is not a setting. Did you mean 'share'?"),
        ("run rbts-swap --set mechanisms.swap.round=1", 2, "Did you mean 'rounds'?"),
        ("run ieee33-sop --set grid.options.x=1", 2, "grid.options.x = 1 is not a setting"),
        ("compare suburb -m none -m dlmp -m lsfa", 2, "Did you mean 'lfsa'?"),
        ("sweep suburb --set devices.ev.share=2", 2, "it should be less than or equal to 1"),
        ("sweep suburb --vary devices.ev.shar=0,1", 2, "Did you mean 'share'?"),
        ("sweep suburb --vary seed=1,2 --vary devices.ev.share=0,2", 2, "it should be less than or equal to 1"),
        ("sweep suburb -m none -m lsfa", 2, "Did you mean 'lfsa'?"),
        ("run suburb --grid dutch-vl", 2, "Did you mean 'dutch-lv'?"),
        ("compare suburb --grid case33wb", 2, "Did you mean 'case33bw'?"),
        ("invest suburb --grid dutch-vl", 2, "is not a file, a SimBench code or a network's name"),
        ("check suburb --set dayz=1 --set days=0", 2, "2 problems"),
    ],
)
def test_an_answer_needs_no_slow_library(line, status, answer):
    done, modules, _ = loaded_by(*line.split())
    assert done.returncode == status
    assert answer in done.stdout + done.stderr
    assert not {"pandapower", "mesa", "numba", "pandas"} & modules


def test_a_run_loads_only_what_it_uses(tmp_path):
    done, modules, waiting = loaded_by("run", "suburb", "-m", "none", "--days", 1, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    mechanisms = {name for name in modules if name.startswith("agents.mechanisms.")}
    assert mechanisms == {"agents.mechanisms.base", "agents.mechanisms.baselines"}
    assert not {"scipy.signal", "scipy.stats", "demandlib", "highspy", "pulp", "clarabel", "requests"} & modules
    assert not {"scenarios.readers.prices", "scenarios.readers.weather", "scenarios.readers.load"} & modules
    unused = set(SELDOM_USED)
    if "\nfrom mesa.experimental" in inspect.getsource(mesa.model):
        unused.remove("mesa.experimental")  # Newer versions of Mesa build their Model on it.
    assert waiting == unused  # Else one of those is gone from its library, or is used after all.


def test_a_deferred_module_works_as_any_other():
    done = python(USING_WHAT_IS_DEFERRED)
    assert done.stdout.splitlines() == ["False", "True True", "True True False", "True", "True 3", "[1] True"], (
        done.stderr
    )


def test_a_file_that_a_plug_in_leaves_open_is_written_at_the_exit(tmp_path):
    plugin = tmp_path / "idle.py"
    plugin.write_text(LEAVES_A_FILE_OPEN.format(path=str(tmp_path / "notes.txt")))
    done, _, _ = loaded_by("run", "suburb", "--plugin", plugin, "--set", "dayz=1")
    assert done.returncode == 2
    assert (tmp_path / "notes.txt").read_text() == "kept"
