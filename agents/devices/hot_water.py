"""A hot-water tank that a heat pump heats."""

import numpy as np
from pydantic import model_validator

from agents.devices.base import Device, DeviceSettings, Flexibility, Horizon, Installation
from agents.devices.efficiency import COP_FACTOR, cop_for
from agents.devices.heating_habits import STREAM
from agents.devices.tables import StepTable
from agents.devices.thermostats import (
    OUTSIDE_BAND_K,
    ROOM_C,
    HourSpread,
    OptionalSpread,
    check_setpoint,
    draw_setpoints,
    over_outlook,
    own_or_drawn,
    switched_on,
)
from agents.devices.water_draws import WaterDraws
from agents.runtime.recent import Recent
from agents.runtime.registry import register
from agents.runtime.timeline import Day, Step
from agents.settings import Band, NonNegative, Positive, Spread, SpreadFromZero
from agents.world.forecasts import Outlook
from grid.arrays import FloatArray, compiled
from markets.planning.linear_model import LinearModel

_KWH_PER_LITRE_K = 4.186 / 3600
_MAINS_C = 10.0
_SINK_C = 50.0
"""The temperature at which the pump gives its heat, as in Ruhnau et al. (2019)."""
_REHEAT_HOURS = 2.0

_TARGET_C = 0
_K_PER_KW = 1
_DRAWN_K = 2
_FORESEEN_K = 3
"""The rows of a step's table. The last two are what the draws take off, and what the house thinks they will."""


class HotWaterSettings(DeviceSettings):
    only_with_heat_pump: bool = True
    """Whether `share` is that of the homes with a heat pump. With false, it is that of all homes."""
    daily_kwh: SpreadFromZero = (1.5, 7.5)
    """The heat in the water that a home draws on an average day."""
    tank_litres: Spread = (180.0, 260.0)
    """The tank's volume."""
    pump_kw: Spread = (1.2, 2.2)
    """The electric power while the tank is heated."""
    cop: OptionalSpread = None
    """Heat for each kW, in any weather: 1 for a resistive boiler. Without it, this follows the outdoor temperature."""
    cop_factor: Spread = COP_FACTOR
    """The share of the manufacturers' COP that is reached. With equal spreads, a home's heat pump has the same."""
    setpoint_c: Spread = (47.0, 53.0)
    """The mean temperature to which the thermostat heats the tank, in the two hours after each of its two times."""
    setback_k: SpreadFromZero = (0.0, 16.0)
    """How much lower the thermostat is at other times."""
    morning_hour: HourSpread = (0.5, 7.0)
    """The first of those times."""
    afternoon_hour: HourSpread = (12.0, 20.0)
    """The second."""
    band_c: Band = (20.0, 55.0)
    """The mean temperatures that the owner accepts. Hot water floats on cold, so the tap runs hot down to the first."""
    reserve_kwh: NonNegative = 3.5
    """The heat that the tank keeps above the bottom of its band, for draws that come faster than it can reheat."""
    time_constant_hours: Positive = 120.0
    """Of cooling towards the room."""

    @model_validator(mode="after")
    def _setpoint_in_band(self) -> "HotWaterSettings":
        check_setpoint(self.setpoint_c, "band_c", self.band_c)
        return self


