"""How long a market that runs in rounds may go on before a step."""

from __future__ import annotations

from typing import TYPE_CHECKING

from agents.runtime.timeline import Step

if TYPE_CHECKING:
    from agents.model import Model


def last_round_s(model: Model, step: Step) -> float:
    """The clock time after which no round opens: half of the time that is left stays for what follows."""
    return (model.clock.now_s + step.index * model.timeline.step_minutes * 60) / 2
