"""The outbox, against a source and a coordinator that are a few lines each."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.records import step
from support.scenarios import HOUR, START
from tidewatt_agents.state import Memory, memory_file
from tidewatt_agents.uplink.outbox import Outbox
from tidewatt_models.errors import InputError
from tidewatt_models.formats.messages import Report, StepRecord
from tidewatt_models.formats.timing import Timing
from tidewatt_runtime.http.client import CallError


class Ends:
    """Both ends of an outbox. A step's power is its number, and is known while that is in `measured`."""

    def __init__(self, folder=None):
        self.file = folder and memory_file(folder)
        self.measured, self.given = range(10_000), range(10_000)
        self.away, self.refused, self.refuses_outlook = False, set(), False
        self.booked, self.heard = {}, []
        self.restart()
        self.outbox.record(START)

    def restart(self):
        self.outbox = Outbox(Memory(self.file), self.records, self, Timing())

    def records(self, start, end):
        return [
            StepRecord(time=START + hour * HOUR, step_minutes=60).replace(power_kw=self.power_kw(hour))
            for hour in range((start - START) // HOUR, (end - START) // HOUR)
            if hour in self.given
        ]

    def power_kw(self, hour):
        return float(hour) if hour in self.measured else None

    def send(self, report):
        steps = {(step.time - START) // HOUR: step.power_kw for step in report.steps}
        if self.away:
            raise ConnectionError
        if self.refused & steps.keys() or (self.refuses_outlook and report.outlook):
            raise InputError("no")
        self.booked = steps | self.booked
        self.heard.append(report.outlook)

    def cycle(self, hour):
        now = START + hour * HOUR
        self.outbox.record(now)
        if not self.away:
            self.outbox.send(Report(sent_at=now, start=now, step_minutes=60).replace(outlook="an outlook"))


def hours(*span):
    return {hour: hour for hour in range(*span)}


@given(st.sets(st.integers(0, 39), max_size=5))
def test_refused_steps_hold_up_neither_the_others_nor_the_outlook_and_are_offered_again(bad):
    ends = Ends()
    ends.refused = bad
    for _ in range(60):
        ends.heard = []
        ends.cycle(40)
        assert set(ends.heard) == {"an outlook"}
    assert ends.booked.keys() == set(range(40)) - bad
    assert (len(ends.outbox), bool(ends.outbox.degraded)) == (len(bad), bool(bad))
    ends.refused = set()
    for _ in range(3):
        ends.cycle(41)
    assert (ends.booked, len(ends.outbox), ends.outbox.degraded) == (hours(41), 0, [])


def test_a_batch_that_misses_its_deadline_is_halved_until_it_gets_through():
    ends, sizes = Ends(), []
    book = ends.send

    def send(report):
        sizes.append(len(report.steps))
        if len(report.steps) > 30:
            raise CallError("no answer within 10 s")
        book(report)

    ends.send = send
    for _ in range(30):
        with suppress(CallError):
            ends.cycle(288)
    assert sizes[:4] == [200, 100, 50, 25]
    assert (ends.booked, len(ends.outbox)) == (hours(288), 0)


def test_a_site_with_many_clusters_sends_fewer_steps_at_once():
    ends, clusters = Ends(), [step(0).clusters[0].replace(name=f"c{number}") for number in range(200)]
    ends.records = lambda *_: [step(hour, fields={"clusters": clusters}) for hour in range(60)]
    ends.restart()
    ends.outbox.record(START)
    ends.cycle(60)
    assert (len(ends.booked), len(ends.outbox)) == (50, 10)


def test_steps_drain_while_the_outlook_is_refused():
    ends = Ends()
    ends.refuses_outlook = True
    for _ in range(2):
        with pytest.raises(InputError):
            ends.cycle(300)
    assert (ends.booked, len(ends.outbox)) == (hours(300), 0)


def test_a_step_that_is_refused_for_31_days_is_given_up_aloud(caplog):
    ends = Ends()
    ends.refused = {0}
    ends.cycle(1)
    for _ in range(30):
        ends.cycle(745)
    assert ends.booked == hours(1, 745)
    assert "2026-03-02T00:00:00Z is still refused after 31 days" in ends.outbox.degraded[0]
    assert '"power_kw":0.0' in caplog.text


def test_an_impossible_reading_is_booked_as_unmeasured_and_damages_no_file(tmp_path):
    ends = Ends(tmp_path)
    ends.power_kw, ends.away = lambda hour: -5.0 if hour == 1 else 7.0, True
    ends.cycle(3)
    ends.restart()
    ends.away = False
    ends.cycle(3)
    assert (ends.booked, ends.file.faults()) == ({0: 7, 1: None, 2: 7}, [])


def test_steps_outlast_a_clock_that_went_back_even_if_the_source_forgets_them(tmp_path):
    ends = Ends(tmp_path)
    ends.away = True
    ends.cycle(6)
    ends.cycle(2)
    ends.restart()
    ends.away, ends.measured = False, range(6, 10)
    ends.cycle(7)
    assert ends.booked == hours(7)


def test_steps_made_up_by_a_clock_that_was_ahead_give_way_to_the_real_ones():
    ends = Ends()
    ends.away, ends.measured = True, range(2)
    ends.cycle(72)
    ends.away = False
    for hour in range(2, 6):
        ends.measured = range(hour)
        ends.cycle(hour)
        assert ends.booked == hours(hour)


def test_a_step_that_the_source_holds_back_outlasts_a_kill(tmp_path):
    ends = Ends(tmp_path)
    ends.given = range(1)
    ends.cycle(3)
    ends.restart()
    ends.given = range(3)
    ends.cycle(3)
    assert ends.booked == hours(3)


@pytest.mark.parametrize(("days", "lost"), [(62, set()), (63, set(range(31 * 24, 32 * 24)))])
def test_an_outage_of_62_days_loses_nothing_and_a_longer_one_says_what(days, lost):
    ends = Ends()
    ends.away = True
    for day in range(days + 1):
        ends.cycle(24 * day)
    assert len(ends.outbox) == 31 * 24
    assert "31 days of steps wait" in ends.outbox.degraded[0]
    ends.away = False
    for _ in range(10):
        ends.cycle(24 * days)
    assert ends.booked.keys() == set(range(24 * days)) - lost
    gap = "the steps from 2026-04-02T00:00:00Z to 2026-04-03T00:00:00Z are too old"
    assert [cause.startswith(gap) for cause in ends.outbox.degraded] == [True] * bool(lost)
