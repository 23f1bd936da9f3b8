"""Where the time of a `dutch-lv` step goes, by sampling: python -m benchmarks.step_profile [MECHANISM]"""

import os
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

_ROOT = str(Path(__file__).parents[1]) + "/"
_PARTS = {
    "Recording": ("decongest/", "agents/runtime/journal", "agents/runtime/transcript"),
    "Building and validating messages": ("agents/runtime/message",),
    "Bus, clock and timetable": ("agents/runtime/", "agents/timetable", "agents/protocols", "agents/model"),
    "Devices: physics, bids and delivery": ("agents/devices/", "agents/parties/device", "agents/strategies/"),
    "Power flow": ("grid/balanced",),
    "The mechanism": ("agents/mechanisms/", "markets/"),
    "Houses, aggregators, feeders, transformer and DSO": ("agents/", "grid/"),
}


def sample(mechanism: str, days: int) -> Counter[str]:
    """Microseconds a step, by file and function. Time in a library counts for the function that called it."""
    import decongest
    from decongest.engine.running import finish

    scenario = decongest.load_scenario("dutch-lv", days=days, mechanism=mechanism)
    simulation = decongest.Simulation(scenario, keep_tables=False)
    spent, last = Counter(), time.process_time()

    def take_sample(_, frame):
        nonlocal last
        elapsed, last, in_message = time.process_time() - last, time.process_time(), False
        while frame and not (
            frame.f_code.co_filename.startswith(_ROOT) and "-packages" not in frame.f_code.co_filename
        ):
            in_message, frame = in_message or "pydantic" in frame.f_code.co_filename, frame.f_back
        place = f"{frame.f_code.co_filename.removeprefix(_ROOT)}: {frame.f_code.co_name}"
        spent["agents/runtime/message" if in_message else place] += 1e6 * elapsed / (96 * days)

    with tempfile.TemporaryDirectory() as scratch:
        signal.signal(signal.SIGPROF, take_sample)
        signal.setitimer(signal.ITIMER_PROF, 0.002, 0.002)
        finish(simulation, Path(scratch), None, report=False)
        signal.setitimer(signal.ITIMER_PROF, 0)
    return spent


if __name__ == "__main__":
    os.environ["NUMBA_NUM_THREADS"] = "1"  # A sample sees only the main thread.
    by_function = sample(sys.argv[1] if len(sys.argv) > 1 else "none", days=100)
    by_part = Counter()
    for place, microseconds in by_function.items():
        by_part[next((part for part, files in _PARTS.items() if place.startswith(files)), "Other")] += microseconds
    for name, microseconds in [*by_part.most_common(), ("All", by_part.total()), *by_function.most_common(30)]:
        print(f"| {name} | {microseconds:.0f} µs | {100 * microseconds / by_part.total():.0f} % |")
