"""The events that a site knows of, from all its sources, with what the meter has shown of each."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from typing import Literal

from pydantic import Field

from tidewatt_agents.grid.draw import DrawMeter, PastDraw
from tidewatt_agents.grid.settings import GridSettings
from tidewatt_agents.grid.sources import OPERATOR, EventSource
from tidewatt_models.base import MutableRecord
from tidewatt_models.formats.grid import MAX_EVENTS, GridEvent, Settlement
from tidewatt_models.formats.messages import Assignment
from tidewatt_models.formats.timing import stamp

logger = logging.getLogger(__name__)

_HOUR = timedelta(hours=1)
_GRACE = timedelta(minutes=2)  # an event is judged from its third minute
_LONGEST_READING = timedelta(minutes=2)  # or one cycle; a longer gap between two is not metered
_KEPT = timedelta(days=7)
TOLERANCE_KW = 0.05


class GridMemory(MutableRecord):
    format: Literal[1] = 1
    events: list[Settlement] = Field(default_factory=list)
    past: PastDraw = Field(default_factory=PastDraw)
    unsaved: bool = Field(default=False, exclude=True)


class EventBook:
    def __init__(
        self,
        settings: GridSettings,
        memory: GridMemory,
        sources: Sequence[EventSource],
        interval: timedelta,
        cycle: timedelta,
    ) -> None:
        """`interval` is the utility's metering interval."""
        self._settings, self._memory, self._sources, self._cycle = settings, memory, sources, cycle
        self.meter = DrawMeter(memory.past, interval)
        self.grid_kw: float | None = None  # the last reading
        self.most_kw = 0.0  # that the site can draw
        self._read_at: datetime | None = None
        self._left_out = 0
        self._faults: dict[str, str] = {}  # by source

    @property
    def events(self) -> list[Settlement]:
        return self._memory.events

    @property
    def peak_kw(self) -> float | None:
        return self._memory.past.peak_kw

    def review(self, operators: Sequence[GridEvent] | None, plans: Sequence[Assignment], now: datetime) -> None:
        """Ask every source. `operators` is None unless the coordinator has just answered. `plans` are newest first."""
        heard = {OPERATOR: operators} | {source.name: self._ask(source, now) for source in self._sources}
        if not (self.events or any(heard.values())):
            return
        asked = {(name, one.id): one for name, events in heard.items() for one in events or () if one.end > now}
        events = list(self._still_known(asked, heard, now))
        known = {(one.source, one.id) for one in events if one.end > now}
        events += [self._learn(one, plans, now) for key, one in asked.items() if key not in known]
        events = [self._prepared(one, now) if one.end > now else one for one in events]
        # If there are too many, the nearest stay.
        events.sort(key=lambda one: (one.end <= now, max(one.start - now, now - one.end)))
        self._left_out = sum(one.end > now for one in events[MAX_EVENTS:])
        self._keep(sorted(events[:MAX_EVENTS], key=lambda one: (one.start, one.source, one.id)))

    def _ask(self, source: EventSource, now: datetime) -> Sequence[GridEvent] | None:
        """A source that fails calls nothing off, and must not stop the cycle."""
        self._faults.pop(source.name, None)
        try:
            return source.events(now)
        except Exception as error:
            logger.debug("a source of grid events failed", exc_info=True)
            self._faults[source.name] = f"the grid events of {source.name} cannot be read: {error}"
            return None

    def _still_known(
        self, asked: Mapping[tuple[str, str], GridEvent], heard: Mapping[str, object], now: datetime
    ) -> Iterator[Settlement]:
        for one in self.events:
            if one.end <= now:
                if not _KEPT <= now - one.end < _KEPT + 24 * _HOUR:  # a clock that jumps further may come back
                    yield one
            elif new := asked.get((one.source, one.id)):
                yield one.replace(**dict(new) | {"start": one.start if max(one.start, new.start) <= now else new.start})
            elif heard.get(one.source, ()) is None:
                yield one
            else:
                logger.warning("grid event %r of %s was called off", one.id, one.source)
                if one.start < now:
                    yield one.replace(end=now)

    def _learn(self, event: GridEvent, plans: Sequence[Assignment], now: datetime) -> Settlement:
        """The plans in hand know nothing of it yet, so they give the baseline, unless they heed another event."""
        span = f"from {stamp(event.start)} to {stamp(event.end)}"
        logger.warning("grid event %r of %s: at most %g kW %s", event.id, event.source, event.limit_kw, span)
        plans = [plan for plan in plans if not plan.shadow and now < plan.expires_at]
        curtailed = any(one.cuts and one.holds(max(event.start, now) - _HOUR, event.end) for one in self.events)
        baseline_kw = None if curtailed else planned_mean_kw(plans, max(event.start, now), event.end)
        return Settlement(
            **dict(event),
            learned_at=now,
            baseline_kw=baseline_kw,
            baseline_method=None if baseline_kw is None else "plan",
            return_kw=max(plans[0].site.grid_kw) if plans else None,
        )

    def _prepared(self, event: Settlement, now: datetime) -> Settlement:
        floor_kw = self._settings.firm_floor_kw
        firm_kw = max(event.limit_kw, floor_kw) if event.kind == "firm" and floor_kw is not None else None
        event = event.replace(firm_kw=firm_kw)
        if event.start < now and event.return_kw is None and self.most_kw:
            event = event.replace(return_kw=self.most_kw)  # no earlier peak is known, but the ramp needs an end
        if event.metered_hours:
            return event
        if event.baseline_kw is None and event.start <= now + self._cycle:
            usual_kw = self._memory.past.usual_kw(event.start, min(event.end, event.start + 24 * _HOUR))
            event = event if usual_kw is None else event.replace(baseline_kw=usual_kw, baseline_method="past_days")
        if event.return_kw is not None:
            return event.replace(return_kw=max(event.return_kw, self.peak_kw or 0.0))
        return event.replace(return_kw=self.peak_kw) if self._memory.past.spans_a_day else event

    def read(self, grid_kw: float | None, now: datetime) -> None:
        """Take the mean draw since the last cycle."""
        start, self._read_at, self.grid_kw = self._read_at or now, now, grid_kw
        start = max(start, now - max(self._cycle, _LONGEST_READING))
        if grid_kw is None or start >= now:
            return
        disturbed = any(one.cuts and one.holds(start - _HOUR, now + _HOUR) for one in self.events)
        self._memory.unsaved |= self.meter.add(start, now, grid_kw, disturbed=disturbed)
        self._keep([metered(one, grid_kw, start, now) if one.holds(start, now) else one for one in self.events])

    def _keep(self, events: list[Settlement]) -> None:
        if events != self.events:
            self._memory.events, self._memory.unsaved = events, True

    def troubles(self, now: datetime, *, paused: bool) -> list[str]:
        causes = [cause for source in self._sources for cause in source.degraded] + list(self._faults.values())
        if self._left_out:
            causes.append(f"{self._left_out} grid events are ignored until later, as a site keeps only {MAX_EVENTS}")
        for one in (one for one in self.events if one.end > now and one.kind == "firm"):
            if one.firm_kw is None:
                causes.append(f"the firm grid event {one.id!r} gives way to service, as [grid] has no firm_floor_kw")
            elif one.firm_kw > one.limit_kw:
                causes.append(f"the grid event {one.id!r} is firm only down to the floor of {one.firm_kw:g} kW")
        if lowest := lowest_event(self.events, now):
            limit = f"the grid limit of {lowest.limit_kw:g} kW"
            if paused:
                causes.append(f"the site is paused, so nothing keeps {limit}")
            elif self.grid_kw is None:
                causes.append(f"the draw from the grid is unknown, so {limit} is kept by the power model alone")
            elif self.grid_kw > lowest.limit_kw + TOLERANCE_KW and now > lowest.start + _GRACE:
                causes.append(f"the site draws {self.grid_kw:.1f} kW, above {limit}")
        return causes


