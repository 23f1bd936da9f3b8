"""Users' networks. pandapower's own power flow on the original network is the reference."""

import json
import pickle
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import decongest
from agents.errors import InputError
from decongest.engine.checking import check_scenario
from scenarios import limits
from scenarios.build.world import build_world
from scenarios.readers.named_networks import built_in_network
from scenarios.readers.pandapower_file import read_pandapower
from tests.scenarios.networks import scenario_on
from tests.support import assert_energy_balances, assert_pandapower_agrees


def awkward_network():
    """Two supply points, parallel transformers with a tap, a mesh, switches, an island and scattered indices."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20.0, index=[900, 7], name=["north", "south"])
    pp.create_buses(net, 9, 0.4, index=[50, 51, 12, 13, 14, 60, 61, 70, 71], geodata=[(x, 0) for x in range(9)])
    for bus in (900, 7):
        pp.create_ext_grid(net, bus, vm_pu=1.02)
    for index, (high, low) in {4: (900, 50), 2: (900, 50), 9: (7, 60)}.items():
        pp.create_transformer(net, high, low, "0.25 MVA 20/0.4 kV", tap_pos=-1, index=index)
    pp.create_switch(net, 50, 51, "b")
    ends = {30: (51, 12), 3: (12, 13), 8: (13, 50), 5: (50, 14), 21: (60, 61), 22: (14, 61), 1: (70, 71), 0: (12, 14)}
    for index, (start, end) in ends.items():
        pp.create_line(net, start, end, 0.1, "NAYY 4x150 SE", index=index, in_service=index != 0)
    pp.create_switch(net, 61, 22, "l", closed=False)
    pp.create_loads(
        net, [12, 13, 14, 61, 71, 12], [0.03, 0.008, 0.006, -0.004, 0.01, 0.5], in_service=[True] * 5 + [False]
    )
    pp.create_load(net, 61, 0.006, scaling=2)
    pp.create_sgen(net, 13, 0.02)
    pp.create_shunt(net, 14, -0.005)
    return net


@pytest.fixture(scope="module")
def original():
    return awkward_network()


@pytest.fixture(scope="module")
def saved(tmp_path_factory, original):
    path = tmp_path_factory.mktemp("network") / "awkward.json"
    pp.to_json(original, str(path))
    return path


def voltages(net):
    pp.runpp(net, numba=False)
    return net.res_bus.vm_pu.sort_index()


def workbook(path, **sheets):
    with pd.ExcelWriter(path) as book:
        for name, columns in sheets.items():
            pd.DataFrame(columns).to_excel(book, sheet_name=name, index=False)
    return path


TYPED = {
    "Bus": {"idx": ["MV", "LV", "end", "spare"], "vn_kv": [20, "0,4", 0.4, None], "in_service": [None, "yes", 1, None]},
    "line": {"from_bus": ["LV"], "to_bus": ["end"], "length_km": [0.1], "std_type": ["NAYY 4x50 SE"]},
    "trafo": {"hv_bus": ["MV"], "lv_bus": ["LV"], "std_type": ["0.4 MVA 20/0.4 kV"]},
    "ext_grid": {"bus": ["MV"], "vm_pu": [1.02]},
    "load": {"bus": ["end"], "p_mw": [0.1], "q_mvar": [0.05]},
}
MANUAL_PU = [1.02, 1.008843, 0.964431]
"""The voltages of this three-bus example in the documentation of pandapower."""


def test_json_and_excel_give_the_network_that_was_saved(saved, original, tmp_path):
    pp.to_excel(original, str(tmp_path / "net.xlsx"), include_results=False)
    expected = voltages(original)
    for path in (saved, tmp_path / "net.xlsx"):
        net, _ = read_pandapower(path, [])
        pd.testing.assert_series_equal(voltages(net), expected)
        assert json.loads(net.bus.geo[12])["coordinates"] == [2, 0]


def test_a_typed_workbook(tmp_path):
    notes = []
    net, _ = read_pandapower(workbook(tmp_path / "typed.xlsx", **TYPED), notes)
    np.testing.assert_allclose(voltages(net), MANUAL_PU, atol=1e-6)
    assert net.bus.original_index.tolist() == ["MV", "LV", "end"]
    assert "typed.xlsx: blank cells of in_service got pandapower's defaults" in notes


def test_a_title_above_a_table_of_one_column_is_no_header(tmp_path):
    path = workbook(tmp_path / "typed.xlsx", bus={"Buses of the village": ["vn_kv", 20, 0.4]})
    assert read_pandapower(path, [])[0].bus.vn_kv.tolist() == [20, 0.4]


def test_version_1_in_kilowatts_with_generation_negative(tmp_path):
    old_trafo = {
        "sn_kva": 400,
        "vn_hv_kv": 20,
        "vn_lv_kv": 0.4,
        "vsc_percent": 6,
        "vscr_percent": 1.425,
        "pfe_kw": 1.35,
    }
    tables = {
        "bus": {"vn_kv": [20, 0.4, 0.4]},
        "line": [
            {
                "from_bus": 1,
                "to_bus": 2,
                "length_km": 0.1,
                "r_ohm_per_km": 0.642,
                "x_ohm_per_km": 0.083,
                "c_nf_per_km": 210,
            }
        ],
        "trafo": [{"hv_bus": 0, "lv_bus": 1, "i0_percent": 0.3375, "shift_degree": 150, **old_trafo}],
        "ext_grid": {"bus": [0], "vm_pu": [1.02]},
        "load": {"bus": [2], "p_kw": [130], "q_kvar": [50]},
        "sgen": {"bus": [2], "p_kw": [-30], "q_kvar": [0]},
    }
    as_json = {name: pd.DataFrame(columns).to_dict() for name, columns in tables.items()}
    (tmp_path / "old.json").write_text(
        json.dumps(as_json | {"parameters": {"parameter": {"version": 1.4, "f_hz": 50}}})
    )
    parameters = {"": ["f_hz", "version"], "parameters": [50, 1.3]}
    for path in (tmp_path / "old.json", workbook(tmp_path / "old.xlsx", **tables, parameters=parameters)):
        np.testing.assert_allclose(voltages(read_pandapower(path, [])[0]), MANUAL_PU, atol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"load": {"bus": ["far"], "p_mw": [0.1]}}, "load 0: bus is far, which is no bus"),
        ({"line": TYPED["line"] | {"std_type": ["string"]}}, "line 0: r_ohm_per_km is missing"),
        ({"line": TYPED["line"] | {"length_km": [-1]}}, "length_km should be 0 or more"),
        ({"ext_grid": {"bus": ["MV"], "in_service": [False]}}, "has no supply point"),
        ({"load": {"bus": ["end"], "p_mw": [0.1], "scaling": [60]}}, "cannot carry its 2,000 homes"),
        ({"load": {"bus": ["end"], "p_mw": [1e6]}}, "homes on its loads, and the limit is 1,000,000"),
        ({"load": {}}, "has no place for a household, because it has no loads"),
    ],
)
def test_unusable_networks(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        build_world(scenario_on(workbook(tmp_path / "typed.xlsx", **TYPED | change)))


def test_a_runs_own_network_is_refused_with_ways_out_that_work(simulate):
    run = simulate("dutch-lv", {"days": 1, "step_minutes": 60}, mechanism="none")
    saved = scenario_on(run.folder / "network.json")
    with pytest.raises(InputError, match=r"saves its network without the homes.* use .*scenario\.toml as the scenario"):
        build_world(saved)
    assert build_world(decongest.load_scenario(run.folder / "scenario.toml"))[0].sites.is_home.sum() == 229
    assert len(build_world(saved.with_settings(sites=[{"bus": 5, "is_home": True}]))[0].sites.node) == 1


def test_a_three_phase_runs_own_network_is_refused_with_the_way_out(tmp_path):
    build_world(scenario_on("ieee33"))[0].grid.save(tmp_path)
    with pytest.raises(InputError, match=r"record of its circuit.* use the scenario\.toml beside it"):
        build_world(scenario_on(tmp_path / "network_3ph.json"))


def test_a_network_file_runs_no_code(saved, tmp_path, monkeypatch):
    (tmp_path / "named_in_the_file.py").write_text("class Control: ...")
    monkeypatch.syspath_prepend(tmp_path)
    content = json.loads(saved.read_text())
    content["_object"]["extra"] = {"_module": "named_in_the_file", "_class": "Control", "_object": "{}"}
    (tmp_path / "net.json").write_text(json.dumps(content))
    assert "extra" not in read_pandapower(tmp_path / "net.json", [])[0]
    assert "named_in_the_file" not in sys.modules
    (tmp_path / "net.json").write_bytes(pickle.dumps({"bus": []}))
    with pytest.raises(InputError, match="is a pickle"):
        read_pandapower(tmp_path / "net.json", [])
    with pytest.raises(InputError, match="not a file, a SimBench code or a network's name"):
        build_world(scenario_on("sorted_from_json"))


def test_limits_on_buses_and_steps(saved, monkeypatch):
    with pytest.raises(InputError, match="steps, and the limit is 2,000,000"):
        build_world(scenario_on(saved, days=7000, step_minutes=1))
    monkeypatch.setattr(limits, "BUSES", 10)
    with pytest.raises(InputError, match="has 11 buses, and the limit is 10"):
        read_pandapower(saved, [])


def test_homes_feeders_and_what_became_of_the_rest(saved):
    world, notes = build_world(scenario_on(saved, households={"generators": "omit"}))
    buses = world.grid.bus_keys["bus"][world.sites.node]
    assert pd.Series(buses).value_counts().to_dict() == {12: 10, 13: 1, 14: 1, 61: 4}
    assert notes[-1] == (
        "awkward.json: 4 loads of 56 kW became 16 homes; 2 static generators of 24 kW left out "
        "(households.generators); left out: load or generator out of service or without supply (2); "
        "kept as saved: shunt (1)"
    )
    topology = world.grid.topology(world.sites.node)
    feeder = dict(zip(buses, topology.feeder_of_node[world.sites.node], strict=True))
    assert feeder[12] == feeder[13]
    assert len({feeder[12], feeder[14], feeder[61]}) == 3
    assert topology.transformer_of_feeder[feeder[12]] != topology.transformer_of_feeder[feeder[61]]


def test_a_day_on_a_users_network_agrees_with_pandapower(saved, tmp_path):
    run = decongest.run(scenario_on(saved, households={"generators": "constant"}), tmp_path)
    assert_pandapower_agrees(run, samples=1)
    assert_energy_balances(run)
    devices = run.table("devices", ["agent", "power_kw"])
    assert set(devices.power_kw[devices.agent == "house-17/base-load"]) == {-20}


def test_generators_that_are_turned_off_become_panels_of_their_rating(tmp_path):
    sgen = {"bus": ["end", "LV", "LV"], "p_mw": [0.02, 0.03, None], "scaling": [0.5, 0, 1], "sn_mva": [1, 1, 0.04]}
    path = workbook(tmp_path / "typed.xlsx", **TYPED, sgen=sgen)
    sites = build_world(scenario_on(path, households={"generators": "solar"}))[0].sites
    assert sites.given("pv", "peak_kw")[~sites.is_home].tolist() == [10, 30, 40]


def test_a_household_on_an_island_is_refused(saved, tmp_path):
    (tmp_path / "homes.csv").write_text("bus\n12\n71\n")
    with pytest.raises(InputError, match="bus 71 has households and no supply"):
        build_world(scenario_on(saved, households={"file": tmp_path / "homes.csv"}))


def test_built_in_networks_are_the_same_every_time():
    first, second = (built_in_network("kerber_landnetz_kabel_1") for _ in range(2))
    pd.testing.assert_frame_equal(first.line, second.line)
    findings = check_scenario(scenario_on("case33bw"))
    assert "case33bw: 32 loads of 3,715 kW became 1,239 homes" in findings.notes  # Baran and Wu's total.


def test_simbench_businesses_keep_their_weekday_and_clock_time():
    simbench = pytest.importorskip("simbench")
    world, _ = build_world(
        scenario_on(
            "1-LV-rural1--0-sw", start="2023-07-03", households={"simbench_profiles": False, "generators": "omit"}
        )
    )
    path = simbench.complete_data_path(0) + "/LoadProfile.csv"
    year = pd.read_csv(path, sep=";", usecols=["time", "L1-A_pload"], index_col="time")["L1-A_pload"]
    assert world.conditions.profiles["L1-A"][world.timeline.first + 32] == year["04.07.2016 08:00"]  # Both Mondays.
    assert (world.sites.is_home.sum(), len(world.sites)) == (3, 13)
