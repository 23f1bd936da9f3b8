"""The two kinds of work that a worker does for a study of investment. Each gives files for the study's folder."""

import json
from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from typing import Any

from agents.errors import InputError
from agents.world.inputs import World
from decongest.results.investment.records import AT_ONCE, BASELINE, Case, Option
from decongest.studies.invest.growth import Growth, at_stage, settings_at
from decongest.studies.invest.options import OptionFinder
from decongest.studies.invest.reinforcement.building import network_file
from decongest.studies.invest.stretches import Stretch, simulate
from decongest.studies.invest.weeks import choose_weeks
from decongest.studies.invest.years import Years
from decongest.studies.pickling import arrived
from grid.balanced.grid import BalancedGrid
from scenarios.build.world import build_world
from scenarios.inventory import counted
from scenarios.investment_settings import BASE_DEMAND
from scenarios.problems import ShortInput
from scenarios.scenario import Scenario

RESULT = "result"
"""In what a job gives: its own result, as JSON. The other entries are network files."""
_SURVEY_MINUTES = 60
_DATED_INPUTS = ("weather", "prices", "households.load", "households.ev_sessions")


def for_a_whole_year(scenario: Scenario) -> Scenario:
    """The calendar year of its start, with every growing device type listed and with nothing recorded in detail."""
    start = date(scenario.start.year, 1, 1)
    days = (start.replace(year=start.year + 1) - start).days
    settings: dict[str, Any] = {"start": start, "days": days, "events": [], "record.detail": "summary"}
    settings["record.messages"] = []
    for key in _DATED_INPUTS:
        group: Any = scenario
        for name in key.split("."):
            group = getattr(group, name)
        if group.first_day:  # It stands for the scenario's start, which has moved.
            settings[f"{key}.first_day"] = group.first_day - (scenario.start - start)
    growing = {kind for path in scenario.growth.followed.values() for kind in path} - {BASE_DEMAND}
    settings |= {f"devices.{kind}.share": 0.0 for kind in sorted(growing) if kind not in scenario.devices}
    return scenario.with_settings(settings)


def year_of(scenario: Scenario) -> tuple[World, list[str]]:
    try:
        world, notes = build_world(scenario)
    except ShortInput as error:
        raise InputError(
            f"a study of investment runs all of {scenario.start.year}, the year of start. {error}"
        ) from None
    if not isinstance(world.grid, BalancedGrid):
        raise InputError(
            "reinforcement is planned on balanced pandapower networks, and this grid is solved phase by phase; "
            "set grid.phases = 1, or give the network in another format than OpenDSS"
        )
    return world, notes


def survey(packed: bytes, inputs: Mapping[str, bytes]) -> dict[str, bytes]:
    """Chooses the stretches that stand for a year, from the homes halfway through the study without a mechanism."""
    with arrived(packed, inputs) as here:
        scenario = here.scenario
        if scenario.investment.whole_years:
            return {RESULT: json.dumps([Stretch(0, scenario.days, 1.0)]).encode()}
        hourly = scenario.model_copy(update={"step_minutes": _SURVEY_MINUTES, "mechanism": BASELINE})
        world, _ = year_of(hourly)
    growth = Growth(hourly, world, next(iter(scenario.growth.followed.values())))
    stage = growth.stage(growth.years // 2)
    world = at_stage(world, stage)
    trace = simulate(settings_at(hourly, stage), world, 1.0, keeps_loads=False).trace
    return {RESULT: json.dumps(choose_weeks(trace, world, scenario.investment.weeks)).encode()}


def follow_path(
    packed: bytes,
    inputs: Mapping[str, bytes],
    *,
    grid: str,
    path: str,
    mechanisms: Sequence[str],
    stretches: Sequence[Stretch],
    decides: bool,
) -> dict[str, bytes]:
    """One case. Only the case that decides gets hosting capacities and network files."""
    with arrived(packed, inputs) as here:
        scenario = here.scenario
        world, notes = year_of(scenario)
    notes = [note.replace(str(here.inputs_folder), "") for note in notes]
    growth = Growth(scenario, world, scenario.growth.followed[path])
    years = Years(scenario, world, growth, stretches)
    finder = OptionFinder(years)
    options: list[Option] = []
    files = {}
    for option in finder.options(mechanisms, with_hosting=decides):
        mechanism = BASELINE if option.name == AT_ONCE else option.name
        if decides and (works := finder.works[mechanism]):
            name = f"networks/{grid}-{mechanism}.json"
            files[name] = network_file(years.built(works), world.sites.node[world.sites.is_home]).encode()
            option = option.model_copy(update={"network_file": name})
        options.append(option)
    for mechanism, count in (+years.solver_trouble).items():
        notes.append(f"on the {path} path, a solver fell back {counted(count, 'time')} under {mechanism}")
    weeks = [(str(scenario.start + timedelta(each.first_day)), each.weight) for each in stretches]
    case = Case(
        grid=grid,
        path=path,
        seed=scenario.seed,
        homes=int(world.sites.is_home.sum()),
        shares={kind: [growth.shares(year)[kind] for year in range(growth.years)] for kind in growth.growing},
        weeks=[] if scenario.investment.whole_years else weeks,
        options=options,
        notes=[*notes, *growth.notes],
    )
    return {RESULT: case.model_dump_json().encode(), **files}
