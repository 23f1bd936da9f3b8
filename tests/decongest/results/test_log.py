import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from decongest.results.formatting import message_phrase, number, sentence
from tests.agents.mechanisms.two_homes import two_homes


@pytest.fixture
def told(command):
    def told(run, *arguments):
        status, output, errors = command("log", run.folder, *arguments, "--json")
        assert status == 0, errors
        return [json.loads(line, parse_constant=pytest.fail) for line in output.splitlines()]

    return told


def test_a_device_is_told_step_by_step_as_its_table_has_it(market, told):
    entries, table = told(market, "house-17/freezer"), market.table("devices", agent="house-17/freezer")
    assert list(pd.to_datetime([entry["time"] for entry in entries], utc=True)) == list(table.time)
    for entry, row in zip(entries, table.itertuples(), strict=True):
        assert (entry["values"]["power_kw"], entry["values"]["state"]) == (row.power_kw, row.state)
        assert entry["text"].startswith(f"Was told signal {row.signal:.2f}")
        assert entry["text"].endswith(f"drew {row.power_kw:.2f} kW. Now at {row.state:.1f} °C.")


def test_a_house_learns_that_the_market_moved_its_signal(market, told):
    award = market.table("events", event="offer accepted").iloc[0]
    feeder = json.loads(award.details)["feeder"]
    house = market.table("agents", kind="house", aggregator=award.agent, feeder=feeder).agent[0]
    moment = award.time.isoformat()
    (entry,) = told(market, house, "--from", moment, "--to", moment)
    assert f"moved from {award.agent}'s own" in entry["text"]
    devices = market.table("devices").query("time == @award.time")
    drawn_kw = devices.power_kw[devices.agent.str.startswith(f"{house}/")].sum()
    assert entry["values"]["power_kw"] == pytest.approx(drawn_kw, abs=1e-5)


def test_every_kind_of_agent_has_a_log(market):
    for agent in market.table("agents").groupby("kind").agent.last():
        entries = list(market.log(agent))
        assert {entry.agent for entry in entries} == {agent}
        assert sum(entry.event == "step" for entry in entries) == (0 if agent == "lfsa" else 96)
        assert not any(word in entry.text for entry in entries for word in ("nan", "None", "{"))


def test_a_negotiation_is_told_in_the_order_in_which_it_happened(market, told):
    award = market.table("events", event="offer accepted").iloc[-1]
    moment = award.time.isoformat()
    texts = [entry["text"] for entry in told(market, award.agent, "--from", moment, "--to", moment)]
    beginnings = ("Received call for", "Flexibility offered", "Sent flex offers", "Received award", "Offer accepted")
    beginnings += ("The price was", "Sent claim")
    firsts = [next(at for at, text in enumerate(texts) if text.startswith(each)) for each in beginnings]
    assert firsts == sorted(firsts)


def test_whole_messages_are_told_for_the_agents_that_kept_them(market, told):
    bid, signal, step = told(market, "house-18/freezer", "--to", "2023-01-16T00:00")
    assert (bid["text"][:16], signal["text"][:22]) == ("Sent device bids", "Received device signal")
    (level,) = signal["values"]["body"]["level"]
    assert bid["values"]["body"]["power_kw"][0][level] == pytest.approx(step["values"]["power_kw"], abs=1e-4)


def test_payments_add_up_to_the_table(market, told):
    payments = market.table("payments")
    for agent in ("dso", "aggregator-2", "customer-5"):
        values = [entry["values"] for entry in told(market, agent, "--event", "payment")]
        for side in ("payer", "payee"):
            amount = sum(each["amount"] for each in values if each[side] == agent)
            assert amount == pytest.approx(payments.amount[payments[side] == agent].sum())


def test_patterns_choose_agents_and_events(market, told):
    entries = told(market, "aggregator-[12]", "--event", "offer acc*")
    events = market.table("events", event="offer accepted").query("agent != 'aggregator-3'")
    assert [entry["agent"] for entry in entries] == list(events.agent)
    assert len(told(market, "--event", "offers selected")) == len(market.table("events", event="offers selected"))


def test_without_an_agent_it_lists_them(market, command, told):
    names = list(market.table("agents").agent)
    assert [line.split()[0] for line in command("log", market.folder)[1].splitlines()] == names
    assert [row["agent"] for row in told(market)] == names


@pytest.mark.parametrize(
    ("period", "first", "count"),
    [
        (("--from", "2023-10-29", "--to", "2023-10-29"), "2023-10-29T00:00:00+02:00", 25),
        (("--from", "2023-10-29T02:00+01:00", "--to", "2023-10-29 03:59"), "2023-10-29T02:00:00+01:00", 2),
        (("--from", "2023-10-30T21:30Z"), "2023-10-30T22:00:00+01:00", 2),
        (("--from", "2020-01-01", "--to", "2023-10-28T01:00"), "2023-10-28T00:00:00+02:00", 2),
    ],
)
def test_periods_are_local_and_include_both_ends(street, told, period, first, count):
    entries = told(street, "dso", "--event", "step", *period)
    assert (entries[0]["time"], len(entries)) == (first, count)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["house-2/heatpump"], "Did you mean 'house-2/heat-pump'"),
        (["DSO"], "Did you mean 'dso'"),
        (["dso", "--event", "payments"], "Did you mean 'payment'"),
        (["dso", "--event", "solver troubel"], "Did you mean 'solver trouble'"),
        (["dso", "--from", "tuesday"], "such as 2023-10-28 or 2023-10-28T18:00"),
        (["dso", "--from", "2024-01-01"], "2023-10-28 00:00 to 2023-10-30 23:00"),
        (["dso", "--from", "2023-10-30", "--to", "2023-10-29"], "give the earlier time first"),
    ],
)
def test_bad_input_is_explained(street, command, arguments, message):
    status, output, errors = command("log", street.folder, *arguments)
    assert (status, output) == (2, "")
    assert message in errors