@register
class HotWater(Device):
    """A hot-water tank on a heat pump. The state is its mean temperature."""

    name = "hot-water"
    gives_way = True
    Settings = HotWaterSettings
    state_unit = "°C"

    def __init__(self, settings: HotWaterSettings, installation: Installation) -> None:
        super().__init__(settings, installation)

        def draw(setting: str) -> FloatArray:
            return installation.draw(setting, getattr(settings, setting))

        self._timeline = installation.world.timeline
        self._outdoor_c = installation.world.conditions.outdoor_c
        self._draws = WaterDraws(installation, draw("daily_kwh"))
        self._capacity_kwh_k = draw("tank_litres") * _KWH_PER_LITRE_K
        self._pump_kw = draw("pump_kw")
        self._stated_cop = own_or_drawn(installation, "cop", settings.cop)
        self._cop_factor = installation.draw("cop_factor", settings.cop_factor, STREAM)
        self._decay = float(np.exp(-self._timeline.hours / settings.time_constant_hours))
        self._setpoint_c = draw_setpoints(installation, settings.setpoint_c, settings.band_c, None)
        self._coldest_c, self._warmest_c = settings.band_c
        self._reserve_c = np.minimum(self._coldest_c + settings.reserve_kwh / self._capacity_kwh_k, self._setpoint_c)
        self._setback_k = np.minimum(draw("setback_k"), self._setpoint_c - self._reserve_c)
        self._reheat_hours = (draw("morning_hour"), draw("afternoon_hour"))
        self._ahead = StepTable(len(installation))
        self._drawn_kwh = Recent[FloatArray](1)
        self._recent_tables = Recent[FloatArray].if_few(len(installation), count=3)
        self._now = np.zeros((0, len(installation)))
        self._discomfort_k = np.zeros(len(installation))
        self.heat_kw = np.zeros(len(installation))
        """What each pump gave its tank in the last step."""
        self.state = self._setpoint_c - self._setback_k * installation.draw("start", (0.0, 1.0))

    @classmethod
    def host_kind(cls, settings: HotWaterSettings) -> str:
        return "heat-pump" if settings.only_with_heat_pump else ""

    def _cop(self, outdoor_c: FloatArray) -> FloatArray:
        """[step, tank]"""
        cop = cop_for(_SINK_C - outdoor_c[:, None], self._cop_factor)
        return np.where(np.isnan(self._stated_cop), cop, self._stated_cop)

    def _k_per_kw(self, outdoor_c: FloatArray) -> FloatArray:
        return self._cop(outdoor_c) * (self._timeline.hours / self._capacity_kwh_k)

    def _table(self, day: Day) -> FloatArray:
        """[step, 4, tank], for a day or a piece of one."""
        whole_day = self._timeline.days[day.index]
        in_day = slice(day.first - whole_day.first, day.stop - whole_day.first)
        clock = (self._timeline.local_hour[day.steps].copy(), self._timeline.hours)
        morning, afternoon = (switched_on(*clock, hour, hour + _REHEAT_HOURS, 0.0) for hour in self._reheat_hours)
        target_c = self._setpoint_c - self._setback_k * (1 - np.maximum(morning, afternoon))
        drawn_kwh = self._drawn_kwh.of(whole_day.index, lambda: self._draws.actual_kwh(whole_day))
        drawn_k = drawn_kwh[in_day] / self._capacity_kwh_k
        is_blind = self.installation.terms.real_time_errors
        foreseen_k = self._draws.expected_kwh(whole_day, in_day) / self._capacity_kwh_k if is_blind else drawn_k
        return np.stack([target_c, self._k_per_kw(self._outdoor_c[day.steps]), drawn_k, foreseen_k], axis=1)

    def flexibility(self, step: Step) -> Flexibility:
        self._now = self._ahead.row(step, self._table)
        bounds = (self._reserve_c, self._warmest_c, self._pump_kw)
        is_blind = self.installation.terms.real_time_errors
        return Flexibility(*_flexibility(self.state, self._decay, self._now, *bounds, is_blind))

    def advance(self, step: Step, power_kw: FloatArray) -> None:
        kw_per_k = self._capacity_kwh_k / step.hours
        outcome = _advance(self.state, self._decay, self._now, power_kw, kw_per_k, self._coldest_c)
        self.state, self._discomfort_k, self.heat_kw = outcome

    def horizon(self, outlook: Outlook) -> Horizon:
        table = over_outlook(outlook, lambda day: self._recent_tables.of(day.index, lambda: self._table(day)))
        model = LinearModel.store(
            self.state,
            len(outlook),
            min_kw=0.0,
            max_kw=self._pump_kw,
            push=self._k_per_kw(outlook.outdoor_c).T,
            decay=self._decay,
            drift=(1 - self._decay) * ROOM_C - table[_FORESEEN_K],
            min_state=self._reserve_c,
            max_state=self._warmest_c,
            preferred_state=table[_TARGET_C],
        )
        return Horizon(np.zeros(model.min_kw.shape), model)

    def lowest_kw(self, flexibility: Flexibility) -> FloatArray:
        return np.zeros(len(self.state))

    def discomfort_k(self) -> FloatArray:
        return self._discomfort_k

    def stored_kwh(self) -> float:
        """In the run's mean weather, so that the same heat is worth the same at its start and at its end."""
        cop = self._cop(self._outdoor_c.mean(keepdims=True))[0]
        return float(((self.state - self._setpoint_c) * self._capacity_kwh_k / cop).sum())


@compiled
def _flexibility(
    now_c: FloatArray,
    decay: float,
    table: FloatArray,
    reserve_c: FloatArray,
    warmest_c: float,
    pump_kw: FloatArray,
    is_blind: bool,
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray, FloatArray]:
    """The fields of `Flexibility`. No power is waste."""
    power_kw = np.empty((3, len(now_c)))
    need = np.empty(len(now_c))
    for tank in range(len(now_c)):
        undrawn_c = decay * now_c[tank] + (1 - decay) * ROOM_C
        idle_c = undrawn_c - table[_FORESEEN_K, tank]
        # A draw that is only expected may not come, so it makes no room for more heat.
        room_k = warmest_c - (undrawn_c if is_blind else idle_c)
        most_kw = min(max(room_k / table[_K_PER_KW, tank], 0.0), pump_kw[tank])
        power_kw[0, tank] = min(max((reserve_c[tank] - idle_c) / table[_K_PER_KW, tank], 0.0), most_kw)
        power_kw[1, tank] = most_kw
        power_kw[2, tank] = min(max((table[_TARGET_C, tank] - idle_c) / table[_K_PER_KW, tank], 0.0), most_kw)
        need[tank] = min(max((warmest_c - now_c[tank]) / (warmest_c - reserve_c[tank]), 0.0), 1.0)
    return power_kw[0], power_kw[1], power_kw[2], need, power_kw[1]


@compiled
def _advance(
    now_c: FloatArray, decay: float, table: FloatArray, power_kw: FloatArray, kw_per_k: FloatArray, coldest_c: float
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The temperature, the distance below the band, and the heat. A tank of mains water has no more heat to give."""
    after_c = np.empty(len(now_c))
    discomfort_k = np.zeros(len(now_c))
    heat_kw = np.empty(len(now_c))
    for tank in range(len(now_c)):
        heated_k = table[_K_PER_KW, tank] * power_kw[tank]
        idle_c = decay * now_c[tank] + (1 - decay) * ROOM_C - table[_DRAWN_K, tank]
        after_c[tank] = max(idle_c + heated_k, _MAINS_C)
        heat_kw[tank] = heated_k * kw_per_k[tank]
        if coldest_c - after_c[tank] > OUTSIDE_BAND_K:
            discomfort_k[tank] = coldest_c - after_c[tank]
    return after_c, discomfort_k, heat_kw
