"""What one of the server's events asks of the site, and when. It follows section 7.3 of the 3.1.0 User Guide."""

import math
from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any

from tidewatt_agents.grid.openadr.messages import AT_ONCE, FOR_EVER, MAX_INTERVALS, Event, Period, after
from tidewatt_agents.grid.openadr.settings import OpenAdrSettings
from tidewatt_models.base import LARGEST_NUMBER, NonNegative, Record, Time
from tidewatt_models.errors import InputError

LIMIT, SUBSCRIPTION = "IMPORT_CAPACITY_LIMIT", "IMPORT_CAPACITY_SUBSCRIPTION"
SIMPLE, EMERGENCY = "SIMPLE", "ALERT_GRID_EMERGENCY"
TYPES = {LIMIT: "limit", SUBSCRIPTION: "subscription", SIMPLE: "simple", EMERGENCY: "emergency"}

_KW_PER_UNIT = {"W": 0.001, "KW": 1.0, "MW": 1000.0}


class Span(Record):
    type: str
    start: Time
    end: Time
    value: NonNegative  # in kW; of a SIMPLE signal, its level

    def limit_kw(self, settings: OpenAdrSettings) -> float | None:
        if self.type == SIMPLE:
            return next((kw for level, kw in settings.simple_limits_kw.items() if int(level) == self.value), None)
        return settings.emergency_limit_kw if self.type == EMERGENCY else self.value


class Signal(Record):
    """An event in plain times and numbers. Its spans repeat until `end`, or are cut off there."""

    name: str
    priority: int | None
    seen_at: Time  # first
    spans: list[Span]
    start: Time
    period_end: Time
    end: Time

    def between(self, first: datetime, last: datetime) -> Iterator[Span]:
        period = self.period_end - self.start
        repeat = max(0, (first - self.start) // period)
        while self.start + repeat * period < min(last, self.end):
            for span in self.spans:
                start, end = span.start + repeat * period, min(span.end + repeat * period, self.end)
                if start < min(end, last) and first < end:
                    yield span.replace(start=start, end=end)
            repeat += 1


def signal_of(event: Event, units: Mapping[str, str], settings: OpenAdrSettings, seen_at: datetime) -> Signal | None:
    """None if it asks for nothing, or is cancelled. `units` are its program's. A fault raises InputError."""
    default = event.interval_period or Period()
    if default.start == AT_ONCE and any(_is_zero(one) for one in (default.duration, event.duration) if one):
        return None
    times = list(_times(event, event.modification_date_time or seen_at))
    spans: list[Span] = []
    for number, (interval, (start, end)) in enumerate(zip(event.intervals or (), times, strict=True), start=1):
        for payload in interval.payloads if start < end else ():
            if payload.type in TYPES:
                unit = event.units.get(payload.type) or units.get(payload.type) or settings.units
                values = _values(payload.type, payload.values, unit, f"interval {number}, {payload.type}")
                edges = [start + (end - start) * (index / len(values)) for index in range(len(values))] + [end]
                spans += [
                    Span(type=payload.type, start=edges[index], end=edges[index + 1], value=value)
                    for index, value in enumerate(values)
                ]
            if len(spans) > MAX_INTERVALS:
                raise InputError(f"it has more than the limit of {MAX_INTERVALS} values")
    if not spans:
        return None
    start, period_end = min(start for start, _ in times), max(end for _, end in times)
    # Zero is also the specification's default, so alone it cancels nothing.
    end = after(start, event.duration) if event.duration and not _is_zero(event.duration) else period_end
    if end > period_end and (period_end - start).total_seconds() < 60 * len(spans):
        raise InputError("it repeats intervals that are shorter than a minute")
    name = "".join(letter if letter.isprintable() else " " for letter in (event.event_name or "")[:200])
    return Signal(
        name=name, priority=event.priority, seen_at=seen_at, spans=spans, start=start, period_end=period_end, end=end
    )


def _is_zero(duration: str) -> bool:
    return after(AT_ONCE, duration) == AT_ONCE


def _times(event: Event, issued_at: datetime) -> Iterator[tuple[datetime, datetime]]:
    """An interval without a start of its own follows the one before it. "Now" is when the event was issued."""
    default = event.interval_period or Period()
    follows = issued_at if default.start == AT_ONCE else default.start
    for number, interval in enumerate(event.intervals or (), start=1):
        own = interval.interval_period or Period()
        start = (follows or issued_at) if own.start == AT_ONCE else own.start or follows
        duration = own.duration or default.duration
        if start is None or duration is None:
            raise InputError(f"interval {number} has no {'duration' if start else 'start'}")
        follows = after(start, duration)
        yield min(start, FOR_EVER), follows


def _values(kind: str, values: list[Any], unit: str | None, place: str) -> list[float]:
    if kind == EMERGENCY:
        return [1.0]  # its value is a sentence
    if not values:
        raise InputError(f"{place}: has no value")
    for value in values:
        if kind == SIMPLE and (isinstance(value, bool) or value not in (0, 1, 2, 3)):
            raise InputError(f"{place}: should be a level from 0 to 3")
        if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < math.inf:
            raise InputError(f"{place}: should be a number of at least 0")
    if kind == SIMPLE:
        return list(map(float, values))
    if unit is None:
        raise InputError(f"{place}: has no units; if you know them, give units in [grid.openadr]")
    if unit.upper() not in _KW_PER_UNIT:
        raise InputError(f"{place}: is in {unit[:20]!r}, and only KW, MW and W can be kept")
    return [min(min(value, LARGEST_NUMBER) * _KW_PER_UNIT[unit.upper()], LARGEST_NUMBER) for value in values]
