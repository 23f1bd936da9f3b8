"""What other measures would do to currents and voltages, around the AC power flows of one set of measures.

Each node is taken to draw the current that it drew there. A branch then carries the sum of the currents beyond it, and
drops the voltage by that sum times its impedance, so every measure's effect is a number of its own.
"""

from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from decongest.studies.invest.reinforcement.building import REGULATED_BAND_PU, TAP_STEP_PU
from decongest.studies.invest.reinforcement.measures import Measure, Menu, Works
from decongest.studies.invest.reinforcement.replay import Replay
from decongest.studies.invest.reinforcement.selection import Alternative, Layout
from decongest.studies.invest.reinforcement.tree import Asset
from decongest.studies.invest.strain import deciding_step, outside_band_pu, peak_limit_percent
from grid.arrays import ComplexArray, FloatArray
from grid.usual_values import TAPS_EACH_WAY
from markets.tolerances import CONGESTED_PERCENT
from scenarios.investment_settings import StandardSettings

_WHOLE = -1
"""In place of the node at which a feeder is split."""
_BAND_PU_PER_SLACK = 0.03
"""An error in a current moves a voltage by only the drop that this current causes."""


class Watch(NamedTuple):
    """A bus whose voltage has been outside the standard."""

    replay: int
    is_above: bool
    node: int


class VoltageRow(NamedTuple):
    """A step in which a watched bus has to be within a distance of the band."""

    watch: Watch
    step: int
    allowed_pu: float


class Brief(NamedTuple):
    """What stays the same from one set of measures to the next."""

    menu: Menu
    standard: StandardSettings
    band_pu: tuple[float, float]
    regulated: Collection[Asset]
    idle_vm_pu: FloatArray
    """[node], without load or measures."""


def deciding_rows(brief: Brief, replays: Sequence[Replay], watches: Iterable[Watch]) -> Iterator[VoltageRow]:
    """For each bus: its worst step, and the worst that the allowance of hours does not cover."""
    standard = brief.standard
    for watch in watches:
        beyond_pu = _beyond_band_pu(brief, replays, watch)
        yield VoltageRow(watch, int(beyond_pu.argmax()), standard.beyond_band_pu)
        if (step := deciding_step(beyond_pu, replays[watch.replay].loads.hours, standard.voltage_hours)) is not None:
            yield VoltageRow(watch, step, 0.0)


def _beyond_band_pu(brief: Brief, replays: Sequence[Replay], watch: Watch) -> FloatArray:
    """[step]"""
    vm_pu = replays[watch.replay].vm_pu[:, watch.node]
    return np.nan_to_num(outside_band_pu(vm_pu, brief.band_pu)[int(watch.is_above)])


