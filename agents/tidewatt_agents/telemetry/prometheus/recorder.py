"""The site's past as Prometheus holds it: back-filled once, and then kept current."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from tidewatt_agents.telemetry.gate.battery import BatteryStep, battery_objections
from tidewatt_agents.telemetry.gate.limits import Range
from tidewatt_agents.telemetry.gate.surges import LASTING_SECONDS
from tidewatt_agents.telemetry.meter import has_demand_charges, meter_queries, month_start, slot_length
from tidewatt_agents.telemetry.poll import Poll
from tidewatt_agents.telemetry.prometheus.client import Prometheus, TimeSeries, by_destination, single
from tidewatt_agents.telemetry.prometheus.notes import PartialError, QueryError
from tidewatt_agents.telemetry.prometheus.quantities import Quantity, queue_quantities, site_quantities
from tidewatt_agents.telemetry.prometheus.samples import Samples
from tidewatt_agents.telemetry.settings import LiveSettings
from tidewatt_agents.telemetry.steps import Bounds, Steps
from tidewatt_runtime.clock import Clock
from tidewatt_runtime.http.client import CallError

SPACING = timedelta(minutes=5)  # of a query that is a mean over as long, such as a rate over [5m]
_GAUGE_SPACING = timedelta(seconds=15)
_OLD_GAUGE_SPACING = timedelta(seconds=225)  # cheap, and out of step with what recurs each minute or five
_OLD_METER_SPACING = timedelta(seconds=45)  # under a demand charge, one interval's mean sets the bill
_OLD = timedelta(days=1)
_PIECE = timedelta(days=1)
_PIECE_SAMPLES = 480  # a large fleet's sum over more may exceed Prometheus's limits
_LATE_SAMPLES = timedelta(minutes=10)
_EVERY_SECONDS = 60
_SENT, _SOC, _BATTERY = "sent_rps", "battery_soc", "battery_kw"

Allowed = Callable[[str, datetime], Range]
"""The values that a query's samples may have in a step."""


_Span = tuple[datetime, datetime]


@dataclass
class _Progress:
    series: dict[str, Samples] = field(default_factory=dict)  # by destination, or else the one under ""
    resume_at: datetime | None = None  # after a read that was cut short
    averaged_until: datetime | None = None
    partial: list[_Span] = field(default_factory=list)  # answered only in part, oldest first
    partial_now: dict[datetime, datetime] = field(default_factory=dict)  # in the read that is under way


