"""A mosaik simulator: outside models supply powers and signals, and read the grid.

It needs the extra `mosaik`: run `pip install '.[mosaik]'` in decongest's checkout.
"""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from scenarios.extras import importing_extra

with importing_extra("mosaik"):
    import mosaik_api_v3

from agents.errors import InputError
from agents.runtime.agent import Member
from agents.runtime.timeline import Timeline
from decongest.coupling.stepper import AGGREGATOR, DEVICE, Stepper
from decongest.engine.simulation import Simulation
from scenarios.scenario import Scenario, load_scenario

_INPUTS = {"Device": "set_kw", "Aggregator": "signal"}
_GRID_FIGURES = ("price_per_kwh", "outdoor_c", "supply_kw", "peak_loading_percent", "min_vm_pu", "max_vm_pu")
_META: Any = {
    "type": "time-based",
    "extra_methods": ["end_time", "get_simulation"],
    "models": {
        "Device": {"public": True, "params": ["name"], "attrs": ["set_kw", "power_kw", "state", "vm_pu"]},
        "Aggregator": {"public": True, "params": ["name"], "attrs": ["signal", "power_kw"]},
        "Bus": {"public": True, "params": ["index"], "attrs": ["vm_pu", "p_kw", "q_kvar"]},
        "Grid": {"public": True, "params": [], "attrs": list(_GRID_FIGURES)},
    },
}


class GridSimulator(mosaik_api_v3.Simulator):
    """Runs a scenario as a time-based simulator, whose time 0 is the scenario's start.

    The inputs at a time hold for the step that starts then, and the outputs are that step's results. A value that is
    unknown, such as a voltage after a failed power flow, is None.
    """

    def __init__(self) -> None:
        super().__init__(copy.deepcopy(_META))
        self._entities: dict[str, tuple[str, Any]] = {}
        """By id: the model, and the agent's name or the bus's index."""
        self._members: dict[str, Member] = {}
        self._stepper: Stepper | None = None
        self._scenario = Scenario()
        self._step_size = 1

    def init(  # type: ignore[override]
        self,
        sid: str,
        time_resolution: float = 1.0,
        scenario: Scenario | str = "dutch-lv",
        settings: Mapping[str, Any] | None = None,
    ) -> Any:
        """`scenario` and `settings` are given to `world.start`, and mean what they mean for `load_scenario`."""
        self._scenario = (scenario if isinstance(scenario, Scenario) else load_scenario(scenario)).with_settings(
            settings
        )
        step_s = 60 * self._scenario.step_minutes
        self._step_size = round(step_s / time_resolution)
        if not math.isclose(self._step_size * time_resolution, step_s):
            raise InputError(
                f"time_resolution = {time_resolution:g} s does not divide a step of {step_s} s; change one"
            )
        return self.meta

    def create(self, num: int, model: str, **parameters: Any) -> list[Any]:
        """A `Device` or an `Aggregator` that is created takes its decisions from outside."""
        target = parameters.get("index" if model == "Bus" else "name")
        if model == "Device" and not DEVICE.fullmatch(str(target)):
            raise InputError(f"Device(name={target!r}): give a name such as house-17/heat-pump or house-17/coupled")
        if model == "Aggregator" and not AGGREGATOR.fullmatch(str(target)):
            raise InputError(f"Aggregator(name={target!r}): give a name such as aggregator-1")
        entity = {"Bus": f"bus-{target}", "Grid": "grid"}.get(model, str(target))
        if num != 1 or entity in self._entities:
            raise InputError(f"{entity} can be created only once; connect the one entity wherever it is needed")
        self._entities[entity] = (model, target)
        return [{"eid": entity, "type": model}]

    def setup_done(self) -> None:
        """Builds the agents, and runs the warm-up."""
        controlled = [target for model, target in self._entities.values() if model in _INPUTS]
        self._stepper = Stepper(self._scenario, controlled, keep_tables=True)
        self._stepper.reset()
        model = self._stepper.simulation.model
        self._members = {member.name: member for cohort in model.devices.values() for member in cohort.members}
        buses = model.world.grid.bus_keys["bus"].tolist()
        for kind, index in self._entities.values():
            if kind == "Bus" and index not in buses:
                raise InputError(f"Bus(index={index!r}): the network's buses run from {min(buses)} to {max(buses)}")

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        """Powers from several sources add up. An entity without an input keeps its last."""
        assert self._stepper
        if self._stepper.simulation.done:
            raise InputError(f"the scenario ends at time {time}; run until end_time(), or give it more days")
        actions = {}
        for entity, attributes in inputs.items():
            model, _ = self._entities[entity]
            for attribute, by_source in attributes.items():
                values = [float(value) for value in by_source.values() if value is not None]
                if attribute != _INPUTS.get(model):
                    raise InputError(f"{attribute} of {entity} is an output; connect to set_kw or signal")
                if model == "Aggregator" and (len(values) > 1 or not all(0 <= value <= 1 for value in values)):
                    raise InputError(f"{entity} was sent the signals {values}; send it one, from 0 to 1")
                if values:
                    actions[entity] = sum(values)
        self._stepper.step(actions)
        return time + self._step_size

    def get_data(self, outputs: Any) -> Any:
        """The results of the last step."""
        data = {}
        for entity, attributes in outputs.items():
            values = self._values_of(*self._entities[entity])
            if unknown := [name for name in attributes if name not in values]:
                raise InputError(f"{unknown[0]} of {entity} is an input; its outputs are {', '.join(values)}")
            data[entity] = {name: None if np.isnan(values[name]) else float(values[name]) for name in attributes}
        return data

    def end_time(self) -> int:
        """The `until` with which `world.run` covers the whole scenario."""
        scenario = self._scenario
        timeline = Timeline(scenario.start, scenario.days, scenario.step_minutes, scenario.time_zone, 0)
        return timeline.stop * self._step_size

    def get_simulation(self) -> Simulation:
        """The `Simulation`, with its summary and tables. Only a simulator in mosaik's own process can give it."""
        if self._stepper is None:
            raise InputError("there is no simulation before world.run")
        return self._stepper.simulation

    def _values_of(self, kind: str, target: Any) -> dict[str, Any]:
        model = self.get_simulation().model
        state = model.dso.measured
        grid = model.world.grid
        if kind == "Aggregator":
            return {"power_kw": next(each for each in model.aggregators if each.name == target).metered_kw.sum()}
        if kind == "Grid":
            conditions = model.world.conditions
            now = model.current.index
            figures = (conditions.price_per_kwh[now], conditions.outdoor_c[now], state.supply_kw)
            extremes = (state.loading_percent.max(), np.fmin.reduce(state.vm_pu), np.fmax.reduce(state.vm_pu))
            return dict(zip(_GRID_FIGURES, (*figures, *extremes), strict=True))
        if kind == "Bus":
            rows = grid.bus_keys["bus"] == target
            return {
                "vm_pu": state.vm_pu[rows].mean(),
                "p_kw": state.p_kw[rows].sum(),
                "q_kvar": state.q_kvar[rows].sum(),
            }
        device = self._members[target]
        node = model.world.sites.node[device.cohort.houses[device.row]]
        # The nodes after the bus rows stand for several phases of a bus.
        rows = [node] if node < len(state.vm_pu) else grid.bus_keys["bus"] == grid.node_keys["bus"][node]
        return {"power_kw": device.power_kw, "state": device.state, "vm_pu": state.vm_pu[rows].mean()}
