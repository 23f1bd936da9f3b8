from itertools import product

import numpy as np
import pytest

from markets.clearing.reprofiling import Wanted, cheapest_set, limit_rows, most_relief_kw, stack_steps, what_is_wanted
from markets.planning.linear_model import LinearModel

# Hour 18 of Tables V and VI in Shen et al. (2019). A row for each aggregator and node: two volumes, and their prices.
NODES_29_TO_37 = [
    (20, 30, 0.44, 0.49), (30, 40, 0.45, 0.48), (12, 20, 0.35, 0.42), (18, 30, 0.37, 0.44),
    (20, 30, 0.43, 0.46), (30, 40, 0.44, 0.49), (16, 28, 0.38, 0.44), (24, 36, 0.40, 0.46),
    (20, 28, 0.42, 0.49), (30, 42, 0.44, 0.51), (12, 22, 0.37, 0.43), (18, 33, 0.39, 0.45),
]  # fmt: skip
NODES_42_TO_55 = [
    (60, 80, 0.79, 0.88), (15, 24, 0.37, 0.41), (18, 24, 0.39, 0.41), (60, 70, 0.77, 0.85), (12, 16, 0.37, 0.39),
    (17, 36, 0.37, 0.48), (15, 28, 0.37, 0.41), (19, 36, 0.39, 0.48), (13, 25, 0.35, 0.41), (19, 24, 0.40, 0.43),
    (40, 50, 0.57, 0.65), (12, 21, 0.35, 0.42), (24, 38, 0.40, 0.47), (11, 25, 0.34, 0.43), (17, 20, 0.39, 0.41),
]  # fmt: skip
NODES_1_TO_8 = [
    (20, 30, 0.41, 0.49), (35, 40, 0.48, 0.54), (15, 20, 0.38, 0.42), (18, 30, 0.37, 0.44), (25, 30, 0.42, 0.46),
    (28, 40, 0.42, 0.53), (23, 30, 0.39, 0.45), (24, 36, 0.40, 0.46), (25, 35, 0.44, 0.49), (32, 42, 0.45, 0.51),
    (80, 100, 0.82, 0.91),
]  # fmt: skip


@pytest.mark.parametrize(
    ("table", "needed_kw", "optimum"),
    [(NODES_29_TO_37, 301.30, 130.90), (NODES_42_TO_55, 185.22, 70.91), (NODES_1_TO_8, 425.74, 247.73)],
)
def test_the_cheapest_sets_of_the_papers_offers(table, needed_kw, optimum):
    volume_kw, price = np.array(table)[:, :2].ravel(), np.array(table)[:, 2:].ravel()
    sellers = np.repeat(np.arange(len(table)), 2)
    purchase = cheapest_set(sellers, volume_kw * price, volume_kw[None], np.array([needed_kw]))
    assert (volume_kw * price)[purchase.chosen].sum() == pytest.approx(optimum, abs=0.005)
    assert purchase.enough and volume_kw[purchase.chosen].sum() >= needed_kw
    assert len(set(sellers[purchase.chosen])) == len(purchase.chosen)


