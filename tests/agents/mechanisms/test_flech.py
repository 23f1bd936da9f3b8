import numpy as np
import pytest
from scipy.optimize import linprog

from markets.clearing.flech import Standby, merit_order, standby
from markets.planning.linear_model import LinearModel
from tests.agents.mechanisms.street import PANELS, PEAK, SPARE_LINE, Street, near

PRICES = [1.3 * (0.14 - 0.10 - 0.001 * power_kw + 2 * 0.02) for power_kw in (8, 7, 3)]
"""Each car's standby price: the marginal cost of charging an hour later, two imbalance premiums, and the markup."""


def flech(*services, percent=100, settings=None, **street):
    chosen = {"services": services, "operating_limit_percent": percent, "standby_percent": 20, **(settings or {})}
    return Street("flech", {"flech": chosen}, **street)


def close(expected):
    return pytest.approx(expected, rel=2e-3, abs=1e-4)


def test_planned_is_bought_a_day_ahead_and_paid_as_bid():
    # Moving x of a charge e costs 0.04 x − 0.001 x (e − x). The second aggregator moves 8/3 and 2/3 kWh.
    first, second = 0.04 * 8 / 3 - 0.001 * 8 / 3 * 16 / 3, 0.04 * 10 / 3 - 0.001 * (8 / 3 * 13 / 3 + 2 / 3 * 7 / 3)
    street = flech("planned")
    assert street.house_kw[PEAK] == near([9 - 8 / 3, 8 - 8 / 3, 4 - 2 / 3])
    assert street.from_dso("flech") == close([1.3 * first, 1.3 * second])
    assert not street.events("service activated")


def test_planned_starts_at_the_operating_limit():
    assert flech("planned", percent=70, limit_kw=25).load_kw[PEAK] == near(17.5)


def test_the_dso_buys_nothing_dearer_than_reinforcing():
    street = flech("planned", "urgent", settings={"max_price_per_kwh": 0.01})
    assert street.load_kw[PEAK] == near(21)
    assert street.from_dso("flech") == [0, 0]


def test_urgent_is_called_in_whole_offers_when_the_overload_appears():
    # It buys the 6 kW and a margin of 3: the first car's 8 kW and 1 kW of the second. The first alone is called.
    street = flech("urgent")
    assert street.house_kw[PEAK] == near([1, 8, 4])
    assert street.from_dso("flech") == close([(0.1 + 1) * 8 * PRICES[0], 0.1 * 1 * PRICES[1]])
    assert street.credits("flech") == close([0.8 * 8 * PRICES[0], 0, 0])


@pytest.mark.parametrize(
    ("services", "settings", "status"),
    [
        (["planned", "urgent"], {}, "solved"),
        (["urgent"], {}, "left to standby"),
        (["urgent"], {"max_price_per_kwh": 0.01}, "not solved"),
    ],
)
def test_a_day_is_left_to_standby_only_if_some_is_held_against_its_overload(services, settings, status):
    street = flech(*services, settings=settings)
    assert {name: count for name, count in street.summary("flech")["days"].items() if count} == {status: 1}


def test_urgent_waits_on_standby_until_a_surprise():
    # 21 of 22 kW are planned, so 3.4 kW more keep a margin of 4.4.
    calm, surprised = flech("urgent", limit_kw=22), flech("urgent", limit_kw=22, surprise_kw=2)
    assert (calm.load_kw[PEAK], calm.from_dso("flech")[0]) == close((21, 0.1 * 3.4 * PRICES[0]))
    assert surprised.load_kw[PEAK] == near(23 - 4)  # The car gives way in steps of 0.8 kW.
    assert surprised.from_dso("flech")[0] == close((0.1 + 1) * 3.4 * PRICES[0])


def test_cap_follows_the_overload_for_a_flat_fee():
    street = flech("cap")
    assert street.load_kw[PEAK] == near(21 - 6.4)
    assert street.from_dso("flech") == close([0.3 * 8 * PRICES[0], 0.3 * 1 * PRICES[1]])


