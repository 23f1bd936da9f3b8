"""The loads, generators and storage units that a network states, in one form for every file format."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import toolbox, topology

from agents.errors import InputError
from agents.runtime.timeline import Timeline
from grid.arrays import FloatArray
from scenarios.inventory import counted
from scenarios.network_names import is_simbench_code
from scenarios.readers.opendss import StatedElements
from scenarios.readers.simbench_grids import SimbenchProfiles
from scenarios.schema import ScenarioSettings

_UNRATED_KA = 100.0  # Test cases give a huge rating for none.
_STAYING = ("gen", "ward", "xward", "motor", "shunt", "dcline", "svc", "ssc", "tcsc", "vsc")
_VOLTAGE_DEPENDENCE = [f"const_{kind}_{part}_percent" for kind in "zi" for part in "pq"]


@dataclass(frozen=True)
class Elements:
    table: pd.DataFrame
    """A row for each element that is in service and has supply.

    `element`: load, sgen or storage. `bus`, its nominal `kv`, and `phase` or None. `type` and `name`, as in the file.
    `kw`, `kvar` and `rated_kw`: a generator's output is positive. `profile`: a key of `profiles`, or "".
    """
    profiles: dict[str, FloatArray] = field(default_factory=dict)
    """By name: a factor on `kw` for each step."""
    remarks: list[str] = field(default_factory=list)
    """What became of the network's other elements."""


def circuit_elements(stated: StatedElements) -> Elements:
    remarks = [f"left out: {what} ({count})" for what, count in stated.left_out.items() if count]
    return Elements(stated.table.assign(profile=""), remarks=remarks)


def pandapower_elements(
    net: pp.pandapowerNet, source: str, scenario: ScenarioSettings, timeline: Timeline, notes: list[str]
) -> Elements:
    """Takes SimBench's profiles out of `net`, and turns its slack generators into supply points."""
    if len(slack := net.gen.index[net.gen.slack & net.gen.in_service]):  # Supply is measured at the external grids.
        toolbox.replace_gen_by_ext_grid(net, slack)
    if not (net.ext_grid.in_service & net.ext_grid.bus.isin(net.bus.index[net.bus.in_service])).any():
        raise InputError(f"{source} has no supply point; add an ext_grid that is in service")
    dead_buses = [*topology.unsupplied_buses(net), *net.bus.index[~net.bus.in_service]]
    every = pd.concat([_stated(net, element) for element in ("load", "sgen", "storage")], ignore_index=True)
    is_live = every.in_service & ~every.bus.isin(dead_buses)
    table, profiles = _with_profiles(every[is_live], net.pop("profiles", None), source, scenario, timeline, notes)
    is_idle_storage = (table.element == "storage") & (table.profile == "")
    left_out = Counter(
        {
            "load or generator out of service or without supply": (~is_live & (every.element != "storage")).sum(),
            "storage unit": is_idle_storage.sum(),
        }
    )
    remarks = [f"left out: {what} ({count})" for what, count in (+left_out).items()]
    in_service = {name: net[name].in_service.sum() for name in _STAYING if name in net}
    if staying := [f"{name} ({count})" for name, count in in_service.items() if count]:
        remarks.append(f"kept as saved: {', '.join(staying)}")
    notes += [f"{source}: {text}" for text in _not_modelled(net, scenario)]
    return Elements(table[~is_idle_storage], profiles, remarks)


def _stated(net: pp.pandapowerNet, element: str) -> pd.DataFrame:
    """The balanced and the asymmetric elements of a kind. One that uses a single phase keeps it."""
    table = net[element].assign(phase=None)
    if len(asymmetric := net.get(f"asymmetric_{element}", ())):
        by_phase_mw = asymmetric[["p_a_mw", "p_b_mw", "p_c_mw"]].fillna(0.0).to_numpy(float)
        summed = asymmetric.assign(
            p_mw=by_phase_mw.sum(axis=1),
            q_mvar=asymmetric[["q_a_mvar", "q_b_mvar", "q_c_mvar"]].sum(axis=1),
            phase=["abc"[used.argmax()] if used.sum() == 1 else None for used in by_phase_mw != 0],
        )
        table = pd.concat([table, summed], ignore_index=True)
    power_mw = table.p_mw.astype(float).fillna(0.0)
    kw_per_mw = 1e3 * table.scaling.astype(float).fillna(1.0)
    labels = table.reindex(columns=["type", "name", "profile", "description"]).astype(object).fillna("").astype(str)
    return pd.DataFrame(
        {
            "element": element,
            "bus": table.bus.astype(np.int64),
            "kv": table.bus.map(net.bus.vn_kv).astype(float),
            "phase": table.phase,
            "kw": (power_mw * kw_per_mw).round(6),
            "kvar": table.q_mvar.astype(float).fillna(0.0) * kw_per_mw,
            "rated_kw": (power_mw.where(power_mw > 0, table.sn_mva.astype(float)).fillna(0.0) * 1e3).round(6),
            "in_service": table.in_service.astype(bool),
            "type": labels["type"],
            "name": labels["name"] + " " + labels.description,
            "profile": labels.profile,
        }
    )


