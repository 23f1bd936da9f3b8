"""What commands print. Progress and notes go to standard error, and results to standard output."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from decongest.figures import figures_for
from decongest.run_folder import Run


@contextmanager
def progress_bar(label: str, unit: str) -> Iterator[Callable[[int, int], None]]:
    """Gives a function to call with the amount done and the total."""
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TextColumn(unit))
    with Progress(*columns, TimeRemainingColumn(elapsed_when_finished=True), console=Console(stderr=True)) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print(f"note: {note}", file=sys.stderr)


def print_table(rows: Sequence[Sequence[str]], align: str) -> None:
    """`align` has a < or > for each column. Nothing is wrapped or cut, so the output can be searched."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, align, widths, strict=True)).rstrip())


def print_summary(run: Run) -> None:
    summary = run.summary
    print_notes(summary["notes"])
    print_notes(f"solver trouble, {count} times: {what}" for what, count in summary["solver_trouble"].items())
    days = f"{summary['days']} day{'s' * (summary['days'] != 1)}"
    extent = f"{summary['households']:,} homes, {days} from {summary['start']}"
    print(f"\n{summary['scenario']} with {summary['mechanism']}: {extent}\n")
    rows = [("", each.label, each.text(summary[each.key]), each.unit_in(summary)) for each in figures_for(summary)]
    print_table(rows, "<<><")
    print(f"\nResults: {run.folder}")
