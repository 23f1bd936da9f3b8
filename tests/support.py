"""Small scenarios, and checks that hold for every run."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from grid.balanced.grid import REPLACED_ELEMENTS

TIGHT_LV = {"days": 1, "grid.options.transformer_kva": 400}
"""For `dutch-lv`: one day with several hours of transformer overload."""

SMALL_RBTS = {
    "days": 1,
    "grid.options.homes_per_point": 10,
    "grid.limits": [
        {"index": line, "value": limit_kw / 20, "unit": "kW"}
        for line, limit_kw in {2: 1400, 3: 7000, 4: 1700, 8: 1600, 9: 1500}.items()
    ],
}
"""For `rbts-tariff`: a twentieth of the homes and of the limits."""


def assert_same_tables(run, other):
    assert run.tables == other.tables
    for name in run.tables:
        pd.testing.assert_frame_equal(run.table(name), other.table(name), check_exact=True, obj=name)


def assert_energy_balances(run):
    """In every step, the supply is what the devices drew plus the losses."""
    steps = run.table("steps").set_index("time")
    drawn_kw = run.table("devices", ["time", "power_kw"]).astype({"power_kw": float}).groupby("time").power_kw.sum()
    np.testing.assert_allclose(steps.supply_kw, drawn_kw + steps.loss_kw, atol=0.05, rtol=1e-5)


def assert_money_balances(run):
    """Payments are between agents that exist, and agree with the summary and with the meters."""
    payments, summary = run.table("payments"), run.summary
    assert (payments.amount > 0).all()
    assert {*payments.payer, *payments.payee} <= set(run.table("agents").agent)
    assert payments.amount[payments.payer == "dso"].sum() == pytest.approx(summary["flexibility_cost"])
    steps = run.table("steps")
    at_the_meters = (steps.demand_kw * steps.price_per_kwh).sum() * summary["step_minutes"] / 60
    assert net_paid(run, "energy").filter(like="customer").sum() == pytest.approx(at_the_meters, abs=1e-6)
    assert summary["energy_cost"] == pytest.approx(at_the_meters, abs=1e-6)


def net_paid(run, mechanism):
    """By agent: what it paid less what it received."""
    payments = run.table("payments", mechanism=mechanism)
    return payments.groupby("payer").amount.sum().sub(payments.groupby("payee").amount.sum(), fill_value=0)


def positions_at(run, time):
    """By element and index: the taps that have moved up to this time."""
    taps = run.table("taps") if "taps" in run.tables else ()
    return {(row.element, row.trafo): row.position for row in taps[taps.time <= time].itertuples()} if len(taps) else {}


def assert_pandapower_agrees(run, samples=2):
    """Solves recorded steps again with `runpp`, from the run folder alone."""
    steps, buses, switching = run.table("steps").sort_values("supply_kw"), run.table("buses"), run.table("switching")
    saved = pp.from_json(str(run.folder / "network.json"))
    for step in steps.iloc[np.linspace(0, len(steps) - 1, samples).astype(int)].itertuples():
        net = copy.deepcopy(saved)
        for element in REPLACED_ELEMENTS:
            net[element]["in_service"] = False
        for change in switching[switching.time <= step.time].itertuples():
            net.line.loc[change.line, "in_service"] = change.closed
            net.switch.loc[(net.switch.et == "l") & (net.switch.element == change.line), "closed"] = change.closed
        for (_, trafo), position in positions_at(run, step.time).items():
            net.trafo.loc[trafo, "tap_pos"] = position
        now = buses[buses.time == step.time].dropna(subset="vm_pu")
        pp.create_loads(net, now.bus.to_numpy(), now.p_kw.to_numpy(float) / 1e3, now.q_kvar.to_numpy(float) / 1e3)
        pp.runpp(net, numba=False)
        np.testing.assert_allclose(net.res_bus.vm_pu[now.bus], now.vm_pu, atol=2e-6)
        assert net.res_ext_grid.p_mw.sum() * 1e3 == pytest.approx(step.supply_kw, rel=1e-4, abs=0.01)


def leaves(values, key=()):
    """Of nested dictionaries, by the path of keys that leads to each."""
    if not isinstance(values, dict):
        return {key: values}
    return {path: leaf for name, value in values.items() for path, leaf in leaves(value, (*key, name)).items()}
