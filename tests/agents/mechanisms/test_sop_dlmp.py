import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import minimize

import decongest
from agents.errors import InputError
from grid.three_phase.circuit import SoftOpenPoint
from grid.three_phase.from_pandapower import circuit_from_pandapower
from grid.three_phase.grid import ThreePhaseGrid
from grid.three_phase.storage import FILE_NAME, read_circuit
from markets.clearing.dlmp import PARTS, Pricing, set_prices
from markets.clearing.sop import dispatch as sop_dispatch
from markets.clearing.sop.converters import Converters
from markets.clearing.sop.dispatch import Dispatcher
from markets.clearing.sop.relaxation import Relaxation
from markets.limits.security import Security
from markets.planning.demand import Demand
from markets.planning.least_cost import plan_devices
from markets.planning.linear_model import LinearModel
from markets.solvers import conic
from scenarios.networks import ieee123
from tests.grid.three_phase import feeders
from tests.support import SMALL_RBTS, assert_energy_balances, assert_money_balances, assert_same_tables

POINT = SoftOpenPoint(3, 5, kva=6.0, max_kvar=4.0, loss_coefficient=0.02)


def assert_within_limits(run):
    summary = run.summary
    assert summary["peak_loading_percent"] <= 100.5
    assert 0.95 <= summary["min_voltage_pu"] <= summary["max_voltage_pu"] <= 1.05
    assert run.table("buses").unbalance_percent.max() <= 2
    assert summary["unserved_ev_kwh"] == summary["failed_power_flows"] == 0


def streets(band=(0.9, 1.1), unbalance=10.0, closed=None):
    grid = ThreePhaseGrid(circuit_from_pandapower(feeders.two_streets(), []))
    return Security(grid.with_lines(closed or {}), band, unbalance)


def dispatch(security, kva_at_3):
    grid = security.grid
    load_kva = np.zeros(grid.node_count, complex)
    load_kva[nodes := grid.nodes_at([3, 3, 3], "abc")] = kva_at_3
    dispatcher = Dispatcher(security, Converters.on(grid, [POINT]), nodes)
    return dispatcher.dispatch(load_kva), dispatcher, load_kva


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """Settings that put `ieee33-sop` on two low-voltage streets."""
    pp.to_json(feeders.two_streets(), str(path := tmp_path_factory.mktemp("grid") / "streets.json"))
    point = {"buses": [3, 5], "kva": 3.0, "max_kvar": 2.0}
    return {
        "grid.network": str(path),
        "grid.phases": 3,
        "grid.soft_open_points": [point],
        "households.homes_per_load": 9,
    }


@pytest.mark.parametrize(
    ("limits", "kva_at_3"),
    [({}, [16 + 4j, 3, 8 + 1j]), ({"band": (1.003, 1.1)}, [11 + 2j, 2, 3]), ({"unbalance": 0.3}, [10, 1, 1])],
    ids=["current", "voltage", "unbalance"],
)
def test_no_search_on_the_ac_power_flow_beats_the_relaxation(limits, kva_at_3):
    result, dispatcher, load_kva = dispatch(streets(**limits), kva_at_3)
    security, converters = dispatcher.security, dispatcher.converters
    assert security.read(load_kva).worst > 1
    assert (result.relaxation, result.corrected) == ("exact", False)
    assert result.reading.worst == pytest.approx(-0.1, abs=0.01)

    def reading(controls):
        return security.read(load_kva + converters.by_node(converters.realised(converters.from_controls(controls))))

    limit = {"type": "ineq", "fun": lambda controls: -0.1 - np.maximum(reading(controls).excess, -500)}
    options = {"eps": 1e-4, "maxiter": 12}
    searched = minimize(lambda x: reading(x).state.supply_kw, np.full(9, -0.5), constraints=limit, options=options)
    assert reading(searched.x).worst < -0.09
    assert result.reading.state.supply_kw < searched.fun + 0.002


