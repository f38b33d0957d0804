"""A site's backlog and expected batch arrivals, as the planner's queues."""

import math
from datetime import datetime

import numpy as np

from tidewatt_agents.ports import Work
from tidewatt_agents.settings import QueueSettings
from tidewatt_models.base import Floats
from tidewatt_models.formats.messages import URGENT_SUFFIX
from tidewatt_models.formats.problem import BatchQueue
from tidewatt_models.formats.timing import Timing
from tidewatt_models.physics.queue import deadline_steps


def planned_queues(
    queue: QueueSettings, backlog: list[Work], arrivals_rps: Floats, start: datetime, timing: Timing
) -> list[BatchQueue]:
    """The queue, planned to finish with slack. Preemptible work that has used up its slack becomes a firm queue."""
    steps = np.arange(timing.steps)
    allowed_steps = deadline_steps(queue.deadline_hours, timing.step_hours)
    rps_hours = np.r_[[work.rps_hours for work in backlog], arrivals_rps * timing.step_hours]
    first_step = np.r_[[0] * len(backlog), steps].astype(int)
    last_step = np.r_[[(work.deadline - start) // timing.step - 1 for work in backlog], steps + allowed_steps - 1]
    target_step = last_step - math.ceil(queue.slack_hours / timing.step_hours)

    def cumulative(by_step: Floats, chosen: np.ndarray) -> Floats:
        # Overdue work is due at once. Work due after the window counts in none of its steps.
        step = np.clip(by_step, first_step, timing.steps).astype(int)
        return np.cumsum(np.bincount(step, rps_hours * chosen, timing.steps + 1))[:-1].astype(float)

    def planned(name: str, chosen: np.ndarray, by_step: Floats, preemptible: bool) -> BatchQueue:
        released = cumulative(first_step.astype(float), chosen)
        due = cumulative(by_step, chosen)
        # Waiting work that is due after the window must keep pace, or the rest might no longer fit.
        paced = chosen & (by_step >= timing.steps) & (np.arange(len(chosen)) < len(backlog))
        due[-1] += timing.steps * np.sum(rps_hours[paced] / (by_step[paced] + 1))
        due = np.minimum(due, released)  # sums in another order differ in the last digit
        return BatchQueue(name=name, released=released.tolist(), due=due.tolist(), preemptible=preemptible)

    urgent = (target_step < first_step) & queue.preemptible
    queues = [planned(queue.name, ~urgent, target_step, queue.preemptible)]
    if queue.preemptible:
        queues.append(planned(queue.name + URGENT_SUFFIX, urgent, target_step, False))
    return queues
