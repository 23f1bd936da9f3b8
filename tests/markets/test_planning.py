from dataclasses import replace

import numpy as np
import pytest

from grid import threads
from markets.planning import interior_point, sparse_qp
from markets.planning.bills import Bills
from markets.planning.least_cost import plan_devices
from markets.planning.linear_model import LinearModel
from markets.planning.shared_limits import SharedLimits

PERIODS = 12


def random_devices(random, count=4):
    """Batteries with losses, cars that come and go, houses with two masses, and panels without a store."""
    store = LinearModel.store
    battery = store(
        random.uniform(1, 9, count), PERIODS, min_kw=-3.0, max_kw=3.0, push=0.95, discharge_ratio=1.108,
        min_state=0.0, max_state=10.0, preferred_state=5.0,
    )  # fmt: skip
    at_home = random.random((count, PERIODS)) < 0.6
    car = store(
        random.uniform(8, 20, count), PERIODS, min_kw=0.0, max_kw=11.0 * at_home, push=0.95, drift=-1.0 * ~at_home,
        min_state=5.0, max_state=21.0, preferred_state=20.0,
    )  # fmt: skip
    house = store(
        np.zeros(count), PERIODS, min_kw=0.0, max_kw=4.0, min_state=20.0, max_state=24.0, preferred_state=21.0
    )
    house = replace(
        house,
        state=np.tile([21.0, 19.5], (count, 1)),
        decay=np.tile([[0.6, 0.36], [0.08, 0.9]], (count, 1, 1)),
        push=random.uniform(0.7, 1.0, (count, 1)) * [0.8, 0.1],
        drift=random.uniform(0, 0.2, (count, PERIODS, 2)),
    )
    panel = store(np.zeros(count), PERIODS, min_kw=0.0, max_kw=np.maximum(random.normal(0, 3, (count, PERIODS)), 0))
    return LinearModel.join([battery, car, house, panel], PERIODS).for_planning()


def with_own_costs(random, devices):
    """Wear, comfort, setbacks and an efficiency that changes, each for about half of the devices."""
    shape = devices.min_kw.shape

    def some(low, high):
        return random.uniform(low, high, len(devices)) * (random.random(len(devices)) < 0.5)

    push = devices.push[:, None] * (1 + some(0.2, 0.4)[:, None] * random.random(shape))[..., None]
    preferred = devices.preferred_state[:, None] + some(0.2, 1.0)[:, None] * (random.random(shape) < 0.5)
    return replace(
        devices,
        discharge_cost_per_kwh=some(0.01, 0.1),
        comfort_cost=some(0.001, 0.05),
        comfort_state=preferred + random.normal(0, 0.5, shape),
        preferred_by_period=preferred,
        push_by_period=push,
        push=push[:, 0],
    ).for_planning()


def random_limits(random, devices):
    weights = (random.random((3, len(devices))) < 0.6) * np.array([[1.0], [1.0], [-1.0]])
    return SharedLimits(weights, random.uniform(2, 14, (3, PERIODS)), np.full(3, 5.0)).within_reach_of(devices)


def test_a_state_that_is_pinned_to_one_value_is_reached():
    bounds = {"min_state": [[0, 0, 6]], "max_state": [[20, 20, 6]]}
    car = LinearModel.store(np.zeros(1), 3, min_kw=0.0, max_kw=11.0, push=1.0, **bounds)
    assert plan_devices(car, np.array([0.10, 0.12, 0.30]), 0.01).power_kw[0] == pytest.approx([4, 2, 0], abs=1e-4)


def test_a_power_without_a_lower_bound_still_follows_the_prices():
    # Every hour has the marginal price m, and (3 m − 0.52) / 0.01 = 6 kWh gives m = 0.58 / 3.
    prices = np.array([0.10, 0.12, 0.30])
    store = LinearModel.store(
        np.zeros(1), 3, min_kw=-np.inf, max_kw=11.0, push=1.0, min_state=[[0, 0, 6]], max_state=20
    )
    assert plan_devices(store, prices, 0.01).power_kw[0] == pytest.approx((0.58 / 3 - prices) / 0.01, abs=1e-4)


def test_a_car_fills_the_cheapest_hours_to_one_marginal_price():
    # 6 kWh at prices 0.10, 0.12 and 0.30 with β = 0.01: 0.10 + 0.01 × 4 = 0.12 + 0.01 × 2 < 0.30.
    car = LinearModel.store(np.zeros(1), 3, min_kw=0.0, max_kw=11.0, push=1.0, min_state=[[0, 0, 6]], max_state=20.0)
    assert plan_devices(car, np.array([0.10, 0.12, 0.30]), 0.01).power_kw[0] == pytest.approx([4, 2, 0], abs=1e-6)