@pytest.mark.parametrize("seed", range(10))
def test_the_selection_is_the_cheapest_whose_rebound_fits(seed):
    random = np.random.default_rng(seed)
    nodes, shares = np.repeat([0, 0, 1, 1, 2], 2), np.array([[1.0, 1, 1], [0, 1, 0]])
    change_kw = random.uniform(2, 10, (10, 1)) * np.column_stack([-np.ones(10), random.dirichlet([1, 1], 10)])
    cost, room_kw = random.uniform(1, 3, 10), np.array([[-14.0, 12, 10], [-3, 8, 50]])
    sets = [
        [2 * seller + step for seller, step in enumerate(steps) if step < 2] for steps in product(range(3), repeat=5)
    ]
    fitting = [each for each in sets if (shares[:, nodes[each]] @ change_kw[each] <= room_kw).all()]
    purchase = cheapest_set(np.arange(10) // 2, cost, *limit_rows(shares, room_kw, 0, nodes, change_kw))
    assert cost[purchase.chosen].sum() == pytest.approx(min(cost[each].sum() for each in fitting))


def test_when_offers_fall_short_the_most_is_bought():
    volume_kw = np.array([1.0, 2.0, 3.0, 4.0])
    purchase = cheapest_set(np.array([0, 0, 1, 1]), volume_kw**2, volume_kw[None], np.array([10.0]))
    assert purchase.chosen.tolist() == [1, 3] and not purchase.enough


def test_without_offers_nothing_is_bought():
    purchase = cheapest_set(np.zeros(0, int), np.zeros(0), np.zeros((1, 0)), np.array([10.0]))
    assert not len(purchase.chosen) and not purchase.enough


def test_the_call_shares_out_the_room_for_the_rebound():
    wanted = what_is_wanted(np.array([[0.0, 1, 1], [0, 0, 1]]), np.array([[-10.0, 5, 40], [20, 20, 2]]), 0)
    assert wanted.direction.tolist() == [0, 1, 1]
    assert wanted.rise[:, 1:].tolist() == [[np.inf, np.inf], [0.5, 4], [0.5, 0.2]]


def test_a_car_moves_its_charge_to_the_cheapest_hours_with_room():
    car = LinearModel.store(np.zeros(1), 3, min_kw=0.0, max_kw=11.0, push=1.0, min_state=[[0, 0, 6]], max_state=20.0)
    wanted = Wanted(0, np.ones(1), np.array([[0, 0.25, np.inf]]), np.full((1, 3), np.inf))
    change_kw = most_relief_kw(car, np.array([[0.10, 0.12, 0.30]]), 0.01, np.array([[4.0, 2, 0]]), wanted, 2.0)
    assert change_kw[0] == pytest.approx([-4, 1, 3], abs=1e-3)


def test_steps_take_the_cheapest_devices_first():
    # A generator that loses 0.5 on each of its 6 kW, and a car whose 2 kW come back 0.1 dearer.
    change_kw, marginal = np.array([[-6.0, 0], [-2, 2]]), np.array([[-0.5, -0.5], [0.2, 0.3]])
    steps = stack_steps(np.array([7, 7]), change_kw, marginal, 0.0, period=0, count=4)
    assert steps.change_kw.tolist() == [[-2, 2], [-4, 2], [-6, 2], [-8, 2]]
    assert steps.cost_per_kwh == pytest.approx([0.2 / 2, 1.2 / 4, 2.2 / 6, 3.2 / 8])


@pytest.mark.parametrize("gap", [1e-2, 1e-3, 1e-6])
@pytest.mark.parametrize("seed", range(3))
def test_among_many_sellers_the_set_is_within_the_gap_of_the_cheapest(seed, gap):
    """With whole kW, dynamic programming finds the cheapest. A small core serves the widest gap, and none the least."""
    random = np.random.default_rng(seed)
    volume_kw = random.integers(1, 30, (130, 3)).cumsum(axis=1)
    cost = volume_kw * random.uniform(0.3, 0.5, volume_kw.shape)
    needed_kw = 777
    least_cost = np.append(0.0, np.full(needed_kw, np.inf))  # By the kW that must be covered.
    for volumes, costs in zip(volume_kw, cost, strict=True):
        rest_kw = np.maximum(np.arange(needed_kw + 1) - volumes[:, None], 0)
        least_cost = np.minimum(least_cost, (least_cost[rest_kw] + costs[:, None]).min(axis=0))
    sellers = np.repeat(np.arange(130), 3)
    purchase = cheapest_set(sellers, cost.ravel(), volume_kw.reshape(1, -1) * 1.0, np.array([needed_kw * 1.0]), gap)
    assert purchase.enough and volume_kw.ravel()[purchase.chosen].sum() >= needed_kw
    assert len(set(sellers[purchase.chosen])) == len(purchase.chosen)
    assert -1e-9 <= cost.ravel()[purchase.chosen].sum() / least_cost[-1] - 1 <= gap + 1e-9


def test_among_many_sellers_a_rebound_that_cannot_fit_limits_what_is_bought():
    """Each of 40 offers gives 1 kW and rebounds by as much. There is room for 10.5 kW, and 30 are needed."""
    relief_kw = np.array([np.ones(40), -np.ones(40)])
    purchase = cheapest_set(np.arange(40), 1.0 + np.arange(40), relief_kw, np.array([30.0, -10.5]))
    assert purchase.chosen.tolist() == list(range(10)) and not purchase.enough
