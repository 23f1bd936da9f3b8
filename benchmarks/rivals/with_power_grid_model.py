"""Times power-grid-model on a radial network, called once a step, by its quickest exact method."""

import json
import sys
import time

import numpy as np
from power_grid_model import PowerGridModel, initialize_array

given = json.load(sys.stdin)


def table(dataset, component, columns):
    rows = initialize_array(dataset, component, len(columns["id"]))
    for name, values in columns.items():
        rows[name] = values
    return rows


model = PowerGridModel({name: table("input", name, columns) for name, columns in given["components"].items()})
update = table("update", "sym_load", {"id": given["components"]["sym_load"]["id"]})
powers_w = np.array(given["p_kw"]) * 1e3
seconds = []
for method in ("iterative_current", "newton_raphson") * 3:
    start = time.process_time()
    for p_w in powers_w:
        update["p_specified"], update["q_specified"] = p_w, 0.1 * p_w
        model.update(update_data={"sym_load": update})
        output = model.calculate_power_flow(
            calculation_method=method, output_component_types={"node", "line", "transformer"}
        )
    seconds.append((time.process_time() - start) / len(powers_w))
print(json.dumps({"seconds": min(seconds), "vm_pu": output["node"]["u_pu"].tolist()}))
