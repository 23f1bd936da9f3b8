"""Figures that would mislead are corrected, or come with a warning."""

from types import SimpleNamespace

import pandapower as pp
import pytest

import decongest
from decongest.engine.warnings import warnings_for
from decongest.results.warnings import warnings_of_comparison
from tests.support import TIGHT_LV

LOAD_BUS = 1
SURGE_KW = 450
"""A line of 0.1 Ω can deliver at most (400 V)² / (4 · 0.1 Ω) = 400 kW."""


@pytest.fixture(scope="module")
def surge(tmp_path_factory):
    """Ten homes at the end of one line, which is asked for more than it can deliver from 03:00 to 04:00."""
    net = pp.create_empty_network()
    supply, far_end = pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, supply)
    pp.create_line_from_parameters(net, supply, far_end, 1, 0.1, 1e-4, 0, max_i_ka=0.4)
    pp.create_loads(net, [far_end] * 10, 0.003)
    path = tmp_path_factory.mktemp("grid") / "line.json"
    pp.to_json(net, str(path))
    event = {"kind": "load", "bus": LOAD_BUS, "power_kw": SURGE_KW, "start": "2023-01-06T03:00:00", "hours": 1}
    return {"days": 1, "start": "2023-01-06", "grid.network": str(path), "events": [event]}


def said(run, words):
    return any(words in warning for warning in run.summary["warnings"])


def test_a_collapsed_step_is_congested_and_out_of_band(simulate, surge):
    run = simulate("dutch-lv", surge, mechanism="none")
    assert run.summary["failed_power_flows"] == 4
    assert run.summary["congestion_hours"] == run.summary["voltage_violation_hours"] == 1
    assert said(run, "failed in 4 of 96 steps")


def test_a_mechanism_acts_on_an_estimate_of_a_collapsed_step(simulate, surge):
    """The line carries √3 · 400 V · 400 A = 277 kW, so the estimate asks for all that is above that."""
    asked_kw = simulate("dutch-lv", surge, mechanism="curtailment").table("flexibility").asked_kw
    assert asked_kw.max() > SURGE_KW - 277


def test_the_terminal_and_the_report_warn_first_and_mark_bounds(command, surge, tmp_path):
    event = surge["events"][0]
    lines = ['extends = "dutch-lv"', "days = 1", "[grid]", f"network = '{surge['grid.network']}'", "[[events]]"]
    (tmp_path / "surge.toml").write_text("\n".join([*lines, *(f"{key} = {value!r}" for key, value in event.items())]))
    status, output, errors = command("run", "surge.toml", "-m", "none", "--out", "out")
    assert status == 0
    assert errors.index("warning: The power flow failed in 4 of 96") < errors.index("note:")
    assert "≥" in next(line for line in output.splitlines() if "Peak loading" in line)
    assert "The grid was congested for 1 h, in 1 event." in (tmp_path / "out" / "report.html").read_text()


def test_a_run_with_nothing_wrong_has_no_warning(simulate):
    assert simulate("dutch-lv", TIGHT_LV, mechanism="lfsa").summary["warnings"] == []


def test_congestion_that_a_mechanism_does_not_watch_is_named(simulate):
    run = simulate("dutch-lv-cables", {"mechanisms.lfsa.buys_for": ["transformers"]}, mechanism="lfsa")
    congested_hours = run.summary["congestion_hours"]
    voltage_hours = run.summary["voltage_violation_hours"]
    assert run.summary["warnings"] == [
        f"A line was congested for {congested_hours:g} h. As it is set up, lfsa does not watch lines.",
        f"Voltages were outside their band for {voltage_hours:g} h. As it is set up, lfsa does not watch voltage.",
    ]


def test_a_day_that_cannot_be_solved_is_named(simulate):
    """The base load alone is more than 60 kVA, so no tariff can keep the limit."""
    settings = {"days": 1, "step_minutes": 60, "grid.options.transformer_kva": 400}
    settings["grid.limits"] = [{"element": "trafo", "index": 0, "value": 60, "unit": "kVA"}]
    run = simulate("dutch-lv", settings, mechanism="dynamic-tariff")
    assert said(run, "dynamic-tariff found no")


