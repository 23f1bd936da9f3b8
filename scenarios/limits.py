"""How large inputs may be. The limits lie well above real use; they turn a mistake into a quick refusal."""

from agents.errors import InputError

FILE_BYTES = 500_000_000
"""Of a data or network file, unzipped too."""
SCENARIO_BYTES = 10_000_000
TABLE_CELLS = 100_000_000
HOMES = 1_000_000
BUSES = 1_000_000
STEPS = 2_000_000


def check_count(count: float, limit: int, what: str, source: str, remedy: str) -> None:
    if count > limit:
        raise InputError(f"{source} has {count:,.0f} {what}, and the limit is {limit:,}; {remedy}")


def check_steps(days: int, step_minutes: int) -> None:
    check_count(days * 1440 / step_minutes, STEPS, "steps", "the run", "lower days, or raise step_minutes")
