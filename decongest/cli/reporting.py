"""The `report` and `export` commands."""

from pathlib import Path
from typing import Annotated

from typer import Option

from agents.errors import InputError
from decongest.cli.options import Force, RunFolder
from decongest.cli.telling import From, To


def report(
    folder: RunFolder,
    out: Annotated[Path | None, Option(metavar="FILE.html", help="Default: report.html in the folder.")] = None,
    force: Force = False,
) -> None:
    """Write the report of a run or a comparison: one HTML file that opens offline."""
    from decongest.cli.display import warn_if_incomplete
    from decongest.report import write_report
    from decongest.report.comparison import write_comparison_report
    from decongest.run_folder import COMPARISON_FILE, Run, open_comparison

    if out is not None and (out.is_dir() or not out.parent.is_dir()):
        raise InputError(f"--out {out}: give a file in a folder that exists, such as report.html")
    if out is not None and out.exists() and not force:
        raise InputError(f"{out} exists; choose another file, or add --force to replace it")
    is_comparison = (folder / COMPARISON_FILE).exists()
    runs = open_comparison(folder) if is_comparison else {"": Run(folder)}
    for run in runs.values():
        warn_if_incomplete(run)
    path = out or folder / "report.html"
    print(write_comparison_report(runs, path) if is_comparison else write_report(runs[""], path))


def export(
    folder: RunFolder,
    format: Annotated[str, Option(metavar="csv|xlsx", help="A file for each table, or one workbook.")] = "csv",
    table: Annotated[list[str] | None, Option(metavar="NAME", help="Only this table; repeat it for more.")] = None,
    agent: Annotated[
        str | None, Option(metavar="NAME", help="Only this agent or pattern, where rows have one.")
    ] = None,
    start: From = None,
    end: To = None,
    out: Annotated[Path | None, Option(metavar="PATH", help="Default: export/ or export.xlsx in the folder.")] = None,
    force: Force = False,
) -> None:
    """Write a run's summary and tables as CSV or xlsx."""
    from decongest import exporting
    from decongest.cli.display import print_notes, progress_bar, warn_if_incomplete
    from decongest.run_folder import Run

    run = Run(folder)
    warn_if_incomplete(run)
    with progress_bar("export", "files") as progress:
        path, notes = exporting.export(
            run, format, out, tables=table or (), agent=agent, start=start, end=end, force=force, progress=progress
        )
    print_notes(notes)
    print(path)
