"""The DSO's own model of its grid. It follows the DSO's orders and the protection's reports, not the true world."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from agents.runtime.timeline import Day, Window
from grid.arrays import BoolArray, FloatArray, IntArray
from grid.base import Grid, Topology
from grid.inverters import Inverters, RunningInverters, VarCurve, WattCurve
from grid.settling import KnownControls
from grid.switchgear import Switchgear
from grid.taps import Positions, Regulator, TapChanger
from grid.three_phase.circuit import SoftOpenPoint
from markets.clearing.dynamic_tariff import TariffRules
from markets.limits.security import Security
from markets.planning.pooling import Pool


class SwitchingPlanner(Protocol):
    """A role of the DSO that plans its switches."""

    def choose_with_tariff(self, day: Day, devices: Pool, tariff: TariffRules) -> None:
        """Fills in the switching plan for a day on which these devices will answer a tariff."""


class NetworkModel:
    """The DSO's roles learn of each other's work here: the switching plan, converters, regulators and curves.

    Its limits and its voltage band are the real ones less the DSO's safety margins, so every mechanism keeps those.
    """

    def __init__(
        self,
        switchgear: Switchgear,
        topology: Topology,
        node_of_house: IntArray,
        voltage_band_pu: tuple[float, float],
        max_unbalance_percent: float,
    ) -> None:
        self.switchgear = switchgear
        self.topology = topology
        self._occupied = np.unique(node_of_house[switchgear.normal.supplied[node_of_house]])
        self.voltage_band_pu = voltage_band_pu
        self._max_unbalance_percent = max_unbalance_percent
        self.switching_plan: dict[int, Mapping[int, bool]] = {}
        """By step: the lines that the DSO has planned to close or open."""
        self.switching_planner: SwitchingPlanner | None = None
        self.soft_open_points: Sequence[SoftOpenPoint] = ()
        """Those that the DSO dispatches. Converters that nothing dispatches count for nothing."""
        self._idle = np.zeros(switchgear.grid.node_count)
        self.converter_kw: FloatArray = self._idle
        """[node]: what the DSO has set them to draw in the coming step."""
        self.converter_kvar: FloatArray = self._idle
        self.regulators: dict[TapChanger, Regulator] = {}
        self.has_curves = False
        """Whether the DSO gives any inverter a curve."""
        self.has_var_curve: BoolArray = np.zeros(switchgear.grid.node_count, bool)
        """[node]: whether the model has a generator there that sets its own reactive power."""
        self._positions: Positions = {}
        self._generators: dict[str, Inverters] = {}
        """By type of device."""
        self._stores: Sequence[RunningInverters] = ()
        self._controls: KnownControls | None = None
        self._present: dict[bool, tuple[Grid, Grid]] = {}
        """By whether it is the worst case: the grid as it is switched, and the same under the controls."""

    @property
    def grid(self) -> Grid:
        """The same object for as long as no switch, tap or curve changes."""
        return self.switchgear.grid if self._controls is None else self._present_grid(is_worst_case=False)

    @property
    def worst_case_grid(self) -> Grid:
        """Only the generators' curves answer in it.

        An extreme load may move a tap that a load just short of it leaves where it is, and a battery may stop.
        """
        return self._present_grid(is_worst_case=True)

    def regulate(self, regulators: Iterable[Regulator]) -> None:
        """Each replaces the one that its tap changer had."""
        self.regulators.update({regulator.changer: regulator for regulator in regulators})
        self._positions = {changer: self._positions.get(changer, changer.start) for changer in self.regulators}
        self._update_controls()

    def learn_positions(self, positions: Positions) -> None:
        if not positions.items() <= self._positions.items():
            self._positions = {**self._positions, **positions}
            self._update_controls()

    def learn_curve(
        self, kind: str, node: IntArray, kva: FloatArray, curve: VarCurve | WattCurve, follows: BoolArray
    ) -> None:
        """Of the generators of this type, just those in `follows` have the curve."""
        generators = self._generators.get(kind) or Inverters.without_curves(node, kva)
        self._generators[kind] = generators.given(curve, follows)
        self.has_var_curve[:] = False
        for each in self._generators.values():
            self.has_var_curve[each.node[each.follows_var]] = True
        self._update_controls()

    def learn_stores(self, stores: Sequence[RunningInverters]) -> None:
        """The batteries and chargers that set their own reactive power, at the power that they last drew."""
        if stores or self._stores:
            self._stores = stores
            self._update_controls()

    def forget_regulator(self, changer: TapChanger) -> None:
        self.regulators.pop(changer, None)
        self.regulate(())

    def forget_curves_unknown_to(self, other: "NetworkModel") -> None:
        """Those of each type of device that has none in the other model."""
        self._generators = {kind: each for kind, each in self._generators.items() if kind in other._generators}
        if not other.has_var_curve.any():
            self._stores = ()
        self._update_controls()

    def _update_controls(self) -> None:
        generators = list(self._generators.values())
        regulators = list(self.regulators.values())
        controls = KnownControls(generators, regulators, self._positions, self.voltage_band_pu[1], self._stores)
        self._controls = controls if generators or regulators or self._stores else None
        self._present = {}

    def _present_grid(self, is_worst_case: bool) -> Grid:
        switched = self.switchgear.grid
        if is_worst_case not in self._present or self._present[is_worst_case][0] is not switched:
            controls = self._controls
            if controls and is_worst_case:
                controls = replace(controls, regulators=(), stores=())
            self._present[is_worst_case] = switched, switched.with_taps(self._positions).under(controls)
        return self._present[is_worst_case][1]

    def idle_converters(self) -> None:
        """Set-points hold for one step, so whatever is foreseen next starts from idle converters."""
        self.converter_kw = self._idle
        self.converter_kvar = self._idle

    def grids_over(self, window: Window) -> list[Grid]:
        """The grid in each period as the DSO plans for it: switched as planned, and with the present outages.

        Where those would leave houses without supply, it plans for the normal grid. The houses can be back at any time,
        and a plan that took them for no load would then keep no limit.
        """
        switchgear = self.switchgear
        plans = [self.switching_plan.get(step) for step in range(window.first, window.stop, window.period_steps)]
        grids = [switchgear.grid if closed is None else switchgear.grid_with(closed) for closed in plans]
        grids = [grid if grid.supplied[self._occupied].all() else switchgear.normal for grid in grids]
        # What batteries and chargers draw now says nothing about another day.
        controls = self._controls and replace(self._controls, stores=())
        controlled = {grid: grid.with_taps(self._positions).under(controls) for grid in set(grids)}
        return [controlled[grid] for grid in grids]

    def security(self, grid: Grid) -> Security:
        """The limits on loading, voltage and unbalance that the DSO has to keep."""
        return Security(grid, self.voltage_band_pu, self._max_unbalance_percent)
