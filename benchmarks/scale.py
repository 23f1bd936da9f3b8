"""How time and memory grow with homes and with days, under `lfsa`."""

from benchmarks.harness import Figure, cost_of_run


def measure() -> list[Figure]:
    small, wide, long = (
        cost_of_run("dutch-lv", {"start": "2023-01-01", "days": days, "grid.options.copies": copies})
        for days, copies in ((10, 1), (10, 10), (100, 1))
    )
    huge = cost_of_run("dutch-lv", {"days": 1, "grid.options.copies": 437})
    figures = []
    for label, large in (("Ten times the homes and buses", wide), ("Ten times the days", long)):
        ratio, basis = large.seconds / small.seconds, f"{large.seconds:.1f} against {small.seconds:.1f} s"
        figures.append(Figure(label, ratio, "× the time", "at most 12", ratio <= 12, basis))
    growth, basis = long.peak_mb / small.peak_mb, f"{long.peak_mb:.0f} against {small.peak_mb:.0f} MB"
    label = "A day of 100,073 homes under 437 transformers"
    return [
        *figures,
        Figure("Ten times the days", growth, "× the memory", "flat", growth < 1.15, basis),
        Figure(label, huge.peak_mb / 1e3, "GB", "under 8", huge.peak_mb < 8000, f"{huge.seconds:.0f} s"),
    ]
