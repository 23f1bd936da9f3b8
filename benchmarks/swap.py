"""The swap market's work on the congestion event of `rbts-swap`, against pandapower's power flow."""

from benchmarks.harness import Figure, cpu_seconds


def measure() -> list[Figure]:
    import cloudpickle
    import pandapower as pp

    import decongest

    simulation = decongest.Simulation(decongest.load_scenario("rbts-swap"))
    while simulation.time.hour < 18:
        simulation.step()
    saved = cloudpickle.dumps(simulation)
    copies = [cloudpickle.loads(saved) for _ in range(4)]
    event_s = min(cpu_seconds(copy.step) for copy in copies)
    (market,) = copies[0].model.mechanisms
    assert market.summary()["swaps"] == 2

    net, state = copies[0].model.dso.grid.net, copies[0].model.dso.measured
    pp.create_loads(net, net.bus.index, state.p_kw / 1e3, state.q_kvar / 1e3)
    runpp_s = cpu_seconds(lambda: pp.runpp(net), repeats=20)
    calls = event_s / runpp_s
    basis = f"{event_s * 1e3:.0f} ms for the whole step with 4,400 homes; `runpp` {runpp_s * 1e3:.1f} ms"
    return [
        Figure("One congestion event, from forecasts to delivery", calls, "`runpp` calls", "< 100", calls < 100, basis)
    ]
