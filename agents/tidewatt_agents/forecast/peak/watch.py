"""Feeds the peak forecast: the source's past once, and then one reading for each slot."""

import math
from datetime import UTC, datetime, timedelta

from tidewatt_agents.forecast.peak.forecaster import PeakForecaster
from tidewatt_agents.forecast.peak.terms import KEPT_DAYS
from tidewatt_agents.ports import ReadingSource
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.formats.sla import Sla

_MINUTE = timedelta(minutes=1)
_KEPT = timedelta(days=KEPT_DAYS)


class PeakWatch:
    def __init__(
        self, source: ReadingSource, sla: Sla, boot_minutes: float, cycle: timedelta, service: str = DEFAULT
    ) -> None:
        self._service = service
        self._source = source
        self._violation_share = sla.violation_share
        self._spacing = max(cycle, _MINUTE)
        self._horizon = math.ceil(boot_minutes * _MINUTE / self._spacing) + 1
        self.forecaster: PeakForecaster | None = None  # until the past has been read
        self._slot = 0  # the last that was taken
        self._peak_rps: float | None = None

    def peak_rps(self, arrivals_rps: float | None, now: datetime) -> float | None:
        """The forecast peak within one boot time. None without a reading, or while the history is too short."""
        slot = int(now.timestamp() // self._spacing.total_seconds())
        if self.forecaster is None:
            self._learn_past(slot)
        if self.forecaster is None or arrivals_rps is None:
            return None
        if slot != self._slot:  # a clock that steps back leaves no gap
            skipped = min(slot - self._slot - 1, _KEPT // self._spacing)
            if skipped == 1:  # as when cycles take a little longer than a slot
                self.forecaster.observe(arrivals_rps)
            else:
                self.forecaster.learn([math.nan] * skipped)
            self._slot, self._peak_rps = slot, self.forecaster.observe(arrivals_rps)
        return None if self._peak_rps is None else max(self._peak_rps, arrivals_rps)

    def _learn_past(self, slot: int) -> None:
        count = _KEPT // self._spacing
        start = datetime.fromtimestamp((slot - count) * self._spacing.total_seconds(), UTC)
        if (past := self._source.past_readings(start, count, self._spacing, self._service)) is not None:
            window = max(1, round(self._source.reading_window / self._spacing))
            forecaster = PeakForecaster(self._violation_share, self._spacing / _MINUTE, window, self._horizon)
            forecaster.learn(past.tolist())
            self.forecaster, self._slot = forecaster, slot - 1
