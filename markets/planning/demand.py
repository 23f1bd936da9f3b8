"""The demand on a grid over a horizon, as a planner sees it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from grid.arrays import BoolArray, FloatArray, IntArray, compiled, plain_array, sum_by
from markets.planning.bills import Bills
from markets.planning.linear_model import LinearModel


@dataclass(frozen=True)
class Demand:
    """Flexible devices by period, on top of a fixed load by step. A period is a whole number of steps."""

    model: LinearModel
    nodes: IntArray
    """[device]"""
    reactive_ratio: FloatArray
    answers_tariffs: BoolArray
    fixed_kw: FloatArray
    """[node, step]"""
    fixed_kvar: FloatArray
    bills: Bills | None = None
    """Fees on the meters that the devices are behind. Give them to `plan_devices`."""

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        bills = [part.bills or Bills.none(len(part.model), part.model.periods) for part in parts]
        return cls(
            LinearModel.join([part.model for part in parts], parts[0].model.periods),
            np.concatenate([part.nodes for part in parts]),
            np.concatenate([part.reactive_ratio for part in parts]),
            np.concatenate([part.answers_tariffs for part in parts]),
            np.sum([part.fixed_kw for part in parts], axis=0),
            np.sum([part.fixed_kvar for part in parts], axis=0),
            Bills.join(bills) if any(bills) else None,
        )

    @property
    def period_steps(self) -> int:
        return self.fixed_kw.shape[1] // self.model.periods

    def device_prices(self, price_per_kwh: FloatArray, tariffs: Iterable[FloatArray]) -> FloatArray:
        """[device, period]: a price by period, plus the tariffs by [node, period] that the device's owner pays."""
        prices = np.tile(price_per_kwh, (len(self.nodes), 1))
        for tariff in tariffs:
            prices += np.where(self.answers_tariffs[:, None], tariff[self.nodes], 0.0)
        return prices

    def flexible_kw(self, plan_kw: FloatArray) -> FloatArray:
        """[node, period] for a plan by [device, period]."""
        return sum_by(self.nodes, plan_kw, len(self.fixed_kw))

    def node_power(self, plan_kw: FloatArray) -> tuple[FloatArray, FloatArray]:
        """All kW and kvar, [node, step], under a plan."""
        if plan_kw.shape != self.model.min_kw.shape:
            raise ValueError(f"the devices' plan should be of shape {self.model.min_kw.shape}, not {plan_kw.shape}")
        power_kw = np.array(self.fixed_kw, np.float64, order="C")
        reactive_kvar = np.array(self.fixed_kvar, np.float64, order="C")
        _add_plan(power_kw, reactive_kvar, self.nodes, plain_array(plan_kw), plain_array(self.reactive_ratio))
        return power_kw, reactive_kvar

    def fixing(self, devices: BoolArray, plan_kw: FloatArray) -> Self:
        """With these devices turned into fixed load, at their rows of `plan_kw`."""
        fixed_kw, fixed_kvar = self.node_power(np.where(devices[:, None], plan_kw, 0.0))
        return replace(
            self,
            model=self.model[~devices],
            nodes=self.nodes[~devices],
            reactive_ratio=self.reactive_ratio[~devices],
            answers_tariffs=self.answers_tariffs[~devices],
            fixed_kw=fixed_kw,
            fixed_kvar=fixed_kvar,
            bills=self.bills.fixing(devices, plan_kw) if self.bills else None,
        )


@compiled
def _add_plan(
    power_kw: FloatArray, reactive_kvar: FloatArray, nodes: IntArray, plan_kw: FloatArray, reactive_ratio: FloatArray
) -> None:
    period_steps = power_kw.shape[1] // plan_kw.shape[1]
    for device, node in enumerate(nodes):
        for period, device_kw in enumerate(plan_kw[device]):
            for step in range(period * period_steps, (period + 1) * period_steps):
                power_kw[node, step] += device_kw
                reactive_kvar[node, step] += device_kw * reactive_ratio[device]
