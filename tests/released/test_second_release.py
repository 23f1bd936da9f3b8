"""What the second release added keeps working. Never change what is under `release-2/`.

`short_in_full.toml` is how that release read `short.toml`, and `interface.txt` is what `interface.py` printed for it.
"""

import runpy
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest

import decongest
from agents.runtime import registry
from tests.released.interface import public_names
from tests.support import leaves

SECOND = Path(__file__).parent / "release-2"
EXAMPLE_COMMANDS = {
    "peer-to-peer": "run dutch-lv -m peer-to-peer --plugin examples/peer_to_peer.py --start 2023-06-12",
    "community-battery": "run examples/community-battery.toml",
}


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    """What these programs register is forgotten afterwards."""
    shutil.copytree(SECOND, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_registered", {kind: registry.registered(kind) for kind in registry.plugin_kinds()})


def test_every_export_command_and_setting_is_still_there():
    released = set(Path("interface.txt").read_text("utf-8").splitlines())
    assert released - public_names() == set()


def test_a_file_of_format_2_keeps_its_defaults():
    released = leaves(tomllib.loads(Path("short_in_full.toml").read_text("utf-8")))
    del released["format_version",]  # It is written back in the present format.
    loaded = leaves(tomllib.loads(decongest.load_scenario("short.toml").to_toml()))
    assert {key: loaded.get(key) for key in released} == released


@pytest.mark.parametrize("mechanism", EXAMPLE_COMMANDS)
def test_the_example_mechanisms_run_and_pay(mechanism, command):
    line = shlex.split(EXAMPLE_COMMANDS[mechanism])
    status, _, errors = command(*line, "--days", 1, "--set", "step_minutes=60", "--out", "out")
    assert status == 0, errors
    assert decongest.open_run("out").table("payments", mechanism=mechanism).amount.sum() > 0


def test_the_example_of_an_inflated_baseline_runs(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["inflated_baseline.py", "1"])
    runpy.run_path("examples/inflated_baseline.py", run_name="__main__")
    assert "episode" in capsys.readouterr().out
