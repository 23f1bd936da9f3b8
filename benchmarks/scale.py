"""How time and memory grow with homes and with days, under `lfsa`."""

from typing import Any

from benchmarks.harness import Figure, cost_of_run

SUBURB_HOMES = {
    "households.model": "measured",
    "forecasts.real_time_errors": True,
    "mechanisms.lfsa.baseline": "episode",
    "grid.options.transformer_kva": 400,
    "devices.battery.share": 0.15,
    "devices.chp.share": 0.0,
    "devices.ev.share": 0.37,
    "devices.freezer.share": 0.0,
    "devices.heat-pump.share": 0.31,
    "devices.hot-water.share": 1.0,
    "devices.pv.share": 0.4,
    "devices.pv.peak_kw": [4, 10],
}
"""The homes, devices and transformer of `suburb` on the streets of `dutch-lv`, which alone can be copied."""


def measure() -> list[Figure]:
    small, wide, long = (
        cost_of_run("dutch-lv", {"start": "2023-01-01", "days": days, "grid.options.copies": copies})
        for days, copies in ((10, 1), (10, 10), (100, 1))
    )
    figures = []
    for label, large in (("Ten times the homes and buses", wide), ("Ten times the days", long)):
        ratio, basis = large.seconds / small.seconds, f"{large.seconds:.1f} against {small.seconds:.1f} s"
        figures.append(Figure(label, ratio, "× the time", "at most 12", ratio <= 12, basis))
    growth, basis = long.peak_mb / small.peak_mb, f"{long.peak_mb:.0f} against {small.peak_mb:.0f} MB"
    figures.append(Figure("Ten times the days", growth, "× the memory", "flat", growth < 1.15, basis))
    return [*figures, *_city("homes", {}), *_city("homes like `suburb`'s", SUBURB_HOMES)]


def _city(homes: str, settings: dict[str, Any]) -> list[Figure]:
    """A day of 437 neighbourhoods, against one of 44. The ratio is scaled to exactly ten times the homes.

    The short run is timed before and after the long one, as the machine's speed drifts.
    """
    before, whole, after = (
        cost_of_run("dutch-lv", {**settings, "days": 1, "grid.options.copies": copies}) for copies in (44, 437, 44)
    )
    label = f"A day of 100,073 {homes} under 437 transformers"
    tenth_s = (before.seconds + after.seconds) / 2
    ratio = whole.seconds / tenth_s * (44 * 10 / 437)
    basis = f"{whole.seconds:.1f} against {before.seconds:.1f} and {after.seconds:.1f} s"
    return [
        Figure(label, whole.peak_mb / 1e3, "GB", "at most 2", whole.peak_mb <= 2000, "report included"),
        Figure(f"{label}, against a tenth of them", ratio, "× the time", "at most 10", ratio <= 10, basis),
    ]
