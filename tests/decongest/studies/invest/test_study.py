"""Whole studies: the street by hand, its folder and its report, and a fleet on a cluster."""

import shutil
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import decongest
from decongest.studies import invest as study_module
from decongest.studies.invest.fleet import grids_in
from tests.decongest.names import MARKUP
from tests.decongest.studies.invest.street import PRICE_PER_KWH, by_hand, finder_for, street, street_net

YEARS = np.arange(11)
LOAD_KW = 80 + 4 * YEARS
DISCOUNT = 1.04**-YEARS


def losses_by_hand(rated_kva):
    return np.array([by_hand(load_kw, rated_kva)[1] for load_kw in LOAD_KW]) * 8760 * PRICE_PER_KWH


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    """The low path has no growth at all."""
    settings = {"name": MARKUP, "growth.low.base-load.2040": 1.0, "investment.scheme_cost_per_year.lfsa": 100}
    return street(tmp_path_factory.mktemp("street"), settings)


@pytest.fixture(scope="module")
def study(scenario, tmp_path_factory):
    return decongest.invest(scenario, ["lfsa"], tmp_path_factory.mktemp("study"), workers=1)


@pytest.fixture
def copied(study, tmp_path):
    return shutil.copytree(study.folder, tmp_path / "copy")


def test_the_street_fails_and_costs_what_it_does_by_hand(study):
    assert by_hand(96, 100)[0] < 100 < 100.5 < by_hand(100, 100)[0]  # 2034 and 2035
    assert by_hand(120, 160)[0] < 100  # The smaller new transformer lasts to 2040.
    losses = np.where(YEARS < 5, losses_by_hand(100), losses_by_hand(160))
    present_cost = 5000 / 1.04**5 - 5000 * 34 / 40 / 1.04**11 + losses @ DISCOUNT

    options = pd.read_csv(study.folder / "options.csv")
    assert options[["grid", "mechanism"]].to_numpy().tolist() == [["network", "none"], ["network", "lfsa"]]
    assert options.reinforcement_year.tolist() == [2035, 2035]
    assert options.reinforcement_cost.tolist() == [5000, 5000]
    # The market finds nothing to buy, and costs only what it takes to run.
    assert options.present_cost.tolist() == pytest.approx([present_cost, present_cost + 100 * DISCOUNT.sum()], rel=2e-4)
    assert options.present_cost_dso.tolist() == pytest.approx(options.present_cost.tolist())
    assert options.deferral_years.tolist() == options.deferral_value.tolist() == [0, 0]
    own = study.years.query("path == 'middle' and option == 'none'")
    assert own.losses.to_numpy() == pytest.approx(losses, rel=1e-3)
    assert own.year[own.is_simulated].tolist() == [2030, 2032, 2033, 2034, 2035, 2040]


def test_it_says_that_reinforcing_at_once_is_cheapest_where_the_losses_make_it_so(study):
    at_once = 5000 - 5000 * 29 / 40 / 1.04**11 + losses_by_hand(160) @ DISCOUNT
    assert at_once < study.options.present_cost.min()
    best = study.cases[study.cases.is_best]
    assert best[["path", "option"]].to_numpy().tolist() == [["middle", "reinforce at once"], ["low", "none"]]
    assert best.present_cost.iloc[0] == pytest.approx(at_once, rel=2e-4)
    assert study.recommendation[0] == (
        "Reinforcing at once is cheapest. "
        "In 2030, build one 160 kVA transformer in place of transformer 0, for 5,000 EUR."
    )
    assert study.recommendation[-1] == "The ranking changes: on the low path, nothing is needed."


def test_the_saved_network_carries_the_last_year_in_pandapower(study):
    net = pp.from_json(str(study.folder / study.options.network_file[0]))
    net.load["p_mw"] = 0.015
    pp.runpp(net)
    assert net.res_trafo.loading_percent[0] == pytest.approx(by_hand(120, 160)[0], rel=1e-4)
    assert study.works[["mechanism", "element", "index", "cost"]].to_numpy().tolist()[0] == ["none", "trafo", 0, 5000]


