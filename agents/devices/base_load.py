"""Lighting, cooking and appliances: the load that answers to nobody."""

from typing import Annotated

import numpy as np
from pydantic import Field

from agents.devices.base import Device, Flexibility, Horizon, Installation, clip
from agents.devices.household import HouseholdLoadSettings, Households
from agents.devices.own_profiles import OwnProfiles
from agents.runtime.recent import Recent
from agents.runtime.registry import register
from agents.runtime.timeline import Day, Step
from agents.settings import Fraction
from agents.world.forecasts import Outlook
from grid.arrays import FloatArray, IntArray

_STEPS_AT_ONCE = 32
"""Keeps a forecast's working arrays small beside the forecast itself."""


class BaseLoadSettings(HouseholdLoadSettings):
    share: Annotated[float, Field(ge=1, le=1)] = 1.0
    """Always 1: every site has a base load."""
    power_factor: Fraction = 0.95
    """Lagging."""


@register
class BaseLoad(Device):
    """Inflexible load: a standard profile made different for each home, or a site's own profile."""

    name = "base-load"
    Settings = BaseLoadSettings

    def __init__(self, settings: BaseLoadSettings, installation: Installation) -> None:
        super().__init__(settings, installation)
        world = installation.world
        self._households = Households(settings, installation, np.array(world.sites.profile) == "")
        self._own_profiles = OwnProfiles(world)
        self._has_errors = installation.terms.real_time_errors
        self._surprises = _Surprises(len(installation))
        self._no_need = np.zeros(len(installation))
        self._real_kw = np.zeros((0, len(installation)))
        """[step of today, site]"""
        self._usual_kw = self._real_kw
        self._recent_kw = Recent[FloatArray].if_few(len(installation), count=4)

    def flexibility(self, step: Step) -> Flexibility:
        if step.in_day == 0:
            day = step.day
            # Yesterday goes before today is made. Rows are handed out as copies, so that nothing else holds on to it.
            self._real_kw = self._usual_kw = np.zeros((0, len(self.state)))
            self._real_kw = np.ascontiguousarray(self._with_events(self._load_kw(day), day, "actual_kw").T)
            if self._has_errors:
                usual_kw = self._with_events(self._expected_kw(day, day), day, "actual_kw")
                self._usual_kw = np.ascontiguousarray(usual_kw.T)
        if self._has_errors:
            power_kw = self._surprises.corrected_kw(self._usual_kw[step.in_day], 1)
        else:
            power_kw = self._real_kw[step.in_day].copy()
        return Flexibility(power_kw, power_kw, power_kw, self._no_need, power_kw)

    def drawn_kw(self, step: Step, set_kw: FloatArray, floor_kw: FloatArray | float) -> FloatArray:
        return np.array(self._real_kw[step.in_day])

    def advance(self, step: Step, power_kw: FloatArray) -> None:
        # Not `power_kw`: an outage says nothing about what the residents are doing.
        if self._has_errors:
            self._surprises.add(self._real_kw[step.in_day], self._usual_kw[step.in_day])

    def horizon(self, outlook: Outlook) -> Horizon:
        load_kw = outlook.load_factor(self.installation.houses)
        load_kw *= self._foreseen_kw(outlook)
        return Horizon(load_kw)

    def _foreseen_kw(self, outlook: Outlook) -> FloatArray:
        """[site, step], before the forecast's own error."""
        today = outlook.days[0]
        by_day = [self._expected_kw(day, today) if self._has_errors else self._load_kw(day) for day in outlook.days]
        # The step about to start is known, deviation and all.
        now_kw = self._with_events(by_day[0], today, "actual_kw")[:, outlook.steps.start - today.first]
        foreseen = zip(by_day, outlook.days, strict=True)
        load_kw = outlook.cut([self._with_events(day_kw, day, "forecast_kw") for day_kw, day in foreseen])
        load_kw[:, 0] = now_kw
        if self._has_errors:
            for first in range(0, len(outlook), _STEPS_AT_ONCE):
                piece_kw = load_kw.T[first : first + _STEPS_AT_ONCE]
                piece_kw[:] = self._surprises.corrected_kw(piece_kw, first + 1 + np.arange(len(piece_kw))[:, None])
        return load_kw

    def _load_kw(self, day: Day) -> FloatArray:
        """[site, step]"""
        return self._recent_kw.of(day.index, lambda: self._new_load_kw(day))

    def _new_load_kw(self, day: Day) -> FloatArray:
        load_kw = self._households.real_kw(day)
        if len(self._own_profiles.sites):
            load_kw[self._own_profiles.sites] = self._own_profiles.real_kw(day)
        return load_kw

    def _expected_kw(self, day: Day, today: Day) -> FloatArray:
        """[site, step], from what was known when `today` began."""
        return self._recent_kw.of((day.index, today.index), lambda: self._new_expected_kw(day, today))

    def _new_expected_kw(self, day: Day, today: Day) -> FloatArray:
        load_kw = self._households.usual_kw(day)
        if len(self._own_profiles.sites):
            load_kw[self._own_profiles.sites] = self._own_profiles.usual_kw(day, today)
        return load_kw

    def _with_events(self, load_kw: FloatArray, day: Day, deviation_field: str) -> FloatArray:
        deviations = self.installation.world.deviations
        if not deviations:
            return load_kw
        load_kw = load_kw.copy()
        steps = np.arange(day.first, day.stop)
        for deviation in deviations:
            hit = np.isin(self.installation.houses, deviation.houses)
            during = (steps >= deviation.steps.start) & (steps < deviation.steps.stop)
            load_kw[np.ix_(hit, during)] += getattr(deviation, deviation_field) / max(hit.sum(), 1)
        return load_kw

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_real_kw": self._real_kw[:0], "_usual_kw": self._usual_kw[:0]}


class _Surprises:
    """How far each site was off its usual load, and the share of that which, in its experience, lasts another step."""

    def __init__(self, count: int) -> None:
        self._last_kw = np.zeros(count)
        self._lowest_kw = np.zeros(count)
        self._products = np.zeros(count)
        self._squares = np.full(count, 1e-12)

    def add(self, real_kw: FloatArray, usual_kw: FloatArray) -> None:
        surprise_kw = real_kw - usual_kw
        self._products += surprise_kw * self._last_kw
        self._squares += surprise_kw * surprise_kw
        self._last_kw = surprise_kw
        self._lowest_kw = np.minimum(self._lowest_kw, real_kw)

    def corrected_kw(self, usual_kw: FloatArray, steps_ahead: IntArray | int) -> FloatArray:
        """For `usual_kw` by site, or by [step, site] with `steps_ahead` by [step, 1]."""
        lasting_share = clip(self._products / self._squares, 0.0, 1.0)
        expected_kw = usual_kw + self._last_kw * lasting_share**steps_ahead
        # A quiet spell does not make a site expect to feed in, if it never has.
        return np.maximum(expected_kw, np.minimum(usual_kw, self._lowest_kw))
