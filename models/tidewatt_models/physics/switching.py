"""Servers that start and stop between steps. Counts are [cluster, step]."""

import math

import numpy as np

from tidewatt_models.base import Floats


def budget_per_step(per_hour: float | None, step_hours: float, servers: float) -> float:
    """How many of `servers` may start, or stop, in one step: at least one, and infinity if the budget cannot bind."""
    if per_hour is None:
        return math.inf
    whole = max(1, math.floor(per_hour * step_hours + 1e-9))
    return whole if whole < servers else math.inf


def changes(active: Floats, active_before: Floats) -> Floats:
    """The rise of each count since the step before. It is zero in the first step where `active_before` is NaN."""
    return np.diff(active, prepend=np.where(np.isnan(active_before), active[:, :1], active_before))


def starts(active: Floats, active_before: Floats) -> Floats:
    return np.maximum(changes(active, active_before), 0)


def stops(active: Floats, active_before: Floats) -> Floats:
    return np.maximum(-changes(active, active_before), 0)
