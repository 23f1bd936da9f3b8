import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

import decongest
from decongest.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def simulate(tmp_path_factory):
    """Runs a scenario with settings replaced. Equal calls share one run folder, so do not change it."""
    runs = {}

    def simulate(source, settings=None, **top_level):
        key = repr((source, settings, top_level))
        if key not in runs:
            scenario = decongest.load_scenario(source, settings, **top_level)
            runs[key] = decongest.run(scenario, tmp_path_factory.mktemp("run"), report=False)
        return runs[key]

    return simulate


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command line in this process, from an empty folder. Returns exit status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return (stopped.value.code or 0, *capsys.readouterr())

    return command
