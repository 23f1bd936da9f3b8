"""The DSO's part at the clearing house: it tenders a day ahead, and activates standby services in real time."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from agents.mechanisms.flech.terms import (
    CLEARING_HOUSE,
    LEFT_TO_STANDBY,
    STANDBY_SERVICES,
    Activation,
    FlechSettings,
    ServiceName,
    StandbyContracts,
    Tender,
)
from agents.parties.dso import Dso
from agents.protocols.plan_review import STATUSES, PlanReview
from agents.protocols.settlement import Paymaster
from agents.runtime.timeline import Day, Step
from grid.arrays import FloatArray, sum_by
from markets.clearing.flech import Standby, merit_order
from markets.limits.relief import find_relief
from markets.limits.room import is_overloaded
from markets.limits.rows import LinearLimits
from markets.limits.shares import limit_name
from markets.tolerances import NEGLIGIBLE_KW


class ServiceBuyer(Paymaster):
    def __init__(self, dso: Dso, mechanism: str, settings: FlechSettings) -> None:
        super().__init__(dso, mechanism)
        self._settings = settings
        self._contracts: dict[int, list[StandbyContracts]] = {}
        """By day."""
        self._first_overload_kw: FloatArray = np.zeros((0, 0))
        self._activations: Counter[str] = Counter()
        self._days = dict.fromkeys((*STATUSES, LEFT_TO_STANDBY), 0)

    def open_day(self, review: PlanReview) -> None:
        self._contracts.pop(review.day.index - 2, None)
        self._contracts[review.day.index] = []
        self._first_overload_kw = review.overload_kw
        for need in review.needs(self._first_overload_kw):
            self.note_need(*need)

    def tender(self, review: PlanReview, services: Sequence[ServiceName]) -> bool:
        """Puts out the limits under which the plans leave less than the margin. Returns whether there are any."""
        today = slice(len(review.day))
        room_kw = review.room.branch_kw[:, today]
        capacity_kw = np.nan_to_num(review.room.capacity_kw[:, today], posinf=0.0)
        margin_kw = np.tile(capacity_kw, (2, 1)) * self._settings.standby_percent / 100
        limits = np.flatnonzero((room_kw < margin_kw - review.room.tolerance_kw[:, today]).any(axis=1))
        caps = review.caps(limits)
        if not caps:
            return False
        tender = Tender(
            day=review.day.index,
            services=tuple(services),
            shares=review.shares(limits),
            room_kw=room_kw[limits],
            margin_kw=margin_kw[limits],
            caps=caps,
        )
        self.port.send(CLEARING_HOUSE, tender)
        return True

    def read_contracts(self, day: Day) -> None:
        self._contracts[day.index] += self.port.take(StandbyContracts)

    def close_day(self, review: PlanReview) -> None:
        if self._is_left_to_standby(review):
            status = LEFT_TO_STANDBY
            left_kw = review.overload_kw.max()
            self.port.log.info("services bought", day=review.day.date, status=status, largest_overload_kw=left_kw)
        else:
            status = review.conclude("services bought", self._first_overload_kw)
        self._days[status] += 1

    def contracts_in_force(self, step: Step) -> list[StandbyContracts]:
        return [contract for contract in self._contracts[step.day.index] if contract.power_kw[:, step.in_day].any()]

    def activate(self, contract: StandbyContracts, step: Step) -> bool:
        """Calls on a service if the coming step needs it, and returns whether it did.

        `cap` follows the overload exactly, while `urgent` and `reserve` are called in whole offers.
        """
        dso = self.dso
        percent = self._trigger_percent(contract.service)
        if not is_overloaded(dso.expected, percent):
            return False
        offers = Standby(contract.power_kw[:, step.in_day, None], contract.price_per_kwh[:, step.in_day, None])

        def called_kw(needs: LinearLimits) -> FloatArray:
            return merit_order(contract.weights(needs.shares), offers, needs.relief_kw[:, None])[:, 0]

        def reduction_kw(needs: LinearLimits) -> FloatArray:
            return sum_by(contract.nodes, contract.directions * called_kw(needs), dso.grid.node_count)

        needs, left_kw, converged = find_relief(dso.grid, dso.expected_kw, dso.expected_kvar, reduction_kw, percent)
        if not converged:
            self.port.note_solver_trouble("flech activation", "not converged", fallback="the last volume found")
        power_kw = called_kw(needs)
        is_called = power_kw > NEGLIGIBLE_KW
        if not is_called.any():
            return False
        power_kw = is_called * (power_kw if contract.service == "cap" else offers.power_kw[:, 0])
        self._send_activations(contract, needs, power_kw, offers.cost_per_kwh[:, 0])
        element = limit_name(dso.grid, needs.limits[needs.relief_kw.argmax()])
        self.note_need(step.index, element, needs.relief_kw.max())
        self._activations[contract.service] += 1
        self.port.log.info(
            "service activated", service=contract.service, at=element, power_kw=power_kw.sum(), left_kw=left_kw.max()
        )
        return True

    def summary(self) -> Mapping[str, Any]:
        services: dict[str, dict[str, float]] = {}
        for name in self._settings.services:
            services[name] = {"delivered_kwh": self.delivered_kwh[name], "paid": self.paid[name]}
            if name in STANDBY_SERVICES:
                services[name]["activations"] = self._activations[name]
        return {"days": dict(self._days), "services": services}

    def _is_left_to_standby(self, review: PlanReview) -> bool:
        """Whether it holds power ready against an overload that the plans still show."""
        broken = review.broken
        if not len(broken):
            return False
        shares = review.shares(broken)
        is_overload = review.overload_kw[broken] > 0
        reliefs_kw = (contract.weights(shares) @ contract.power_kw for contract in self._contracts[review.day.index])
        return any((relief_kw[is_overload] > NEGLIGIBLE_KW).any() for relief_kw in reliefs_kw)

    def _trigger_percent(self, service: str) -> float:
        """The reserve waits for the rating, unless a line is out."""
        if service == "reserve" and not self.dso.network.switchgear.lines_out:
            return 100.0
        return self._settings.operating_limit_percent

    def _send_activations(
        self, contract: StandbyContracts, needs: LinearLimits, power_kw: FloatArray, price_per_kwh: FloatArray
    ) -> None:
        """Powers and prices are by offer."""
        for index in np.unique(contract.aggregators[power_kw > 0]).tolist():
            own_kw = power_kw * (contract.aggregators == index)
            activation = Activation(
                service=contract.service,
                shares=needs.shares,
                relief_kw=contract.weights(needs.shares) @ own_kw,
                power_kw=own_kw.sum(),
                price_per_kwh=0.0 if contract.service == "cap" else own_kw @ price_per_kwh / own_kw.sum(),
            )
            self.port.send(self.dso.register.aggregator_names[index], activation)
