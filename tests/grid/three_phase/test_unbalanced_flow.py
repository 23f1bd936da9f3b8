import pickle

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

from grid.balanced.grid import BalancedGrid
from grid.base import UNBALANCE, GridError, Limit
from grid.three_phase.circuit import ROTATION, Branch, Bus, Circuit, Load, Rating, Source, line_admittance
from grid.three_phase.from_pandapower import circuit_from_pandapower
from grid.three_phase.grid import ThreePhaseGrid
from grid.three_phase.storage import FILE_NAME, read_circuit
from markets.limits.security import Security, effect
from scenarios.networks import ieee33, ieee123
from tests.grid.three_phase import feeders, ieee123_published
from tests.grid.three_phase.stated_loads import stated_powers


@pytest.fixture(scope="module")
def grid_123():
    return ThreePhaseGrid(ieee123.circuit())


def converted(net, limits=()):
    return ThreePhaseGrid(circuit_from_pandapower(net, []), limits)


def asymmetric_powers(grid, net):
    loads, powers = net.asymmetric_load, np.zeros((2, grid.node_count))
    for phase in "abc":
        nodes = grid.nodes_at(loads.bus.tolist(), [phase] * len(loads))
        for total, column in zip(powers, (f"p_{phase}_mw", f"q_{phase}_mvar"), strict=True):
            np.add.at(total, nodes, loads[column] * loads.scaling * 1e3)
    return powers


@pytest.mark.parametrize(("feeder", "script"), [(ieee33, feeders.ieee33_script), (ieee123, feeders.ieee123_script)])
def test_the_ieee_feeders_agree_with_opendss(feeder, script):
    grid = ThreePhaseGrid(feeder.circuit())
    state = grid.solve(*stated_powers(grid))
    voltages, supply_kw = feeders.solve_in_opendss(script())
    assert len(voltages) == len(state.vm_pu)
    assert feeders.error_pu(*grid.bus_keys.values(), state.vm_pu, voltages) < 2e-6
    assert state.supply_kw == pytest.approx(supply_kw, abs=0.01)
    assert state.supply_kw == pytest.approx(state.p_kw.sum() + state.loss_kw, abs=0.001)


def test_the_123_node_feeder_agrees_with_its_published_solution(grid_123):
    state = grid_123.solve(*stated_powers(grid_123))
    ours = dict(zip(zip(*grid_123.bus_keys.values(), strict=True), state.vm_pu, strict=True))
    published = ieee123_published.VOLTAGES
    errors = [abs(ours[node, phase] - value / 1e4) for phase in published for node, value in published[phase].items()]
    assert len(errors) == len(ours) - 3
    assert max(errors) < 0.003
    assert state.supply_kw == pytest.approx(ieee123_published.INPUT_KW, rel=1e-3)
    assert state.loss_kw == pytest.approx(ieee123_published.LOSS_KW, rel=1e-3)


def test_the_european_lv_feeder_agrees_with_runpp_3ph():
    net = pandapower.networks.ieee_european_lv_asymmetric("on_peak_566")
    grid = converted(net)
    state = grid.solve(*asymmetric_powers(grid, net))
    pp.runpp_3ph(net, numba=False)
    assert np.ptp(state.vm_pu) > 0.05
    np.testing.assert_allclose(state.vm_pu.reshape(-1, 3), net.res_bus_3ph.filter(like="vm_"), atol=1e-5, rtol=0)
    np.testing.assert_allclose(state.bus_extras[UNBALANCE][::3], net.res_bus_3ph.unbalance_percent, atol=1e-3)
    lines = state.loading_percent[: 3 * len(net.line)].reshape(-1, 3)
    np.testing.assert_allclose(lines, net.res_line_3ph.filter(regex="loading_[abc]"), atol=0.01)


@pytest.mark.parametrize("vector_group", ["Dyn", "YNyn"])
def test_transformers_with_taps_agree_with_runpp_3ph(vector_group):
    net = feeders.two_streets(vector_group)
    net.load = net.load.iloc[:0]
    net.trafo[["tap_side", "tap_neutral", "tap_pos", "tap_step_percent", "tap_changer_type"]] = (
        "hv",
        0,
        -1,
        2.5,
        "Ratio",
    )
    pp.create_asymmetric_load(net, 3, p_a_mw=0.02, q_a_mvar=0.005, p_b_mw=-0.004)
    pp.create_asymmetric_load(net, 4, p_a_mw=0.01, p_c_mw=0.003)
    grid = converted(net)
    pp.runpp_3ph(net, numba=False)
    vm_pu = grid.solve(*asymmetric_powers(grid, net)).vm_pu
    np.testing.assert_allclose(vm_pu.reshape(-1, 3), net.res_bus_3ph.filter(like="vm_"), atol=1e-5, rtol=0)


