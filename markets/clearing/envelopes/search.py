"""Finds envelopes that hold in the AC power flow.

Each limit of the grid is nearest to breaking in a *corner*, where every house is at one end of its envelope. In a
balanced radial grid there are two: all import, and all export. On three phases, import on one phase also raises the
voltage of another, so there are more. The search allocates by the linear model, solves the corners in AC, and corrects
the room of each limit by what it finds there.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from grid.arrays import BoolArray, ComplexArray, FloatArray, IntArray, sum_by
from grid.base import Grid
from markets.clearing.envelopes.allocation import Rule, allocate
from markets.limits.room import Room, solve_or_estimate
from markets.limits.rows import worth_watching
from markets.limits.shares import limit_shares, zone_rows
from markets.tolerances import NEGLIGIBLE_KW

_MAX_ROUNDS = 20
_GENTLE_FROM_ROUND = 12
"""From here on, room is only taken away, so that the search ends on the safe side."""
_NEAR_PU = 0.01
"""On three phases, a voltage this near the end of the band in any corner is also checked in its own."""
_NO_LIMITS = np.zeros(0, np.int64)


class Connections(NamedTuple):
    """A column for each house."""

    node: IntArray
    claims_kw: FloatArray
    """[claim, import or export, house]"""
    idle_kvar: FloatArray
    """Reactive power is this plus `reactive_ratio` times the net power."""
    reactive_ratio: FloatArray


class Watched(NamedTuple):
    """The limits that have mattered so far. The next step's search starts from them."""

    grid: Grid
    limits: IntArray
    weights: FloatArray
    """[limit, side]: the room that a kW takes, for all imports and then all exports."""
    kw_per_unit: FloatArray
    room_kw: FloatArray
    corners: BoolArray
    """[corner, house]: True where it imports."""
    seen_near: IntArray = _NO_LIMITS
    """On three phases: the limits that have come near breaking. Each is watched, or runs with one that is."""

    @classmethod
    def of(cls, grid: Grid, node: IntArray, limits: IntArray, room_kw: FloatArray) -> "Watched":
        shares, kw_per_unit = zone_rows(grid, limits)
        shares = shares[:, node]
        exact = limit_shares(grid, limits)[:, node] * kw_per_unit[:, None]
        # A house that has no effect on a limit goes with the rest, so that many limits have one corner.
        imports = np.where(np.abs(exact) > 1e-3, exact, shares.sum(axis=1, keepdims=True)) > 0
        corners = np.unique(np.vstack([imports, _plain_corners(grid, node)]), axis=0)
        weights = np.hstack([np.maximum(shares, 0), np.maximum(-shares, 0)])
        return cls(grid, limits, weights, kw_per_unit, room_kw, corners)

    def with_those_at_risk(self, room: Room, node: IntArray) -> "Watched":
        """Adds the broken limits, and on three phases the voltages that could break in a corner not yet known."""
        at_risk = worth_watching(room, self.grid)
        seen_near = self.seen_near
        if "phase" in self.grid.node_keys:
            near = _near_voltages(room)
            seen_near = np.union1d(seen_near, np.flatnonzero(near.broken.any(axis=1)))
            if len(seen_near) > len(self.seen_near):
                at_risk = np.union1d(at_risk, worth_watching(near, self.grid))
        new = np.setdiff1d(at_risk, self.limits) if len(at_risk) else _NO_LIMITS
        watched = self
        if len(new):
            room_kw = np.append(self.room_kw, np.full(len(new), np.inf))
            watched = self.of(self.grid, node, np.append(self.limits, new), room_kw)
        return watched._replace(seen_near=seen_near)


class SafeLimits(NamedTuple):
    limit_kw: FloatArray
    """[import or export, house]"""
    broken: IntArray
    """The limits of the grid that some corner still breaks."""
    watched: Watched
    trouble: tuple[str, str] | None
    """What went wrong in the search, and what stands in for the result."""


