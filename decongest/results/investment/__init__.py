"""The results of a study of investment, as users see them."""

import json
from functools import cached_property
from pathlib import Path

import pandas as pd

from agents.errors import InputError
from decongest.results.formatting import number
from decongest.results.investment import tables
from decongest.results.investment.records import FORMAT_VERSION, Case, StudyTerms, case_file
from decongest.results.investment.verdict import amount, recommendation
from decongest.results.notebook import overview_html
from decongest.results.run_folder import INVESTMENT_FILE
from scenarios.inventory import counted

_GRIDS_NAMED = 3


class Investment:
    """What `invest` found. Given its folder, it opens it again."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        self._terms = terms = read_terms(self.folder)
        self._cases = {
            grid: [self._read_case(grid, path, seed) for path in terms.paths for seed in terms.seeds]
            for grid in terms.grids
            if grid not in terms.errors
        }

    @cached_property
    def options(self) -> pd.DataFrame:
        """The content of `options.csv`: a row for each grid and mechanism, on the growth path that decides."""
        return tables.options_table(self._cases, self._terms)

    @cached_property
    def cases(self) -> pd.DataFrame:
        """Of `cases.csv`: a row for each grid, growth path, seed and option, with reinforcing at once among them."""
        return tables.cases_table(self._cases, self._terms)

    @cached_property
    def years(self) -> pd.DataFrame:
        """Of `years.csv`: the costs of each of those in each year."""
        return tables.years_table(self._cases)

    @cached_property
    def works(self) -> pd.DataFrame:
        """Of `works.csv`: a row for each line, transformer and switch that an option changes."""
        return tables.works_table(self._cases)

    @cached_property
    def grids(self) -> pd.DataFrame:
        """Of `grids.csv`: a row for each grid, with where to dig first, where flexibility pays, and any error."""
        return tables.grids_table(self._cases, self._terms)

    @property
    def errors(self) -> dict[str, str]:
        """By grid: why it has no results."""
        return dict(self._terms.errors)

    @property
    def notes(self) -> list[str]:
        """How the inputs were read. For a fleet, those that hold for all its grids."""
        by_grid = [dict.fromkeys(note for case in own for note in case.notes) for own in self._cases.values()]
        shared = [note for notes in by_grid[:1] for note in notes if all(note in others for others in by_grid)]
        return list(dict.fromkeys([*self._terms.notes, *shared]))

    @property
    def recommendation(self) -> list[str]:
        """What to do and why, in sentences."""
        if not self._terms.is_fleet:
            return [sentence for own in self._cases.values() for sentence in recommendation(own, self._terms)]
        grids = self.grids[self.grids.error == ""]
        terms = self._terms
        failing = grids[grids.failing_year.notna()]
        digs = grids[grids.dig_rank.notna()]
        pays = grids[grids.flexibility_rank.notna()].sort_values("flexibility_rank")
        sentences = [
            f"Left as they are, {len(failing):,} of {counted(len(grids), 'grid')} "
            f"fail the planning standard by {terms.last_year}."
        ]
        if len(digs):
            years = digs.reinforcement_year.fillna(digs.failing_year)
            first = (f"{grid} in {year}" for grid, year in zip(digs.grid[:_GRIDS_NAMED], years, strict=False))
            sentences.append(f"Dig first at {', '.join(first)}.")
        if len(costs := digs.reinforcement_cost.dropna()):
            total = amount(costs.sum(), terms)
            sentences.append(f"The cheapest options reinforce {counted(len(costs), 'grid')}, for {total} in all.")
        if len(pays):
            most = (f"{row.grid} with {row.best_mechanism}" for row in pays[:_GRIDS_NAMED].itertuples())
            sentences.append(
                f"Flexibility pays in {counted(len(pays), 'grid')}, and saves "
                f"{amount(pays.flexibility_saving.sum(), terms)} there. It pays most at {', '.join(most)}."
            )
        elif len(failing):
            sentences.append("Flexibility pays in none of them: reinforcing is cheaper.")
        if hopeless := int((grids.best_option == "").sum()):
            sentences.append(f"For {counted(hopeless, 'grid')}, nothing in the catalogue was found to be enough.")
        if unsure := int((~grids.holds_in_all_cases).sum()):
            sentences.append(f"The ranking changes with the growth path or the seed in {counted(unsure, 'grid')}.")
        return [*sentences, *terms.caveats]

    def _read_case(self, grid: str, path: str, seed: int) -> Case:
        file = self.folder / case_file(Path(grid).name, Path(path).name, seed)
        try:
            return Case(**json.loads(file.read_bytes())["result"])
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            raise InputError(f"{file} is missing or damaged; repeat the command that made the study") from None

    def __repr__(self) -> str:
        return f"<Investment {str(self.folder)!r}>"

    def _repr_html_(self) -> str:
        columns = ["grid", "mechanism", "reinforcement_year", "reinforcement_cost", "present_cost"]
        rows = [
            [grid, mechanism, "" if pd.isna(year) else str(year), *map(number, costs)]
            for grid, mechanism, year, *costs in self.options[columns].itertuples(index=False)
        ]
        failures = [f"{grid}: {error}" for grid, error in self.errors.items()]
        return overview_html(failures, " ".join(self.recommendation), columns, rows, self.notes, self.folder)


def read_terms(folder: Path) -> StudyTerms:
    path = folder / INVESTMENT_FILE
    try:
        stored = json.loads(path.read_text("utf-8-sig"))
        if stored["format_version"] <= FORMAT_VERSION:
            return StudyTerms(**stored)
    except OSError:
        raise InputError(f"{folder} is not a study of investment: it has no {INVESTMENT_FILE}") from None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path} is damaged; repeat the command that made the study") from None
    raise InputError(f"{folder} has a format that is newer than this release reads; upgrade decongest")