def _with_profiles(
    table: pd.DataFrame,
    saved: dict[str, pd.DataFrame] | None,
    source: str,
    scenario: ScenarioSettings,
    timeline: Timeline,
    notes: list[str],
) -> tuple[pd.DataFrame, dict[str, FloatArray]]:
    """The table with only those profile names that are used, and the profiles."""
    uses_all = scenario.households.simbench_profiles
    is_named = table.profile != ""
    if not saved or not (uses_all or is_simbench_code(scenario.grid.network)):
        if uses_all and is_named.any():
            notes.append(f"{source} names profiles and holds none; a SimBench grid keeps them in JSON and in CSV")
        return table.assign(profile=""), {}
    simbench = SimbenchProfiles(saved, source, timeline)
    is_load = table.element == "load"
    table = table.assign(profile=table.profile.where(is_load | uses_all, ""))
    if uses_all:
        factors = {name: simbench.reactive_factor(name) for name in table.profile[is_load & is_named].unique()}
        table["kvar"] *= table.profile.map(factors).where(is_load).fillna(1.0)
        notes.append(
            f"{source}: SimBench's profiles of 2016 are used, from the nearest date with the same weekday; "
            "each load keeps its mean power factor"
        )
    # A load and a generator may have profiles of the same name, such as lv_rural1.
    keys = table.profile.where(is_load | (table.profile == ""), table.element + " " + table.profile)
    used = table.assign(key=keys)[keys != ""].drop_duplicates("key")
    profiles = {row.key: simbench.on_steps(row.element, row.profile) for row in used.itertuples()}
    return table.assign(profile=keys), profiles


def _not_modelled(net: pp.pandapowerNet, scenario: ScenarioSettings) -> Iterator[str]:
    """What else the network states that would change a result."""
    limited = [limit.index for limit in scenario.grid.limits if limit.element == "line"]
    lines = net.line[net.line.in_service & ~net.line.index.isin(limited)]
    if unrated := int((~lines.max_i_ka.between(0, _UNRATED_KA, "neither")).sum()):
        yield f"no rating, so no congestion, on {counted(unrated, 'line')}; see grid.limits"
    if count := net.impedance.in_service.sum():
        yield f"the loading of {counted(count, 'impedance')} is not watched"
    if count := net.trafo3w.in_service.sum():
        yield f"each secondary winding of {counted(count, 'three-winding transformer')} heats up by its own rating"
    percents = pd.concat([net[name].reindex(columns=["max_loading_percent"]) for name in ("line", "trafo", "trafo3w")])
    if count := ((percents.max_loading_percent > 0) & (percents.max_loading_percent != 100)).sum():
        yield f"the loading of {counted(count, 'branch')} is relative to what max_loading_percent allows"
    loads = net.load[net.load.in_service]
    if count := (loads.reindex(columns=_VOLTAGE_DEPENDENCE) > 0).any(axis=1).sum():
        yield f"the power of {counted(count, 'load')} depends on voltage in the file, and does not in the run"
    asymmetric = net.asymmetric_load.in_service.sum() + net.asymmetric_sgen.in_service.sum()
    if asymmetric and scenario.grid.phases == 1:
        yield f"the unbalance of {counted(asymmetric, 'asymmetric element')} is not seen; set grid.phases = 3"
    low_pu, high_pu = scenario.grid.voltage_band_pu
    band = net.bus.reindex(columns=["min_vm_pu", "max_vm_pu"]).astype(float).drop(net.ext_grid.bus.unique())
    if count := ((band.min_vm_pu > low_pu) | (band.max_vm_pu < high_pu)).sum():
        yield f"the narrower voltage limits of {counted(count, 'bus')} are not used; set grid.voltage_band_pu"
