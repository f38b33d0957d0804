"""Limits from the agent's own file."""

import tomllib
from datetime import datetime, timedelta

import pytest

from tidewatt_agents.grid.schedule import MOST_AT_ONCE, Schedule
from tidewatt_agents.grid.settings import GridSettings
from tidewatt_models.errors import InputError
from tidewatt_models.formats.grid import GridEvent


def events(text, now, zone="Europe/Berlin"):
    grid = GridSettings.parse(tomllib.loads(text), "[grid]")
    found = Schedule(grid.events, grid.schedule, zone).events(datetime.fromisoformat(f"2026-{now}Z"))
    return [GridEvent.parse(dict(one), "the event") for one in found]


def spans(found):
    return [f"{one.start:%d %H:%M} {(one.end - one.start) / timedelta(hours=1):g}" for one in found]


# Berlin's clocks go from 02:00 to 03:00 on 29 March, and from 03:00 to 02:00 on 25 October, both at 01:00 UTC.
@pytest.mark.parametrize(
    ("hours", "now", "expected"),
    [
        ('start = "17:00", end = "19:00"', "03-28T16:30", ["28 16:00 2", "29 15:00 2", "30 15:00 2"]),
        ('start = "22:00", end = "06:00"', "03-28T12:00", ["28 21:00 7", "29 20:00 8"]),
        ('start = "02:00", end = "02:30"', "03-28T12:00", ["30 00:00 0.5"]),
        ('start = "02:00", end = "02:30"', "10-24T12:00", ["25 00:00 0.5", "25 01:00 0.5", "26 01:00 0.5"]),
        ('days = ["sun", "mon"]', "10-25T22:59", ["24 22:00 25", "25 23:00 24"]),
        ('start = "17:00", end = "19:00", months = [4]', "03-30T18:00", ["01 15:00 2"]),
    ],
)
def test_recurring_limits_follow_the_sites_clock(hours, now, expected):
    assert spans(events(f"schedule = [{{ limit_kw = 5, {hours} }}]", now)) == expected


def test_an_id_outlasts_time_and_other_entries_but_not_a_new_limit():
    entry = '{ limit_kw = 5, start = "17:00", end = "19:00" }'
    tomorrow = events(f"schedule = [{entry}]", "01-05T12:00")[1]
    assert tomorrow in events(f"schedule = [{{ limit_kw = 9 }}, {entry}, {entry}]", "01-06T17:59")
    assert tomorrow.id not in {one.id for one in events(f"schedule = [{entry.replace('5', '6')}]", "01-06T17:00")}


def test_a_single_limit_is_known_at_once_unless_it_has_a_notice():
    entry = "[[events]]\ntime = 2026-07-01T18:00:00+02:00\nhours = 1.5\nlimit_kw = 5\n"
    assert spans(events(entry, "01-01T00:00")) == ["01 16:00 1.5"]
    times = ("15:49", "15:50", "17:29", "17:30")
    assert [len(events(entry + "notice_minutes = 10", f"07-01T{time}")) for time in times] == [0, 1, 1, 0]
    with pytest.raises(InputError, match=r"events no\. 1, time: should have timezone"):
        events(entry.replace("+02:00", ""), "01-01T00:00")


def test_of_too_many_the_soonest_come_first():
    entries = "".join(
        f"[[events]]\ntime = {year}-01-01T00:00:00Z\nhours = 1\nlimit_kw = 5\n" for year in range(2150, 2026, -1)
    )
    assert [one.start.year for one in events(entries, "01-01T00:00")] == list(range(2027, 2027 + MOST_AT_ONCE))
