"""Numbers a circuit's conductors and nodes, and puts its equations together in per unit."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from grid.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from grid.balanced.branch_rows import AMPERE, UNIT_CODES, Ratings
from grid.base import GridError, Keys, Limit
from grid.linearisation import Equations
from grid.three_phase.circuit import PHASES, ROTATION, SEQUENCES, UNLIMITED, Branch, Circuit, Rating, Source

BASE_KVA = 1000.0
"""For each phase."""
_STIFFEST_SOURCE_PU = 1e-8

_Block = tuple[IntArray, IntArray, ComplexArray | FloatArray]


class Assembly:
    """Voltages are numbered by bus row, a bus and phase, followed by three inner voltages for each source.

    Nodes are the bus rows, then each bus with all its phases together, then the delta connections of the loads.
    """

    def __init__(self, circuit: Circuit, limits: Sequence[Limit]) -> None:
        if not circuit.sources:
            raise GridError("the network has no supply point; add one")
        self.circuit = circuit
        conductors = [(bus, phase) for bus in circuit.buses for phase in bus.phases]
        self.row_count = len(conductors)
        self._size = self.row_count + 3 * len(circuit.sources)
        self.phase_kv = np.array([bus.kv for bus, _ in conductors]) / np.sqrt(3)
        nodes = [(bus.index, phase) for bus, phase in conductors]
        self._row = {conductor: row for row, conductor in enumerate(nodes)}
        nodes += [(bus.index, bus.phases) for bus in circuit.buses if len(bus.phases) > 1]
        nodes += dict.fromkeys((load.bus, load.connection) for load in circuit.loads)
        self.node_of = {node: number for number, node in enumerate(dict.fromkeys(nodes))}
        self.node_keys: Keys = {
            "bus": np.array([bus for bus, _ in self.node_of], np.int64),
            "phase": np.array([connection for _, connection in self.node_of]),
        }
        self.terminals = {branch: self._terminals(branch) for branch in circuit.branches}
        self.supply_rows: IntArray = np.unique([self.rows(source.bus, PHASES) for source in circuit.sources])
        self.live = self._live_rows()
        self.branch_rows = [
            (branch, branch.to_phases.index(phase))
            for branch in circuit.branches
            for phase in sorted(branch.to_phases)
            if branch.element != "switch" or branch.rating != UNLIMITED
        ]
        self.branch_keys: Keys = {
            "element": np.array([branch.element for branch, _ in self.branch_rows], str),
            "index": np.array([branch.index for branch, _ in self.branch_rows], np.int64),
            "phase": np.array([branch.to_phases[place] for branch, place in self.branch_rows], str),
        }
        self.admittance_pu = {branch: self._in_service_pu(branch) for branch in circuit.branches}
        self.idle_voltage: ComplexArray = np.concatenate(
            [np.zeros(self.row_count, complex), *(source.voltage_pu * ROTATION for source in circuit.sources)]
        )
        self.equations = self._equations(limits)

    def with_branches(self, replacing: Mapping[Branch, Branch]) -> Self:
        """With some branches replaced by ones that differ only in their matrix. It takes a fraction of a new one."""
        new = copy.copy(self)
        new.circuit = replace(self.circuit, branches=tuple(replacing.get(each, each) for each in self.circuit.branches))
        new.terminals = {replacing.get(branch, branch): rows for branch, rows in self.terminals.items()}
        new.admittance_pu = {replacing.get(branch, branch): matrix for branch, matrix in self.admittance_pu.items()}
        new.branch_rows = [(replacing.get(branch, branch), place) for branch, place in self.branch_rows]
        change_pu = {}
        for before, after in replacing.items():
            new.admittance_pu[after] = new._in_service_pu(after)
            change_pu[before] = new.admittance_pu[after] - self.admittance_pu[before]
        blocks = [(self.terminals[branch], self.terminals[branch], change) for branch, change in change_pu.items()]
        network_change = _matrix(blocks, (self._size, self._size))
        equations = self.equations
        new.equations = replace(
            equations,
            ybus=equations.ybus + network_change,
            network_ybus=equations.network_ybus + network_change,
            end_current=equations.end_current + self._branch_ends(change_pu)[1],
        )
        return new

    def rows(self, bus: int, phases: Iterable[str]) -> IntArray:
        try:
            return np.array([self._row[bus, phase] for phase in phases], np.int64)
        except KeyError as error:
            raise GridError(f"bus {bus} has no phase {error.args[0][1]}") from None

    def per_unit(self, rows: IntArray, admittance_s: ComplexArray) -> ComplexArray:
        return admittance_s * np.outer(self.phase_kv[rows], self.phase_kv[rows]) * (1e3 / BASE_KVA)

    def source_impedance_pu(self, source: Source) -> ComplexArray:
        """Never quite zero, so that every source can be a current beside an admittance."""
        base_ohm = self.phase_kv[self.rows(source.bus, "a")] ** 2 * 1e3 / BASE_KVA
        return source.impedance_ohm / base_ohm + 1j * _STIFFEST_SOURCE_PU * np.eye(3)

    def _terminals(self, branch: Branch) -> IntArray:
        return np.append(self.rows(branch.from_bus, branch.from_phases), self.rows(branch.to_bus, branch.to_phases))

    def _live_rows(self) -> BoolArray:
        """A line joins its ends conductor by conductor; a transformer joins all its terminals."""
        fed = self.supply_rows
        pairs = [np.array([fed, np.roll(fed, 1)])]
        for branch, rows in self.terminals.items():
            if branch.closed:
                by_conductor = branch.element != "trafo" and len(branch.from_phases) == len(branch.to_phases)
                pairs.append(rows.reshape(2, -1) if by_conductor else np.array([rows, np.roll(rows, 1)]))
        starts, ends = np.hstack(pairs)
        links = sparse.coo_matrix((np.ones(len(starts)), (starts, ends)), (self.row_count, self.row_count))
        part = connected_components(links, directed=False)[1]
        return np.asarray(part == part[fed[0]])

    def _in_service_pu(self, branch: Branch) -> ComplexArray:
        """A conductor without supply floats: it carries no current, whatever its neighbours induce in it."""
        rows = self.terminals[branch]
        live = self.live[rows] & branch.closed
        admittance = self.per_unit(rows, branch.admittance_s)
        if live.any() and not live.all():
            floating = np.linalg.pinv(admittance[np.ix_(~live, ~live)], rcond=1e-6)
            admittance = admittance - admittance[:, ~live] @ floating @ admittance[~live]
        return admittance * np.outer(live, live)

    def _equations(self, limits: Sequence[Limit]) -> Equations:
        circuit = self.circuit
        square = (self._size, self._size)
        network = [(rows, rows, self.admittance_pu[branch]) for branch, rows in self.terminals.items()]
        for shunt in circuit.shunts:
            rows = self.rows(shunt.bus, shunt.phases)
            network.append((rows, rows, self.per_unit(rows, shunt.admittance_s)))
        sources = []
        for number, source in enumerate(circuit.sources):
            rows = self.rows(source.bus, PHASES)
            inner = self.row_count + 3 * number + np.arange(3)
            admittance = np.linalg.inv(self.source_impedance_pu(source))
            sources.append((rows, np.append(rows, inner), np.hstack([admittance, -admittance])))
        end_bus, end_current = self._branch_ends(self.admittance_pu)
        legs, leg_shares = self._legs()
        return Equations(
            base_kva=BASE_KVA,
            ybus=_matrix([*network, *sources], square),
            network_ybus=_matrix(network, square),
            fixed=np.append(np.flatnonzero(~self.live), np.arange(self.row_count, self._size)),
            legs=legs,
            leg_shares=leg_shares,
            bus_of_row=np.where(self.live, np.arange(self.row_count), -1),
            end_bus=end_bus,
            end_current=end_current,
            ratings=self._ratings(limits, end_bus),
            sequences=self._sequences(),
        )

    def _branch_ends(self, admittance_pu: Mapping[Branch, ComplexArray]) -> tuple[IntArray, sparse.csr_matrix]:
        """For these branches. A transformer's phases differ between its sides, so both ends are on its to-side."""
        end_bus = np.zeros((len(self.branch_rows), 2), np.int64)
        blocks = []
        for row, (branch, place) in enumerate(self.branch_rows):
            if branch not in admittance_pu:
                continue
            far = len(branch.from_phases) + place
            terminals = self.terminals[branch]
            near, sign = (place, 1) if branch.element == "line" else (far, -1)
            end_bus[row] = terminals[[near, far]]
            current = admittance_pu[branch][[near, far]] * [[sign], [1]]
            blocks.append((2 * row + np.arange(2), terminals, current))
        return end_bus, _matrix(blocks, (end_bus.size, self._size))

    def _ratings(self, limits: Sequence[Limit], end_bus: IntArray) -> Ratings:
        """A scenario's limit in kW or kVA is for the whole branch, and its phases get equal parts."""
        given = {(limit.element, limit.index): limit for limit in limits}
        for element, index in given.keys() - {(branch.element, branch.index) for branch in self.circuit.branches}:
            raise GridError(f"a limit names {element} {index}, which the network does not have")
        ratings = []
        for branch, _ in self.branch_rows:
            rating = branch.rating
            if limit := given.get((branch.element, branch.index)):  # type: ignore[arg-type]
                rating = Rating(limit.value / (1 if limit.unit == "A" else len(branch.to_phases)), limit.unit)
            ratings.append(rating)
        unit = np.array([UNIT_CODES[rating.unit] for rating in ratings], np.int64)
        value: FloatArray = np.array([rating.value if rating.value > 0 else np.inf for rating in ratings])
        return Ratings(unit, value[:, None] * np.where(unit[:, None] == AMPERE, self.phase_kv[end_bus], 1.0))

    def _legs(self) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
        """Power is drawn in legs: one from each bus row to neutral, and one for each delta node."""
        every_row = np.arange(self.row_count)
        legs: list[_Block] = []
        shares: list[_Block] = []
        for (bus, connection), node in list(self.node_of.items())[self.row_count :]:
            rows = self.rows(bus, connection.replace("-", ""))
            drawn_in = rows
            if "-" in connection:
                drawn_in = np.array([self.row_count + len(legs)])
                legs.append((drawn_in - self.row_count, rows, np.array([[1.0, -1.0]])))
            share = np.full((len(drawn_in), 1), self.live[rows].all() / len(drawn_in))
            shares.append((drawn_in, np.array([node]), share))
        shape = (self.row_count + len(legs), len(self.node_of))
        wye = sparse.csr_matrix((self.live.astype(float), (every_row, every_row)), shape)
        all_legs = sparse.vstack([sparse.eye(self.row_count, self._size), _matrix(legs, (len(legs), self._size)).real])
        return all_legs.tocsr(), (wye + _matrix(shares, shape).real).tocsr()

    def _sequences(self) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
        """[bus row, voltage]: the positive and negative sequence at the row's bus, where that has three phases."""
        buses = [self.rows(bus.index, PHASES) for bus in self.circuit.buses if len(bus.phases) == 3]
        positive, negative = (
            _matrix([(rows, rows, block) for rows in buses if self.live[rows].all()], (self.row_count, self._size))
            for block in (np.tile(SEQUENCES[:, sequence].conj(), (3, 1)) for sequence in (1, 2))
        )
        return positive, negative


def _matrix(blocks: Sequence[_Block], shape: tuple[int, int]) -> sparse.csr_matrix:
    """The sum of dense blocks, each with its rows and columns."""
    if not blocks:
        return sparse.csr_matrix(shape, dtype=np.complex128)
    rows = np.concatenate([rows.repeat(len(columns)) for rows, columns, _ in blocks])
    columns = np.concatenate([each for rows, columns, _ in blocks for each in [columns] * len(rows)])
    values = np.concatenate([values.ravel() for *_, values in blocks])
    matrix = sparse.csr_matrix((values.astype(np.complex128), (rows, columns)), shape)
    matrix.eliminate_zeros()
    return matrix
