"""The `sweep` command."""

import sys
from typing import Annotated, Any

from typer import Exit, Option

from agents.errors import InputError
from decongest.cli.interruption import told_how_to_go_on
from decongest.cli.options import Load, Out, parse_value, refuse_unknown_network, split_setting, takes_scenario
from decongest.loading import collector_paused


@takes_scenario
def sweep(
    load: Load,
    vary: Annotated[list[str] | None, Option(metavar="KEY=A,B,C", help="A setting and its values. Repeat it.")] = None,
    mechanism: Annotated[
        list[str] | None, Option("--mechanism", "-m", metavar="NAME[+NAME]", help="Repeat it to vary the mechanism.")
    ] = None,
    seeds: Annotated[int, Option(metavar="N", help="How many seeds for each combination.")] = 1,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="A Dask scheduler. Default: local processes.")
    ] = None,
    workers: Annotated[int | None, Option(metavar="N", help="Local processes. Default: one a processor.")] = None,
    out: Out = None,
    force: Annotated[bool, Option("--force", help="Run again what is already finished.")] = False,
) -> None:
    """Run a scenario over settings, mechanisms and seeds, and give means with confidence intervals."""
    varied: dict[str, list[Any]] = {"mechanism": mechanism} if mechanism and len(mechanism) > 1 else {}
    for key, text in (split_setting("--vary", each) for each in vary or ()):
        if key in varied or (key == "mechanism" and mechanism):
            raise InputError(f"{key} is varied twice; give all its values in one place")
        listed = parse_value(f"[{text}]")
        varied[key] = listed if isinstance(listed, list) else [parse_value(each.strip()) for each in text.split(",")]
    scenario = load(mechanism=mechanism[0] if mechanism else None)
    for values in _each_value_once(varied):  # Refuses a mistyped key or value now, before the slow imports.
        scenario.with_settings(values)
    if not {"grid", "grid.network"} & set(varied):  # Among several networks, a bad one stops only its own runs.
        refuse_unknown_network(scenario)

    with collector_paused():
        from decongest.cli.display import print_notes, print_table, print_warnings, progress_bar
        from decongest.report.sweep import HEADLINE, interval, warnings_of_sweep
        from decongest.results.figures import FIGURES
        from decongest.studies.cluster import BAD_INPUT
        from decongest.studies.sweep import sweep as run_sweep

    with told_how_to_go_on(), progress_bar(f"{scenario.name}, sweep", "runs") as progress:
        results = run_sweep(
            scenario, varied, out, seeds=seeds, scheduler=scheduler, workers=workers, force=force, progress=progress
        )
    print_warnings(warnings_of_sweep(results.runs))
    print_notes([f"{results.skipped} runs were finished already, and were skipped"] * bool(results.skipped))
    figures = [figure for figure in FIGURES if figure.key in HEADLINE]
    labels = [*varied, "runs"]
    rows = [
        [*(str(row[key]) for key in labels), *(" ".join(interval(figure, row)).strip() for figure in figures)]
        for row in results.table.to_dict("records")
    ]
    print_table([[*labels, *(figure.key for figure in figures)], *rows], "<" * len(varied) + ">" * (len(figures) + 1))
    print(f"\nTable: {results.folder / 'sweep.csv'}\nReport: {results.folder / 'report.html'}")
    failed = results.runs[results.runs.error != ""]
    for run in failed.itertuples():
        print(f"error: {run.folder}: {run.error}", file=sys.stderr)
    if len(failed):
        raise Exit(2 if len(failed) == len(results.runs) and failed.error.str.startswith(BAD_INPUT).all() else 1)


def _each_value_once(varied: dict[str, list[Any]]) -> list[dict[str, Any]]:
    """The sweep's first combination, and those that differ from it in one setting."""
    if not all(varied.values()):
        return []
    first = {key: values[0] for key, values in varied.items()}
    return [first, *(first | {key: value} for key, values in varied.items() for value in values[1:])]
