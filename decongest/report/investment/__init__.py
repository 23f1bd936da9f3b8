"""The report of a study of investment, for someone who has to decide and may read only the first screen."""

from collections.abc import Sequence
from pathlib import Path

from agents.errors import InputError
from decongest.report.investment import charts, fleet, tables
from decongest.report.investment.assumptions import assumptions, growth_chart
from decongest.report.investment.works_map import built
from decongest.report.page import Block, Paragraph, Section, write_page
from decongest.results.investment import Investment
from decongest.results.investment.records import Case, StudyTerms
from decongest.results.investment.verdict import recommendation
from scenarios.inventory import counted


def write_investment_report(study: Investment, path: Path, grid: str | None = None) -> Path:
    """`grid` asks for the report of one grid of a fleet."""
    terms = study._terms
    years = f"{terms.first_year} to {terms.last_year}"
    failures = [Paragraph(f"{name} has no results: {error}", "warning") for name, error in study.errors.items()]
    if grid is None and (terms.is_fleet or failures):
        sections = [
            Section("Recommendation", [*_advice(study.recommendation if study._cases else []), *failures]),
            *fleet.sections(study.grids, terms),
            Section("Assumptions", assumptions(terms, None, study.notes)),
        ]
        subtitle = f"{counted(len(terms.grids), 'grid')} with the homes of {terms.scenario}, {years}"
        return write_page(path, "Flexibility or reinforcement?", subtitle, sections)
    grid = grid or terms.grids[0]
    if grid not in study._cases:
        raise InputError(f"{study.folder} has no results for the grid {grid}")
    cases = study._cases[grid]
    subtitle = f"{counted(cases[0].homes, 'home')}, {years}, on the {terms.paths[0]} growth path"
    return write_page(path, f"{grid}: flexibility or reinforcement?", subtitle, _sections(cases, terms, study.folder))


def _sections(cases: Sequence[Case], terms: StudyTerms, folder: Path) -> list[Section]:
    case = cases[0]
    overview = [charts.timeline(case, terms), charts.present_cost_parts(case, terms)]
    notes = list(dict.fromkeys([*terms.notes, *(note for each in cases for note in each.notes)]))
    return [
        Section("Recommendation", [*_advice(recommendation(cases, terms)), *overview]),
        Section("Options", [tables.options(case, terms), *tables.worth(case, terms), *tables.hosting(case)]),
        Section("Cost by year", [charts.cost_so_far(case, terms), charts.running_costs(case, terms)]),
        Section("What is built", list(built(case, terms, folder))),
        Section("Other futures", [*growth_chart(cases, terms), *tables.other_cases(cases, terms)]),
        Section("Assumptions", assumptions(terms, case, notes)),
    ]


def _advice(sentences: Sequence[str]) -> list[Block]:
    if not sentences:
        return []
    reasons = [Paragraph(" ".join(sentences[1:]), "lead")] if len(sentences) > 1 else []
    return [Paragraph(sentences[0], "advice"), *reasons]
