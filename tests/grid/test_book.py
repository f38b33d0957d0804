"""What an agent remembers of its events, and how it settles them."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import pytest

from tidewatt_agents.grid.book import EventBook, GridMemory
from tidewatt_agents.grid.draw import DrawMeter, PastDraw
from tidewatt_agents.grid.settings import GridSettings
from tidewatt_agents.reconcile.memory import StoredControlState
from tidewatt_models.formats.grid import MAX_EVENTS, GridEvent

NOON = datetime(2026, 6, 10, 12, tzinfo=UTC)
MINUTE, HOUR, DAY = timedelta(minutes=1), timedelta(hours=1), timedelta(days=1)


@dataclass
class Source:
    known: list | None
    name: str = "utility"
    degraded: tuple = ()

    def events(self, now):
        return self.known


def event(start=NOON, hours=1, number=1):
    return GridEvent(id=str(number), source="utility", limit_kw=100, start=start, end=start + hours * HOUR)


def book_of(source, memory=None, cycle=MINUTE):
    return EventBook(GridSettings(), memory or GridMemory(), [source] if source else [], 15 * MINUTE, cycle)


def test_an_event_outlasts_a_restart_while_its_source_is_away_but_not_its_removal(tmp_path):
    state = StoredControlState(tmp_path)
    book_of(Source([event()]), state.grid).review(None, [], NOON - HOUR)
    state.save()
    restarted = book_of(Source(None), StoredControlState(tmp_path).grid)
    restarted.review(None, [], NOON)
    assert [one.end for one in restarted.events] == [NOON + HOUR]
    removed = book_of(None, StoredControlState(tmp_path).grid)
    removed.review(None, [], NOON - MINUTE)
    assert removed.events == []


def test_an_event_that_is_called_off_while_it_holds_is_settled_up_to_then():
    book = book_of(source := Source([event()]))
    for minute, kw in enumerate([500, 300, 200, 90, 110, 100]):
        book.review(None, [], NOON + minute * MINUTE)
        book.read(kw, NOON + minute * MINUTE)
    source.known = []
    book.review(None, [], NOON + 5 * MINUTE)
    (done,) = book.events
    assert (done.end, done.mean_kw, done.highest_kw) == (NOON + 5 * MINUTE, pytest.approx(160), 110)
    assert (done.judged_hours, done.missed_hours) == pytest.approx((3 / 60, 1 / 60))


def test_time_without_a_reading_is_neither_kept_nor_delivered():
    book = book_of(Source([event()]))
    for minute in range(10):
        book.review(None, [], NOON + minute * MINUTE)
        book.read(None, NOON + minute * MINUTE)
    assert (book.events[0].kept, book.events[0].delivered_kw, book.events[0].asked_kw) == (None, None, None)
    assert "the draw from the grid is unknown" in book.troubles(NOON + 9 * MINUTE, paused=False)[0]


def test_without_a_plan_the_baseline_is_the_same_hours_of_past_days_that_had_no_event():
    book = book_of(Source([event(NOON - DAY), event(NOON, hours=1.5, number=2)]), cycle=HOUR)
    for hour in range(-72, 1):
        now = NOON + hour * HOUR
        book.read({-71: 400, -70: 700, -47: 200, -46: 500, -23: 50}.get(hour, 900), now)
        book.review(None, [], now)
    today = book.events[1]
    assert (today.baseline_method, today.baseline_kw) == ("past_days", pytest.approx((300 + 0.5 * 600) / 1.5))
    assert today.return_kw == 900


def test_a_few_readings_are_no_peak_to_return_to():
    book = book_of(Source([event()]))
    book.most_kw = 800
    for minute in range(-3, 3):
        book.read(300, NOON + minute * MINUTE)
        book.review(None, [], NOON + minute * MINUTE)
    assert book.events[0].return_kw == 800


def test_of_too_many_events_the_nearest_are_kept():
    book = book_of(Source([event(NOON + hour * HOUR, number=hour) for hour in range(MAX_EVENTS + 5, 0, -1)]))
    book.review(None, [], NOON)
    assert [one.id for one in book.events] == [str(hour) for hour in range(1, MAX_EVENTS + 1)]
    assert book.troubles(NOON, paused=False)[0].startswith("5 grid events are ignored")


def test_an_interval_that_began_too_high_must_end_lower():
    meter = DrawMeter(PastDraw(), 15 * MINUTE)
    meter.add(NOON, NOON + 5 * MINUTE, 130, disturbed=False)
    assert meter.allowed_kw(100, NOON + 5 * MINUTE) == pytest.approx(85)
    assert meter.allowed_kw(100, NOON + 15 * MINUTE) == 100


def test_a_source_that_raises_calls_nothing_off_and_a_clock_that_jumps_loses_nothing():
    book = book_of(source := Source([event()]))
    book.review(None, [], NOON)
    source.events = lambda now: 1 / 0
    for now in (NOON + 40 * DAY, NOON + MINUTE):
        book.review(None, [], now)
    assert [one.end for one in book.events] == [NOON + HOUR]
    assert "cannot be read: division by zero" in book.troubles(NOON, paused=False)[0]
    book.review(None, [], NOON + HOUR + 7 * DAY)
    assert book.events == []
