"""The `run` command."""

from typing import Annotated

from typer import Option

from decongest.cli.interruption import told_how_to_go_on
from decongest.cli.options import Force, Load, Mechanism, Out, refuse_unknown_network, takes_scenario
from decongest.loading import collector_paused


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
    refuse_unknown_network(scenario)

    with collector_paused():
        from decongest.cli.display import print_summary, progress_bar
        from decongest.engine import running

    with told_how_to_go_on(), progress_bar(f"{scenario.name}, {scenario.mechanism}", "days") as progress:
        results = running.run(scenario, out, force=force, pace=pace, progress=progress)
    print_summary(results)