def test_converters_keep_their_ratings_and_lose_two_percent_at_each_end():
    converters, random = Converters.on(streets().grid, [POINT]), np.random.default_rng(1)
    for _ in range(20):
        power = converters.realised(converters.from_controls(random.normal(0, 5, 9)))
        assert np.abs(power).max() <= 6 + 1e-9
        assert np.abs(power.imag).max() <= 4
        np.testing.assert_allclose(power.real.sum(axis=1), 0.02 * np.abs(power).sum(axis=1), atol=1e-9)
        corner = converters.from_controls(converters.planning_range * random.choice([-1, 1], 9))
        np.testing.assert_allclose(converters.realised(corner)[:, 0], corner[:, 0])


def test_an_infeasible_relaxation_leaves_the_least_overload():
    result, dispatcher, load_kva = dispatch(streets(), [24, 3, 3])
    assert (result.relaxation, result.corrected) == ("infeasible", True)
    assert result.set_points[0, 0, 0].real == pytest.approx(-5.76, abs=0.1)  # 6 kVA, less both converters' losses.
    assert 0 < result.reading.worst < dispatcher.security.read(load_kva).worst - 40


def test_an_inexact_relaxation_is_not_trusted():
    """Against a high voltage, the relaxation burns power in currents that do not exist."""
    result, dispatcher, load_kva = dispatch(streets(band=(0.9, 1.0205)), [-10, -10, -10])
    assert (result.relaxation, result.corrected) == ("inexact", True)
    assert result.eigenvalue_ratio > 1e-4
    assert result.reading.worst < dispatcher.security.read(load_kva).worst - 3


def in_full(monkeypatch, security, kva_at_3):
    with monkeypatch.context() as patch:
        patch.setattr(Dispatcher, "_short_cut", lambda *problem: None)
        return dispatch(security, kva_at_3)[0]


@pytest.mark.parametrize(
    "near", [None, 10.0, -np.inf], ids=["at rank one", "near limits watched", "no limit watched at first"]
)
@pytest.mark.parametrize(
    ("limits", "kva_at_3"),
    [
        ({}, [4, 3, 3]),
        ({}, [16 + 4j, 3, 8 + 1j]),
        ({}, [24, 3, 3]),
        ({"band": (1.003, 1.1)}, [11 + 2j, 2, 3]),
        ({"band": (0.9, 1.0205)}, [-10, -10, -10]),
        ({"unbalance": 0.3}, [10, 1, 1]),
    ],
    ids=["free", "current", "infeasible", "low voltage", "inexact", "unbalance"],
)
def test_no_short_cut_changes_the_dispatch(monkeypatch, near, limits, kva_at_3):
    if near is not None:
        monkeypatch.setattr(Relaxation, "solve_at_rank_one", lambda *problem: None)
        monkeypatch.setattr(sop_dispatch, "_NEAR", near)
    quick = dispatch(streets(**limits), kva_at_3)[0]
    full = in_full(monkeypatch, streets(**limits), kva_at_3)
    assert (quick.relaxation, quick.corrected) == (full.relaxation, full.corrected)
    assert (quick.eigenvalue_ratio == 0) == (near is None and full.relaxation == "exact")
    assert quick.reading.state.supply_kw == pytest.approx(full.reading.state.supply_kw, abs=1e-3)
    np.testing.assert_allclose(quick.reading.state.vm_pu, full.reading.state.vm_pu, atol=2e-4)


def test_a_dispatch_does_not_depend_on_the_one_before():
    """A resumed run starts with a new dispatcher."""
    first, dispatcher, load_kva = dispatch(streets(), [9, 2, 3])
    dispatcher.dispatch(load_kva / 2)
    np.testing.assert_array_equal(dispatcher.dispatch(load_kva).set_points, first.set_points)


