"""A PettingZoo environment in which aggregators and the DSO learn at once.

It needs the extra `pettingzoo`: run `pip install '.[pettingzoo]'` in decongest's checkout.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from scenarios.extras import importing_extra

with importing_extra("pettingzoo"):
    import gymnasium
    import pettingzoo

from agents.errors import InputError
from decongest.coupling.learners import Learners, Vector, action_space, observation_space
from decongest.engine.simulation import Simulation
from scenarios.scenario import Scenario

Infos = dict[str, dict[str, Any]]


class ParallelCongestionEnv(pettingzoo.ParallelEnv[str, Vector, Vector]):
    """Each learner has the action, observation and reward that it has in `decongest.gym.CongestionEnv`.

    `learners` are `dso` and aggregators, by name. The other agents keep the scenario's strategies.
    """

    metadata = {"name": "decongest_congestion_v0", "render_modes": []}
    render_mode = None

    def __init__(
        self,
        scenario: Scenario | str = "dutch-lv",
        learners: Sequence[str] = ("aggregator-1", "aggregator-2"),
        overload_penalty_per_kwh: float = 1.0,
    ) -> None:
        if isinstance(learners, str) or not learners:
            raise InputError('give a list of learners, such as ["aggregator-1", "aggregator-2", "dso"]')
        self._learners = Learners(scenario, learners, overload_penalty_per_kwh)
        self._random = np.random.default_rng()
        self.possible_agents = list(learners)
        self.agents: list[str] = []
        self.action_spaces = {name: action_space() for name in learners}
        self.observation_spaces = {name: observation_space() for name in learners}

    @property
    def simulation(self) -> Simulation:
        """The episode under way."""
        return self._learners.simulation

    def action_space(self, agent: str) -> gymnasium.Space[Vector]:
        """One number from 0 to 1."""
        return self.action_spaces[agent]

    def observation_space(self, agent: str) -> gymnasium.Space[Vector]:
        """Ten numbers."""
        return self.observation_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[dict[str, Vector], Infos]:
        """`seed` becomes the scenario's. `options["settings"]` hold for this episode, such as `{"days": 7}`."""
        # PettingZoo's own test passes options that mean nothing, so only those that are meant as settings are refused.
        for key in options or {}:
            if str(key).partition(".")[0] in Scenario.model_fields:
                raise InputError(f'{key} is a setting; give it as options={{"settings": {{"{key}": ...}}}}')
        if seed is None:
            seed = int(self._random.integers(2**31))
        else:
            self._random = np.random.default_rng(seed)
        self._learners.reset(seed, (options or {}).get("settings"))
        self.agents = list(self.possible_agents)
        return self._observations(), {name: {} for name in self.agents}

    def step(
        self, actions: dict[str, Vector]
    ) -> tuple[dict[str, Vector], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        """All learners are truncated at the end of the run, and each one's `info` then holds its summary."""
        if not self.agents:
            raise RuntimeError("no episode is under way; call reset")
        if missing := [name for name in self.agents if name not in actions]:
            raise ValueError(f"there is no action for {', '.join(missing)}; give one for each learner")
        names = self.agents
        rewards = self._learners.rewards_for(actions)
        done = self.simulation.done
        self.agents = [] if done else names
        infos = {name: self.simulation.summary if done else {} for name in names}
        return self._observations(), rewards, dict.fromkeys(names, False), dict.fromkeys(names, done), infos

    def _observations(self) -> dict[str, Vector]:
        return {name: self._learners.observation(name) for name in self.possible_agents}
