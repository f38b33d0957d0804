"""Work that waits, and runs nearest deadline first."""

import math

import numpy as np

from tidewatt_models.base import Floats


def pour(amount: Floats | float, room: Floats) -> Floats:
    """What each row of `room` takes when `amount` fills them from first to last."""
    return np.minimum(np.maximum(amount - (np.cumsum(room, axis=0) - room), 0), room)


def deadline_steps(deadline_hours: float, step_hours: float) -> int:
    """In how many steps work must be done, counting the one in which it arrives."""
    return max(1, math.floor(deadline_hours / step_hours))
