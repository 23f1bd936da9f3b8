import numpy as np
import pytest

from grid.transformer import ThermalModel, ageing_factor, excess_life_lost

# IEC 60076-7:2005, Annex C: every 3 minutes.
AMBIENT_C = [
    *(30.3, 29.9, 29.8, 29.5, 29.6, 29.5, 29.5, 28.9, 29.0, 28.6, 28.0, 28.7, 27.8, 28.1, 27.9, 27.1, 26.9, 26.7, 27.2),
    *(26.7, 26.9, 26.5, 26.2, 26.3, 25.4, 25.6, 25.3, 24.8, 24.5, 24.3, 24.1, 24.3, 24.1, 23.4, 23.6, 23.8, 23.1, 23.3),
    *(23.1, 22.3, 22.2),
]
LOAD_PU = [
    *(0.81, 0.87, 0.88, 0.86, 0.90, 0.92, 0.95, 0.96, 0.97, 1.00, 1.70, 1.70, 1.73, 1.72, 1.69, 1.68, 1.71, 1.69, 1.67),
    *(1.68, 1.63, 1.59, 1.53, 1.49, 1.41, 1.38, 1.32, 1.28, 1.21, 1.19, 0.87, 0.88, 0.87, 0.86, 0.85, 0.87, 0.83, 0.86),
    *(0.85, 0.82, 0.86),
]
HOT_SPOT_C = [
    *(90.5, 91.6, 92.7, 93.2, 94.3, 95.6, 97.2, 98.6, 100.0, 101.6, 118.6, 132.1, 143.5, 152.4, 158.8, 163.6, 168.2),
    *(171.5, 173.6, 175.7, 176.1, 175.6, 173.8, 171.5, 167.8, 164.3, 160.1, 156.0, 151.1, 146.8, 136.9, 129.1, 122.8),
    *(117.5, 113.1, 110.0, 106.6, 104.5, 102.6, 100.4, 99.3),
]


def test_the_dynamic_model_gives_the_standards_worked_example():
    model = ThermalModel(45, 35, np.array([8.0]), 0.8, 1.3, 150, 7, k11=0.5, k21=2, k22=2)
    states = [model.steady(np.array(LOAD_PU[:1]), AMBIENT_C[0])]
    for load_pu, ambient_c in zip(LOAD_PU[1:], AMBIENT_C[1:], strict=True):
        states.append(model.after(states[-1], np.array([load_pu]), ambient_c, minutes=3))
    hot_spot_c = np.concatenate([state.hot_spot_c for state in states])
    np.testing.assert_allclose(hot_spot_c, HOT_SPOT_C, atol=0.06)
    assert 3 * ageing_factor(hot_spot_c[1:]).sum() == pytest.approx(8851, abs=1)


def test_rated_load_at_30_degrees_ages_at_the_normal_rate():
    hot_spot_c = ThermalModel(55, 25, np.array([7.4])).steady(np.ones(1), 30).hot_spot_c
    assert hot_spot_c == pytest.approx(110)
    assert ageing_factor(hot_spot_c) == pytest.approx(1)


def test_the_steady_model_by_hand():
    # 10 + 55 × (1.44 × 4 + 1) / 5 + 25 × 1.44
    assert ThermalModel(55, 25, np.array([4.0])).steady(np.array([1.2]), 10).hot_spot_c == pytest.approx(120.36)


def test_the_dynamic_model_settles_at_the_steady_one_whatever_the_step():
    model = ThermalModel(55, 25, np.array([7.4]), 0.8, 1.6)
    final = model.after(model.steady(np.zeros(1), 5), np.array([1.3]), 5, minutes=6000)
    assert final.hot_spot_c == pytest.approx(model.steady(np.array([1.3]), 5).hot_spot_c)


def test_only_ageing_beyond_that_of_rated_load_counts():
    assert excess_life_lost(np.array([0.5, 3.0]), np.ones(2), hours=9) == pytest.approx([0, 18 / 180_000])
