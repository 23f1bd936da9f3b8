"""A new kind of agent: the operator of a community battery, who sells the DSO relief and recharges when that is cheap.

decongest compare examples/community-battery.toml -m none -m community-battery

That scenario adds the battery as a site with an aggregator of its own, and leaves every home as it was. Under
`none` the battery follows the price, which makes the congestion worse.
"""

import numpy as np

import decongest


class Room(decongest.Message):
    """DSO → operator: the most that the battery may draw. A negative power asks it to discharge."""

    power_kw: float


class Operator(decongest.Agent):
    kind = "storage-operator"

    def choose_kw(self, is_cheap):
        """Without word from the DSO, the battery rests."""
        for room in self.take(Room):
            if room.power_kw < 0:
                self.log.info("discharging", asked_kw=-room.power_kw)
            if room.power_kw < 0 or is_cheap:
                return room.power_kw
        return 0.0


@decongest.register
class CommunityBattery(decongest.Mechanism):
    """A battery at the last site discharges when the grid above it is overloaded, for a fee."""

    name = "community-battery"

    class Settings(decongest.Settings):
        fee_per_kwh: float = 0.15
        target_percent: float = 98.0

    def __init__(self, model, settings):
        super().__init__(model, settings)
        self.site = model.houses[-1]
        if self.site.is_home or "battery" not in self.site.devices:
            raise decongest.InputError("community-battery needs a battery of its own; add one under [[sites]]")
        self.operator = self.add_agent(Operator, "battery-operator")
        view = model.dso.view
        flow_per_kw = view.flow_per_kw(range(len(view.branches)))[:, self.site.index]
        self.above = np.flatnonzero(np.abs(flow_per_kw) > 0.01)  # The branches that carry the battery's power.
        self.flow_per_kw = flow_per_kw[self.above]
        self.relief_kwh = 0.0

    def real_time(self, step):
        dso = self.model.dso
        yield from self._hold(0.0)
        yield from self.foresee()
        allowed_kw = dso.expected.capacity_kw[self.above] * self.settings.target_percent / 100
        flow_kw = dso.expected.branch_p_kw[self.above] * np.sign(self.flow_per_kw)
        dso.send(self.operator, Room(power_kw=((allowed_kw - flow_kw) / np.abs(self.flow_per_kw)).min()))
        yield
        is_cheap = dso.prices.at(step) <= np.median(dso.prices.of_day(step.day))
        yield from self._hold(self.operator.choose_kw(is_cheap))

    def settlement(self, step):
        relief_kwh = max(-self.site.metered_kw, 0.0) * step.hours
        self.model.ledger.pay(step, "dso", self.operator.name, relief_kwh * self.settings.fee_per_kwh, self.name)
        self.relief_kwh += relief_kwh

    def summary(self):
        return {"relief_kwh": self.relief_kwh}

    def _hold(self, power_kw):
        """The battery goes as near to this power as its rating and its charge allow."""
        yield from self.instruct(self.operator, "battery", min_kw=power_kw, max_kw=power_kw, houses=self.site.index)
