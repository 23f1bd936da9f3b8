"""A whole step of `dutch-lv` and of `suburb` over 2023, against other tools that do only a part of it.

Our step is timed by the wall clock, since a run writes its tables on several cores, so run it on an idle machine. The
other tools have one thread, and get their processor time, which is no longer.
"""

from functools import cache
from itertools import product

from benchmarks.harness import Cost, Figure, cost_of_run, cpu_seconds, in_own_environment, year_settings

_STEPS = 300
_TARGETS = {"none": 15, "lfsa": 12}


def measure() -> list[Figure]:
    figures = []
    costs = {}
    for scenario, mechanism in product(("dutch-lv", "suburb"), _TARGETS):
        figure, costs[scenario, mechanism] = _whole_step(scenario, mechanism)
        figures.append(figure)
    cost = costs["dutch-lv", "lfsa"]
    mosaik_ms = 1e3 * in_own_environment(
        "mosaik", "with_mosaik.py", {"entities": len(_model().agents), "steps": _STEPS}
    )
    return [
        *figures,
        _faster(
            f"The step under `lfsa`, against mosaik with {len(_model().agents):,} empty entities",
            _step_ms(cost),
            mosaik_ms,
            1,
        ),
        _against_power_grid_model(),
        Figure("Memory for the year, report included", cost.peak_mb, "MB", "under 1,000", cost.peak_mb < 1000),
        Figure("The year's run folder", cost.folder_mb, "MB", "under 300", cost.folder_mb < 300),
    ]


def _whole_step(scenario: str, mechanism: str) -> tuple[Figure, Cost]:
    """The other side is timed before and after, as the machine's speed drifts."""
    before_ms = _run_timeseries_ms(scenario)
    cost = cost_of_run(scenario, {**year_settings(), "mechanism": mechanism})
    theirs_ms = (before_ms + _run_timeseries_ms(scenario)) / 2
    label = f"A whole step of `{scenario}` under `{mechanism}`, against a step of `run_timeseries`"
    target = _TARGETS[mechanism] if scenario == "dutch-lv" else 1
    figure = _faster(label, _step_ms(cost), theirs_ms, target)
    basis = f"{figure.basis}; ours takes {1e3 * cost.seconds / cost.steps:.3g} ms of processor time"
    return figure._replace(basis=basis), cost


def _step_ms(cost: Cost) -> float:
    return 1e3 * cost.wall_seconds / cost.steps


def _faster(label: str, ours_ms: float, theirs_ms: float, target: float) -> Figure:
    ratio = theirs_ms / ours_ms
    return Figure(
        label, ratio, "× faster", f"at least {target}", ratio >= target, f"{ours_ms:.3g} against {theirs_ms:.3g} ms"
    )


@cache
def _model(scenario: str = "dutch-lv"):
    import decongest

    return decongest.Simulation(decongest.load_scenario(scenario)).model


def _random_powers_kw(world):
    import numpy as np

    return np.random.default_rng(0).uniform(0, 3, (_STEPS, len(world.sites)))


def _run_timeseries_ms(scenario: str) -> float:
    """With Numba, and recording what our `buses` and `branches` tables hold."""
    import copy

    import pandapower as pp
    import pandas as pd
    from pandapower.control import ConstControl
    from pandapower.timeseries import DFData, OutputWriter, run_timeseries

    world = _model(scenario).world
    net = copy.deepcopy(world.grid.net)
    loads = pp.create_loads(net, net.bus.index[world.sites.node], 0.0)
    ConstControl(
        net, "load", "p_mw", loads, data_source=DFData(pd.DataFrame(_random_powers_kw(world) / 1e3)), profile_name=loads
    )
    logged = [("res_bus", "vm_pu"), ("res_line", "loading_percent"), ("res_trafo", "loading_percent")]
    OutputWriter(net, log_variables=logged)
    run_timeseries(net, range(3), verbose=False)
    return 1e3 * cpu_seconds(lambda: run_timeseries(net, range(_STEPS), verbose=False)) / _STEPS


def _against_power_grid_model() -> Figure:
    import numpy as np

    world = _model().world
    house_kw = _random_powers_kw(world)
    node_kw = np.zeros((_STEPS, world.grid.node_count))
    node_kw[:, world.sites.node] = house_kw
    given = {"components": _as_power_grid_model(world.grid.net, world.sites.node), "p_kw": house_kw.tolist()}
    theirs = in_own_environment("power-grid-model", "with_power_grid_model.py", given)
    ours_ms = 1e3 * cpu_seconds(lambda: [world.grid.solve(p_kw, 0.1 * p_kw) for p_kw in node_kw], repeats=3) / _STEPS
    assert np.abs(world.grid.solve(node_kw[-1], 0.1 * node_kw[-1]).vm_pu - theirs["vm_pu"]).max() < 1e-5
    return _faster("Our power flow with branch results, against power-grid-model", ours_ms, 1e3 * theirs["seconds"], 1)


def _as_power_grid_model(net, load_buses) -> dict:
    line, trafo = net.line, net.trafo.iloc[0]
    closed, series_km = {"from_status": 1, "to_status": 1}, line.length_km / line.parallel
    return {
        "node": {"id": net.bus.index.tolist(), "u_rated": (net.bus.vn_kv * 1e3).tolist()},
        "line": {
            "id": (line.index + 10_000).tolist(),
            "from_node": line.from_bus.tolist(),
            "to_node": line.to_bus.tolist(),
            "r1": (line.r_ohm_per_km * series_km).tolist(),
            "x1": (line.x_ohm_per_km * series_km).tolist(),
            "c1": (line.c_nf_per_km * 1e-9 * line.length_km * line.parallel).tolist(),
            "tan1": 0,
            "i_n": (line.max_i_ka * 1e3 * line.parallel).tolist(),
            **closed,
        },
        "transformer": {
            **{"id": [20_000], "from_node": int(trafo.hv_bus), "to_node": int(trafo.lv_bus), **closed},
            **{"u1": trafo.vn_hv_kv * 1e3, "u2": trafo.vn_lv_kv * 1e3, "sn": trafo.sn_mva * 1e6},
            **{"uk": trafo.vk_percent / 100, "pk": trafo.vkr_percent * trafo.sn_mva * 1e4},
            **{"i0": trafo.i0_percent / 100, "p0": trafo.pfe_kw * 1e3, "winding_from": 2, "winding_to": 1, "clock": 5},
            **dict.fromkeys(("tap_side", "tap_pos", "tap_min", "tap_max", "tap_nom", "tap_size"), 0),
        },
        "source": {"id": [30_000], "node": 0, "status": 1, "u_ref": 1.0, "sk": 1e20},
        "sym_load": {
            **{"id": (load_buses + 40_000).tolist(), "node": load_buses.tolist()},
            **{"status": 1, "type": 0, "p_specified": 0, "q_specified": 0},
        },
    }
