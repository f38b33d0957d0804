"""Telling a surge from a glitch: a high reading is believed once readings of about its size have lasted."""

from collections import deque
from datetime import timedelta

import numpy as np

from tidewatt_agents.telemetry.gate.limits import SLACK, Range
from tidewatt_models.base import Floats
from tidewatt_models.fleet.inventory import Flags

LASTING_SECONDS = 600  # twice as long as a rate over [5m] shows one jump of a counter
_LASTING_READINGS = 3


def believed(seconds: Floats, values: Floats, allowed: Range) -> Flags:
    """Which of a series' values to believe, with hindsight. `seconds` rise, and no value is NaN."""
    possible = (allowed.least <= values) & (values <= allowed.most)
    if not (possible & (values > allowed.usual)).any():
        return np.asarray(possible)
    values = np.where(possible, values, 0.0)
    levels = np.zeros(len(values))
    firsts = np.flatnonzero(SLACK * values > allowed.usual)
    lasts = np.maximum(np.searchsorted(seconds, seconds[firsts] + LASTING_SECONDS), firsts + _LASTING_READINGS - 1)
    for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True):
        if last < len(values):
            run = slice(first, last + 1)
            levels[run] = np.maximum(levels[run], values[run].min())
    return np.asarray(possible & (values <= np.maximum(allowed.usual, SLACK * levels)))


def believed_readings(readings: Floats | None, spacing: timedelta, allowed: Range) -> Floats | None:
    """The readings, with NaN in place of those that are not believed."""
    if readings is None:
        return None
    known, judged = np.flatnonzero(~np.isnan(readings)), np.full(len(readings), np.nan)
    known = known[believed(known.astype(np.float64) * spacing.total_seconds(), readings[known], allowed)]
    judged[known] = readings[known]
    return judged


class RecentReadings:
    """Tells whether a surge has lasted, from readings as they arrive."""

    def __init__(self) -> None:
        self._readings: deque[tuple[float, float]] = deque()

    def add(self, seconds: float, value: float) -> None:
        """Add a reading. If it has the same time as the last one, it replaces that."""
        readings = self._readings
        while readings and readings[-1][0] >= seconds:
            readings.pop()
        readings.append((seconds, value))
        while len(readings) > _LASTING_READINGS and seconds - readings[1][0] >= LASTING_SECONDS:
            readings.popleft()

    def lasting_level(self) -> float:
        """The level that all recent readings have reached, or zero if they are too few to tell."""
        readings = self._readings
        if len(readings) < _LASTING_READINGS or readings[-1][0] - readings[0][0] < LASTING_SECONDS:
            return 0.0
        return min(value for _, value in readings)
