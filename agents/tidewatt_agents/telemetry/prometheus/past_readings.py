"""The arrivals as each minute's cycle would have read them, for an agent that has just started."""

import re
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np

from tidewatt_agents.telemetry.poll import Poll
from tidewatt_agents.telemetry.prometheus.client import Prometheus
from tidewatt_agents.telemetry.prometheus.notes import PartialError
from tidewatt_agents.telemetry.prometheus.quantities import site_quantities
from tidewatt_agents.telemetry.prometheus.site_samples import site_samples
from tidewatt_agents.telemetry.settings import LiveSettings
from tidewatt_models.base import Floats
from tidewatt_runtime.clock import Clock

_SPACING = timedelta(minutes=1)
_MOST = timedelta(days=14)
_PIECE = 1440
_RETRY_SECONDS = 300
_RANGE = re.compile(r"\[\s*(\d[\dhms]*)\s*[\]:]")
_SECONDS = {"h": 3600, "m": 60, "s": 1, "": 1}


def _seconds(duration: str) -> int:
    return sum(int(size) * _SECONDS[unit] for size, unit in re.findall(r"(\d+)([hms]?)", duration))


class PastReadings:
    """Past arrivals, minute by minute. They are read in the background, and only once asked for."""

    def __init__(self, live: LiveSettings, clock: Clock) -> None:
        self._prometheus, self._quantity = Prometheus(live.prometheus), site_quantities(live)["arrivals_rps"]
        self._count = min(live.backfill, _MOST) // _SPACING
        ranges = map(_seconds, _RANGE.findall(self._quantity.query))
        self.window = timedelta(seconds=max(ranges, default=live.prometheus.rate_window_seconds))
        self.poll = Poll(self._read, _RETRY_SECONDS, live.timing, clock)
        self.wanted = False
        self._found: tuple[datetime, Floats] | None = None

    def _read(self, now: datetime) -> None:
        start = now.replace(second=0, microsecond=0) - self._count * _SPACING
        values = np.full(self._count, np.nan)
        for first in range(0, self._count, _PIECE):
            piece = values[first : first + _PIECE]
            with suppress(PartialError):  # as when the old storage is away, which the recorder reports
                piece[:] = site_samples(
                    self._prometheus, self._quantity, start + first * _SPACING, len(piece), _SPACING
                )
        self._found, self.wanted = (start, values), False

    def take(self, start: datetime, count: int, spacing: timedelta) -> Floats | None:
        """The readings from `start`, with NaN in gaps. None until they have been read."""
        found, self._found = self._found, None
        self.wanted = found is None
        if found is None:
            return None
        first, values = found
        places = np.round((start - first) / _SPACING + np.arange(count) * (spacing / _SPACING)).astype(int)
        inside = (places >= 0) & (places < len(values))
        readings = np.full(count, np.nan)
        readings[inside] = values[places[inside]]
        return readings