def find_envelopes(
    grid: Grid,
    band_pu: tuple[float, float],
    houses: Connections,
    other_kva: ComplexArray,
    rule: Rule,
    lots: IntArray,
    watched: Watched | None = None,
) -> SafeLimits:
    """`other_kva` is what is drawn at each node besides the houses, and `lots` gives each house a place from 0."""
    if watched is None:
        watched = Watched.of(grid, houses.node, _NO_LIMITS, np.zeros(0))
    elif watched.grid is not grid:
        watched = Watched.of(grid, houses.node, watched.limits, watched.room_kw)
    claims_kw = houses.claims_kw.reshape(len(houses.claims_kw), -1)
    side_lots = np.tile(lots / len(lots), 2)
    limit_kw, is_solved = allocate(watched.weights, watched.room_kw, claims_kw, rule, side_lots)
    for number in range(1, _MAX_ROUNDS + 1):
        room = _room_in_corners(grid, band_pu, houses, other_kva, limit_kw, watched.corners)
        before = watched
        watched = watched.with_those_at_risk(room, houses.node)
        if len(watched.corners) > len(before.corners):
            room = _room_in_corners(grid, band_pu, houses, other_kva, limit_kw, watched.corners)
        # The room that the linear model finds used, plus what the AC power flow finds left.
        left_kw = room.left[watched.limits].min(axis=1) * watched.kw_per_unit
        room_kw = watched.weights @ limit_kw + left_kw
        if number >= _GENTLE_FROM_ROUND:
            room_kw = np.minimum(room_kw, watched.room_kw)
        # A limit that holds and did not bind says nothing new about the envelopes.
        tolerance_kw = room.tolerance[watched.limits].min(axis=1) * watched.kw_per_unit
        did_bind = watched.weights @ limit_kw > watched.room_kw - NEGLIGIBLE_KW
        has_spare_room = did_bind & (left_kw > tolerance_kw) & (number < _GENTLE_FROM_ROUND)
        watched = watched._replace(room_kw=room_kw)
        is_settled = not (room.broken.any() or has_spare_room.any())
        if is_settled:
            break
        next_kw, is_solved = allocate(watched.weights, room_kw, claims_kw, rule, side_lots)
        is_settled = (
            len(watched.limits) == len(before.limits) and np.abs(next_kw - limit_kw).max() < NEGLIGIBLE_KW / 100
        )
        if is_settled:
            break
        limit_kw = next_kw
    trouble = None if is_solved else ("no allocation for most energy", "equal limits")
    if not is_settled:
        trouble = ("not converged", "the last limits found")
    return SafeLimits(limit_kw.reshape(2, -1), worth_watching(room, grid), watched, trouble)


def _plain_corners(grid: Grid, node: IntArray) -> BoolArray:
    """[corner, house]: those in which all houses on the same phase do the same."""
    phase = grid.node_keys["phase"][node] if "phase" in grid.node_keys else np.zeros(len(node))
    phases, phase_of_house = np.unique(phase, return_inverse=True)
    return np.array(list(product((False, True), repeat=len(phases))))[:, phase_of_house]


def _room_in_corners(
    grid: Grid,
    band_pu: tuple[float, float],
    houses: Connections,
    other_kva: ComplexArray,
    limit_kw: FloatArray,
    corners: BoolArray,
) -> Room:
    """With a period for each corner."""
    import_kw, export_kw = limit_kw.reshape(2, -1)
    states = []
    for power_kw in np.where(corners, import_kw, -export_kw):
        reactive_kvar = houses.idle_kvar + houses.reactive_ratio * power_kw
        node_kw = sum_by(houses.node, power_kw, grid.node_count) + other_kva.real
        node_kvar = sum_by(houses.node, reactive_kvar, grid.node_count) + other_kva.imag
        states.append([solve_or_estimate(grid, node_kw, node_kvar)])
    return Room.of_states(states, band_pu)


def _near_voltages(room: Room) -> Room:
    """The same room with a narrower band, so that the voltages near its ends count as broken."""
    assert room.band_pu is not None
    low_pu, high_pu = room.band_pu
    return replace(room, band_pu=(low_pu + _NEAR_PU, high_pu - _NEAR_PU))