def test_the_full_solve_stands_in_for_a_quick_one_that_fails(monkeypatch):
    full = in_full(monkeypatch, streets(), [16, 3, 3])
    monkeypatch.setattr(Relaxation, "solve_at_rank_one", lambda *problem: None)
    monkeypatch.setattr(conic, "_QUICK_TOLERANCE", 0.0)
    np.testing.assert_array_equal(dispatch(streets(), [16, 3, 3])[0].set_points, full.set_points)


def test_a_failed_solver_leaves_the_converters_idle(monkeypatch):
    monkeypatch.setattr(conic, "run_clarabel", lambda *problem: conic.ConicSolution("failed", np.zeros(0)))
    result = dispatch(streets(), [16, 3, 3])[0]
    assert result.relaxation == "failed"
    assert not result.set_points.any()


def test_a_meshed_grid_is_relieved_without_the_relaxation():
    result, dispatcher, load_kva = dispatch(streets(closed={4: True}), [24, 3, 3])
    assert result.relaxation == "not radial"
    assert result.reading.worst <= 0 < dispatcher.security.read(load_kva).worst


def test_a_converter_with_a_dead_end_stays_idle():
    result = dispatch(streets(closed={3: False}), [9, 3, 3])[0]
    assert result.relaxation == "exact"
    assert not result.set_points.any()


@pytest.mark.parametrize(("scenario", "first_case"), [("ieee33-sop", 1), ("ieee123-sop", 5)])
def test_converters_clear_25_evs_a_phase_but_not_50(simulate, monkeypatch, scenario, first_case):
    for case, cleared in ((first_case, True), (first_case + 2, False)):
        run = simulate(scenario, case=str(case), mechanism="none")
        steps, buses = run.table("steps"), run.table("buses")
        peak = steps.loc[steps.peak_loading_percent.idxmax()]
        assert peak.peak_loading_percent > 110
        grid, now = ThreePhaseGrid(read_circuit(run.folder / FILE_NAME)), buses[buses.time == peak.time]
        load_kva = np.zeros(grid.node_count, complex)
        load_kva[grid.nodes_at(now.bus.tolist(), now.phase.tolist())] = now.p_kw + 1j * now.q_kvar
        converters = Converters.on(grid, grid.circuit.soft_open_points)
        dispatcher = Dispatcher(Security(grid, (0.95, 1.05), 2.0), converters, np.flatnonzero(load_kva))
        result = dispatcher.dispatch(load_kva)
        assert result.relaxation == ("exact" if cleared else "infeasible")
        assert result.reading.state.loading_percent.max() <= 100 if cleared else result.reading.worst > 10
        if cleared:
            monkeypatch.setattr(dispatcher, "_short_cut", lambda *problem: None)
            full = dispatcher.dispatch(load_kva)
            assert result.eigenvalue_ratio == 0 < full.eigenvalue_ratio < 1e-6
            assert result.reading.state.supply_kw == pytest.approx(full.reading.state.supply_kw, abs=1e-3)


def test_case_4_holds_every_limit_and_opendss_agrees(simulate):
    run = simulate("ieee33-sop")
    assert_within_limits(run)
    assert_energy_balances(run)
    assert_money_balances(run)
    assert run.summary["solver_trouble"] == {}
    assert run.table("sop_dispatch").eigenvalue_ratio.max() <= 1e-5
    assert feeders.opendss_error_pu(run, feeders.ieee33_script(with_loads=False), 12.66) < 2e-6
    tariffs = run.table("tariffs").set_index("time")
    np.testing.assert_allclose(
        tariffs[[f"{part}_per_kwh" for part in PARTS]].sum(axis=1), tariffs.tariff_per_kwh, atol=3e-7
    )
    spot = run.table("steps").set_index("time").price_per_kwh[tariffs.index]
    np.testing.assert_allclose(spot + tariffs.tariff_per_kwh, tariffs.price_per_kwh, atol=3e-7)
    highest = tariffs.groupby("bus").tariff_per_kwh.max()
    assert highest[18] > highest[19] > 0  # The far end against a node near the source, as in the paper's Fig. 8.


