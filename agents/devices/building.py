"""The two-mass thermal model of a house: (5.6) and (5.7) of IDE4L deliverable 5.4."""

from dataclasses import replace
from typing import Annotated

import numpy as np

from agents.devices.base import Installation
from agents.devices.heating_habits import COLDEST, DIRECTION, SETPOINT, STREAM, WARMEST, Habits, HabitSettings
from agents.devices.thermostats import OUTSIDE_BAND_K
from agents.runtime.timeline import Step
from agents.settings import InFormat1, NonNegative, Positive, Share, Spread
from agents.world.forecasts import Outlook
from grid.arrays import FloatArray, compiled
from markets.planning.linear_model import LinearModel

PLANNING_MARGIN_K = 0.1
"""Plans bound the temperature only at the end of each period, so they keep this far inside the band."""
_BLINDS_CLOSE_C = (12.0, 20.0)
_BLINDS_SHADE = 0.8

_AIR = 0
"""Of the two masses; the other is the structure."""
_TWIN = 2
"""Where the twin's two masses start."""
LEAST = 0
MOST = 1
USUAL = 2
"""The rows of `Buildings.heat_wanted_kw`."""


class HeatingSettings(HabitSettings):
    floor_area_m2: Annotated[Spread, InFormat1((90.0, 150.0))] = (55.0, 150.0)
    """Every thermal parameter is proportional to it."""
    air_loss_w_k_m2: Annotated[Spread, InFormat1((0.45, 0.75))] = (0.3, 1.1)
    """Heat loss from the air to outdoors: ventilation and windows."""
    structure_loss_w_k_m2: Annotated[Spread, InFormat1((0.5, 0.9))] = (0.3, 1.8)
    """Heat loss from the structure to outdoors."""
    coupling_w_k_m2: Positive = 8.0
    """Heat transfer between air and structure."""
    air_capacity_wh_k_m2: Positive = 12.0
    """The heat capacity of the air, furniture included."""
    structure_capacity_wh_k_m2: Positive = 60.0
    """The heat capacity of walls and floors."""
    internal_gain_w_m2: NonNegative = 3.0
    """Heat from people and appliances."""
    solar_aperture: Share = 0.03
    """Solar gain as a share of the irradiance on the floor area; half goes to the air and half to the structure."""
    foresight: Annotated[Share, InFormat1(0.0)] = 0.75
    """How far a bid's need goes by the temperature at which the air will settle, and not by the present one. It keeps a
    strong heater in a narrow band from switching on and off in every step."""


