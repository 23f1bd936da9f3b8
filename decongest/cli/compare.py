"""The `compare` command."""

from typing import Annotated

from typer import Option

from agents.errors import InputError
from decongest.cli.options import Force, Load, Out, refuse_unknown_network, takes_scenario
from decongest.loading import collector_paused


@takes_scenario
def compare(
    load: Load,
    mechanism: Annotated[
        list[str] | None,
        Option("--mechanism", "-m", metavar="NAME[+NAME]", help="Repeat it. A single one is compared with none."),
    ] = None,
    out: Out = None,
    force: Force = False,
    workers: Annotated[int | None, Option(metavar="N", help="Runs at once. Default: one a processor.")] = None,
) -> None:
    """Run a scenario under several mechanisms, and set each against the first."""
    scenario = load(mechanism=mechanism[0] if mechanism else None)
    refuse_unknown_network(scenario)
    mechanisms = mechanism or [scenario.mechanism]
    if mechanisms == ["none"]:
        raise InputError("there is nothing to compare none with; add a mechanism, such as -m none -m lfsa")
    if len(mechanisms) == 1:
        mechanisms = ["none", *mechanisms]
    for stack in mechanisms[1:]:
        scenario.with_settings(mechanism=stack)  # Refuses a mistyped name now, before the slow imports.

    with collector_paused():
        from decongest.cli.display import print_comparison, progress_bar
        from decongest.studies.compare import compare as compare_runs

    with progress_bar(f"{scenario.name}, {len(mechanisms)} mechanisms", "days") as progress:
        runs = compare_runs(scenario, mechanisms, out, force=force, progress=progress, workers=workers)
    print_comparison(runs)
