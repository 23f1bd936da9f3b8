"""Flexible devices over a horizon, as linear systems with two states."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from grid.arrays import BoolArray, FloatArray, IntArray, compiled, plain_array

STATE_TOLERANCE = 1e-4
"""How far planning bounds are kept from a trajectory known to be possible, so that a plan has room to exist."""


_OVER_TIME = (
    *("drift", "min_kw", "max_kw", "min_state", "max_state"),
    *("push_by_period", "preferred_by_period", "comfort_state"),
)
"""The fields of a `LinearModel` that have a value for each period."""


class Path(NamedTuple):
    power_kw: FloatArray
    """[device, period]"""
    state: FloatArray
    """[device, period, 2], at the end of each period."""


@dataclass(frozen=True)
class LinearModel:
    """state' = decay · state + push · power + drift, for each device and period.

    The first state is the store that the owner cares about: the more of it, the less there is left to do. The second
    is hidden, such as the temperature of a house's walls. The fields that may be None are read with `filled`.
    """

    state: FloatArray
    """[device, 2] at the start."""
    decay: FloatArray
    """[device, 2, 2]"""
    push: FloatArray
    """[device, 2] for each kW. Where that changes, this is the first period's."""
    discharge_ratio: FloatArray
    """[device]: how much more a kW given moves the state than a kW taken. Above 1 for a battery's losses."""
    drift: FloatArray
    """[device, period, 2]"""
    min_kw: FloatArray
    max_kw: FloatArray
    min_state: FloatArray
    """[device, period]: bounds on the first state at the end of each period; infinite where there is none."""
    max_state: FloatArray
    preferred_state: FloatArray
    """[device]: where local control holds the first state. Where that changes, this is the first period's."""
    planning_band: FloatArray
    """[device, 2]: narrower bounds that day-ahead plans keep to."""
    cost_per_kwh: FloatArray
    """[device]: added to the price. A generator's fuel makes it negative, as its power is."""
    discharge_cost_per_kwh: FloatArray | None = None
    """[device]: the wear for each kWh given."""
    comfort_cost: FloatArray | None = None
    """[device]: for each hour, times the square of the first state's distance from `comfort_state`."""
    comfort_state: FloatArray | None = None
    """[device, period], at the end of each period. None stands for the preferred state."""
    preferred_by_period: FloatArray | None = None
    """[device, period]: takes the place of `preferred_state`, as for a thermostat with a night setback."""
    push_by_period: FloatArray | None = None
    """[device, period, 2]: takes the place of `push`, as for a heat pump whose efficiency follows the weather."""

    @classmethod
    def store(
        cls,
        state: FloatArray,
        periods: int,
        *,
        min_kw: ArrayLike,
        max_kw: ArrayLike,
        push: ArrayLike = 0.0,
        decay: ArrayLike = 1.0,
        drift: ArrayLike = 0.0,
        min_state: ArrayLike = -np.inf,
        max_state: ArrayLike = np.inf,
        preferred_state: ArrayLike = 0.0,
        discharge_ratio: ArrayLike = 1.0,
        cost_per_kwh: ArrayLike = 0.0,
        discharge_cost_per_kwh: ArrayLike = 0.0,
        comfort_cost: ArrayLike = 0.0,
    ) -> Self:
        """A model with one state. Give a number, or a value for each device.

        The bounds, the drift, the push and the preferred state may also be by [device, period].
        """
        count = len(state)

        def each(value: ArrayLike) -> FloatArray:
            return np.full(count, value, float)

        def over_time(value: ArrayLike) -> FloatArray:
            array = np.asarray(value, float)
            return np.full((count, periods), array[:, None] if array.ndim == 1 else array)

        def at_first(value: ArrayLike) -> FloatArray:
            return over_time(value)[:, 0] if np.ndim(value) == 2 else each(value)

        def if_any(name: str, cost: ArrayLike) -> FloatArray | None:
            if (each(cost) < 0).any():
                raise ValueError(f"{name} must not be negative")
            return each(cost) if np.any(cost) else None

        def for_first_state(values: FloatArray) -> FloatArray:
            """With a last axis for the two states, of which the second gets zeros."""
            both = np.zeros((*values.shape, 2))
            both[..., 0] = values
            return both

        return cls(
            state=for_first_state(state),
            decay=for_first_state(for_first_state(each(decay))),
            push=for_first_state(at_first(push)),
            discharge_ratio=each(discharge_ratio),
            drift=for_first_state(over_time(drift)),
            min_kw=over_time(min_kw),
            max_kw=over_time(max_kw),
            min_state=over_time(min_state),
            max_state=over_time(max_state),
            preferred_state=at_first(preferred_state),
            planning_band=np.tile([-np.inf, np.inf], (count, 1)),
            cost_per_kwh=each(cost_per_kwh),
            discharge_cost_per_kwh=if_any("discharge_cost_per_kwh", discharge_cost_per_kwh),
            comfort_cost=if_any("comfort_cost", comfort_cost),
            preferred_by_period=over_time(preferred_state) if np.ndim(preferred_state) == 2 else None,
            push_by_period=for_first_state(over_time(push)) if np.ndim(push) == 2 else None,
        )

    @classmethod
    def join(cls, models: Sequence[Self], periods: int) -> Self:
        """The devices of all `models`, in their order. `periods` gives the shape if there are none."""
        parts = models or [cls.store(np.zeros(0), periods, min_kw=0.0, max_kw=0.0)]
        names = {name for part in parts for name in part.stated()}
        return cls(**{name: np.concatenate([part.filled(name) for part in parts]) for name in names})

    def __len__(self) -> int:
        return len(self.state)

    def __getitem__(self, devices: BoolArray | IntArray | slice) -> Self:
        if isinstance(devices, np.ndarray) and devices.ndim == 1:  # `take` is several times quicker than indexing.
            rows = np.arange(len(self))[devices]
            return type(self)(**{name: value.take(rows, axis=0) for name, value in self.stated().items()})
        return type(self)(**{name: value[devices] for name, value in self.stated().items()})

    def stated(self) -> dict[str, FloatArray]:
        """The fields that are not None, by name."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def filled(self, name: str) -> FloatArray:
        """The field of this name or, where it is None, the values that this stands for. Do not write to them."""
        value: FloatArray | None = getattr(self, name)
        if value is not None:
            return value
        if name == "push_by_period":
            return np.broadcast_to(self.push[:, None], self.drift.shape)
        if name == "preferred_by_period":
            return np.broadcast_to(self.preferred_state[:, None], self.min_kw.shape)
        if name == "comfort_state":
            return self.filled("preferred_by_period")
        return np.zeros(len(self))

    def pushes(self) -> FloatArray:
        """[device, period, 2] for compiled code, with a single period if all are the same."""
        return plain_array(self.push[:, None] if self.push_by_period is None else self.push_by_period)

    @property
    def has_store(self) -> BoolArray:
        """[device]: whether its power ever moves its first state."""
        return (self.pushes()[..., 0] != 0).any(axis=1)

    @property
    def is_lossy(self) -> BoolArray:
        """[device]: whether giving power costs it losses or wear."""
        return (self.discharge_ratio != 1) | (self.filled("discharge_cost_per_kwh") > 0)

    @property
    def ends_draining(self) -> BoolArray:
        """[device]: whether it consumes to lower its state in the last period, as a heat pump does that cools."""
        return (self.filled("push_by_period")[:, -1, 0] < 0) & (self.min_kw[:, -1] >= 0) & (self.max_kw[:, -1] > 0)

    @property
    def periods(self) -> int:
        return int(self.min_kw.shape[1])

    def split(self, power_kw: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Power by [device, period] as two inputs that add up to it, in each of which the dynamics are linear.

        A store with losses or wear has what it takes in the first, and what it gives in the second. Any other device
        has all its power in the first.
        """
        lossy = self.is_lossy[:, None]
        taken_kw = np.where(lossy, np.maximum(power_kw, 0), power_kw)
        discharge_kw = np.where(lossy, np.minimum(power_kw, 0), 0.0)
        return taken_kw, discharge_kw

    def follow(self, wanted_kw: FloatArray | None = None, reserve_kw: FloatArray | None = None) -> Path:
        """What happens if devices aim for `wanted_kw` and leave it only to keep their bounds.

        Where that is NaN or not given, they aim for their preferred state. `reserve_kw` is power beyond `max_kw`
        that a device uses only to hold its lower bound, by [device] or [device, period].
        """
        shape = self.min_kw.shape
        if wanted_kw is None:
            wanted_kw = np.full((len(self), 1), np.nan)
        elif wanted_kw.ndim != 2 or len(wanted_kw) < len(self) or wanted_kw.shape[1] < self.periods:
            raise ValueError(f"wanted_kw has the shape {wanted_kw.shape}, and the model {shape}")
        if reserve_kw is None:
            reserve_kw = np.zeros((len(self), 1))
        else:
            reserve_kw = np.full(shape, reserve_kw[:, None] if reserve_kw.ndim == 1 else reserve_kw)
        preferred = self.preferred_state[:, None] if self.preferred_by_period is None else self.preferred_by_period
        aims = (preferred, wanted_kw, reserve_kw)
        dynamics = (self.state, self.decay, self.pushes(), self.discharge_ratio, self.drift)
        bounds = (self.min_kw, self.max_kw, self.min_state, self.max_state)
        return Path(*_follow(*map(plain_array, (*dynamics, *bounds, *aims))))

    def until(self, periods: int) -> Self:
        """The first `periods` of the horizon."""
        return self._with(**{name: value[:, :periods] for name, value in self.stated().items() if name in _OVER_TIME})

    def after(self, periods: int, path: Path) -> Self:
        """The rest of the horizon, once the first `periods` have gone as in `path`."""
        if not periods:
            return self
        rest = {name: value[:, periods:] for name, value in self.stated().items() if name in _OVER_TIME}
        return self._with(state=path.state[:, periods - 1], **rest)

    def _with(self, **changes: Any) -> Self:
        """As `replace`, but `push` and `preferred_state` follow their values by period."""
        for first, by_period in (("push", "push_by_period"), ("preferred_state", "preferred_by_period")):
            if by_period in changes and changes[by_period].shape[1]:
                changes[first] = changes[by_period][:, 0]
        return replace(self, **changes)

    def coarsened(self, steps: int) -> Self:
        """The same devices with their power held for `steps` periods at a time."""
        if steps == 1:
            return self
        at_ends = ("min_state", "max_state", "preferred_by_period", "comfort_state")
        by_period = {name: value[:, steps - 1 :: steps] for name, value in self.stated().items() if name in at_ends}
        if self.push_by_period is not None:
            by_period["push_by_period"] = self._accumulated(self.push_by_period, steps)
        return self._with(
            decay=np.linalg.matrix_power(self.decay, steps),
            push=self._accumulated(np.repeat(self.push[:, None], steps, axis=1), steps)[:, 0],
            drift=self._accumulated(self.drift, steps),
            min_kw=_combined(np.maximum, self.min_kw, steps),
            max_kw=_combined(np.minimum, self.max_kw, steps),
            **by_period,
        )

    def _accumulated(self, added: FloatArray, steps: int) -> FloatArray:
        """What `added` by [device, period, 2] leaves in the state at the end of each run of `steps` periods."""
        return np.asarray(_accumulate(plain_array(added), plain_array(self.decay), steps))

    def for_planning(self) -> Self:
        """With bounds that a plan can always keep, and that stop it from emptying the store at the horizon's end.

        Where even local control leaves the band, as in a house heated by the sun, the bound gives way to it.
        """
        min_state = np.maximum(self.min_state, self.planning_band[:, :1])
        max_state = np.minimum(self.max_state, self.planning_band[:, 1:])
        drains = self.ends_draining & np.isfinite(max_state[:, -1])
        fills = np.isfinite(min_state[:, -1]) & ~drains
        # A store ends no emptier than local control would like it, and a house that is being cooled no warmer.
        preferred = self.filled("preferred_by_period")[:, -1]
        min_state[fills, -1] = np.maximum(min_state[:, -1], preferred)[fills]
        max_state[drains, -1] = np.minimum(max_state[:, -1], preferred)[drains]
        possible = self.follow().state[..., 0]
        return replace(
            self,
            min_state=np.minimum(min_state, possible - STATE_TOLERANCE),
            max_state=np.maximum(max_state, possible + STATE_TOLERANCE),
        )


