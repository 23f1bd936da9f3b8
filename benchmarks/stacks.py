"""Congested hours on `rbts-tariff` under forecast errors, as real-time mechanisms are stacked on the tariff."""

import tempfile
from pathlib import Path

from benchmarks.harness import Figure

_CASE = {"forecasts.errors": True, "days": 4, "record.detail": "summary"}


def measure() -> list[Figure]:
    import decongest

    def congested_hours(stack: str) -> float:
        with tempfile.TemporaryDirectory() as scratch:
            run = decongest.run(
                decongest.load_scenario("rbts-tariff", _CASE, mechanism=stack), Path(scratch), report=False
            )
            return float(run.summary["congestion_hours"])

    stacks = ("dynamic-tariff", "dynamic-tariff+swap", "dynamic-tariff+swap+curtailment")
    alone, with_swaps, with_curtailment = map(congested_hours, stacks)
    basis = "four days of rbts-tariff with forecast errors"
    return [
        Figure(f"Congested time, {stacks[1]}", with_swaps, "h", f"below {alone:g} h", with_swaps < alone, basis),
        Figure(
            f"Congested time, {stacks[2]}",
            with_curtailment,
            "h",
            f"at most {with_swaps:g} h",
            with_curtailment <= with_swaps,
            basis,
        ),
    ]
