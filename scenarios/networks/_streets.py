"""A low-voltage grid of streets that leave one transformer, from pandapower's standard lines."""

from collections.abc import Mapping
from typing import NamedTuple

import pandapower as pp
import pandas as pd

from grid.usual_values import ZERO_SEQUENCE_RATIO
from scenarios.build.network import Network


class Street(NamedTuple):
    """Homes stand in pairs at evenly spaced joints."""

    homes: int
    length_m: float
    conductor: str
    heading: complex
    """Its direction on the map, of length 1."""


class Substation(NamedTuple):
    medium_kv: float
    supply_pu: float
    short_circuit_mva: float
    rated_kva: float
    load_loss_percent: float
    no_load_loss_percent: float


class Service(NamedTuple):
    """The line from a joint to a home."""

    length_m: float
    conductor: str


def street_network(name: str, substation: Substation, streets: Mapping[str, Street], service: Service) -> Network:
    """The first lines are those that leave the transformer, in the order of the streets."""
    net = pp.create_empty_network(name)
    busbar = _add_substation(net, substation)
    buses: list[tuple[str, complex]] = []
    heads: list[tuple[str, int, int, float, str]] = []
    lines = heads.copy()
    homes = []

    def add_bus(label: str, place: complex) -> int:
        buses.append((label, place))
        return busbar + len(buses)

    for label, street in streets.items():
        joints = street.homes // 2
        span_m = street.length_m / joints
        previous = busbar
        for joint in range(joints):
            place = (joint + 1) * span_m * street.heading
            here = add_bus(f"{label} joint {joint + 1}", place)
            (lines if joint else heads).append((f"{label} trunk {joint + 1}", previous, here, span_m, street.conductor))
            for home in (2 * joint, 2 * joint + 1):
                beside = place + service.length_m * street.heading * 1j * (-1) ** home
                homes.append(add_bus(f"{label} home {home + 1}", beside))
                lines.append((f"{label} service {home + 1}", here, homes[-1], *service))
            previous = here
    places = [(place.real, place.imag) for _, place in buses]
    pp.create_buses(net, len(buses), 0.4, name=[label for label, _ in buses], geodata=places)
    labels, from_buses, to_buses, lengths_m, conductors = map(list, zip(*heads, *lines, strict=True))
    pp.create_lines(net, from_buses, to_buses, [length_m / 1e3 for length_m in lengths_m], conductors, name=labels)
    net.line["r0_ohm_per_km"] = ZERO_SEQUENCE_RATIO * net.line.r_ohm_per_km
    net.line["x0_ohm_per_km"] = ZERO_SEQUENCE_RATIO * net.line.x_ohm_per_km
    net.line["c0_nf_per_km"] = net.line.c_nf_per_km
    return Network(net, pd.DataFrame({"bus": homes}))


def _add_substation(net: pp.pandapowerNet, substation: Substation) -> int:
    """Returns the low-voltage busbar."""
    supply = pp.create_bus(net, substation.medium_kv, name="MV", geodata=(0.0, 60.0))
    pp.create_ext_grid(
        net,
        supply,
        vm_pu=substation.supply_pu,
        s_sc_max_mva=substation.short_circuit_mva,
        rx_max=0.5,
        x0x_max=1.0,
        r0x0_max=0.5,
    )
    busbar = pp.create_bus(net, 0.4, name="LV busbar", geodata=(0.0, 0.0))
    pp.create_transformer_from_parameters(
        net,
        supply,
        busbar,
        sn_mva=substation.rated_kva / 1e3,
        vn_hv_kv=substation.medium_kv,
        vn_lv_kv=0.4,
        vk_percent=4.0,
        vkr_percent=substation.load_loss_percent,
        pfe_kw=substation.no_load_loss_percent / 100 * substation.rated_kva,
        i0_percent=substation.no_load_loss_percent,
        shift_degree=150.0,
        vector_group="Dyn",
        vk0_percent=4.0,
        vkr0_percent=substation.load_loss_percent,
        mag0_percent=100.0,
        mag0_rx=0.0,
        si0_hv_partial=0.9,
    )
    return int(busbar)
