import numpy as np
import pandapower.networks
import pytest

from grid.balanced.grid import BalancedGrid
from grid.balanced.many_loads import marginal_losses, solve_each, solve_for_worst

FIELDS = (
    "p_kw",
    "q_kvar",
    "vm_pu",
    "branch_p_kw",
    "branch_kva",
    "loading_percent",
    "capacity_kw",
    "supply_kw",
    "loss_kw",
)


@pytest.fixture(scope="module")
def grid():
    """The last bus has no supply."""
    return BalancedGrid(pandapower.networks.case33bw()).with_lines({31: False})


def loads(grid, steps):
    random = np.random.default_rng(0)
    return random.uniform(-60, 200, (grid.node_count, steps)), random.uniform(-20, 60, (grid.node_count, steps))


def test_each_step_agrees_with_pandapower(grid):
    p_kw, q_kvar = loads(grid, 19)
    states = solve_each(grid, p_kw, q_kvar)
    for step in (0, 15, 18):
        expected = grid.solve_by_reference(p_kw[:, step], q_kvar[:, step])
        for name in FIELDS:
            np.testing.assert_allclose(getattr(states[step], name), getattr(expected, name), rtol=1e-5, atol=1e-3)


def test_a_step_that_collapses_leaves_the_others_as_they_were(grid):
    p_kw, q_kvar = loads(grid, 8)
    before = solve_each(grid, p_kw, q_kvar)
    p_kw[:, 3] = 1e5
    after = solve_each(grid, p_kw, q_kvar)
    assert [state.converged for state in after] == [step != 3 for step in range(8)]
    np.testing.assert_array_equal(after[4].vm_pu, before[4].vm_pu)
    assert marginal_losses(grid, p_kw, q_kvar) is None


def test_marginal_losses_are_the_slope_of_pandapowers_losses(grid):
    p_kw, q_kvar = loads(grid, 3)
    found = marginal_losses(grid, p_kw, q_kvar)
    for node in (0, 17, 24, 32):
        nudge_kw = 5.0 * (np.arange(grid.node_count) == node)
        more, less = (grid.solve_by_reference(p_kw[:, 2] + sign * nudge_kw, q_kvar[:, 2]).loss_kw for sign in (1, -1))
        assert found[node, 2] == pytest.approx((more - less) / 10, abs=1e-4)


@pytest.mark.parametrize("period_steps", [1, 3])
def test_each_period_has_the_worst_of_pandapowers_steps(grid, period_steps):
    """With three steps, a period lies across two batches of lanes. One step repeats the one before it."""
    p_kw, q_kvar = loads(grid, 21)
    p_kw[:, 4] = p_kw[:, 3]
    q_kvar[:, 4] = q_kvar[:, 3]
    worst = solve_for_worst(grid, p_kw, q_kvar, period_steps, solve_one=None)
    for first in (3, 15):
        states = [
            grid.solve_by_reference(p_kw[:, step], q_kvar[:, step]) for step in range(first, first + period_steps)
        ]
        expected = (
            np.min([state.capacity_kw - state.branch_p_kw for state in states], axis=0),
            np.min([state.capacity_kw + state.branch_p_kw for state in states], axis=0),
            np.min([state.capacity_kw for state in states], axis=0),
            np.min([state.vm_pu for state in states], axis=0),
            np.max([state.vm_pu for state in states], axis=0),
            np.mean([state.loss_kw for state in states]),
        )
        for found, right in zip(worst, expected, strict=True):
            np.testing.assert_allclose(found[..., first // period_steps], right, rtol=1e-6)


def test_a_period_with_a_step_that_collapses_has_no_results(grid):
    p_kw, q_kvar = loads(grid, 4)
    p_kw[:, 3] = 1e5
    worst = solve_for_worst(grid, p_kw, q_kvar, 2, grid.solve)
    assert np.isnan(worst.loss_kw).tolist() == [False, True]
