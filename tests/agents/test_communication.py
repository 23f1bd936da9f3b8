import pytest

from tests.support import SMALL_RBTS, TIGHT_LV, net_paid


def test_only_delivered_flexibility_is_paid(simulate):
    run = simulate("dutch-lv", {**TIGHT_LV, "communication.loss": 0.1}, mechanism="lfsa")
    totals = run.summary["mechanisms"]["lfsa"]
    assert 0 < totals["delivered_kwh"] < totals["bought_kwh"]
    assert run.summary["flexibility_cost"] < run.table("flexibility").cost.sum()


def test_without_signals_devices_fall_back_on_local_control(simulate):
    run = simulate("dutch-lv", {**TIGHT_LV, "communication.loss": 1}, mechanism="lfsa")
    pumps = run.table("devices", kind="heat-pump")
    assert pumps.signal.isna().all()
    assert pumps.state.median() == pytest.approx(20, abs=0.01)
    assert run.summary["flexibility_cost"] == 0


def test_a_message_later_than_its_deadline_is_missed(simulate):
    # With a mean delay equal to the deadline, the share 1/e of an exponential distribution comes too late.
    slow = {"communication.latency_s": 30, "communication.deadline_s": 30}
    missed = simulate("dutch-lv", TIGHT_LV | slow, mechanism="none").summary["missed_messages_by_type"]
    assert missed["Signal"] / (229 * 96) == pytest.approx(0.368, abs=0.01)


def test_a_short_delay_changes_nothing(simulate):
    prompt, delayed = (
        simulate("rbts-tariff", {**SMALL_RBTS, "communication.latency_s": latency_s}, days=2) for latency_s in (0, 0.5)
    )
    assert delayed.summary["missed_messages"] == 0
    assert delayed.summary["congestion_hours"] == 0
    assert delayed.summary["energy_cost"] == pytest.approx(prompt.summary["energy_cost"], rel=1e-4)


def test_an_aggregator_in_an_outage_earns_nothing_and_the_others_step_in(simulate):
    outage = {"agents": "aggregator-1", "start": "2023-01-06T00:00:00", "hours": 24}
    run = simulate("dutch-lv", {**TIGHT_LV, "communication.outages": [outage]}, mechanism="lfsa")
    assert set(run.table("payments", payer="dso").payee) == {"aggregator-2", "aggregator-3"}
    assert net_paid(run, "lfsa").sum() == pytest.approx(0, abs=1e-9)
    assert run.table("events", event="deadline missed").shape[0] > 0