def test_a_123_node_run_agrees_with_opendss_and_without_evs_stays_in_band(simulate):
    run = simulate("ieee123-sop", case="5")
    assert feeders.opendss_error_pu(run, feeders.ieee123_script(ieee123.Options().taps, with_loads=False), 4.16) < 2e-6
    assert_within_limits(simulate("ieee123-sop", {"grid.options.evs_per_phase": 0}, case="5"))


def pricing(security, price, points=(), most=1.0):
    """Six EVs on phase a of bus 3, and one on phase b, each need 3 kWh in one of three hours."""
    grid = security.grid
    nodes = grid.nodes_at([3] * 7, "aaaaaab")
    least_kwh = np.tile([0.0, 0.0, 3.0], (7, 1))
    model = LinearModel.store(np.zeros(7), 3, min_kw=0.0, max_kw=3.7, push=1.0, min_state=least_kwh, max_state=3.001)
    demand = Demand(model, nodes, np.zeros(7), np.ones(7, bool), *np.zeros((2, grid.node_count, 3)))
    price, converters = np.array(price), Converters.on(grid, points)
    return Pricing([security] * 3, converters, demand, price, np.tile(price, (7, 1)), 0.001, most, 0.5, 30)


@pytest.mark.parametrize(
    ("limits", "part"), [({}, "congestion"), ({"band": (1.003, 1.1)}, "voltage"), ({"unbalance": 0.5}, "unbalance")]
)
@pytest.mark.parametrize("price", [[0.2, 0.1, 0.15], [0.05, -0.1, -0.02]], ids=["positive", "negative"])
def test_evs_that_plan_alone_under_the_prices_just_keep_the_limit(limits, part, price):
    problem = pricing(security := streets(**limits), price)
    prices, demand = set_prices(problem), problem.demand
    assert prices.outcome == "converged"
    assert {name for name, each in zip(PARTS, prices.parts_per_kwh, strict=True) if each.any()} == {part, "loss"}
    on_a, on_b = prices.parts_per_kwh[PARTS.index(part), demand.nodes[-2:], 1]
    assert on_a > 0.02
    assert on_b < on_a / 5
    own_kw = plan_devices(demand.model, problem.energy_per_kwh + prices.parts_per_kwh.sum(axis=0)[demand.nodes], 0.001)
    np.testing.assert_allclose(own_kw.power_kw, prices.plan_kw, atol=1e-3)
    assert -0.7 <= security.read(demand.flexible_kw(own_kw.power_kw)[:, 1] + 0j).worst <= -0.3


def test_the_loss_price_is_the_cost_of_one_more_kilowatt():
    problem = pricing(security := streets(), [0.1, 0.1, 0.1])
    assert not set_prices(problem).parts_per_kwh.any()
    node, prices = problem.demand.nodes[0], set_prices(problem, always=True)
    load_kva, more = (
        problem.demand.flexible_kw(np.ones((7, 3)))[:, 0] + 0j,
        np.eye(security.grid.node_count)[node] / 100,
    )
    extra_kw = security.read(load_kva + more).state.supply_kw - security.read(load_kva - more).state.supply_kw
    assert 0.1 + prices.parts_per_kwh[:, node, 0].sum() == pytest.approx(0.1 * extra_kw * 50, rel=1e-4)


def test_no_price_is_set_where_converters_suffice_and_a_hopeless_one_is_capped():
    assert set_prices(pricing(streets(), [0.2, 0.1, 0.15], [POINT])).outcome == "not needed"
    hopeless = set_prices(pricing(streets(band=(1.015, 1.1)), [0.2, 0.1, 0.15], most=0.5))
    assert hopeless.outcome == "converged"
    assert hopeless.worst_excess.max() > 1
    # Several buses are too low, but neighbours share one limit, so their penalties do not pile up.
    assert 0.5 <= hopeless.parts_per_kwh[PARTS.index("voltage")].max() < 1.0


