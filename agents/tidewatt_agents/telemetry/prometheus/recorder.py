"""The site's past as Prometheus holds it: back-filled once, and then kept current."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from tidewatt_agents.telemetry.poll import Poll
from tidewatt_agents.telemetry.prometheus.client import Prometheus, QueryError, single
from tidewatt_agents.telemetry.prometheus.quantities import Quantity, queue_quantities, site_quantities
from tidewatt_agents.telemetry.settings import LiveSettings
from tidewatt_agents.telemetry.steps import Interval, Steps, possible, since, step_means
from tidewatt_runtime.clock import Clock

SPACING = timedelta(minutes=5)  # a sample stands for the time before it, as a rate over [5m] does
_PIECE = timedelta(days=1)  # a large fleet's sum over more may exceed Prometheus's limits
_LATE_SAMPLES = timedelta(minutes=10)
_EVERY_SECONDS = 60
_LEAST_COVERAGE = 0.5


@dataclass
class _Progress:
    steps: dict[datetime, float] = field(default_factory=dict)
    read_until: datetime | None = None


class Recorder:
    def __init__(self, live: LiveSettings, clock: Clock) -> None:
        self._timing = live.timing
        self._backfill = live.backfill
        self._prometheus = Prometheus(live.prometheus)
        self._quantities = site_quantities(live) | queue_quantities(live)
        self._progress = {name: _Progress() for name in self._quantities}
        # Each is replaced whole, because another thread reads it.
        self.means: dict[str, Steps] = {name: {} for name in self._quantities}
        self.faults: dict[str, str] = {}
        self.read_until: datetime | None = None
        self.poll = Poll(self._read, _EVERY_SECONDS, live.timing, clock)

    def _read(self, now: datetime) -> None:
        """A read that is cut short goes on from where it was."""
        oldest = self._timing.floor(now - self._backfill)
        faults = {}
        for name, quantity in self._quantities.items():
            progress = self._progress[name]
            start = self._timing.floor(max(oldest, min(progress.read_until or oldest, now) - _LATE_SAMPLES))
            while start + SPACING <= now:
                end = min(start + _PIECE, now)
                if fault := self._read_piece(quantity, start, end, progress.steps):
                    faults[name] = fault
                progress.read_until = start = end
            progress.steps = since(progress.steps, oldest)
            self.means = self.means | {name: dict(progress.steps)}
        self.faults, self.read_until = faults, now

    def _read_piece(
        self, quantity: Quantity, start: datetime, end: datetime, steps: dict[datetime, float]
    ) -> str | None:
        try:
            samples = single(self._prometheus.between(quantity.query, start + SPACING, end, SPACING))
        except QueryError as error:
            return str(error)
        ends = {datetime.fromtimestamp(seconds, UTC): value for seconds, value in samples.items()}
        intervals, impossible = possible(
            (Interval(t - SPACING, t, value) for t, value in ends.items()), quantity.bounds
        )
        counts = Counter(self._timing.floor(interval.start) for interval in intervals)
        for time, mean in step_means(intervals, self._timing).items():
            if counts[time] >= _LEAST_COVERAGE * (min(end - time, self._timing.step) // SPACING):
                steps[time] = mean
            else:
                steps.pop(time, None)  # its mean so far must not pass for the whole step's
        return impossible