def lowest_event(events: Sequence[Settlement], start: datetime, end: datetime | None = None) -> Settlement | None:
    """Of those that hold at `start`, or at any time from then to `end`."""
    return min((one for one in events if one.holds(start, end)), key=lambda one: one.limit_kw, default=None)


def planned_mean_kw(plans: Sequence[Assignment], start: datetime, end: datetime) -> float | None:
    """The draw from the grid, by the newest plan that has each step. None if they do not reach that far."""
    time, kwh = start, 0.0
    while time < end:
        for plan in plans:
            length = timedelta(minutes=plan.step_minutes)
            if 0 <= (step := (time - plan.start) // length) < len(plan.site.grid_kw):
                until = min(end, plan.start + (step + 1) * length)
                kwh, time = kwh + plan.site.grid_kw[step] * ((until - time) / _HOUR), until
                break
        else:
            return None
    return kwh / ((end - start) / _HOUR)


def metered(event: Settlement, grid_kw: float, start: datetime, end: datetime) -> Settlement:
    """A reading is judged only if all of it lies between the third minute and the end."""
    hours = (min(end, event.end) - max(start, event.start)) / _HOUR
    event = event.replace(metered_hours=event.metered_hours + hours, drawn_kwh=event.drawn_kwh + grid_kw * hours)
    if start < event.start + _GRACE or end > event.end:
        return event
    return event.replace(
        judged_hours=event.judged_hours + hours,
        missed_hours=event.missed_hours + hours * (grid_kw > event.limit_kw + TOLERANCE_KW),
        highest_kw=max(grid_kw, event.highest_kw or 0.0),
    )
