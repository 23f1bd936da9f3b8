import numpy as np
import pytest

from markets.solvers.conic import Program
from markets.solvers.matrix_tree import ROOT, MatrixTree
from markets.solvers.rank_one import RankOneSolver


def one_line(load, current_cost=1.0, least_squared_current=0.0):
    """A source of 1 pu feeds a load through 0.1 pu. A control between -1 and 1 adds to the reactive load of 0.5."""
    program = Program()
    tree = MatrixTree(program)
    matrix = tree.blocks[tree.add(ROOT, np.ones((1, 1), complex), 1)].matrix
    squared_current = matrix[1, 1].real
    delivered = matrix[0, 1] - squared_current * 0.1
    control = program.variables()
    equations = np.append(program.zero(delivered.real - load), program.zero(delivered.imag - control - 0.5))
    for sign in (1, -1):
        program.non_negative(control * sign + 1.0)
    limits = program.non_negative(squared_current - least_squared_current)
    program.add_cost(squared_current * current_cost)
    values = RankOneSolver(tree, equations, control.columns, limits).solve(np.zeros(program.row_count))
    return None if values is None else (squared_current.value(values), control.value(values))


def test_the_least_current_is_the_one_worked_out_by_hand():
    """Without reactive power, i − 0.1 i² = 0.9 has the roots 1 and 9."""
    assert one_line(0.9) == pytest.approx((1.0, -0.5), abs=1e-6)


def test_a_load_that_the_line_cannot_carry_has_no_answer():
    assert one_line(2.6) is None  # It carries at most 1 / (4 × 0.1).


def test_a_point_that_is_only_stationary_is_not_returned():
    """Where current earns money, the optimum is the root 9, far from where Newton's method goes."""
    assert one_line(0.9, current_cost=-1.0) is None


def test_a_program_without_matrices_is_solved_too():
    """As on a grid whose lines are all too short to count."""
    program = Program()
    flow = program.variables()
    control = program.variables()
    equations = program.zero(flow + control - 3.0)
    limits = program.non_negative(flow * -1 + 2.0)
    program.non_negative(control)
    program.add_cost(control)
    solver = RankOneSolver(MatrixTree(program), equations, control.columns, limits)
    assert solver.solve(np.zeros(program.row_count)) == pytest.approx([2.0, 1.0], abs=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_the_least_cost_of_linked_matrices_is_clarabels(seed):
    random = np.random.default_rng(seed)

    def complex_normal(*shape):
        return random.normal(size=shape) + 1j * random.normal(size=shape)

    program = Program()
    tree = MatrixTree(program)
    first = tree.add(ROOT, np.ones((1, 1), complex), 3)
    second = tree.add(first, complex_normal(2, 4) / 2, 2)
    tree.add(first, complex_normal(1, 4) / 2, 1)
    tree.add(second, complex_normal(3, 4) / 2, 3)
    for block in tree.blocks:
        factor = complex_normal(block.size, block.size)
        program.add_cost(block.matrix.between(factor, factor).diagonal().real)
    cost = program.assembled()[1]
    answer = program.solver().solve()
    assert answer.status == "solved"
    assert tree.least(cost) == pytest.approx(cost[:-1] @ answer.values, rel=1e-5)
    assert tree.least(-cost) == -np.inf
