"""Conversations that the timetable and the mechanisms share."""

from __future__ import annotations

from typing import TYPE_CHECKING

from agents.messages import DayPrices
from agents.runtime.clock import Conversation
from agents.runtime.timeline import Day, Step, Window

if TYPE_CHECKING:
    from agents.model import Model


def publish_prices(model: Model, day: Day) -> Conversation:
    model.exchange.publish(day)
    yield
    model.dso.prices.learn(model.dso.take(DayPrices))
    for aggregator in model.aggregators:
        aggregator.prices.learn(aggregator.take(DayPrices))


def collect_models(model: Model, window: Window) -> Conversation:
    """Devices → aggregators. Follow it with `Aggregator.gather_portfolio`."""
    for devices in model.devices.values():
        devices.send_models(window)
    yield


def deliver_schedules(model: Model) -> Conversation:
    """Ends a round in which devices were sent a `Schedule`."""
    yield
    for devices in model.devices.values():
        devices.adopt_schedules()


def collect_bids(model: Model, step: Step) -> Conversation:
    """Devices → houses → aggregators."""
    for devices in model.devices.values():
        devices.bid(step)
    yield
    model.houses.bid(step)
    yield
    for aggregator in model.aggregators:
        aggregator.read_bids()


def deliver_instructions(model: Model, step: Step) -> Conversation:
    """Ends a round in which devices were sent an `Instruction`. They bid again, so later mechanisms see the result."""
    yield
    for devices in model.devices.values():
        devices.obey_instructions()
    yield from collect_bids(model, step)


def foresee_grid(model: Model) -> Conversation:
    """Aggregators → DSO, which then holds the coming step's AC power flow in `expected`."""
    for aggregator in model.aggregators:
        aggregator.report_expected_load()
    yield
    model.dso.foresee()


def send_signals(model: Model) -> Conversation:
    """Aggregators → houses → devices."""
    for aggregator in model.aggregators:
        aggregator.send_signals()
    yield
    model.houses.relay_signals()
