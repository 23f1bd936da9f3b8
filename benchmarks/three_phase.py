"""The three-phase power flow against `runpp_3ph`, and a day of `ieee33-sop` against its solvers' own time."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.harness import Figure, cpu_seconds


def measure() -> list[Figure]:
    return [_one_step(), _one_day()]


def _one_step() -> Figure:
    import numpy as np
    import pandapower as pp
    from pandapower.networks import ieee_european_lv_asymmetric

    from grid.three_phase.from_pandapower import circuit_from_pandapower
    from grid.three_phase.grid import ThreePhaseGrid

    net = ieee_european_lv_asymmetric("on_peak_566")
    grid, loads = ThreePhaseGrid(circuit_from_pandapower(net, [])), net.asymmetric_load
    p_kw, q_kvar = np.zeros((2, grid.node_count))
    for phase in "abc":
        nodes = grid.nodes_at(loads.bus.tolist(), [phase] * len(loads))
        p_kw[nodes], q_kvar[nodes] = loads[f"p_{phase}_mw"] * 1e3, loads[f"q_{phase}_mvar"] * 1e3
    theirs_s = min(cpu_seconds(partial(pp.runpp_3ph, net, numba=numba), repeats=3) for numba in (False, True))
    ours_s = cpu_seconds(lambda: grid.solve(p_kw, q_kvar), repeats=50)
    error_pu = np.abs(grid.solve(p_kw, q_kvar).vm_pu - net.res_bus_3ph.filter(like="vm_").to_numpy().ravel()).max()
    return Figure(
        "A three-phase step on the European LV feeder, against runpp_3ph",
        theirs_s / ours_s,
        "× faster",
        "at least 50",
        bool(theirs_s / ours_s >= 50 and error_pu <= 1e-4),
        f"{ours_s * 1e3:.1f} ms against {theirs_s * 1e3:.0f} ms; voltages within {error_pu:.0e} pu",
    )


def _one_day() -> Figure:
    import decongest
    from markets.planning import interior_point, sparse_qp
    from markets.solvers import conic
    from markets.solvers.rank_one import RankOneSolver

    spent_s = {"Clarabel": 0.0, "Newton's method": 0.0, "the planner": 0.0}

    def unclaimed_s() -> float:
        """A clock that skips the solvers' time, since one of them calls another."""
        return time.process_time() - sum(spent_s.values())

    def timed(solver: str, solve: Callable[..., Any]) -> Callable[..., Any]:
        def timed_solve(*problem: Any) -> Any:
            start = unclaimed_s()
            answer = solve(*problem)
            spent_s[solver] += unclaimed_s() - start
            return answer

        return timed_solve

    with tempfile.TemporaryDirectory() as folder:

        def run(name: str, **settings: str) -> None:
            decongest.run(decongest.load_scenario("ieee33-sop", **settings), Path(folder, name), report=False)

        run("loads the compiled code", mechanism="dynamic-tariff")
        with (
            mock.patch.object(conic, "run_clarabel", timed("Clarabel", conic.run_clarabel)),
            mock.patch.object(RankOneSolver, "solve", timed("Newton's method", RankOneSolver.solve)),
            mock.patch.object(interior_point, "solve", timed("the planner", interior_point.solve)),
            mock.patch.object(sparse_qp, "solve", timed("the planner", sparse_qp.solve)),
        ):
            total_s = cpu_seconds(lambda: run("timed"))
    ratio = total_s / sum(spent_s.values())
    parts = " and ".join(f"{seconds:.1f} s in {solver}" for solver, seconds in spent_s.items())
    return Figure(
        "A day of ieee33-sop", ratio, "× the solvers' time", "at most 2", ratio <= 2, f"{total_s:.1f} s, with {parts}"
    )