class Buildings:
    """The houses that one type of heater heats. The source's equations are implicit, and stable at any step length.

    Each house has an imagined *twin*, whose thermostat has all the power that it wants. Where the twin is off the
    setpoint, the weather or a setback is the cause, so a house pays for discomfort only beyond the two.
    """

    def __init__(self, settings: HeatingSettings, installation: Installation) -> None:
        def draw(setting: str) -> FloatArray:
            return installation.draw(setting, getattr(settings, setting), STREAM)

        self._settings = settings
        self._conditions = installation.world.conditions
        self._terms = installation.terms
        self.habits = Habits(settings, installation)
        area = draw("floor_area_m2") / 1000  # Turns W/m² into kW.
        air_loss_kw_k = area * draw("air_loss_w_k_m2")
        coupling_kw_k = area * settings.coupling_w_k_m2
        structure_loss_kw_k = area * draw("structure_loss_w_k_m2")
        self.loss_kw_k: FloatArray = air_loss_kw_k + 1 / (1 / coupling_kw_k + 1 / structure_loss_kw_k)
        """[house]: the heat that it takes to stay a kelvin warmer than outdoors."""
        self._capacity_kwh_k = np.outer(area, [settings.air_capacity_wh_k_m2, settings.structure_capacity_wh_k_m2])

        # A step is: balance · new temperatures = inertia × old temperatures + heat + gains · weather.
        # Each matrix is written out with an array of houses as its entries, and then gets houses as its first axis.
        inertia = self._capacity_kwh_k / installation.world.timeline.hours
        air_balance = [inertia[:, 0] + air_loss_kw_k + coupling_kw_k, -coupling_kw_k]
        structure_balance = [-coupling_kw_k, inertia[:, 1] + coupling_kw_k + structure_loss_kw_k]
        balance = np.array([air_balance, structure_balance]).transpose(2, 0, 1)
        sun = area * settings.solar_aperture / 2
        air_gains = [air_loss_kw_k, sun, area * settings.internal_gain_w_m2]
        structure_gains = [structure_loss_kw_k, sun, np.zeros(len(area))]
        gains = np.array([air_gains, structure_gains]).transpose(2, 0, 1)
        k_per_kw = np.linalg.inv(balance)
        self._decay = k_per_kw * inertia[:, None, :]
        self._push = k_per_kw[:, :, _AIR].copy()
        self._drift_per_weather = k_per_kw @ gains
        # The air will settle where it gives the structure just what that loses.
        settles_at = (
            np.array([0 * area, coupling_kw_k + structure_loss_kw_k, -structure_loss_kw_k, -sun]) / coupling_kw_k
        )
        self._judged_by = settings.foresight * settles_at
        """[4, house]: the weights of air, structure, outdoors and sun in the temperature that sets the need."""
        self._judged_by[_AIR] = 1 - settings.foresight
        self._weather = _weather(self._conditions.outdoor_c, self._conditions.irradiance_w_m2).T.copy()
        self._cost_per_k2 = installation.terms.costs.discomfort_per_k2_h * installation.world.timeline.hours

        # The air starts at the setpoint, and the structure where it gains from the air what it loses to outdoors.
        first_day = installation.world.timeline.days[0]
        (self._targets,) = self.habits.targets(replace(first_day, stop=first_day.first + 1))
        air_c = self._targets[SETPOINT]
        weighted_c = coupling_kw_k * air_c + structure_loss_kw_k * self._conditions.outdoor_c[0]
        structure_c = weighted_c / (coupling_kw_k + structure_loss_kw_k)
        self._temperatures_c = np.array([air_c, structure_c, air_c, structure_c])
        """[4, house]: the two masses of the house, and those of its twin."""
        self._unheated_c = self._temperatures_c
        self.air_c: FloatArray = self._temperatures_c[_AIR]
        self.need = np.zeros(len(area))
        """From 0 at the end of the band that power drives the house to, up to 1 at the other."""
        self.discomfort_k = np.zeros(len(area))
        self.discomfort_cost = np.zeros(len(area))

    def heat_wanted_kw(self, step: Step, targets: FloatArray) -> FloatArray:
        """[3, house]: the least and the most heat that end the step inside the band, and that for the setpoint.

        `targets` is the step's row of `Habits.targets`. For a house that is cooled, this is the heat to take out.
        """
        self._targets = targets
        terms = (self._decay, self._push, self._drift_per_weather, self._weather[step.index])
        self._unheated_c, heat_kw, self.need = _look_ahead(self._temperatures_c, *terms, targets, self._judged_by)
        return heat_kw

    def advance(self, heat_kw: FloatArray) -> None:
        """Ends the step that `heat_wanted_kw` began. Cooling is negative heat."""
        outcome = _heat(self._unheated_c, self._push, heat_kw, self._targets, self._cost_per_k2)
        self._temperatures_c, self.discomfort_k, self.discomfort_cost = outcome
        self.air_c = self._temperatures_c[_AIR]

    def stored_heat_kwh(self) -> FloatArray:
        """[house]: the heat in both masses, counted from the setpoint."""
        return (self._capacity_kwh_k.T * (self._temperatures_c[:_TWIN] - self.habits.setpoint_c)).sum(axis=0)

    def model(
        self,
        outlook: Outlook,
        targets: FloatArray,
        heat_per_kw: FloatArray,
        min_kw: FloatArray | float,
        max_kw: FloatArray | float,
    ) -> LinearModel:
        """For a heater that gives `heat_per_kw` for each kW that it takes.

        That is by [house, step], and `targets` by [4, house, step].
        """
        setpoint_c = targets[SETPOINT]
        bounds = LinearModel.store(
            self.air_c,
            len(outlook),
            min_kw=min_kw,
            max_kw=max_kw,
            min_state=targets[COLDEST],
            max_state=targets[WARMEST],
            preferred_state=setpoint_c if _changes(setpoint_c) else setpoint_c[:, 0],
        )
        widest_c = [targets[COLDEST].min(axis=1) + PLANNING_MARGIN_K, targets[WARMEST].max(axis=1) - PLANNING_MARGIN_K]
        model = replace(
            bounds,
            state=self._temperatures_c[:_TWIN].T,
            decay=self._decay,
            push=self._push * heat_per_kw[:, :1],
            push_by_period=self._push[:, None] * heat_per_kw[..., None] if _changes(heat_per_kw) else None,
            drift=(self._drift_per_weather @ _weather(outlook.outdoor_c, outlook.irradiance_w_m2)).transpose(0, 2, 1),
            planning_band=np.full((len(self.air_c), 2), self._settings.planning_band_c or np.transpose(widest_c)),
        )
        price = self._terms.costs.discomfort_per_k2_h
        if not (self._terms.plans_weigh_discomfort and price):
            return model
        return replace(model, comfort_cost=np.full(len(model), price), comfort_state=self._twin_c(model, targets))

    def _twin_c(self, model: LinearModel, targets: FloatArray) -> FloatArray:
        """[house, step]: the twin's air under the model's forecast. Its power is heat."""
        is_cooled = targets[DIRECTION] < 0
        twin = replace(
            model,
            state=self._temperatures_c[_TWIN:].T,
            push=self._push,
            push_by_period=None,
            min_kw=np.where(is_cooled, -np.inf, 0.0),
            max_kw=np.where(is_cooled, 0.0, np.inf),
        )
        return twin.follow().state[..., _AIR]

    def with_extra_heat(self, model: LinearModel, heat_kw: FloatArray) -> LinearModel:
        """The model with a second source giving `heat_kw`, [house, step]."""
        return replace(model, drift=model.drift + heat_kw[..., None] * self._push[:, None, :])


