"""A Gymnasium environment in which the learner is one aggregator, or the DSO.

It needs the extra `gym`: run `pip install '.[gym]'` in decongest's checkout.
"""

from typing import Any

from scenarios.extras import importing_extra

with importing_extra("gym"):
    import gymnasium

from decongest.coupling.learners import Learners, Vector, action_space, observation_space
from decongest.engine.simulation import Simulation
from scenarios.scenario import Scenario


class CongestionEnv(gymnasium.Env[Vector, Vector]):
    """One episode is one run of a scenario, and one step is one of its steps. The action is a number from 0 to 1.

    An aggregator's action is its signal, and its reward is what the DSO pays it less the cost of its customers'
    energy. The DSO's action is the share of an expected transformer overload that `lfsa` buys off, and its reward is
    minus its payments, the overloading cost, and `overload_penalty_per_kwh` for the overload left.

    The observation is: sine and cosine of the time of day; the coming step's price, and that day's lowest and highest;
    the outdoor temperature; and from the last step the peak loading in percent (0 for an aggregator, which cannot see
    it), and the kW of the learner's houses as metered, as bid at signal 1 and as bid at signal 0 (all as metered for
    the DSO, which sees no bids).
    """

    def __init__(
        self,
        scenario: Scenario | str = "dutch-lv",
        learner: str = "aggregator-1",
        overload_penalty_per_kwh: float = 1.0,
    ) -> None:
        self._learners = Learners(scenario, [learner], overload_penalty_per_kwh)
        self._learner = learner
        self.action_space = action_space()
        self.observation_space = observation_space()

    @property
    def simulation(self) -> Simulation:
        """The episode under way. Set it to an earlier `fork` of itself to go back to that step."""
        return self._learners.simulation

    @simulation.setter
    def simulation(self, simulation: Simulation) -> None:
        self._learners.simulation = simulation

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Vector, dict[str, Any]]:
        """`seed` becomes the scenario's. `options` are settings for this episode, such as `{"start": "2023-02-01"}`."""
        super().reset(seed=seed)
        self._learners.reset(int(self.np_random.integers(2**31)) if seed is None else seed, options)
        return self._learners.observation(self._learner), {}

    def step(self, action: Vector) -> tuple[Vector, float, bool, bool, dict[str, Any]]:
        """The episode is truncated at the end of the run, and `info` then holds its summary."""
        reward = self._learners.rewards_for({self._learner: action})[self._learner]
        done = self.simulation.done
        return self._learners.observation(self._learner), reward, False, done, self.simulation.summary if done else {}


gymnasium.register("decongest/Congestion-v0", entry_point=f"{__name__}:CongestionEnv")