def test_the_shadow_price_is_what_moves_the_car_to_the_limit():
    # With 1 kW in the first hour, the second takes 5: 0.10 + 0.01 × 1 + λ = 0.12 + 0.01 × 5.
    car = LinearModel.store(np.zeros(1), 3, min_kw=0.0, max_kw=11.0, push=1.0, min_state=[[0, 0, 6]], max_state=20.0)
    limit = SharedLimits(np.ones((1, 1)), np.array([[1.0, 9.0, 9.0]]), np.array([10.0]))
    plan = plan_devices(car, np.array([0.10, 0.12, 0.30]), 0.01, limit)
    assert plan.power_kw[0] == pytest.approx([1, 5, 0], abs=1e-6)
    assert plan.shadow_price_per_kwh[0] == pytest.approx([0.06, 0, 0], abs=1e-7)


@pytest.mark.parametrize("seed", range(25))
def test_the_structured_solver_agrees_with_piqp(seed):
    random = np.random.default_rng(seed)
    devices = with_own_costs(random, random_devices(random)) if seed % 2 else random_devices(random)
    price = np.tile(random.normal(0.12, 0.1, PERIODS), (len(devices), 1))
    for limits in (SharedLimits.none(len(devices), PERIODS), random_limits(random, devices)):
        ours, theirs = (solver.solve(devices, price, 0.002, limits) for solver in (interior_point, sparse_qp))
        np.testing.assert_allclose(ours[0], theirs[0], atol=2e-3)


@pytest.mark.parametrize("seed", range(18))
def test_the_structured_solver_agrees_with_piqp_on_bills(seed):
    """By the kWh, by the kW, and both; with meters that have no device, and devices behind no billed meter."""
    random = np.random.default_rng(seed)
    devices = random_devices(random, count=9)
    devices = with_own_costs(random, devices) if seed % 2 else devices
    price = np.tile(random.normal(0.12, 0.1, PERIODS), (len(devices), 1))
    meters = np.arange(14)
    room_kw = random.uniform(-1, 5, (len(meters), 2, PERIODS))
    room_kw[::2, 1] = np.inf
    per_kwh = np.full((len(meters), PERIODS), np.inf if seed % 3 == 0 else 0.2)
    per_kw = np.full(len(meters), np.inf if seed % 3 == 1 else 0.5)
    bills = Bills.at_meters(meters, random.integers(1, 17, len(devices)), room_kw, per_kwh, per_kw)
    unlimited = SharedLimits.none(len(devices), PERIODS)
    ours, theirs = (solver.solve(devices, price, 0.002, unlimited, bills) for solver in (interior_point, sparse_qp))
    np.testing.assert_allclose(ours[0], theirs[0], atol=2e-3)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("sign", [1, -1])
def test_devices_that_no_limit_can_move_still_count_towards_it(seed, sign):
    random = np.random.default_rng(seed)
    panels = LinearModel.store(np.zeros(3), PERIODS, min_kw=-random.uniform(0, 4, (3, PERIODS)), max_kw=0.0)
    devices = LinearModel.join([random_devices(random), panels], PERIODS)
    price = np.tile(random.uniform(0.05, 0.3, PERIODS), (len(devices), 1))
    limits = SharedLimits(np.full((1, len(devices)), sign * 1.0), np.full((1, PERIODS), 6.0), np.array([5.0]))
    expected_kw, _ = sparse_qp.solve(devices, price, 0.002, limits)
    np.testing.assert_allclose(plan_devices(devices, price, 0.002, limits).power_kw, expected_kw, atol=2e-3)


def test_a_limit_that_no_device_can_mend_has_its_penalty_as_its_price():
    panel = LinearModel.store(np.zeros(1), 2, min_kw=-2.0, max_kw=0.0)
    limit = SharedLimits(np.ones((1, 1)), np.array([[-3.0, -1.0]]), np.array([4.0]))
    plan = plan_devices(panel, np.full(2, 0.1), 0.01, limit)
    assert plan.power_kw[0] == pytest.approx([-2, -2], abs=1e-6)
    assert plan.shadow_price_per_kwh[0] == pytest.approx([4, 0], abs=1e-6)


def test_a_limit_without_a_penalty_binds_nobody():
    car = LinearModel.store(np.zeros(1), 3, min_kw=0.0, max_kw=11.0, push=1.0, min_state=[[0, 0, 6]], max_state=20.0)
    limit = SharedLimits(np.ones((1, 1)), np.array([[1.0, 9.0, 9.0]]), np.zeros(1))
    assert plan_devices(car, np.array([0.10, 0.12, 0.30]), 0.01, limit).power_kw[0] == pytest.approx(
        [4, 2, 0], abs=1e-3
    )


def test_a_device_plans_the_same_whichever_others_share_its_block():
    random = np.random.default_rng(1)
    devices = with_own_costs(random, random_devices(random, count=13))
    price = random.normal(0.12, 0.1, PERIODS)
    one_by_one_kw = [plan_devices(devices[row : row + 1], price, 0.002).power_kw[0] for row in range(len(devices))]
    np.testing.assert_allclose(plan_devices(devices, price, 0.002).power_kw, one_by_one_kw, atol=1e-6)