def test_three_phase_homes_load_the_grid_as_in_a_balanced_run():
    net = feeders.two_streets()
    net.trafo[["pfe_kw", "i0_percent"]] = 0.5, 0.3
    pp.create_shunt(net, 4, q_mvar=-0.01)
    pp.create_switch(net, 5, pp.create_bus(net, 0.4), "b")
    limits = [Limit("line", 0, 30.0, "kW"), Limit("line", 1, 30.0, "kVA"), Limit("line", 2, 20.0, "A")]
    states = []
    for grid in (BalancedGrid(net, limits), converted(net, limits)):
        p_kw = np.zeros(grid.node_count)
        p_kw[grid.nodes_at([3, 6], ["", ""])] = 33.0, -12.0
        states.append(grid.solve(p_kw, 0.3 * p_kw))
    balanced, by_phase = states
    np.testing.assert_allclose(by_phase.vm_pu, balanced.vm_pu.repeat(3), atol=1e-6)
    np.testing.assert_allclose(by_phase.loading_percent[:15], balanced.loading_percent[:5].repeat(3), atol=1e-3)
    assert by_phase.overload_kw.sum() == pytest.approx(balanced.overload_kw.sum(), abs=1e-3)
    assert by_phase.loss_kw == pytest.approx(balanced.loss_kw, abs=1e-3)


def test_a_delta_load_by_hand():
    """10 kW between a and b at 400 V, through 0.5 Ω in each conductor: u (400 − u) / 1 Ω = 10 kW."""
    line = Branch("line", 0, "", 0, 1, "abc", "abc", line_admittance(0.5 * np.eye(3, dtype=complex)), Rating(50.0))
    buses, source = (Bus(0, "", 0.4), Bus(1, "", 0.4)), Source(0, 1 + 0j, np.zeros((3, 3), complex))
    grid = ThreePhaseGrid(Circuit("", buses, (line,), (source,), loads=(Load(1, "a-b", 10.0, 0.0),)))
    state = grid.solve(*stated_powers(grid))
    amperes = 200 - np.sqrt(200**2 - 10_000)
    assert state.loading_percent == pytest.approx([2 * amperes, 2 * amperes, 0], abs=1e-5)
    assert state.loss_kw == pytest.approx(amperes**2 / 1e3)
    assert state.p_kw == pytest.approx([0, 0, 0, 5, 5, 0], abs=1e-6)
    voltage = grid.voltages(*stated_powers(grid))[3:]
    assert state.bus_extras[UNBALANCE][3] == pytest.approx(100 * abs(voltage @ ROTATION / (voltage @ ROTATION.conj())))


def grids_for_derivatives():
    limits = [Limit("line", 0, 30.0, "kW"), Limit("line", 1, 30.0, "kVA")]
    yield BalancedGrid(feeders.two_streets(), limits), 10.0
    yield converted(feeders.two_streets(), limits).with_lines({4: True}), 2.0
    yield ThreePhaseGrid(ieee123.circuit(), [Limit("line", 1, 600.0, "A"), Limit("line", 7, 4000.0, "kW")]), 15.0


@pytest.mark.parametrize("number", range(3))
def test_derivatives_agree_with_finite_differences(number):
    grid, size_kw = list(grids_for_derivatives())[number]
    security, random = Security(grid, (0.95, 1.05), 2.0), np.random.default_rng(number)
    can_draw = grid.node_keys["bus"] != 610

    def drawn_kva():
        return (random.uniform(0.1, 1, grid.node_count) + 0.4j * random.uniform(-0.2, 1, grid.node_count)) * can_draw

    power_kva = size_kw * drawn_kva()
    reading = security.read(power_kva)
    rows = np.flatnonzero(np.isfinite(reading.excess) & (reading.excess > -99.9))
    slopes = reading.tangents(rows)[1]
    assert len(set(security.kind_of(rows))) == (4 if number else 3)
    for _ in range(4):
        change_kva = 2e-3 * size_kw * drawn_kva() * random.choice([-1, 1], grid.node_count)
        more, less = security.read(power_kva + change_kva), security.read(power_kva - change_kva)
        expected = (more.excess[rows] - less.excess[rows]) / 2
        np.testing.assert_allclose(effect(slopes, change_kva), expected, atol=2e-5, rtol=1e-4)
        loss_kw = effect(reading.linearisation.loss_kw(), change_kva)
        assert loss_kw == pytest.approx((more.state.loss_kw - less.state.loss_kw) / 2, rel=1e-3, abs=2e-5)


