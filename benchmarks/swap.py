"""The swap market's work on the congestion event of `rbts-swap`, against pandapower's power flow."""

from benchmarks.harness import Figure, cpu_seconds


def measure() -> list[Figure]:
    import pandapower as pp

    import decongest

    simulation = decongest.Simulation(decongest.load_scenario("rbts-swap"))
    while simulation.time.hour < 18:
        simulation.step()
    event_s = cpu_seconds(simulation.step)
    (market,) = simulation.model.mechanisms
    assert market.summary()["swaps"] == 2

    net, state = simulation.model.dso.grid.net, simulation.model.dso.measured
    pp.create_loads(net, net.bus.index, state.p_kw / 1e3, state.q_kvar / 1e3)
    runpp_s = cpu_seconds(lambda: pp.runpp(net), repeats=20)
    calls = event_s / runpp_s
    basis = f"{event_s * 1e3:.0f} ms for the whole step with 4,400 homes; `runpp` {runpp_s * 1e3:.1f} ms"
    return [
        Figure("One congestion event, from forecasts to delivery", calls, "`runpp` calls", "< 100", calls < 100, basis)
    ]