@pytest.mark.parametrize(
    ("status", "congestion_hours", "warning"),
    [
        ("left to standby", 0, None),
        ("left to standby", 1, "counted on standby services, and the grid was congested: `left to standby` for 1 of 1"),
        ("not solved", 0, "`not solved` for 1 of 1 day. Even so, nothing was congested"),
    ],
)
def test_a_warning_about_plans_goes_by_what_became_of_the_grid(status, congestion_hours, warning):
    model = decongest.Simulation(decongest.load_scenario("dutch-lv", {"warm_up_days": 0}, mechanism="flech")).model
    figures = {"failed_power_flows": 0, "voltage_violation_hours": 0, "congestion_hours": congestion_hours}
    found = warnings_for(model, figures | {"mechanisms": {"flech": {"days": {status: 1}}}}, hottest_c=50)
    assert [warning in each for each in found] == [True] * bool(warning)


@pytest.mark.parametrize(("congestion_hours", "is_worse"), [(0, False), (0.25, True)])
def test_overload_within_the_tolerance_of_plans_is_no_harm(simulate, congestion_hours, is_worse):
    run = simulate("dutch-lv", TIGHT_LV, mechanism="lfsa")
    first = run.summary | {"overload_kwh": 0.0, "congestion_hours": 0}
    second = first | {"overload_kwh": 2.7, "congestion_hours": congestion_hours}
    runs = {
        name: SimpleNamespace(summary=summary, settings=run.settings, calendar=run.calendar, folder=run.folder)
        for name, summary in (("first", first), ("second", second))
    }
    assert any("overload energy, 2.7 kWh" in warning for warning in warnings_of_comparison(runs)) == is_worse


def test_a_comparison_names_what_a_mechanism_made_worse(command):
    """Homes that chase prices overload the transformer, and the same homes on local control do not."""
    status, _, errors = command("compare", "dutch-lv", "--days", 1, "--workers", 1, "-m", "uncontrolled", "-m", "swap")
    assert status == 0
    assert "warning: swap is worse than uncontrolled in peak loading" in errors


def test_uncontrolled_homes_ignore_prices(simulate):
    settings = {"days": 1, "devices.ev.share": 0.4}
    runs = [
        simulate("dutch-lv", settings, mechanism="uncontrolled"),
        simulate("dutch-lv", {**settings, "prices.daily_per_kwh": [0.3] * 24}, mechanism="uncontrolled"),
        simulate("dutch-lv", settings, mechanism="none"),
    ]
    varying, flat, chasing = (run.table("steps").demand_kw for run in runs)
    assert varying.tolist() == flat.tolist()
    assert chasing.max() > 1.2 * varying.max()


@pytest.mark.parametrize("mechanism", ["dynamic-tariff", "reprofiling"])
def test_an_outage_at_the_time_of_planning_does_not_blind_the_plan(simulate, mechanism):
    outage = {"kind": "line-outage", "line": 0, "start": "2023-01-06T11:30:00", "hours": 1}
    settings = {"step_minutes": 30, "devices.ev.share": 0.4, "forecasts.errors": False, "events": [outage]}
    steps = simulate("dutch-lv", settings, mechanism=mechanism).table("steps")
    assert steps.unsupplied_kw.max() > 0
    assert steps.peak_loading_percent[steps.time.dt.day == 7].max() < 101


def test_ties_favour_no_aggregator(simulate):
    """Three aggregators with like homes and the same price each earn about a third."""
    settings = {"days": 4, "devices.ev.share": 0.4, "record.detail": "summary"}
    payments = simulate("dutch-lv", settings, mechanism="lfsa").table("payments").query("payer == 'dso'")
    shares = payments.groupby("payee", observed=True).amount.sum() / payments.amount.sum()
    assert shares.tolist() == pytest.approx([1 / 3] * 3, abs=0.12)


def test_only_houses_whose_power_was_changed_are_logged_as_instructed(simulate):
    run = simulate("dutch-lv", {"days": 1, "devices.ev.share": 0.4}, mechanism="curtailment")
    instructed = run.table("devices").query("instructed").agent.astype(str)
    houses = instructed.str.split("/").str[0].nunique()
    assert houses == run.summary["mechanisms"]["curtailment"]["houses_limited"] > 0