def _combined(combine: np.ufunc, by_step: FloatArray, steps: int) -> FloatArray:
    """[device, period] from each period's steps. NumPy would be slow to reduce so short an axis."""
    return np.asarray(reduce(combine, (by_step[:, step::steps] for step in range(steps))))


@compiled
def _accumulate(added: FloatArray, decay: FloatArray, steps: int) -> FloatArray:
    total = np.zeros((len(added), added.shape[1] // steps, 2))
    for device in range(len(total)):
        for period in range(total.shape[1]):
            first = 0.0
            second = 0.0
            # Each step decays what the earlier ones added, and adds its own.
            for step in range(period * steps, (period + 1) * steps):
                decayed_first = decay[device, 0, 0] * first + decay[device, 0, 1] * second
                second = decay[device, 1, 0] * first + decay[device, 1, 1] * second + added[device, step, 1]
                first = decayed_first + added[device, step, 0]
            total[device, period, 0] = first
            total[device, period, 1] = second
    return total


@compiled
def _follow(
    start: FloatArray,
    decay: FloatArray,
    push: FloatArray,
    discharge_ratio: FloatArray,
    drift: FloatArray,
    min_kw: FloatArray,
    max_kw: FloatArray,
    min_state: FloatArray,
    max_state: FloatArray,
    preferred: FloatArray,
    wanted_kw: FloatArray,
    reserve_kw: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """`LinearModel.follow`. Where bounds conflict, those on power win over those on the state.

    The push and the last three arguments may have one period, which then stands for all.
    """
    devices, periods = min_kw.shape
    power_kw = np.empty((devices, periods))
    state = np.empty((devices, periods, 2))
    for device in range(devices):
        first = start[device, 0]
        second = start[device, 1]
        ratio = discharge_ratio[device]
        for period in range(periods):
            pushed = min(period, push.shape[1] - 1)
            gain = push[device, pushed, 0]
            # Where the two states would end the period without any power.
            idle = decay[device, 0, 0] * first + decay[device, 0, 1] * second + drift[device, period, 0]
            second = decay[device, 1, 0] * first + decay[device, 1, 1] * second + drift[device, period, 1]
            first = idle
            power = _at(wanted_kw, device, period)
            if np.isnan(power):
                power = _power_for(_at(preferred, device, period) - first, gain, ratio) if gain else 0.0
            power = min(power, max_kw[device, period])
            if gain:
                to_min = _power_for(min_state[device, period] - first, gain, ratio)
                to_max = _power_for(max_state[device, period] - first, gain, ratio)
                # A generator that heats has a negative gain, so either of the two may be the larger.
                least = min(to_min, to_max)
                most = max(to_min, to_max)
                power = min(max(power, least), most)
            power = min(max(power, min_kw[device, period]), max_kw[device, period] + _at(reserve_kw, device, period))
            effect = power * ratio if power < 0 else power
            first += gain * effect
            second += push[device, pushed, 1] * effect
            power_kw[device, period] = power
            state[device, period, 0] = first
            state[device, period, 1] = second
    return power_kw, state


@partial(compiled, inline="always")
def _at(values: FloatArray, device: int, period: int) -> float:
    return float(values[device, min(period, values.shape[1] - 1)])


@compiled
def _power_for(change: float, gain: float, discharge_ratio: float) -> float:
    """The power that moves the first state by `change` in one period."""
    power = change / gain
    return power / discharge_ratio if power < 0 else power
