"""Sets flexibility against reinforcement, for one grid or a fleet."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from agents.errors import InputError
from decongest.engine.claim import claimed, new_folder
from decongest.engine.provenance import input_digests
from decongest.engine.running import Progress
from decongest.engine.simulation import build_model
from decongest.report.investment import write_investment_report
from decongest.results.export import write_csv
from decongest.results.files import remove, write_json, write_text
from decongest.results.investment import Investment
from decongest.results.investment.records import BASELINE, StudyTerms, case_file
from decongest.results.run_folder import INVESTMENT_FILE
from decongest.results.shell import quoted
from decongest.studies.cluster import BAD_INPUT, Outcome, check_workers, in_this_process, outcomes_of
from decongest.studies.invest.fleet import grids_in, own_grid_name
from decongest.studies.invest.growth import Growth, at_stage, first_year_of
from decongest.studies.invest.jobs import follow_path, for_a_whole_year, survey, year_of
from decongest.studies.invest.store import TABLES, InvestmentJob, Store, check_free
from decongest.studies.invest.stretches import Stretch
from scenarios.problems import refuse
from scenarios.scenario import Scenario, load_scenario

_notices = logging.getLogger("decongest")


def invest(
    scenario: Scenario | str | Path,
    mechanisms: Sequence[str] | None = None,
    out: str | Path | None = None,
    *,
    grids: str | Path | None = None,
    seeds: int = 1,
    scheduler: str | None = None,
    workers: int | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Investment:
    """For `none` and each mechanism: when the grid fails its planning standard, what to build then, and all that costs.

    It follows every path of the scenario's `[growth]`, with `seeds` seeds from the scenario's own up. `grids` is a
    folder of networks, each of which takes the place of the scenario's; one that fails is listed, and stops no other.

    The work goes to local processes, or to the Dask cluster at `scheduler`. What is finished in `out` is kept, unless
    `force` is set.
    """
    given = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    check_workers(workers, scheduler)
    names = _mechanism_names(given, mechanisms)
    _check_settings(given, names, seeds)
    scenario = for_a_whole_year(given.for_mechanisms(names)).with_settings(mechanism=BASELINE)
    errors: dict[str, str] = {}
    if grids is None:
        _check_inputs(scenario, names)
        by_grid = {own_grid_name(scenario): scenario}
        grid_names = list(by_grid)
    else:
        files = grids_in(Path(grids), None if out is None else Path(out))
        by_grid = dict(_on_each_grid(scenario, files, errors))
        grid_names = list(files)
    terms = _terms(given, names, grid_names, grids is not None, seeds)

    outcomes = in_this_process if workers == 1 else partial(outcomes_of, scheduler, workers)
    folder = Path(out) if out is not None else new_folder(f"{scenario.name}-invest")
    with claimed(folder):
        check_free(folder)
        study = _Study(Store(folder, force), terms, by_grid, errors, outcomes, progress)
        study.check_stored()
        # Old tables must not pass for those of a study that is stopped half-way.
        for name in ("report.html", *(f"{table}.csv" for table in TABLES)):
            remove(folder / name)
        write_json(folder / INVESTMENT_FILE, terms.model_dump())
        write_text(folder / "scenario.toml", given.to_toml())
        try:
            study.run()
        except (KeyboardInterrupt, OSError) as error:
            error.add_note(f"The work done is in {folder}. To go on, repeat the command with --out {quoted(folder)}")
            raise
        write_json(folder / INVESTMENT_FILE, _with_errors(terms, errors).model_dump())
        results = Investment(folder)
        for name in TABLES:
            table = pa.Table.from_pandas(getattr(results, name), preserve_index=False)
            write_csv(folder / f"{name}.csv", iter([table]))
        write_investment_report(results, folder / "report.html")
    return results


class _Study:
    """First a survey of each grid and seed, and then a job for each growth path."""

    def __init__(
        self,
        store: Store,
        terms: StudyTerms,
        by_grid: Mapping[str, Scenario],
        errors: dict[str, str],
        outcomes: Callable[[Sequence[InvestmentJob]], Iterator[tuple[InvestmentJob, Outcome]]],
        progress: Progress | None,
    ) -> None:
        self._store = store
        self._terms = terms
        self._errors = errors
        self._outcomes = outcomes
        self._progress = progress
        self._surveys = []
        for grid, scenario in by_grid.items():
            inputs = input_digests(scenario)
            for seed in terms.seeds:
                file = case_file(grid, "weeks", seed)
                self._surveys.append(InvestmentJob(grid, file, scenario.with_settings(seed=seed), inputs, survey))
        self._total = len(self._surveys) * (1 + len(terms.paths))
        self._done = 0

    def check_stored(self) -> None:
        for job in self._surveys:
            for each in (job, *self._cases(job, [])):
                self._store.check(each)

    def run(self) -> None:
        weeks = self._results(self._surveys)
        usable = [job for job in self._surveys if job.grid not in self._errors]
        cases = [each for job in usable for each in self._cases(job, [Stretch(*week) for week in weeks[job.file]])]
        self._advance(self._total - self._done - len(cases))
        self._results(cases)
        if count := self._store.by_other_versions:
            _notices.warning("other versions made %d of the results that were kept; --force makes all again", count)

    def _cases(self, job: InvestmentJob, stretches: Sequence[Stretch]) -> Iterator[InvestmentJob]:
        terms = self._terms
        seed = job.scenario.seed
        own = [job.scenario.with_settings(mechanism=name).to_toml() for name in terms.mechanisms[1:]]
        for path in terms.paths:
            decides = (path, seed) == (terms.paths[0], terms.seeds[0])
            task = {"grid": job.grid, "path": path, "mechanisms": terms.mechanisms, "decides": decides}
            work = partial(follow_path, stretches=stretches, **task)  # type: ignore[arg-type]
            yield InvestmentJob(job.grid, case_file(job.grid, path, seed), job.scenario, job.inputs, work, [task, own])

    def _results(self, jobs: Sequence[InvestmentJob]) -> dict[str, Any]:
        """By file. A job that fails puts its grid among the errors."""
        results = {job.file: result for job in jobs if (result := self._store.finished(job)) is not None}
        self._advance(len(results))
        for job, outcome in self._outcomes([job for job in jobs if job.file not in results]):
            if isinstance(outcome, str):
                self._errors.setdefault(job.grid, outcome)
            else:
                results[job.file] = self._store.keep(job, outcome)
            self._advance(1)
        return results

    def _advance(self, count: int) -> None:
        self._done += count
        if self._progress:
            self._progress(self._done, self._total)


def _mechanism_names(scenario: Scenario, mechanisms: Sequence[str] | None) -> list[str]:
    """With the baseline first."""
    if isinstance(mechanisms, str) or not all(isinstance(each, str) for each in mechanisms or ()):
        raise InputError('give a list of mechanisms by name, such as ["lfsa", "dynamic-tariff"]')
    names = ["+".join(scenario.with_settings(mechanism=each).mechanism_names) for each in mechanisms or ()]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"the mechanism {twice[0]} is given twice; give each once")
    return list(dict.fromkeys([BASELINE, *(names or ["+".join(scenario.mechanism_names)])]))


def _check_settings(scenario: Scenario, mechanisms: Sequence[str], seeds: int) -> None:
    problems = []
    if not scenario.growth.followed:
        example = f"growth.middle.ev.{first_year_of(scenario) + scenario.growth.years - 1}=0.8"
        problems.append(f"{scenario.name} has no growth path; add one, such as --set {example}")
    if seeds < 1:
        problems.append(f"seeds = {seeds}: it should be at least 1")
    if scenario.investment.asset_life_years < scenario.growth.years:
        problems.append("investment.asset_life_years is less than growth.years, but nothing is built twice in a study")
    refuse(problems)


def _check_inputs(scenario: Scenario, mechanisms: Sequence[str]) -> None:
    """Before any folder is made. A mechanism has to suit the homes of the last year."""
    world, _ = year_of(scenario)
    growth = Growth(scenario, world, next(iter(scenario.growth.followed.values())))
    world = at_stage(world, growth.stage(growth.years - 1))
    for mechanism in mechanisms:
        build_model(world, scenario.with_settings(mechanism=mechanism))


def _on_each_grid(
    scenario: Scenario, files: Mapping[str, Path], errors: dict[str, str]
) -> Iterator[tuple[str, Scenario]]:
    for name, path in files.items():
        try:
            on_it = scenario.with_settings({"grid.network": str(path)})
            input_digests(on_it)
        except (InputError, OSError) as error:
            errors[name] = f"{BAD_INPUT}{error}"
        else:
            yield name, on_it


def _with_errors(terms: StudyTerms, outcomes: Mapping[str, str]) -> StudyTerms:
    """`outcomes` are those of the grids that failed."""
    errors = {grid: outcome.removeprefix(BAD_INPUT) for grid, outcome in outcomes.items()}
    refused = [grid for grid, outcome in outcomes.items() if outcome.startswith(BAD_INPUT)]
    return terms.model_copy(update={"errors": errors, "refused": refused})


def _terms(scenario: Scenario, mechanisms: list[str], grids: list[str], is_fleet: bool, seeds: int) -> StudyTerms:
    settings = scenario.model_dump(include={"standard", "catalogue", "investment"})
    notes = [f"every year has the weather, prices and calendar of {scenario.start.year}; `days` is not used"]
    if scenario.events:
        notes.append("the scenario's events are left out")
    caveats = []
    if scenario.for_mechanisms(mechanisms).aggregators != scenario.aggregators:
        caveats.append("A mechanism needs aggregators that plan, so all options have them, and that shifts the years.")
    return StudyTerms(
        scenario=scenario.name,
        currency=scenario.currency,
        first_year=first_year_of(scenario),
        years=scenario.growth.years,
        discount_percent=scenario.investment.discount_percent,
        asset_life_years=scenario.investment.asset_life_years,
        mechanisms=mechanisms,
        grids=grids,
        is_fleet=is_fleet,
        paths=list(scenario.growth.followed),
        seeds=list(range(scenario.seed, scenario.seed + seeds)),
        settings=settings | {"voltage_band_pu": scenario.grid.voltage_band_pu},
        notes=notes,
        caveats=caveats,
    )
