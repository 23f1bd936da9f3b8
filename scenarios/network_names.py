"""The names that `grid.network` takes. Telling a mistyped one from these needs no pandapower."""

import re
from pathlib import Path

from agents.errors import InputError
from agents.runtime.registry import suggest
from scenarios.held import is_held
from scenarios.networks import shipped_networks

_KERBER = ("landnetz_freileitung_1", "landnetz_freileitung_2", "landnetz_kabel_1", "landnetz_kabel_2", "dorfnetz")
_KERBER_EXTREME = (
    *("landnetz_freileitung", "landnetz_kabel", "landnetz_freileitung_trafo", "landnetz_kabel_trafo", "dorfnetz"),
    *("dorfnetz_trafo", "vorstadtnetz_1", "vorstadtnetz_2", "vorstadtnetz_trafo_1", "vorstadtnetz_trafo_2"),
)
_FUNCTIONS = (
    *("case33bw", "create_cigre_network_lv", "create_cigre_network_mv", "ieee_european_lv_asymmetric"),
    *("mv_oberrhein", "lv_schutterwald", "create_dickert_lv_network", "create_synthetic_voltage_control_lv_network"),
    *("example_simple", "example_multivoltage", "panda_four_load_branch", "four_loads_with_branches_out"),
    *("simple_four_bus_system", "simple_mv_open_ring_net"),
    *(f"create_kerber_{name}" for name in (*_KERBER, "vorstadtnetz_kabel_1", "vorstadtnetz_kabel_2")),
    *(f"kb_extrem_{name}" for name in _KERBER_EXTREME),
)
BUILT_IN = {function.removeprefix("create_"): function for function in _FUNCTIONS}
"""pandapower's distribution networks. No other function can be called by name."""


def built_in_function(name: str) -> str | None:
    """The function of `pandapower.networks` that builds the network of this name."""
    return BUILT_IN.get(name.lower().replace("-", "_").removeprefix("pandapower.networks.").removeprefix("create_"))


def is_simbench_code(name: str) -> bool:
    return bool(re.fullmatch(r"\d-[A-Za-z_]+-[\w.-]*", name))


def unknown_network(name: str) -> InputError:
    choices = suggest(name, [*shipped_networks(), *BUILT_IN])
    return InputError(f"grid.network = {name!r} is not a file, a SimBench code or a network's name. {choices}")


def check_network_name(name: str) -> None:
    """For a loaded scenario's network. Files and SimBench codes pass, as only reading them shows what is wrong."""
    is_file = Path(name).is_absolute() or is_held(name)
    if not (is_file or is_simbench_code(name) or name in shipped_networks() or built_in_function(name)):
        raise unknown_network(name)