def test_piqp_takes_over_the_devices_that_the_structured_solver_leaves(monkeypatch):
    random = np.random.default_rng(0)
    devices, price = random_devices(random), random.normal(0.12, 0.1, PERIODS)
    expected_kw = plan_devices(devices, price, 0.002).power_kw
    monkeypatch.setattr(interior_point, "_MAX_ITERATIONS", 7)
    unlimited = SharedLimits.none(len(devices), PERIODS)
    assert (
        0 < np.isnan(interior_point.solve(devices, np.tile(price, (len(devices), 1)), 0.002, unlimited)[0]).mean() < 1
    )
    np.testing.assert_allclose(plan_devices(devices, price, 0.002).power_kw, expected_kw, atol=2e-3)


@pytest.mark.parametrize("penalty", [100.0, 1000.0])
def test_limits_that_cannot_be_met_end_at_the_penalty(penalty):
    random = np.random.default_rng(5)
    devices = random_devices(random, count=12)
    price = np.tile(random.normal(0.12, 0.1, PERIODS), (len(devices), 1))
    limits = replace(random_limits(random, devices), penalty_per_kwh=np.full(3, penalty))
    ours, theirs = (solver.solve(devices, price, 0.002, limits) for solver in (interior_point, sparse_qp))
    assert ours[1].max() == pytest.approx(penalty)
    np.testing.assert_allclose(ours[0], theirs[0], atol=0.05)


@pytest.mark.parametrize("seed", range(25))
def test_devices_that_plan_alone_with_the_shadow_prices_reach_the_joint_plan(seed):
    random = np.random.default_rng(seed)
    devices, price = random_devices(random), random.normal(0.12, 0.1, PERIODS)
    devices = with_own_costs(random, devices) if seed % 2 else devices
    limits = random_limits(random, devices)
    joint = plan_devices(devices, price, 0.002, limits)
    alone = plan_devices(devices, price + limits.weights.T @ joint.shadow_price_per_kwh, 0.002)
    np.testing.assert_allclose(alone.power_kw, joint.power_kw, atol=2e-3)
    assert not joint.shadow_price_per_kwh[limits.weights @ joint.power_kw < limits.max_kw - 0.01].any()


@pytest.mark.parametrize("seed", range(5))
def test_holding_power_for_several_steps_gives_the_same_states(seed):
    random = np.random.default_rng(seed)
    devices = with_own_costs(random, random_devices(random)) if seed % 2 else random_devices(random)
    free = np.full(devices.min_kw.shape, np.inf)
    devices = replace(devices, min_state=-free, max_state=free, min_kw=-free, max_kw=free)
    power_kw = random.normal(0, 2, (len(devices), PERIODS // 4))
    by_step = devices.follow(np.repeat(power_kw, 4, axis=1)).state[:, 3::4]
    np.testing.assert_allclose(devices.coarsened(4).follow(power_kw).state, by_step, atol=1e-9)


def test_the_number_of_threads_changes_no_plan(monkeypatch):
    random = np.random.default_rng(0)
    devices = with_own_costs(random, random_devices(random, count=300))
    price = random.normal(0.12, 0.1, PERIODS)
    plans_kw = []
    for count in (1, 3):
        monkeypatch.setattr(threads, "thread_count", lambda count=count: count)
        plans_kw.append(plan_devices(devices, price, 0.002).power_kw)
    np.testing.assert_array_equal(*plans_kw)
    some = np.arange(0, len(devices), 37)
    unlimited = SharedLimits.none(len(some), PERIODS)
    by_piqp_kw, _ = sparse_qp.solve(devices[some], np.tile(price, (len(some), 1)), 0.002, unlimited)
    np.testing.assert_allclose(plans_kw[1][some], by_piqp_kw, atol=5e-3)


def test_a_store_without_a_choice_takes_its_part_of_a_limit():
    """The first must draw 3 kW, which leaves 2 for the second, although it would like 4."""
    bounds = {"min_kw": np.array([3.0, 0.0]), "max_kw": np.array([3.0, 4.0])}
    devices = LinearModel.store(np.zeros(2), 2, push=1.0, max_state=100.0, **bounds)
    limits = SharedLimits(np.ones((1, 2)), np.full((1, 2), 5.0), np.array([10.0]))
    plan = plan_devices(devices, np.full(2, -1.0), 0.1, limits)
    np.testing.assert_allclose(plan.power_kw, [[3, 3], [2, 2]], atol=1e-6)
    np.testing.assert_allclose(plan.shadow_price_per_kwh, 1 - 0.1 * 2, atol=1e-6)


def test_a_wish_that_is_too_short_is_refused():
    devices = random_devices(np.random.default_rng(0))
    with pytest.raises(ValueError, match=r"wanted_kw has the shape \(16, 11\), and the model \(16, 12\)"):
        devices.follow(devices.min_kw[:, 1:])
