"""A day of each shipped scenario under `sop`, against the same day with every relaxation solved in full."""

import tempfile
from pathlib import Path
from unittest import mock

from benchmarks.harness import Figure, cpu_seconds


def measure() -> list[Figure]:
    return [_one_day("ieee123-sop"), _one_day("ieee33-sop")]


def _one_day(name: str) -> Figure:
    import decongest
    from markets.clearing.sop.dispatch import Dispatcher

    runs = {}
    with tempfile.TemporaryDirectory() as folder:

        def run(label: str, mechanism: str = "sop") -> None:
            scenario = decongest.load_scenario(name, mechanism=mechanism)
            runs[label] = decongest.run(scenario, Path(folder, label), report=False)

        def largest_difference(table: str, column: str) -> float:
            return float((runs["quick"].table(table)[column] - runs["full"].table(table)[column]).abs().max())

        run("loads the compiled code", mechanism="none")
        quick_s = cpu_seconds(lambda: run("quick"))
        with mock.patch.object(Dispatcher, "_short_cut", return_value=None):
            full_s = cpu_seconds(lambda: run("full"))
        steps = runs["quick"].summary["steps"]
        loss_kw = largest_difference("steps", "loss_kw")
        voltage_pu = largest_difference("buses", "vm_pu")
        unbalance_percent = largest_difference("buses", "unbalance_percent")
    ratio = quick_s / full_s
    return Figure(
        f"A step of {name} under sop, against one that solves the relaxation in full",
        ratio,
        "× the time",
        "at most 1/3",
        ratio <= 1 / 3 and loss_kw <= 0.01 and voltage_pu <= 1e-4 and unbalance_percent <= 0.01,
        f"{quick_s / steps:.2f} against {full_s / steps:.2f} s; losses within {loss_kw:.0e} kW, "
        f"voltages within {voltage_pu:.0e} pu, unbalance within {unbalance_percent:.0e} points",
    )
