"""A whole balanced power flow in one compiled call, since each call from Python costs as much as a part of it."""

from typing import NamedTuple, Self

import numpy as np

from grid.arrays import ComplexArray, FloatArray, IntArray, compiled
from grid.balanced.admittance import Admittance
from grid.balanced.branch_rows import Ratings
from grid.balanced.fixed_point import NO_DELTAS, Factors, iterate
from grid.balanced.flows import branch_results, end_powers
from grid.sources import compiled_with_its_folder

Results = tuple[FloatArray, FloatArray, float]
"""kW, kvar and the voltage by [3, node], `branch_results`, and the losses in kW."""


class Wiring(NamedTuple):
    """What compiled code needs of an `Admittance` and its `Ratings`, under their names."""

    base_kva: float
    standing_injection: ComplexArray
    bus_of_node: IntArray
    slack: IntArray
    ends: IntArray
    two_port: ComplexArray
    internal_branch: IntArray
    unit: IntArray
    at_ends: FloatArray
    slack_entries: tuple[IntArray, IntArray, ComplexArray]
    """The rows, columns and values of the admittance matrix in the supply points' rows."""

    @classmethod
    def of(cls, model: Admittance, ratings: Ratings) -> Self:
        rows = model.ybus[model.slack].tocoo()
        return cls(
            base_kva=model.base_kva,
            standing_injection=model.standing_injection,
            bus_of_node=model.bus_of_node,
            slack=model.slack,
            ends=model.ends,
            two_port=model.two_port,
            internal_branch=model.internal_branch,
            unit=ratings.unit,
            at_ends=ratings.at_ends,
            slack_entries=(model.slack[rows.row], rows.col.astype(np.int64), rows.data),
        )


@compiled_with_its_folder
def solve(wiring: Wiring, factors: Factors, demand: FloatArray) -> tuple[bool, float, Results]:
    """For kW and kvar by [2, node]: whether the iteration has settled, the supply in kW, and the other results."""
    injection = injections(wiring, demand)
    voltage = factors.open_voltage.copy()
    settled = iterate(voltage, injection, NO_DELTAS, factors)
    return settled, supply_kw(wiring, voltage, injection), results(wiring, demand, voltage)


@compiled
def injections(wiring: Wiring, demand: FloatArray) -> ComplexArray:
    """[bus], per unit."""
    injection = wiring.standing_injection.copy()
    for node, bus in enumerate(wiring.bus_of_node):
        if bus >= 0:
            injection[bus] -= complex(demand[0, node] / wiring.base_kva, demand[1, node] / wiring.base_kva)
    return injection


@compiled_with_its_folder
def results(wiring: Wiring, demand: FloatArray, voltage: ComplexArray) -> Results:
    vm_pu = np.sqrt(voltage.real**2 + voltage.imag**2)
    by_node = np.zeros((3, len(wiring.bus_of_node)))
    for node, bus in enumerate(wiring.bus_of_node):
        if bus >= 0:
            by_node[0, node] = demand[0, node]
            by_node[1, node] = demand[1, node]
        by_node[2, node] = vm_pu[bus] if bus >= 0 else np.nan
    power = end_powers(voltage, wiring.ends, wiring.two_port, wiring.base_kva)
    by_branch = branch_results(power, vm_pu, wiring.ends, wiring.internal_branch, wiring.unit, wiring.at_ends)
    return by_node, by_branch, power.sum().real


@compiled
def supply_kw(wiring: Wiring, voltage: ComplexArray, injection: ComplexArray) -> float:
    """What flows out of the slack buses, and what is drawn at them."""
    rows, columns, admittances = wiring.slack_entries
    supply_pu = 0.0
    for entry, admittance in enumerate(admittances):
        supply_pu += (voltage[rows[entry]] * np.conj(admittance * voltage[columns[entry]])).real
    for bus in wiring.slack:
        supply_pu -= injection[bus].real
    return supply_pu * wiring.base_kva