def test_a_dearer_catalogue_builds_the_same_for_more(tmp_path):
    baseline, _ = finder_for(street(tmp_path, {"catalogue.price_factor": 3})).options(["none"], with_hosting=False)
    assert (baseline.reinforcement_year, baseline.reinforcement_cost) == (2035, 15_000)


def test_whole_years_are_run_on_request(tmp_path):
    scenario = street(tmp_path, {"investment.whole_years": True, "growth.years": 1})
    study = decongest.invest(scenario, [], tmp_path / "study", workers=1)
    assert study.years.losses.tolist() == pytest.approx(losses_by_hand(100)[:1], rel=1e-5)
    assert (tmp_path / "study" / "options.csv").read_text().splitlines()[1].startswith('"network","none",,0,')
    assert study.recommendation[0].startswith("Build nothing")


def test_a_study_goes_on_where_it_stopped_and_keeps_other_results_from_being_lost(scenario, study, copied, monkeypatch):
    followed = []
    follow_path = study_module.follow_path
    monkeypatch.setattr(study_module, "survey", None)
    monkeypatch.setattr(study_module, "follow_path", lambda *a, **k: followed.append(k["path"]) or follow_path(*a, **k))
    (copied / "grids" / "network" / "low-seed-1.json").write_text("{")
    with pytest.raises(decongest.InputError, match=r"low-seed-1\.json is missing or damaged"):
        decongest.Investment(copied)
    again = decongest.invest(scenario, ["lfsa"], copied, workers=1)
    assert followed == ["low"]
    pd.testing.assert_frame_equal(again.cases, study.cases)

    before = (copied / "options.csv").read_bytes()
    for other, mechanisms in ((scenario.with_settings({"standard.overload_hours": 0}), ["lfsa"]), (scenario, ["none"])):
        with pytest.raises(decongest.InputError, match="from other settings, mechanisms or inputs"):
            decongest.invest(other, mechanisms, copied, workers=1)
    with pytest.raises(decongest.InputError, match="holds a study of investment"):
        decongest.run(scenario, copied, force=True)
    assert (copied / "options.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["dutch-lv"], "dutch-lv has no growth path; add one, such as --set growth.middle.ev.2037=0.8"),
        (["suburb", "-m", "none", "-m", "lsfa"], "Did you mean 'lfsa'"),
        (["suburb", "-m", "lfsa", "-m", "lfsa"], "given twice"),
        (["suburb", "--seeds", 0], "at least 1"),
        (["suburb", "--set", "investment.asset_life_years=10"], "less than growth.years"),
        (["suburb", "--set", "investment.scheme_cost_per_year.lsfa=1"], "no mechanism called 'lsfa'"),
        (["suburb", "--grids", "nowhere"], "there is no such folder"),
        (["suburb", "--grids", "."], "has no networks"),
        (["rural-solar", "--set", "grid.phases=3", "--set", "step_minutes=60"], "balanced pandapower networks"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_folder(command, arguments, cause):
    status, _, errors = command("invest", *arguments)
    assert (status, list(Path().iterdir())) == (2, [])
    assert cause in errors


@pytest.mark.parametrize("role", ["prices", "households.load"])
def test_an_input_that_is_short_of_a_year_is_explained(tmp_path, role):
    january = pd.date_range("2022-12-30", "2023-02-01", freq="h", tz="UTC")
    short = {
        "prices": {"prices.series": pd.Series(0.1, january), "prices.unit": "kWh", "prices.daily_per_kwh": None},
        "households.load": {"households.load.series": pd.DataFrame({"home (kW)": 1.0}, january)},
    }
    with pytest.raises(decongest.InputError, match=r"runs all of 2023, the year of start\. .* covers 2022-12-30"):
        decongest.invest(street(tmp_path, short[role]), [], tmp_path / "study", workers=1)


@pytest.mark.parametrize(("failure", "expected"), [(None, 2), (ZeroDivisionError, 1)])
def test_a_fleet_of_nothing_but_bad_input_exits_as_bad_input(command, monkeypatch, failure, expected):
    def fail(*_):
        raise failure

    if failure:
        monkeypatch.setattr(study_module, "survey", fail)
    Path("grids").mkdir()
    Path("grids/broken.json").write_text('{"bus": ')
    Path("grids/empty.json").write_text("{}")
    status, _, errors = command("invest", "suburb", "--grids", "grids", "--out", "study", "--workers", 1)
    assert status == expected
    assert "error: broken: " in errors and "InputError" not in errors


def test_a_folder_with_the_users_files_is_refused(scenario, tmp_path):
    (tmp_path / "networks").mkdir()
    with pytest.raises(decongest.InputError, match="its networks would be lost"):
        decongest.invest(scenario, [], tmp_path, workers=1)


def test_each_entry_of_a_folder_is_a_grid_with_a_name_of_its_own(tmp_path):
    for name in ("a.json", "a.xlsx", "b.json", ".hidden", "c.1/Node.csv", "results/investment.json"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("{}")
    assert list(grids_in(tmp_path, tmp_path / "results")) == ["a.json", "a.xlsx", "b", "c.1"]


def test_the_report_shows_the_advice_the_timeline_the_costs_and_the_map(study, opened):
    page = opened(study.folder / "report.html")
    assert page.locator(".advice").inner_text() == study.recommendation[0]
    assert page.locator(".advice").bounding_box()["y"] < 200

    def traces(title):
        chart = page.locator("figure", has=page.locator("figcaption", has_text=title)).locator(".chart")
        assert chart.locator(".main-svg").count()
        return {trace["name"]: trace for trace in chart.evaluate("chart => chart.data") if "name" in trace}

    built = traces("When each option builds")["Reinforced"]
    assert dict(zip(built["y"], built["base"], strict=True)) == {
        "reinforce at once": 2030,
        "reinforce when needed": 2035,
        "lfsa": 2035,
    }
    assert traces("Cost so far")["lfsa"]["y"][-1] == pytest.approx(study.options.present_cost[1])
    assert traces("For “reinforce at once” in 2030")["New transformer"]["text"] == [study.works.description[0]]
    assert "discounted to 2030 at 4 % a year" in page.locator("main").inner_text()


def test_a_fleet_runs_on_a_cluster_and_one_bad_file_stops_no_other(command, client, opened):
    """Only the smaller transformer fails."""
    Path("grids").mkdir()
    pp.to_json(street_net(rated_kva=5, name=MARKUP), "grids/=small.json")
    pp.to_json(street_net(rated_kva=100), "grids/<b>large.json")
    Path("grids/broken.json").write_text('{"bus": ')
    Path("fleet.toml").write_text(
        "step_minutes = 60\ninvestment.weeks = 2\ngrowth.years = 2\ngrowth.middle.base-load.2024 = 3\n"
    )
    arguments = ["invest", "fleet.toml", "--grids", "grids", "--out", "study"]
    status, output, errors = command(*arguments, "--scheduler", client.scheduler.address)
    assert status == 1
    assert "error: broken: " in errors
    assert "1 of 2 grids fail the planning standard by 2024" in output
    grids = pd.read_csv("study/grids.csv")
    assert grids.grid.tolist() == ["'=small", "<b>large", "broken"]  # A spreadsheet must not run the first.
    assert grids.dig_rank.fillna(0).tolist() == [1, 0, 0]
    assert [path.name for path in Path("study/networks").iterdir()] == ["=small-none.json"]

    page = opened(Path("study/report.html").resolve())
    assert "broken has no results" in page.locator(".warning").inner_text()
    assert page.get_by_role("cell", name="<b>large").count() == 1
    assert command("report", "study/grids/=small")[0] == 0
    assert opened(Path("study/grids/=small/report.html").resolve()).title().startswith("=small")

    Path("grids/broken.json").unlink()
    kept = Path("study/grids/=small/middle-seed-1.json").stat().st_mtime_ns
    assert command(*arguments)[0] == 0
    assert Path("study/grids/=small/middle-seed-1.json").stat().st_mtime_ns == kept
