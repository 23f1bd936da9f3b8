"""Folders under `stored/` were written by the release of their format version. Never change them."""

import shutil
import tomllib
from pathlib import Path

import pandas as pd
import pytest

import decongest
from tests.support import leaves

ALL_STORED = sorted((Path(__file__).parents[2] / "stored").iterdir())
STORED = [folder for folder in ALL_STORED if (folder / "summary.json").exists()]
STUDIES = [folder for folder in ALL_STORED if folder not in STORED]


@pytest.mark.parametrize("folder", ALL_STORED, ids=lambda folder: folder.name)
def test_a_stored_scenario_loads_whole(folder):
    stored = tomllib.loads((folder / "scenario.toml").read_text("utf-8"))
    loaded = tomllib.loads(decongest.load_scenario(folder / "scenario.toml").to_toml())
    del stored["format_version"]  # It is written back in the present format.
    assert {key: leaves(loaded).get(key) for key in leaves(stored)} == leaves(stored)


@pytest.mark.parametrize("folder", STORED, ids=lambda folder: folder.name)
def test_a_stored_run_opens_in_every_command(folder, command):
    shutil.copytree(folder, "old")
    for arguments in (["report", "old"], ["export", "old", "--format", "csv"], ["resume", "old"]):
        assert command(*arguments)[0] == 0
    assert command("log", "old", "house-1/ev")[1].count("drew") == 24
    run = decongest.open_run("old")
    assert run.table("steps").loss_kw.sum() == pytest.approx(run.summary["loss_kwh"])


@pytest.mark.parametrize("folder", STORED, ids=lambda folder: folder.name)
def test_running_it_again_gives_every_column_and_summary_key(folder, tmp_path):
    stored = decongest.open_run(folder)
    again = decongest.run(folder / "scenario.toml", tmp_path / "again", report=False)
    assert leaves(stored.summary).keys() - leaves(again.summary).keys() == set()
    for name in stored.tables:
        assert set(stored.table(name).columns) <= set(again.table(name).columns), name


@pytest.mark.parametrize("folder", STUDIES, ids=lambda folder: folder.name)
def test_a_stored_study_of_investment_gives_its_tables_and_a_report(folder, command):
    shutil.copytree(folder, "old")
    study = decongest.Investment("old")
    for name in ("options", "cases", "years", "works", "grids"):
        stored = pd.read_csv(folder / f"{name}.csv")
        table = getattr(study, name)[stored.columns]
        for column in stored.select_dtypes("number").dropna(axis=1, how="all"):
            numbers = table[column].astype(float).tolist()
            assert numbers == pytest.approx(stored[column].tolist(), nan_ok=True), f"{name}.{column}"
    assert command("report", "old")[0] == 0
    assert "Use volt-var" in Path("old/report.html").read_text("utf-8")


@pytest.mark.parametrize("name", ["scenario.toml", "summary.json"])
def test_a_later_format_is_refused_with_advice(name, command):
    shutil.copytree(STORED[0], "new")
    text = Path("new", name).read_text("utf-8")
    Path("new", name).write_text(text.replace("format_version = 1", "format_version = 99").replace('n": 1,', 'n": 99,'))
    status, _, errors = command(*(["run", "new/scenario.toml"] if name.endswith("toml") else ["report", "new"]))
    assert (status, "upgrade decongest" in errors) == (2, True)