class LinearGrid:
    def __init__(self, brief: Brief, works: Works, replays: Sequence[Replay], rows: Collection[VoltageRow]) -> None:
        self._brief = brief
        self._menu = brief.menu
        self._tree = brief.menu.tree
        self._replays = replays
        self._built = {measure.asset: measure for measure in works}
        split_nodes = [self._tree.node_of[measure.asset] for measure in works if measure.action == "split"]
        self._split_at = {int(self._tree.head[node]): node for node in split_nodes}
        self._row_of = {asset: row for row, asset in enumerate(self._menu.assets)}
        # By replay, [node, step]: the current above each node with no feeder split, as kVA at 1 pu.
        self._flows = [self._tree.feeds @ (each.loads.kva / np.nan_to_num(each.vm_pu, nan=1.0)).T for each in replays]

        beyond_pu = [_beyond_band_pu(brief, replays, row.watch)[row.step] - row.allowed_pu for row in rows]
        self._beyond_pu = np.array(beyond_pu)
        self._signs = np.array([-1.0 if watch.is_above else 1.0 for watch, _, _ in rows])
        self._ways = [set(self._way_up(watch.node)) for watch, _, _ in rows]
        by_row = [(self._flows[each.replay][:, step], replays[each.replay].vm_pu[step]) for each, step, _ in rows]
        self._row_flows = np.array([flow for flow, _ in by_row]).reshape(len(rows), len(self._tree.parent))
        self._row_vm_pu = np.array([vm_pu for _, vm_pu in by_row]).reshape(self._row_flows.shape)

    def problem(self, slack: float) -> tuple[dict[Hashable, list[Layout]], FloatArray]:
        """The layouts by feeder or lone asset, and what their gains must add up to in each voltage row.

        `slack` widens every limit: each rating by that share, and the voltage band by a part of it.
        """
        tree = self._tree
        on_a_way = {tree.asset[node] for way in self._ways for node in way}
        groups: dict[Hashable, list[Asset]] = {}
        for asset in sorted(on_a_way | self._strained(slack) | self._built.keys()):
            head = self._head_of(asset)
            groups.setdefault(asset if head is None else head, []).append(asset)

        layouts: dict[Hashable, list[Layout]] = {}
        needed_pu = self._beyond_pu - slack * _BAND_PU_PER_SLACK
        for group, assets in groups.items():
            splits = self._menu.splits(group) if isinstance(group, int) else {}
            layouts[group] = [self._layout(assets, split, splits.get(split, ()), slack) for split in (_WHOLE, *splits)]
            present_split = self._split_at.get(group, _WHOLE) if isinstance(group, int) else _WHOLE
            for asset in assets:
                needed_pu = needed_pu + self._gain_pu(self._present(asset), present_split)
        return layouts, needed_pu

    def _layout(self, assets: Sequence[Asset], split: int, new_cables: Sequence[Measure], slack: float) -> Layout:
        menu = self._menu
        offers = {asset: [menu.kept(asset), *menu.upgrades(asset)] for asset in assets}
        if split != _WHOLE:
            offers[self._tree.asset[split]] = list(new_cables)
        layout = {}
        for asset, measures in offers.items():
            needed_kva = self._needed_kva(asset, split) / (1 + slack)
            able = [each for each in measures if each.capacity_kva >= needed_kva]
            if asset in self._brief.regulated:
                able = [menu.still_regulated(each) for each in able if not each.is_regulated]
            layout[asset] = [Alternative(each, self._gain_pu(each, split)) for each in able]
        return layout

    def _way_up(self, node: int) -> list[int]:
        """A regulated transformer makes up for whatever happens in it and above it."""
        way = self._tree.way_up(node)
        regulated = [place for place, each in enumerate(way) if self._tree.asset[each] in self._brief.regulated]
        return way[: min(regulated, default=len(way))]

    def _strained(self, slack: float) -> set[Asset]:
        """The assets that may be too small as they are, in a feeder that is whole."""
        peak_percent = np.max([each.strain.peak_percent for each in self._replays], axis=0)
        strained = {self._menu.assets[row] for row in np.flatnonzero(peak_percent * (1 - min(slack, 0)) > 100)}
        relieved = (node for split in self._split_at.values() for node in self._tree.way_to_busbar(split))
        return strained | {self._tree.asset[node] for node in relieved}

    def _head_of(self, asset: Asset) -> int | None:
        node = self._tree.node_of.get(asset)
        return None if node is None or self._tree.head[node] < 0 else int(self._tree.head[node])

    def _present(self, asset: Asset) -> Measure:
        return self._built.get(asset) or self._menu.kept(asset)

    def _flow(self, flows: ComplexArray, node: int, split: int) -> ComplexArray:
        """From [node, ...]. The lines above a split lose the current that its new cable takes."""
        is_relieved = split != _WHOLE and node != split and node in self._tree.way_to_busbar(split)
        return flows[node] - flows[split] if is_relieved else flows[node]

    def _needed_kva(self, asset: Asset, split: int) -> float:
        """The least capacity that meets the standard. The AC current is corrected for another split."""
        present_kva = self._present(asset).capacity_kva
        if asset not in self._row_of:
            return 0.0
        standard = self._brief.standard
        node = self._tree.node_of.get(asset)
        head = self._head_of(asset)
        present_split = _WHOLE if head is None else self._split_at.get(head, _WHOLE)
        needed_kva = 0.0
        for replay, flows in zip(self._replays, self._flows, strict=True):
            if node is not None and not np.isfinite(present_kva):  # An unrated line shows no loading.
                used_kva = np.abs(self._flow(flows, node, split))
            else:
                used_kva = np.nan_to_num(replay.loading_percent[:, self._row_of[asset]] / 100 * present_kva)
                if node is not None and split != present_split:
                    used_kva += np.abs(self._flow(flows, node, split)) - np.abs(self._flow(flows, node, present_split))
            needed_kva = max(needed_kva, used_kva.max(initial=0.0) * 100 / peak_limit_percent(standard))
            if (step := deciding_step(used_kva, replay.loads.hours, standard.overload_hours)) is not None:
                needed_kva = max(needed_kva, used_kva[step] * 100 / CONGESTED_PERCENT)
        return float(needed_kva)

    def _gain_pu(self, measure: Measure, split: int) -> FloatArray:
        """[voltage row]: the voltage that it adds on the way to the row's bus, signed so that more is better."""
        node = self._tree.node_of.get(measure.asset)
        if node is None:
            return np.zeros(len(self._ways))
        is_on_the_way = np.array([node in way for way in self._ways], bool)
        if split != _WHOLE and node != split and node in self._tree.way_to_busbar(split):
            is_on_the_way &= np.array([split not in way for way in self._ways], bool)
        flow = self._flow(self._row_flows.T, node, split)
        rise_pu = -(measure.impedance_pu * flow.conj()).real
        if measure.is_regulated:
            above = self._tree.parent[node]
            ratio = self._brief.idle_vm_pu[node] / self._brief.idle_vm_pu[above]
            rise_pu = rise_pu + _boost_pu(self._row_vm_pu[:, above] * ratio + rise_pu)
        return np.asarray(self._signs * np.nan_to_num(rise_pu) * is_on_the_way)


def _boost_pu(unregulated_pu: FloatArray) -> FloatArray:
    """What the fewest taps add that bring a busbar into its dead band."""
    outside_pu = np.clip(unregulated_pu, *REGULATED_BAND_PU) - unregulated_pu
    taps = np.minimum(np.ceil(np.abs(outside_pu) / TAP_STEP_PU), TAPS_EACH_WAY)
    return np.asarray(np.sign(outside_pu) * taps * TAP_STEP_PU)
