"""What a report opens and closes with."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from decongest.report.episodes import Episode
from decongest.report.network_map import NetworkMap
from decongest.report.page import Block, HtmlTable, Paragraph, Tile, Tiles
from decongest.report.results import Results
from decongest.results.figures import figures_for
from decongest.results.formatting import label_and_unit, money, number, value_text
from decongest.results.run import Run
from decongest.results.warnings import warnings_of
from markets.tolerances import CONGESTED_PERCENT
from scenarios.inventory import counted

_ALARMING_UNLESS_ZERO = (
    "congestion_hours",
    "voltage_violation_hours",
    "comfort_violation_kh",
    "unserved_ev_kwh",
    "unsupplied_kwh",
    "failed_power_flows",
)
_NEEDS = {"overloading_cost": "transformer", "unserved_ev_kwh": "ev"}
"""Figures that say nothing without agents of a kind."""


def headline(results: Results, episodes: Sequence[Episode], network: NetworkMap | None) -> list[Block]:
    summary = results.summary
    tiles = []
    kinds = set(results.agents.kinds)
    for figure in figures_for(summary):
        value = summary.get(figure.key)
        if not value and figure.key in _NEEDS and _NEEDS[figure.key] not in kinds:
            continue
        alarming = figure.key in _ALARMING_UNLESS_ZERO and round(value or 0, figure.decimals) > 0
        alarming |= figure.key == "peak_loading_percent" and (value or 0) > CONGESTED_PERCENT
        figure = figure._replace(decimals=0) if abs(value or 0) >= 1e5 else figure
        tiles.append(Tile(figure.label, figure.text_in(summary), figure.unit_in(summary), alarming))
    verdict = " ".join(_verdict(results, episodes, network))
    return [
        *(Paragraph(each, "warning") for each in warnings_of(results.run)),
        Paragraph(verdict, "lead"),
        Tiles(tiles),
    ]


def _verdict(results: Results, episodes: Sequence[Episode], network: NetworkMap | None) -> Iterator[str]:
    summary = results.summary
    loading_percent = results.steps["peak_loading_percent"]
    if np.isnan(loading_percent).all():
        yield "No power flow converged, so nothing is known about the grid."
        return
    if congested := sum(episode.is_congested for episode in episodes):
        yield f"The grid was congested for {summary['congestion_hours']:,.6g} h, in {counted(congested, 'event')}."
    elif summary["failed_power_flows"]:
        yield "No branch was congested in the steps that converged."
    else:
        yield "No branch was congested."
    step = int(np.nanargmax(loading_percent))
    where = f" on {network.most_loaded(step)}" if network else ""
    solved = " that could be solved" if summary["failed_power_flows"] else ""
    yield f"The highest loading{solved} was {loading_percent[step]:.1f} %{where}, at {results.calendar.label(step)}."
    if hours := summary["voltage_violation_hours"]:
        yield f"Voltages were outside their band for {hours:,.6g} h."
    if bought_kwh := results.flexibility_kw("bought_kw").sum() * results.calendar.step_hours:
        yield f"The DSO obtained {number(bought_kwh)} kWh of relief."
    for key, verb in (("flexibility_cost", "paid"), ("tariff_revenue", "received")):
        if summary[key]:
            yield f"{'It' if bought_kwh else 'The DSO'} {verb} {money(summary[key], results.currency)}."


def mechanism_tables(results: Results) -> list[Block]:
    """The figures that each mechanism put in the summary."""
    return [
        HtmlTable(f"Figures of {name}", (), list(_rows(figures, results.currency)), "<><")
        for name, figures in results.summary["mechanisms"].items()
    ]


def _rows(figures: Mapping[str, Any], currency: str, prefix: str = "") -> Iterator[tuple[str, str, str]]:
    for name, value in figures.items():
        label, unit = label_and_unit(name, currency)
        if isinstance(value, Mapping):
            yield from _rows(value, currency, f"{prefix}{label}: ")
        else:
            yield prefix + label, value_text(value), unit


def about(run: Run, notes: Sequence[str]) -> list[Block]:
    summary = run.summary
    case = f", case {summary['case']}" if summary.get("case") else ""
    facts = (
        f"Scenario {summary['scenario']}{case}, seed {summary['seed']}, steps of {summary['step_minutes']} minutes. "
        f"Times are local to {summary['time_zone']}, and mark the start of a step. A branch counts as congested "
        f"above {CONGESTED_PERCENT} % of its limit."
    )
    texts = (run.settings.get("description"), facts, *(f"Note: {note}." for note in notes))
    return [Paragraph(str(text), "quiet") for text in texts if text]
