import copy

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

from grid.balanced.grid import REPLACED_ELEMENTS, BalancedGrid
from grid.balanced.many_loads import solve_each


def feeder_with(*generators):
    net = pandapower.networks.case33bw()
    for bus, power_mw, voltage_pu in generators:
        pp.create_gen(net, bus, power_mw, voltage_pu, min_q_mvar=-0.3, max_q_mvar=0.3)
    return net


def feeder_with_a_dc_line():
    net = pandapower.networks.case33bw()
    pp.create_dcline(net, 0, 30, p_mw=0.2, loss_percent=1, loss_mw=0.001, vm_from_pu=1.0, vm_to_pu=0.98)
    return net


def random_load(net, scale_kw, seed=0):
    return np.random.default_rng(seed).normal([[0.6], [0.2]], [[1], [0.3]], (2, len(net.bus))) * scale_kw


def assert_as_runpp(state, net, p_kw, q_kvar):
    reference = copy.deepcopy(net)
    for element in REPLACED_ELEMENTS:
        reference[element]["in_service"] = False
    pp.create_loads(reference, net.bus.index, p_kw / 1e3, q_kvar / 1e3)
    pp.runpp(reference, numba=False, tolerance_mva=1e-9)
    np.testing.assert_allclose(state.vm_pu, reference.res_bus.vm_pu, atol=1e-8)
    np.testing.assert_allclose(state.loading_percent[: len(net.line)], reference.res_line.loading_percent, atol=1e-4)
    assert state.supply_kw == pytest.approx(reference.res_ext_grid.p_mw.sum() * 1e3, abs=1e-3)


@pytest.fixture
def without_runpp(monkeypatch):
    """So that the fallback cannot make up for the fast solver."""
    monkeypatch.setattr(BalancedGrid, "_reference_voltages", lambda *_: pytest.fail("runpp was needed"))


def test_a_generator_behind_a_reactance_by_hand(without_runpp):
    # Both ends are at 1 pu, so sin δ = P X / U² = 0.3, and the line carries 2 sin(δ / 2) U² / X, with U² / X = 1 MVA.
    net = pp.create_empty_network()
    near, far = pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, near)
    pp.create_line_from_parameters(net, near, far, 1.0, 0.0, 0.16, 0.0, max_i_ka=1.0)
    pp.create_gen(net, far, 0.0, 1.0)
    state = BalancedGrid(net).solve(np.array([0, 300.0]), np.array([0, 50.0]))
    assert state.vm_pu == pytest.approx([1, 1])
    assert state.branch_kva[0] == pytest.approx(2000 * np.sin(np.arcsin(0.3) / 2))
    assert state.supply_kw == pytest.approx(300)


@pytest.mark.parametrize(
    ("build", "scale_kw"),
    [
        (lambda: feeder_with((17, 0.5, 1.0), (16, 0.1, 1.0), (32, 0.3, 0.99)), 120),
        (lambda: feeder_with((0, 0.5, 1.0)), 120),
        (lambda: feeder_with((0, 0.5, 1.0), (17, 0.2, 0.98)), 120),
        (feeder_with_a_dc_line, 120),
        (pandapower.networks.example_multivoltage, 5),
    ],
    ids=["neighbours", "at the supply point", "there and beyond", "dc line", "xwards"],
)
def test_random_loads_give_what_runpp_gives(build, scale_kw, without_runpp):
    net = build()
    load = random_load(net, scale_kw)
    assert_as_runpp(BalancedGrid(net).solve(*load), net, *load)


def test_limits_on_reactive_power_are_kept():
    net = feeder_with((17, 0.0, 1.0))
    pp.set_user_pf_options(net, enforce_q_lims=True)
    load = random_load(net, 120)
    state = BalancedGrid(net).solve(*load)
    assert state.vm_pu[17] < 0.99
    assert_as_runpp(state, net, *load)


def test_a_generator_holds_its_voltage_after_a_tap_has_moved(without_runpp):
    net = pandapower.networks.example_simple()
    grid = BalancedGrid(net)
    moved = grid.with_taps({grid.tap_changers["trafo", 0]: 1})
    net.trafo["tap_pos"] = 1
    load = random_load(net, 300)
    assert_as_runpp(moved.solve(*load), net, *load)


def test_a_collapse_is_flagged_and_changes_no_other_step():
    net = feeder_with((17, 0.5, 1.0))
    grid = BalancedGrid(net)
    p_kw, q_kvar = random_load(net, 120)
    before, collapsed, after = solve_each(grid, np.outer(p_kw, [1, 1000, 1]), np.outer(q_kvar, [1, 1000, 1]))
    assert not collapsed.converged
    assert before.vm_pu[17] == pytest.approx(1, abs=1e-9)
    np.testing.assert_array_equal(after.vm_pu, before.vm_pu)