def _changes(by_house_and_step: FloatArray) -> bool:
    return bool((by_house_and_step != by_house_and_step[:, :1]).any())


def _weather(outdoor_c: FloatArray, irradiance_w_m2: FloatArray) -> FloatArray:
    """[3, step]: what the drift is linear in. Residents close their blinds as it gets warm outside."""
    admitted = 1 - np.interp(outdoor_c, _BLINDS_CLOSE_C, (0, _BLINDS_SHADE))
    return np.array([outdoor_c, irradiance_w_m2 * admitted, np.ones(len(outdoor_c))])


@compiled
def _look_ahead(
    now_c: FloatArray,
    decay: FloatArray,
    push: FloatArray,
    drift_per_weather: FloatArray,
    weather: FloatArray,
    targets: FloatArray,
    judged_by: FloatArray,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The temperatures at the step's end without heat, the heat that `heat_wanted_kw` returns, and the need now."""
    houses = len(push)
    unheated_c = np.empty((4, houses))
    heat_kw = np.empty((3, houses))
    need = np.empty(houses)
    for house in range(houses):
        for mass in range(2):
            own_c = 0.0
            twin_c = 0.0
            for other in range(2):
                own_c += decay[house, mass, other] * now_c[other, house]
                twin_c += decay[house, mass, other] * now_c[_TWIN + other, house]
            for term in range(3):
                drift_k = drift_per_weather[house, mass, term] * weather[term]
                own_c += drift_k
                twin_c += drift_k
            unheated_c[mass, house] = own_c
            unheated_c[_TWIN + mass, house] = twin_c
        direction = targets[DIRECTION, house]
        near_c = targets[COLDEST if direction > 0 else WARMEST, house]
        far_c = targets[WARMEST if direction > 0 else COLDEST, house]
        k_per_kw = direction * push[house, _AIR]
        heat_kw[LEAST, house] = max((near_c - unheated_c[_AIR, house]) / k_per_kw, 0.0)
        heat_kw[MOST, house] = max((far_c - unheated_c[_AIR, house]) / k_per_kw, 0.0)
        heat_kw[USUAL, house] = max((targets[SETPOINT, house] - unheated_c[_AIR, house]) / k_per_kw, 0.0)
        judged_c = judged_by[0, house] * now_c[0, house] + judged_by[1, house] * now_c[1, house]
        judged_c += judged_by[2, house] * weather[0] + judged_by[3, house] * weather[1]
        need[house] = min(max((far_c - judged_c) / (far_c - near_c), 0.0), 1.0)
    return unheated_c, heat_kw, need


@compiled
def _heat(
    unheated_c: FloatArray, push: FloatArray, heat_kw: FloatArray, targets: FloatArray, cost_per_k2: float
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The temperatures, the distance outside the band, and the cost of discomfort.

    In a house that is heated, too cold always counts as outside the band, and too warm only while heat goes in. In one
    that is cooled, it is the other way round.
    """
    after_c = np.empty(unheated_c.shape)
    discomfort_k = np.zeros(len(push))
    cost = np.empty(len(push))
    for house in range(len(push)):
        setpoint_c = targets[SETPOINT, house]
        direction = targets[DIRECTION, house]
        twin_heat_kw = direction * max(direction * (setpoint_c - unheated_c[_TWIN, house]) / push[house, _AIR], 0.0)
        for mass in range(2):
            after_c[mass, house] = unheated_c[mass, house] + push[house, mass] * heat_kw[house]
            after_c[_TWIN + mass, house] = unheated_c[_TWIN + mass, house] + push[house, mass] * twin_heat_kw
        air_c = after_c[_AIR, house]
        too_warm_k = air_c - targets[WARMEST, house] if heat_kw[house] > 0 or direction < 0 else 0.0
        too_cold_k = targets[COLDEST, house] - air_c if heat_kw[house] < 0 or direction > 0 else 0.0
        outside_k = max(too_cold_k, too_warm_k)
        if outside_k > OUTSIDE_BAND_K:
            discomfort_k[house] = outside_k
        twin_c = after_c[_TWIN, house]
        off_k = max(min(setpoint_c, twin_c) - air_c, air_c - max(setpoint_c, twin_c), 0.0)
        cost[house] = cost_per_k2 * off_k**2
    return after_c, discomfort_k, cost
