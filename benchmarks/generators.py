"""The power flow of a grid whose generators hold their voltages, against `runpp`."""

from functools import partial

from benchmarks.harness import Figure, cpu_seconds

_LEAST_TIMES = 50


def measure() -> list[Figure]:
    import numpy as np
    import pandapower as pp
    from pandapower.networks import example_multivoltage

    from grid.balanced.grid import BalancedGrid

    net = example_multivoltage()
    net.sgen["in_service"] = False
    grid = BalancedGrid(net)
    by_bus = net.load.groupby("bus")[["p_mw", "q_mvar"]].sum().reindex(net.bus.index, fill_value=0.0)
    p_kw, q_kvar = 1e3 * by_bus.to_numpy().T
    theirs_s = min(cpu_seconds(partial(pp.runpp, net, numba=numba), repeats=5) for numba in (False, True))
    ours_s = cpu_seconds(lambda: grid.solve(p_kw, q_kvar), repeats=50)
    error_pu = np.abs(grid.solve(p_kw, q_kvar).vm_pu - net.res_bus.vm_pu).max()
    ratio = theirs_s / ours_s
    label = "A power flow of pandapower's `example_multivoltage`, against `runpp`"
    basis = f"{ours_s * 1e3:.2f} against {theirs_s * 1e3:.0f} ms; voltages within {error_pu:.0e} pu"
    is_met = bool(ratio >= _LEAST_TIMES and error_pu <= 1e-6)
    return [Figure(label, ratio, "× faster", f"at least {_LEAST_TIMES}", is_met, basis)]
