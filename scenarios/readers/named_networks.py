"""The networks that come with pandapower."""

import random

import pandapower as pp

from scenarios.network_names import built_in_function
from scenarios.readers.pandapower_tables import quiet_pandapower


def built_in_network(name: str) -> pp.pandapowerNet | None:
    function = built_in_function(name)
    if function is None:
        return None
    import pandapower.networks

    state = random.getstate()
    random.seed(0)  # The Kerber networks draw their service cables from Python's own generator.
    try:
        with quiet_pandapower():
            return getattr(pandapower.networks, function)()
    finally:
        random.setstate(state)