class Recorder:
    def __init__(self, live: LiveSettings, clock: Clock, allowed: Allowed | None = None) -> None:
        """Without `allowed`, it refuses only what would be impossible with any fleet."""
        self._live = live
        self._timing = live.timing
        self._prometheus = Prometheus(live.prometheus)
        self._allowed = allowed or (lambda name, _: Range.between(*self._quantities[name].bounds))
        averaged = site_quantities(live) | queue_quantities(live)
        self._quantities = dict(averaged)
        if _SENT in live.queries:
            self._quantities[_SENT] = Quantity(live.queries[_SENT])
        if live.site.battery and _BATTERY in averaged:  # first, since the meter is judged by it
            self._quantities = {_SOC: Quantity(live.queries[_SOC], Bounds(0, 1))} | self._quantities
        self._progress = {name: _Progress() for name in self._quantities}
        self._slot = dict.fromkeys(meter_queries(live), slot_length(live))
        self._billed = set(self._slot) if has_demand_charges(live) else set()
        self._old_until = self._timing.floor(clock.now() - _OLD)
        # Each is replaced whole, because another thread reads it.
        self.means: dict[str, Steps] = {name: {} for name in averaged}
        self.slots: dict[str, Steps] = {}  # of the queries that give the draw from the grid
        self.sent_rps: dict[datetime, dict[str, float]] = {}  # by step and destination
        self.faults: dict[str, str] = {}
        self.read_until: datetime | None = None
        self.has_refused = False  # any sample so far
        self.poll = Poll(self._read, _EVERY_SECONDS, live.timing, clock)

    def _read(self, now: datetime) -> None:
        """Fetch and average each query's new samples. After a failure, the next call resumes where this one stopped."""
        faults, usual = {}, now - self._live.backfill
        for name, progress in self._progress.items():
            oldest = self._timing.floor(min(usual, month_start(self._live, now)) if name in self._billed else usual)
            if progress.resume_at is None:
                self._go_back_if_mended(name)
            # Late samples may show that a surge before them has lasted.
            start = min(progress.averaged_until or oldest, now) - _LATE_SAMPLES - timedelta(seconds=LASTING_SECONDS)
            start = self._timing.floor(max(oldest, start))
            fault = self._fetch(name, min(progress.resume_at or start, self._timing.floor(now)), now)
            if objection := self._average(name, start, now):
                self.has_refused = True
            for samples in progress.series.values():
                samples.forget(oldest, now)
            progress.averaged_until, progress.resume_at = now, None
            if fault := self._publish(name, start, now) or fault or objection:
                faults[name] = fault
            kept = ((max(begin, oldest), end) for begin, end in progress.partial)
            earlier = {begin: end for begin, end in kept if begin < min(start, end)}
            progress.partial, progress.partial_now = sorted((earlier | progress.partial_now).items()), {}
        self.faults, self.read_until = faults, now

    def has_read(self, start: datetime, end: datetime) -> bool:
        """Whether every query has been answered in whole for that time."""
        read_until = self.read_until  # first, since it is set last
        partial = [span for progress in self._progress.values() for span in progress.partial]
        return bool(read_until and read_until >= end) and not any(a < end and start < b for a, b in partial)

    def _go_back_if_mended(self, name: str) -> None:
        """Retry the periods that had a partial result, and mark those that are now whole to be read again.

        The newest comes first, so that a lasting fault costs only one query in each read.
        """
        progress = self._progress[name]
        for start, end in reversed(progress.partial):
            try:
                self._between(name, start, end)
            except (QueryError, CallError):
                return
            progress.averaged_until = start

    def _between(self, name: str, start: datetime, end: datetime) -> list[TimeSeries]:
        spacing = self._spacing(name, start)
        return self._prometheus.between(self._quantities[name].query, start + spacing, end, spacing)

    def _spacing(self, name: str, time: datetime) -> timedelta:
        """The time between a query's samples. A gauge or a short rate needs more of them than a five-minute rate."""
        query = self._quantities[name].query
        gauge = name.endswith(("_kw", "_soc", ".served_rps")) or self._live.prometheus.rate_window_seconds < 300
        if not gauge or "[5m]" in query or "[300s]" in query:
            return SPACING
        if time >= self._old_until:
            return _GAUGE_SPACING
        return _OLD_METER_SPACING if name in self._billed else _OLD_GAUGE_SPACING

    def _fetch(self, name: str, start: datetime, now: datetime) -> str | None:
        progress, fault = self._progress[name], None
        while start + (spacing := self._spacing(name, start)) <= now:
            end = min(start + _PIECE, start + _PIECE_SAMPLES * spacing, now)
            if start < self._old_until and spacing != self._spacing(name, self._old_until):
                end = min(end, self._old_until)
            try:
                found = self._between(name, start, end)
                for label, values in (by_destination(found) if name == _SENT else {"": single(found)}).items():
                    progress.series.setdefault(label, Samples(self._timing, self._slot.get(name))).add(values)
            except QueryError as error:
                fault = str(error)
                if isinstance(error, PartialError):
                    progress.partial_now[start] = end
            progress.resume_at, start = self._timing.floor(end), end
        return fault

    def _average(self, name: str, start: datetime, now: datetime) -> str | None:
        objection = None
        for samples in self._progress[name].series.values():
            if name == _SOC:
                samples.difference(start, now, Range.between(0, 1))
            else:
                found = samples.average(
                    start, now, lambda step: self._allowed(name, step), lambda step: self._spacing(name, step)
                )
                objection = found or objection
        return objection

    def _steps(self, name: str) -> dict[datetime, float]:
        samples = self._progress[name].series.get("")
        return dict(samples.steps) if samples else {}

    def _publish(self, name: str, start: datetime, now: datetime) -> str | None:
        """Make a query's new means visible. Returns why a step from `start` was refused, if one was."""
        if name == _SENT:
            self.sent_rps = _by_step(self._progress[name].series)
        if name not in self.means:
            return None
        steps, objections = self._steps(name), {}
        if name == _BATTERY and (battery := self._live.site.battery):
            changes, hour, step = self._steps(_SOC), timedelta(hours=1), self._timing.step
            flows = (BatteryStep(t, steps[t] * (min(now - t, step) / hour), changes.get(t)) for t in sorted(steps))
            objections = battery_objections(battery, flows)
        self.means = self.means | {name: {time: mean for time, mean in steps.items() if time not in objections}}
        if name in self._slot and (samples := self._progress[name].series.get("")):
            slots = dict(samples.slots)
            if objections:
                slots = {time: mean for time, mean in slots.items() if self._timing.floor(time) not in objections}
            self.slots = self.slots | {name: slots}
        return next((text for time, text in reversed(objections.items()) if time >= start), None)


def _by_step(series: dict[str, Samples]) -> dict[datetime, dict[str, float]]:
    """The flows by step and destination. A step with an unknown destination is left out, or that would read as zero."""
    steps: dict[datetime, dict[str, float]] = {}
    for destination, samples in series.items():
        for time, mean in samples.steps.items():
            steps.setdefault(time, {})[destination] = mean
    spoiled = {time for samples in series.values() for time in samples.spoiled}
    return {time: means for time, means in steps.items() if time not in spoiled}
