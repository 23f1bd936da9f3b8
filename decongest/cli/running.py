"""The `run` and `resume` commands."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

from typer import Exit, Option

from decongest.cli.options import Force, Load, Mechanism, Out, RunFolder, takes_scenario


@takes_scenario
def run(
    load: Load,
    mechanism: Mechanism = None,
    out: Out = None,
    force: Force = False,
    pace: Annotated[float | None, Option(metavar="FACTOR", help="Follow the wall clock; 1 is real time.")] = None,
) -> None:
    """Run a scenario, and write a run folder."""
    scenario = load(mechanism=mechanism)

    from decongest import running
    from decongest.cli.display import print_summary, progress_bar

    with told_how_to_go_on(), progress_bar(f"{scenario.name}, {scenario.mechanism}", "days") as progress:
        results = running.run(scenario, out, force=force, pace=pace, progress=progress)
    print_summary(results)


def resume(folder: RunFolder) -> None:
    """Finish a run that was interrupted."""
    from decongest import resuming
    from decongest.cli.display import print_summary, progress_bar

    with told_how_to_go_on(), progress_bar(str(folder), "days") as progress:
        results = resuming.resume(folder, progress=progress)
    print_summary(results)


@contextmanager
def told_how_to_go_on() -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, OSError) as error:
        interrupted = isinstance(error, KeyboardInterrupt)
        print(
            "interrupted" if interrupted else f"error: {error}",
            *getattr(error, "__notes__", ()),
            sep="\n",
            file=sys.stderr,
        )
        raise Exit(130 if interrupted else 1) from None
