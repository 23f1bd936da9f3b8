"""A fork that leaves a mechanism of voltage control, against a run that never had it."""

import pandapower as pp
import pytest
from pandapower.control import DiscreteTapControl

import decongest
from tests.agents.mechanisms.test_voltage_control import finished, village
from tests.scenarios.networks import scenario_on
from tests.scenarios.test_regulators import two_levels

NOON = 12


def at_noon(scenario):
    simulation = decongest.Simulation(scenario)
    for _ in range(NOON):
        simulation.step()
    return simulation


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("tap-changer", "none"),
        ("tap-changer+volt-var", "volt-var"),
        ("tap-changer+volt-var", "none"),
        ("volt-var", "none"),
    ],
)
def test_the_grid_and_the_dsos_model_go_on_as_if_it_had_never_acted(before, after):
    fork = at_noon(village(before)).fork(after)
    plain = decongest.Simulation(village(after))
    finished(fork)
    finished(plain)
    steps = fork.table("steps")
    assert steps.max_vm_pu[NOON:].tolist() == pytest.approx(plain.table("steps").max_vm_pu[NOON:].tolist(), abs=1e-3)
    assert steps.settled.all()

    ours, theirs = (each.model.dso.grid for each in (fork, plain))
    export_kw = plain.model.dso.register.by_node(plain.model.dso.metered_kw * 0 - 2)
    assert ours.solve(export_kw, 0 * export_kw).vm_pu == pytest.approx(theirs.solve(export_kw, 0 * export_kw).vm_pu)


def test_taps_that_go_back_are_recorded_and_can_be_regulated_again():
    fork = at_noon(village("tap-changer")).fork("none")
    assert "trafo 0 is no longer regulated, and its taps go back to position 0" in fork.notes
    left_at = fork.time
    fork.step()
    last_move = fork.table("taps").iloc[-1]
    assert (last_move.time, last_move.position) == (left_at, 0)

    again = fork.fork("tap-changer")
    again.step()
    assert again.table("taps").position.iloc[-1] > 0
    assert finished(fork)["mechanisms"]["tap-changer"]["tap_changers"] == 1


def test_a_files_own_regulator_takes_over_again(tmp_path):
    net = two_levels()
    DiscreteTapControl(net, 5, 0.95, 0.98)
    pp.to_json(net, tmp_path / "grid.json")
    settings = {"mechanism": "tap-changer", "mechanisms.tap-changer": {"transformers": [5], "target_pu": 1.04}}
    fork = at_noon(scenario_on(tmp_path / "grid.json", step_minutes=60).with_settings(settings)).fork("none")
    fork.step()
    busbar_pu = fork.table("buses", bus=int(net.trafo.lv_bus[5])).vm_pu.tolist()
    assert busbar_pu[NOON - 1] > 1.0
    assert 0.95 <= busbar_pu[NOON] <= 0.98
