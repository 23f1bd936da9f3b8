"""The networks that come with pandapower, and those of SimBench."""

import difflib
import random
import re

import numpy as np
import pandapower as pp
import pandas as pd

from agents.errors import InputError
from agents.runtime.timeline import Timeline
from grid.arrays import FloatArray
from scenarios.readers.pandapower_tables import quiet_pandapower
from scenarios.series import Series, seconds

_KERBER = ("landnetz_freileitung_1", "landnetz_freileitung_2", "landnetz_kabel_1", "landnetz_kabel_2", "dorfnetz")
_KERBER_EXTREME = (
    *("landnetz_freileitung", "landnetz_kabel", "landnetz_freileitung_trafo", "landnetz_kabel_trafo", "dorfnetz"),
    *("dorfnetz_trafo", "vorstadtnetz_1", "vorstadtnetz_2", "vorstadtnetz_trafo_1", "vorstadtnetz_trafo_2"),
)
_FUNCTIONS = (
    *("case33bw", "create_cigre_network_lv", "create_cigre_network_mv", "ieee_european_lv_asymmetric"),
    *("mv_oberrhein", "lv_schutterwald", "create_dickert_lv_network", "create_synthetic_voltage_control_lv_network"),
    *("example_simple", "example_multivoltage", "panda_four_load_branch", "four_loads_with_branches_out"),
    *("simple_four_bus_system", "simple_mv_open_ring_net"),
    *(f"create_kerber_{name}" for name in (*_KERBER, "vorstadtnetz_kabel_1", "vorstadtnetz_kabel_2")),
    *(f"kb_extrem_{name}" for name in _KERBER_EXTREME),
)
BUILT_IN = {function.removeprefix("create_"): function for function in _FUNCTIONS}
"""pandapower's distribution networks. No other function can be called by name."""


def built_in_network(name: str) -> pp.pandapowerNet | None:
    function = BUILT_IN.get(name.lower().replace("-", "_").removeprefix("pandapower.networks.").removeprefix("create_"))
    if function is None:
        return None
    import pandapower.networks

    state = random.getstate()
    random.seed(0)  # The Kerber networks draw their service cables from Python's own generator.
    try:
        with quiet_pandapower():
            return getattr(pandapower.networks, function)()
    finally:
        random.setstate(state)


def is_simbench_code(name: str) -> bool:
    return bool(re.fullmatch(r"\d-[A-Za-z_]+-[\w.-]*", name))


def simbench_network(code: str, timeline: Timeline) -> tuple[pp.pandapowerNet, dict[str, FloatArray]]:
    """The network, and the profiles of its loads on the run's steps, with a peak of about 1."""
    try:
        import simbench
    except ImportError:
        raise InputError(
            f"{code} is a SimBench code; install SimBench with: pip install 'decongest[simbench]'"
        ) from None
    codes = simbench.collect_all_simbench_codes()
    if code not in codes:
        near = ", ".join(difflib.get_close_matches(code, codes, n=3, cutoff=0))
        raise InputError(f"grid.network = {code!r} is not a SimBench code. The nearest are {near}.")
    with quiet_pandapower():
        net = simbench.get_simbench_net(code)
    year = net.pop("profiles")["load"]
    edges_s, rows = _same_season_and_weekday(timeline)
    return net, {
        name: Series(name, edges_s, year[f"{name}_pload"].to_numpy(float)[rows]).on(timeline, [])
        for name in net.load.profile.unique()
    }


def _same_season_and_weekday(timeline: Timeline) -> tuple[np.ndarray, np.ndarray]:
    """Quarter hours over the run, and for each the row of SimBench's year, 2016, with that weekday and clock time."""
    quarters = pd.date_range(timeline.times[0], periods=round(len(timeline) * timeline.hours * 4) + 1, freq="15min")
    local = quarters[:-1].tz_convert(timeline.zone)
    new_year = pd.Timestamp("2016-01-01")
    day = local.dayofyear.to_numpy() - 1
    day += (local.dayofweek.to_numpy() - new_year.dayofweek - day + 3) % 7 - 3
    day += 7 * (day < 0) - 7 * (day > 365)
    clock = new_year + pd.to_timedelta(day * 1440 + local.hour * 60 + local.minute, "min")
    moments = clock.tz_localize("Europe/Berlin", ambiguous=np.ones(len(clock), bool), nonexistent="shift_forward")
    return seconds(quarters), (seconds(moments) - int(new_year.tz_localize("Europe/Berlin").timestamp())) // 900
