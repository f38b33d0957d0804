"""A site's backlog and expected batch arrivals, as the planner's queues."""

import math
from datetime import datetime

import numpy as np

from tidewatt_agents.ports import Work
from tidewatt_agents.settings import QueueSettings
from tidewatt_models.base import Floats
from tidewatt_models.fleet.inventory import Flags
from tidewatt_models.formats.messages import URGENT_SUFFIX
from tidewatt_models.formats.problem import BatchQueue
from tidewatt_models.formats.timing import Timing
from tidewatt_models.physics.queue import deadline_steps

_LEAST_REST_SHARE = 0.2


def planned_queues(
    queue: QueueSettings,
    backlog: list[Work],
    arrivals_rps: Floats,
    start: datetime,
    timing: Timing,
    elapsed_share: float = 0.0,
    *,
    may_be_late: bool = False,
) -> list[BatchQueue]:
    """The planner's queues for one of the site's queues, with its work due early by the queue's slack.

    Preemptible work that has used up its slack goes into a second, firm queue, unless it `may_be_late`, as during a
    grid event. `elapsed_share` is the part of the first step that has passed, and is below zero before that step
    begins.
    """
    steps, step_length = timing.steps, timing.step
    allowed_steps = deadline_steps(queue.deadline_hours, timing.step_hours)
    slack_steps = math.ceil(queue.slack_hours / timing.step_hours)
    if elapsed_share < 0 and allowed_steps - slack_steps == 2:  # no later plan would see this work in time
        still_to_come = float(arrivals_rps[0]) * -elapsed_share * timing.step_hours
        backlog = [*backlog, Work(deadline=start + (allowed_steps - 1) * step_length, rps_hours=still_to_come)]
    arriving, waiting = np.arange(steps), len(backlog)
    rps_hours = np.concatenate([[work.rps_hours for work in backlog], arrivals_rps * timing.step_hours])
    first_step = np.concatenate([np.zeros(waiting, dtype=int), arriving])
    steps_left = np.array([(work.deadline - start) // step_length for work in backlog], dtype=int)
    last_step = np.concatenate([steps_left, arriving + allowed_steps]) - 1
    target_step = last_step - slack_steps
    # Overdue work is due at once. Work due after the window counts in none of its steps.
    due_step = np.minimum(np.maximum(target_step, first_step), steps)
    # A plan's rates are for whole steps. Waiting work that is due in the first has only the rest of that step.
    rps_hours[:waiting][due_step[:waiting] == 0] /= min(1.0, max(1 - elapsed_share, _LEAST_REST_SHARE))
    # Waiting work that is due after the window must keep pace, or the rest might no longer fit.
    paced_share = (target_step[:waiting] >= steps) * steps / np.maximum(target_step[:waiting] + 1, 1)

    def planned(name: str, chosen: Flags, preemptible: bool) -> BatchQueue:
        own = rps_hours * chosen
        released, due = (np.bincount(step, own, steps + 1)[:-1].cumsum() for step in (first_step, due_step))
        due[-1] += own[:waiting] @ paced_share
        due = np.minimum(due, released)  # sums in another order differ in the last digit
        return BatchQueue(name=name, released=released.tolist(), due=due.tolist(), preemptible=preemptible)

    urgent = (target_step < first_step) & (queue.preemptible and not may_be_late)
    queues = [planned(queue.name, ~urgent, queue.preemptible)]
    if queue.preemptible:
        queues.append(planned(queue.name + URGENT_SUFFIX, urgent, False))
    return queues
