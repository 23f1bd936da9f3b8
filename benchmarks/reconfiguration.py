"""A day of the whole scheme on 4,400 homes, against a day of the tariff alone on 1,000."""

from typing import Any

from benchmarks.harness import Figure, cpu_seconds


def measure(days: int = 3) -> list[Figure]:
    for scenario in ("rbts-tariff", "rbts-reconfiguration"):
        _run(scenario, {"days": 1, "grid.options.homes_per_point": 5})  # Compiles.
    (tariff_s, _), (scheme_s, summary) = (
        _run(name, {"days": days}) for name in ("rbts-tariff", "rbts-reconfiguration")
    )
    gap_percent = 100 * summary["mechanisms"]["reconfiguration"]["largest_gap"]
    return [
        Figure(
            "A day of rbts-reconfiguration, against a day of rbts-tariff",
            scheme_s / tariff_s,
            "× the time",
            "at most 10",
            scheme_s / tariff_s <= 10,
            f"{scheme_s / days:.1f} s against {tariff_s / days:.2f} s, over {days} days",
        ),
        Figure(
            "The topology search's largest optimality gap in those days",
            gap_percent,
            "%",
            "reported",
            True,
            "of the cost that the grid adds, against a bound that lets feeders share load freely",
        ),
    ]


def _run(scenario: str, settings: dict[str, Any]) -> tuple[float, dict[str, Any]]:
    """The processor time of the recorded days, and the summary."""
    from decongest import Simulation, load_scenario

    simulation, seconds = Simulation(load_scenario(scenario, settings)), 0.0
    while not simulation.done:
        seconds += cpu_seconds(simulation.step)
    return seconds, simulation.summary
