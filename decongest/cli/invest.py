"""The `invest` command."""

import sys
import textwrap
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from decongest.cli.interruption import told_how_to_go_on
from decongest.cli.options import Load, Out, refuse_unknown_network, takes_scenario
from decongest.loading import collector_paused

_LINE_WIDTH = 110


@takes_scenario
def invest(
    load: Load,
    mechanism: Annotated[
        list[str] | None, Option("--mechanism", "-m", metavar="NAME[+NAME]", help="Repeat it. none is always added.")
    ] = None,
    grids: Annotated[Path | None, Option(metavar="FOLDER", help="Study each network in this folder.")] = None,
    seeds: Annotated[int, Option(metavar="N", help="How many seeds for each growth path.")] = 1,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="A Dask scheduler. Default: local processes.")
    ] = None,
    workers: Annotated[int | None, Option(metavar="N", help="Local processes. Default: one a processor.")] = None,
    out: Out = None,
    force: Annotated[bool, Option("--force", help="Do again what is already finished.")] = False,
) -> None:
    """Find when a growing grid must be reinforced under each mechanism, and what waiting is worth."""
    scenario = load(mechanism=mechanism[0] if mechanism else None)
    if grids is None:
        refuse_unknown_network(scenario)

    with collector_paused():
        from decongest.cli.display import print_notes, print_table, progress_bar
        from decongest.report.investment.tables import terminal_rows
        from decongest.results.investment import read_terms
        from decongest.studies.invest import invest as run_study

    with told_how_to_go_on(), progress_bar(f"{scenario.name}, investment", "jobs") as progress:
        results = run_study(
            scenario,
            mechanism,
            out,
            grids=grids,
            seeds=seeds,
            scheduler=scheduler,
            workers=workers,
            force=force,
            progress=progress,
        )
    print_notes(results.notes)
    if len(results.options):
        print("", *textwrap.wrap(" ".join(results.recommendation), _LINE_WIDTH), "", sep="\n")
        rows = terminal_rows(results)
        print_table(rows, "<" + ">" * (len(rows[0]) - 1))
    print(f"\nTable:  {results.folder / 'options.csv'}\nReport: {results.folder / 'report.html'}")
    for grid, error in results.errors.items():
        print(f"error: {grid}: {error}", file=sys.stderr)
    if results.errors:
        terms = read_terms(results.folder)
        raise Exit(2 if len(terms.refused) == len(terms.grids) else 1)
