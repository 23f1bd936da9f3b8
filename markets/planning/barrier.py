"""The devices' bounds in `interior_point`, compiled: their part in a Newton system, and their slacks and duals.

Each function works on one block and its cells. `blocks.py` describes the records, and docs/planner.md derives the rest.
s and z are a bound's slack and dual, and ds and dz their changes.
"""

from functools import partial

from grid.arrays import compiled
from markets.planning.blocks import LANES, LOWER, UPPER, Record, Records

_compiled = partial(compiled, fastmath={"contract", "arcp", "nsz"})


@partial(compiled, inline="always")
def _gap(cell: Record, side: int, which: int, lane: int) -> float:
    """A slack starts larger than the true distance to its bound, by minus this. A full step closes the gap."""
    inward = 1.0 if side == LOWER else -1.0
    return float(inward * (cell.value[which, lane] - cell.bound[side, which, lane]) - cell.slack[side, which, lane])


@partial(compiled, inline="always")
def _aim(block: Record, cell: Record, side: int, which: int, lane: int) -> float:
    """What a slack × dual is to become, while the cell still has the changes of the last direction."""
    left_out = cell.slack_change[side, which, lane] * cell.dual_change[side, which, lane]
    aim = block.centre[lane] - block.correction[lane] * left_out
    return float(aim if cell.dual[side, which, lane] != 0 else 0.0)


@_compiled
def linearise(block: Record, cells: Records) -> None:
    """Fills the weights and gradients of the Newton system that aims each slack × dual at its device's centre."""
    for period in range(len(cells)):
        cell = cells[period]
        for which in range(3):
            if not block.uses[which]:
                continue
            for lane in range(LANES):
                weight = block.curvature[which, lane]
                gradient = cell.cost[which, lane] + weight * cell.value[which, lane]
                for side in range(2):
                    z = cell.dual[side, which, lane]
                    per_slack = 1 / cell.slack[side, which, lane]
                    push = (_aim(block, cell, side, which, lane) - z * _gap(cell, side, which, lane)) * per_slack
                    weight += z * per_slack
                    gradient += push if side == UPPER else -push
                cell.weight[which, lane] = weight
                cell.gradient[which, lane] = gradient


@_compiled
def measure_step(block: Record, cells: Records) -> None:
    """Fills the changes in slacks and duals from those in the values, and measures the step for each device.

    `steepest` is 1 over the longest step that keeps all slacks and duals positive. `constant`, `linear` and `square`
    are the coefficients of Σ slack × dual as a quadratic in the step length.
    """
    for lane in range(LANES):
        block.steepest[lane] = 0.0
        block.constant[lane] = 0.0
        block.linear[lane] = 0.0
        block.square[lane] = 0.0
    for period in range(len(cells)):
        cell = cells[period]
        for which in range(3):
            if not block.uses[which]:
                continue
            for lane in range(LANES):
                steepest = block.steepest[lane]
                constant = block.constant[lane]
                linear = block.linear[lane]
                square = block.square[lane]
                change = cell.change[which, lane]
                for side in range(2):
                    s = cell.slack[side, which, lane]
                    z = cell.dual[side, which, lane]
                    ds = _gap(cell, side, which, lane) + (change if side == LOWER else -change)
                    ds = ds if z != 0 else 0.0
                    dz = (_aim(block, cell, side, which, lane) - z * ds) / s - z
                    cell.slack_change[side, which, lane] = ds
                    cell.dual_change[side, which, lane] = dz
                    slack_loss = -ds / s
                    dual_loss = -dz / z
                    # Without a bound the dual's loss is NaN, which a comparison passes over.
                    steepest = slack_loss if slack_loss > steepest else steepest
                    steepest = dual_loss if dual_loss > steepest else steepest
                    constant += s * z
                    linear += s * dz + z * ds
                    square += ds * dz
                block.steepest[lane] = steepest
                block.constant[lane] = constant
                block.linear[lane] = linear
                block.square[lane] = square


@_compiled
def advance(block: Record, cells: Records) -> None:
    """Moves values, slacks and duals along their changes, by each device's length."""
    for period in range(len(cells)):
        cell = cells[period]
        for which in range(3):
            if not block.uses[which]:
                continue
            for lane in range(LANES):
                share = block.length[lane]
                cell.value[which, lane] += share * cell.change[which, lane]
                for side in range(2):
                    cell.slack[side, which, lane] += share * cell.slack_change[side, which, lane]
                    cell.dual[side, which, lane] += share * cell.dual_change[side, which, lane]