def test_dlmp_clears_a_balanced_grid(simulate):
    run = simulate("rbts-tariff", SMALL_RBTS, mechanism="dlmp")
    assert 99 < run.summary["peak_loading_percent"] <= 100
    assert run.summary["mechanisms"]["dlmp"]["days"]["solved"] == 1
    assert_money_balances(run)


def test_a_25_hour_day_with_negative_prices(simulate, small):
    settings = {**small, "prices.daily_per_kwh": [0.02, 0.01, -0.01, -0.06, -0.03, *[0.08] * 19], "start": "2023-10-29"}
    assert simulate("ieee33-sop", settings, mechanism="none").summary["peak_loading_percent"] > 120
    run = simulate("ieee33-sop", settings)
    assert_within_limits(run)
    assert_energy_balances(run)
    assert run.summary["mechanisms"]["sop"]["relaxations"] == {"exact": 25}


@pytest.mark.parametrize("loss", [0.1, 1.0])
def test_lost_and_late_messages_cost_no_comfort(simulate, small, loss):
    run = simulate("ieee33-sop", {**small, "communication.loss": loss, "communication.latency_s": 8.0})
    assert run.summary["missed_messages"] > 0
    assert run.summary["unserved_ev_kwh"] == 0
    assert_energy_balances(run)
    assert_money_balances(run)


def test_a_later_mechanism_sees_the_converters(simulate, small):
    settings = {
        **small,
        "grid.soft_open_points": [{"buses": [3, 5], "kva": 20.0}],
        "mechanisms.curtailment.floor_kw": 0.0,
    }
    alone = simulate("ieee33-sop", settings, mechanism="curtailment").table("flexibility")
    stacked = simulate("ieee33-sop", settings, mechanism="sop+curtailment").table("flexibility")
    assert 0 < stacked.asked_kw[stacked.mechanism == "curtailment"].sum() < alone.asked_kw.sum() / 2


def test_the_same_seed_gives_the_same_tables(simulate, small):
    settings = {**small, "communication.loss": 0.1, "communication.latency_s": 8.0}
    assert_same_tables(simulate("ieee33-sop", settings), simulate("ieee33-sop", settings, days=1))


def test_homes_get_phases_in_a_three_phase_run(simulate):
    settings = {"grid.phases": 3, "grid.single_phase_share": 0.9}
    run = simulate("dutch-lv", settings, days=1, step_minutes=60, mechanism="none")
    agents = run.table("agents")
    assert agents[agents.kind == "house"].phase.value_counts().to_dict() == {"a": 69, "b": 69, "c": 68, "abc": 23}
    assert run.table("buses").unbalance_percent.max() > 0.1
    assert not (run.folder / "network.json").exists()
    assert_energy_balances(run)


@pytest.mark.parametrize(
    ("scenario", "settings", "message"),
    [
        ("rbts-tariff", {**SMALL_RBTS, "mechanism": "sop"}, "sop needs converters"),
        ("rbts-tariff", {"grid.soft_open_points": [{"buses": [1, 2]}]}, "set grid.phases = 3"),
        ("ieee123-sop", {"grid.soft_open_points": [{"buses": [54, 94]}]}, "three phases each"),
        ("ieee33-sop", {"grid.soft_open_points": [{"buses": [1, "x"]}]}, "no bus x"),
        ("ieee33-sop", {"grid.solver": "pandapower"}, "balanced grids only"),
        ("ieee33-sop", {"planning.price_sensitivity": 0.0}, "price_sensitivity above 0"),
    ],
)
def test_refusals(scenario, settings, message):
    with pytest.raises(InputError, match=message):
        decongest.Simulation(decongest.load_scenario(scenario, settings))
