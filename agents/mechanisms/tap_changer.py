"""Regulated transformers: each moves its taps under load to hold a voltage within a dead band."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field

from agents.errors import InputError
from agents.mechanisms.base import ModelView, Script
from agents.parties.dso import Dso
from agents.parties.roles import DsoRole
from agents.runtime.registry import register
from agents.runtime.timeline import Step
from agents.settings import Settings
from grid.base import GridError
from grid.taps import Regulator, TapChanger
from grid.usual_values import DEAD_BAND_TAPS, TAP_STEP_PERCENT, TAPS_EACH_WAY, TARGET_PU

Target = Annotated[float, Field(ge=0.85, le=1.15)]


class RemoteBus(Settings):
    trafo: int
    """The transformer's index in the network."""
    bus: int | str
    """The bus at which it measures, by index or name."""
    target_pu: Target | None = None
    """In place of the mechanism's `target_pu`."""


class TapChangerSettings(Settings):
    transformers: Annotated[tuple[int, ...], Field(min_length=1)] | None = None
    """By index. By default all two-winding ones, apart from those that the network's file already regulates."""
    target_pu: Target = TARGET_PU
    """The middle of the dead band."""
    dead_band_pu: Annotated[float, Field(gt=0, le=0.1)] | None = None
    """How far the voltage may be from the target on either side. By default, 0.8 of a tap's step."""
    remote_buses: tuple[RemoteBus, ...] = ()
    """For transformers that measure somewhere else than on their low-voltage busbar."""
    taps_each_way: Annotated[int, Field(ge=1, le=32)] = TAPS_EACH_WAY
    """For a transformer without tap data: its positions on either side of the neutral one."""
    step_percent: Annotated[float, Field(ge=0.1, le=5)] = TAP_STEP_PERCENT
    """For a transformer without tap data: the step between two positions."""


@register
class TapChanging(Script):
    """Transformers change taps under load to hold their busbar, or a remote bus, within a dead band."""

    name = "tap-changer"
    gives_way = True
    acts_on = ("voltage",)
    Settings = TapChangerSettings

    def __init__(self, model: ModelView, settings: TapChangerSettings) -> None:
        super().__init__(model, settings)
        self._dso = TapOperator(self.parties.dso, settings)

    def intraday(self, step: Step) -> None:
        self._dso.send_settings()

    def settlement(self, step: Step) -> None:
        self._dso.count_operations()

    def summary(self) -> Mapping[str, Any]:
        return self._dso.summary()


class TapOperator(DsoRole):
    """Sets the regulators once. They then act on their own, and report their positions with the measurements."""

    def __init__(self, dso: Dso, settings: TapChangerSettings) -> None:
        super().__init__(dso)
        self._settings = settings
        try:
            self._regulators = self._choose_regulators()
        except GridError as error:
            raise InputError(f"tap-changer cannot run on this grid: {error}") from None
        dso.network.regulate(self._regulators)
        self._is_sent = False
        self._changer_count = len(dso.network.regulators)
        """Kept here, because the DSO's model loses its regulators when a fork leaves this mechanism."""
        self._totals = {"operations": 0, "hours_at_last_tap": 0.0, "unsettled_steps": 0}

    def send_settings(self) -> None:
        if not self._is_sent:
            self.dso.set_regulators(self._regulators)
            self._is_sent = True

    def count_operations(self) -> None:
        readings = self.dso.control_readings
        assert readings
        is_at_end = any(position in (each.lowest, each.highest) for each, position in readings.positions.items())
        self._changer_count = len(self.dso.network.regulators)
        self._totals["operations"] += readings.operations
        self._totals["hours_at_last_tap"] += is_at_end * self.port.timeline.hours
        self._totals["unsettled_steps"] += not readings.taps_settled

    def summary(self) -> Mapping[str, Any]:
        return {"tap_changers": self._changer_count, **self._totals}

    def _choose_regulators(self) -> list[Regulator]:
        settings = self._settings
        grid = self.dso.grid
        sides = grid.transformer_sides()
        own_changers = grid.tap_changers
        already = {changer.key for changer in self.dso.network.regulators}
        remote = {each.trafo: each for each in settings.remote_buses}
        if len(remote) < len(settings.remote_buses):
            raise GridError("remote_buses names a transformer twice; give each one bus")
        named = [*(settings.transformers or ()), *remote]
        if missing := [index for index in named if index not in sides]:
            raise GridError(f"it has no two-winding transformer {missing[0]} in service")
        others = [] if settings.transformers else [index for index in sides if ("trafo", index) not in already]
        regulators = []
        for index in sorted({*named, *others}):
            changer = own_changers.get(("trafo", index), self._usual_changer(index))
            if changer is not None:
                regulators.append(self._regulator(changer, *sides[index], remote.get(index)))
                continue
            problem = f"the taps of trafo {index} shift the phase, follow a table, or lack their side or their range"
            if index in named:
                raise GridError(f"{problem}; complete or remove its tap data")
            self.port.note(f"tap-changer: {problem}, and stay as saved")
        if not (regulators or already):
            raise GridError("it needs a two-winding transformer whose taps can move")
        return regulators

    def _usual_changer(self, index: int) -> TapChanger:
        settings = self._settings
        return TapChanger(
            "trafo", index, True, settings.step_percent / 100, -settings.taps_each_way, settings.taps_each_way
        )

    def _regulator(self, changer: TapChanger, busbar: int, high_kv: float, remote: RemoteBus | None) -> Regulator:
        settings = self._settings
        step_pu = abs(changer.step_pu)
        dead_band_pu = settings.dead_band_pu or DEAD_BAND_TAPS * step_pu
        if 2 * dead_band_pu <= step_pu:
            raise GridError(
                f"one tap of trafo {changer.index} would jump over the dead band; "
                f"set mechanisms.tap-changer.dead_band_pu above {step_pu / 2:g}"
            )
        target_pu = remote.target_pu if remote and remote.target_pu else settings.target_pu
        regulator = Regulator(
            changer,
            bus=self.dso.grid.bus_index(remote.bus) if remote else busbar,
            band_pu=(target_pu - dead_band_pu, target_pu + dead_band_pu),
            pu_per_tap=-changer.step_pu if changer.on_from_side else changer.step_pu,
            turn=-high_kv,  # Those upstream go first, which spares the others moves that they would take back.
        )
        if remote and not self.dso.grid.answers_taps(regulator):
            raise GridError(f"the taps of trafo {changer.index} hardly move bus {remote.bus}; name a bus that it feeds")
        return regulator