@pytest.mark.parametrize(
    ("street", "activated"),
    [
        ({"limit_kw": 25}, False),  # 84 %: above the operating limit, but there is no fault.
        ({"limit_kw": 25, "line_out": SPARE_LINE}, True),
        ({"limit_kw": 32, "line_out": SPARE_LINE}, False),  # 66 %
        ({"limit_kw": 25, "surprise_kw": 5}, True),  # 104 %
    ],
)
def test_reserve_is_called_at_the_rating_or_above_the_operating_limit_after_a_fault(street, activated):
    run = flech("reserve", percent=70, **street)
    assert run.from_dso("flech")[0] > 0
    assert run.summary("flech")["services"]["reserve"]["activations"] == activated
    assert run.house_kw[PEAK, 0] == near(9 - 8 * activated + street.get("surprise_kw", 0))


def test_maximum_is_kept_without_a_call_and_paid_only_if_kept():
    cap_kw = 9 - 6 * 8 / 18
    kept, broken = flech("maximum", surprise_kw=1), flech("maximum", surprise_kw=10)
    assert kept.house_kw[PEAK, 0] <= cap_kw
    assert not kept.events("service activated")
    moving, risk = 1.3 * (0.04 * 8 / 3 - 0.001 * 8 / 3 * 16 / 3), 0.2 * cap_kw * 0.1 * 1.3 * 0.04
    assert kept.from_dso("flech")[0] == close(moving + risk)
    assert broken.from_dso("flech") == close([0, kept.from_dso("flech")[1]])


def test_standby_services_share_one_pool_and_are_called_in_turn():
    # `cap` holds 6 + 3 kW, and `urgent` and `reserve` 3 kW each, for 14 kW too much.
    street = flech("cap", "urgent", "reserve", surprise_kw=8)
    assert [event["most_kw"] for event in street.events("tender cleared")] == near([9, 3, 3])
    assert [event["service"] for event in street.events("service activated")] == ["cap", "urgent", "reserve"]
    assert street.load_kw[PEAK] <= 15


def test_standby_that_is_not_there_is_not_paid():
    # Without its signal a car charges on arrival, and has nothing left to give at 20:00.
    outage = {"agents": "house-1", "start": "2023-01-16T18:00", "hours": 1}
    assert flech("urgent", communication={"outages": [outage]}).from_dso("flech")[0] == near(0)


@pytest.mark.parametrize("service", ["planned", "maximum", "cap", "urgent", "reserve"])
def test_every_service_relieves_export(service):
    assert -15.01 <= flech(service, devices=PANELS).load_kw[12] <= -9


def test_a_store_offers_what_it_can_make_up_later():
    # It must have 4 kWh by the end of the second period, at up to 3 kW, and plans 3 and 1.
    store = LinearModel.store(np.zeros(1), 2, min_kw=0, max_kw=3, push=1, min_state=[[1, 4]], max_state=4)
    offer = standby(store, np.array([[3.0, 1.0]]), np.array([[0.1, 0.25]]), direction=1)
    assert (offer.power_kw[0], offer.cost_per_kwh[0]) == (near([2, 0]), near([0.15, 0]))


@pytest.mark.parametrize("seed", range(10))
def test_the_merit_order_is_the_least_cost_on_a_radial_grid(seed):
    random = np.random.default_rng(seed)
    weights = np.array([[1.0] * 8, [1] * 4 + [0] * 4, [1] * 2 + [0] * 6, [0] * 5 + [1] * 3])
    offers = Standby(*random.uniform(0.1, 5, (2, 8, 1)))
    wanted_kw = random.uniform(0, 0.9, (4, 1)) * (weights @ offers.power_kw)
    best = linprog(offers.cost_per_kwh[:, 0], -weights, -wanted_kw, bounds=[(0, kw) for kw in offers.power_kw[:, 0]])
    assert merit_order(weights, offers, wanted_kw)[:, 0] == near(best.x)