def test_flow_shares_follow_the_phases(grid_123):
    keys = grid_123.branch_keys
    line_to_60 = np.flatnonzero((keys["element"] == "line") & (keys["index"] == 60))
    nodes = grid_123.nodes_at([85, 76, 65, 18], ["c", "", "a-b", "a"])
    shares = pickle.loads(pickle.dumps(grid_123)).sensitivity.flow_shares(line_to_60)[:, nodes]
    np.testing.assert_allclose(shares, [[0, 1 / 3, 0.5, 0], [0, 1 / 3, 0.5, 0], [1, 1 / 3, 0, 0]], atol=0.012)
    assert (shares[:, 3] == 0).all()


def test_an_open_line_cuts_off_what_lies_behind_it_and_a_tie_brings_it_back():
    grid = ThreePhaseGrid(ieee33.circuit())
    powers, cut = stated_powers(grid), grid.with_lines({15: False})
    state = cut.solve(*powers)
    assert set(cut.node_keys["bus"][~cut.supplied]) == set(cut.bus_keys["bus"][np.isnan(state.vm_pu)]) == {16, 17, 18}
    assert state.p_kw.sum() == pytest.approx(3635 - 60 - 60 - 90)
    assert state.supply_kw == pytest.approx(state.p_kw.sum() + state.loss_kw)
    script = [line for line in feeders.ieee33_script() if not line.startswith("new line.to16 ")]
    script.insert(2, "new line.tie bus1=18 bus2=33 r1=0.5 x1=0.5 r0=0.5 x0=0.5 c1=0 c0=0")
    restored = cut.with_lines({36: True}).solve(*powers)
    assert feeders.error_pu(*grid.bus_keys.values(), restored.vm_pu, feeders.solve_in_opendss(script)[0]) < 1e-6


def test_a_load_beyond_collapse_is_reported(grid_123):
    state = grid_123.solve(*(30 * power for power in stated_powers(grid_123)))
    assert not state.converged
    assert np.isnan([*state.vm_pu, *state.loading_percent, *state.bus_extras[UNBALANCE], state.supply_kw]).all()


def test_feeders_and_transformers_are_found():
    grid = converted(feeders.two_streets())
    topology = grid.topology(nodes := grid.nodes_at([3, 2, 5], ["a", "", "c"]))
    assert topology.feeder_of_node[nodes].tolist() == [0, 0, 1]
    assert topology.feeder_of_branch[::3].tolist() == [0, -1, 1, -1, -1, -1]
    assert topology.transformer_of_branch[-4:].tolist() == [-1, 0, 0, 0]
    assert (topology.transformer_of_feeder.tolist(), topology.transformer_rated_kva.tolist()) == ([0, 0], [250.0])


def test_a_saved_circuit_solves_the_same(grid_123, tmp_path):
    grid_123.save(tmp_path)
    again, powers = ThreePhaseGrid(read_circuit(tmp_path / FILE_NAME)), stated_powers(grid_123)
    np.testing.assert_array_equal(again.solve(*powers).loading_percent, grid_123.solve(*powers).loading_percent)


def test_what_is_assumed_is_noted_and_what_cannot_be_modelled_is_refused(grid_123):
    net, notes = feeders.two_streets(), []
    net.line, net.trafo = net.line.drop(columns="r0_ohm_per_km"), net.trafo.drop(columns="vector_group")
    circuit_from_pandapower(net, notes)
    assert "without r0 and x0" in notes[0]
    assert "taken to be Dyn" in notes[1]
    pp.create_gen(net, 3, 0.01)
    with pytest.raises(GridError, match="cannot model gen"):
        circuit_from_pandapower(net, notes)
    with pytest.raises(GridError, match="bus 2 has no phase a; give one of b"):
        grid_123.nodes_at([2], ["a"])
    with pytest.raises(GridError, match="names line 999"):
        ThreePhaseGrid(grid_123.circuit, [Limit("line", 999, 1.0, "A")])


@pytest.mark.parametrize("supply_buses", [[0], [0, 0], [0, 5]])
def test_the_supply_is_load_and_losses_to_a_microwatt_however_stiff_the_source(supply_buses):
    net = feeders.two_streets("YNyn")
    for bus in supply_buses[1:]:
        pp.create_ext_grid(net, bus, vm_pu=1.02)
    grid = ThreePhaseGrid(circuit_from_pandapower(net, []))
    load_kw = np.zeros(grid.node_count)
    load_kw[grid.nodes_at([0, 3, 5], "abc")] = [7.0, 10.0, 2.0]
    state = grid.solve(load_kw, load_kw / 4)
    assert state.supply_kw == pytest.approx(19.0 + state.loss_kw, abs=1e-9, rel=0)