@pytest.mark.parametrize("event", ["solver trouble", "solver*", "deadline missed", "power flow did not converge"])
def test_a_healthy_run_can_be_asked_for_faults(market, command, event):
    status, output, errors = command("log", market.folder, "--event", event)
    assert (status, output) == (0, "")
    assert "no such event was recorded" in errors


def test_a_failed_power_flow_is_told(street, command):
    output = command("log", street.folder, "dso", "--from", "2023-10-30T06:00", "--to", "2023-10-30T06:00")[1]
    assert "ERROR: Power flow did not converge" in output
    assert "Measured nothing" in output


def test_lost_signals_are_told(simulate, street_file):
    run = simulate(street_file, {"communication.loss": 0.5}, days=1)
    lost = run.table("devices", agent="house-1/heat-pump").signal.isna()
    assert 0 < lost.sum() < len(lost)
    assert [entry.text.startswith("Heard no signal") for entry in run.log("house-1/heat-pump")] == list(lost)


def test_a_customer_is_told_the_tariff_at_its_bus(simulate, street_file):
    run = simulate(street_file, days=1, mechanism="dynamic-tariff")
    bus = int(run.table("agents", agent="customer-5").bus[0])
    tariffs = [entry.values["tariff_per_kwh"] for entry in run.log("customer-5", events=["step"])]
    assert max(tariffs) > 0
    np.testing.assert_array_equal(tariffs, run.table("tariffs", bus=bus).tariff_per_kwh)
    assert all("Its plan said" in entry.text for entry in run.log("house-5/heat-pump"))


@pytest.mark.parametrize(("detail", "steps"), [("basic", 24), ("summary", 0)])
def test_less_detail_is_explained(simulate, street_file, command, detail, steps):
    run = simulate(street_file, {"record.detail": detail}, days=1)
    status, output, errors = command("log", run.folder, "*")
    assert status == 0
    assert f"record.detail = '{detail}'" in errors
    assert (output.count(" house-1/heat-pump "), output.count("The price was")) == (steps, 7 * 24)


def test_an_incomplete_run_ends_at_its_last_whole_day(stopped, command):
    _, output, errors = command("log", stopped.folder, "feeder-1")
    assert "it has 1 of 3 days" in errors
    assert output.splitlines()[-1].startswith("2023-10-28 23:00")
    assert len(stopped.table("steps")) == 24


@pytest.mark.parametrize("harm", [lambda path: path.write_bytes(b"PAR1"), lambda path: path.unlink()])
def test_a_damaged_table_is_named(street, copy_of, command, harm):
    run = copy_of(street)
    harm(path := run.files("devices")[1])
    status, _, errors = command("log", run.folder, "house-1")
    assert status == 2
    assert str(path) in errors


def test_help_and_log_import_nothing_heavy(market):
    script = f"""
import contextlib, io, sys
from decongest.cli import main
for arguments in (["--help"], ["log", {str(market.folder)!r}, "*r-1"], ["log", {str(market.folder)!r}, "house-18*"]):
    with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()) as output:
        main(arguments)
    assert output.getvalue()
print(*sys.modules)
"""
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"pandas", "pandapower", "scipy", "numba", "mesa", "agents.settings"} & set(modules)


def test_formatting():
    assert [number(each) for each in (0.0, 100.0, 1234.56, 62.72, -0.008344)] == [
        "0",
        "100",
        "1,235",
        "62.7",
        "-0.00834",
    ]
    values = {"feeder": "feeder-2", "price_per_kwh": 0.128, "cost": 2.014, "peak_kw": None, "why": "a\nb"}
    expected = "Offer made: feeder-2, price 0.128 DKK/kWh, cost 2.01 DKK, why a b."
    assert sentence("offer made", values, "DKK") == expected
    values = {"room_kw": {"lowest": -3e-09, "highest": None}, "eigenvalue_ratio": 3e-09}
    assert sentence("checked", values, "") == "Checked: room from 0 kW, eigenvalue ratio 3e-09."
    assert message_phrase({"aggregator": 0, "feeder": 0, "level": 16}, "aggregator-1", "") == "feeder-1, signal 0.8"


def test_a_plan_is_told_with_its_reason(simulate):
    """Each car takes 3 kW at 18:00, for 0.10 and a tariff of 0.02, and 3 kW at 19:00, for 0.12."""
    told = [entry.text for entry in two_homes(simulate, "dynamic-tariff", limit_kw=6).log("house-1/ev")]
    assert "Its plan said 0.00 kW: the car was away." in told[12]
    assert re.search(r"plan said 3.00 kW: energy cost 0.1(20|19)\d EUR/kWh, of which 0.0(20|19)\d was tariff", told[18])
    assert re.search(r"0.00 kW: energy cost 0.3000 EUR/kWh, against 0.1(20|19)\d in the hours that it chose", told[20])
    assert "it planned to draw nothing within 12 hours" in told[0]
