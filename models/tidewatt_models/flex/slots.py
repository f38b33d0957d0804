"""The time from now until an event ends, in slots of at most five minutes."""

from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.formats.problem import Problem

_SLOT = timedelta(minutes=5)
_HOUR = timedelta(hours=1)


class Slots(NamedTuple):
    """From now until the event ends."""

    begins_hours: Floats  # from now
    hours: Floats
    step: np.ndarray  # of the problem
    in_event: np.ndarray
    ready_hours: float  # that moving traffic takes


def slots_of(problem: Problem, now: datetime, start: datetime, end: datetime, ready: timedelta) -> Slots:
    """They are cut at the event's start and at each step's."""
    on_grid = (
        problem.start + number * _SLOT
        for number in range((now - problem.start) // _SLOT, (end - problem.start) // _SLOT + 1)
    )
    edges = sorted({now, start, end, *(time for time in on_grid if now < time < end)})
    hours = np.array([(time - now) / _HOUR for time in edges])
    step = np.array([max(0, (time - problem.start) // timedelta(minutes=problem.step_minutes)) for time in edges[:-1]])
    return Slots(hours[:-1], np.diff(hours), step, np.array([time >= start for time in edges[:-1]]), ready / _HOUR)
