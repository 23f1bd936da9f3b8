"""Times mosaik, in one process, passing a value from each of half the entities to one of the other half."""

import json
import sys
import time

import mosaik
import mosaik_api_v3


class Empty(mosaik_api_v3.Simulator):
    def __init__(self):
        super().__init__(
            {"type": "time-based", "models": {"Entity": {"public": True, "params": [], "attrs": ["value"]}}}
        )

    def create(self, num, model):
        return [{"eid": str(number), "type": model} for number in range(num)]

    def step(self, time, inputs, max_advance):
        return time + 1

    def get_data(self, outputs):
        return {entity: {"value": 1.0} for entity in outputs}


given = json.load(sys.stdin)
with mosaik.World({"Empty": {"python": "__main__:Empty"}}, skip_greetings=True) as world:
    sources, sinks = (world.start("Empty").Entity.create(given["entities"] // 2) for _ in range(2))
    for source, sink in zip(sources, sinks, strict=True):
        world.connect(source, sink, "value")
    start = time.process_time()
    world.run(until=given["steps"], print_progress=False)
    print(json.dumps((time.process_time() - start) / given["steps"]))
