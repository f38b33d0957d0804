"""The record of what happened, and the reasons for a plan."""

import sys
import time
from datetime import timedelta

import pytest
from sqlalchemy import update

from support.processes import wait_for
from support.scenarios import HOUR
from tidewatt_controller.history.history import KEPT
from tidewatt_controller.overview.happened import events_of, glance
from tidewatt_controller.overview.reasons import Reasons
from tidewatt_controller.store import schema
from tidewatt_controller.store.errors import StoreError
from tidewatt_models.formats.heartbeat import OverrideRequest

MINUTE = timedelta(minutes=1)


def record(fleet, **only):
    return [event.words for event in events_of(fleet.coordinator, **only)][::-1]


def test_the_record_tells_what_happened_and_why_and_a_restart_neither_loses_nor_repeats_any(fleet):
    fleet.tell("clean", failed={"new": 300})
    fleet.cycle()
    fleet.clock.advance(MINUTE)
    trip = {"tripped": True, "trips": 1, "cause": "12% of requests fail"}
    fleet.tell("dirty", guard=trip)
    fleet.restart()
    fleet.tell("dirty", guard=trip)
    fleet.clock.advance(MINUTE)
    fleet.tell("clean", failed={"new": 100})
    fleet.clock.advance(MINUTE)
    fleet.tell("dirty", guard={"trips": 1})
    request = OverrideRequest(kind="pin", site="clean", cluster="new", by="ops", end=fleet.clock.now() + 2 * MINUTE)
    fleet.clock.advance(MINUTE)
    fleet.coordinator.overrides.add(request, fleet.coordinator.sites())
    for _ in range(2):
        fleet.clock.advance(6 * MINUTE)
        fleet.coordinator.history.look_for_silence({"dirty": fleet.coordinator.sites()["dirty"]})
        fleet.restart()
    fleet.tell("dirty", guard={"trips": 1})
    assert record(fleet) == [
        "clean: 300 servers failed in new, so 200 of 500 work",
        "Planned again (300 servers lost at clean), which gave plan 2",
        "dirty: the guard tripped: 12% of requests fail. No change by tidewatt is on record before that.",
        "clean: 200 servers returned from repair in new, so 400 of 500 work",
        "dirty: the guard's trip is over",
        "clean: Override 1, pin of all servers of clean/new until 2026-03-02 00:05 UTC, by ops",
        "clean: override 1, a pin, ended",
        "dirty: its agent fell silent",
        "dirty: its agent reports again",
    ]
    assert [words for words in record(fleet, site="dirty") if words.startswith("clean")] == []


def test_a_reload_makes_no_agent_silent(fleet):
    fleet.clock.advance(HOUR)
    fleet.all_report()
    history = fleet.coordinator.history
    fleet.restart()
    fleet.coordinator.history = history.reloaded(fleet.coordinator.planning.schedule)
    fleet.cycle()
    assert record(fleet) == []


def test_an_agent_that_cannot_see_its_site_has_repaired_nothing(fleet):
    fleet.tell("clean", failed={"new": 300})
    fleet.tell("clean", outlook=None, measured=None)
    fleet.restart()
    fleet.tell("clean", failed={"new": 300})
    assert record(fleet) == ["clean: 300 servers failed in new, so 200 of 500 work"]


def test_the_record_is_bounded_and_small_events_do_not_crowd_out_a_large_one(fleet):
    fleet.tell("clean", failed={"new": 300})
    for number in range(3 * KEPT):
        fleet.clock.advance(MINUTE)
        fleet.tell("clean", failed={"new": 301 - number % 2})
    fleet.restart()
    events = events_of(fleet.coordinator)
    assert len(events) == KEPT + 1
    assert [event.harmful for event in glance(events, fleet.clock.now())] == [False] * 7 + [True]


def test_a_failed_write_is_tried_again_and_a_damaged_row_stops_nothing(fleet, monkeypatch):
    def refuse(_):
        raise StoreError("the disk is full")

    fleet.tell("clean", failed={"new": 300})
    with monkeypatch.context() as patch:
        patch.setattr(fleet.store, "save_history", refuse)
        with pytest.raises(StoreError):
            fleet.coordinator.history.save()
    fleet.restart()
    assert len(record(fleet)) == 1
    with fleet.store._engine.begin() as connection:
        connection.execute(update(schema.history).values(body="half a wri"))
    fleet.restart()
    assert record(fleet) == []


def test_reasons_are_worked_out_one_at_a_time_and_once_while_no_request_waits(fleet, tmp_path):
    """The stand-in fails if another runs beside it, and ends only when the test lets it."""
    script = f"""
import os, sys, time
os.chdir({str(tmp_path)!r}); os.mkdir("running"); site = sys.stdin.readline().strip(); sys.stdin.read()
open("asked", "a").write(site + " ")
for _ in range(1000):
    os.path.exists("go") or time.sleep(0.02)
os.rmdir("running")
print('{{"time": "2026-03-02T00:00:00Z", "step": 0, "plan_id": 1, "findings": [], "sites": []}}')
"""
    reasons = Reasons(fleet.coordinator, (sys.executable, "-S", "-c", script))
    assert [reasons.of(name).pending for name in 3 * fleet.names] == [True] * 6
    wait_for((tmp_path / "asked").exists)
    time.sleep(0.2)
    (tmp_path / "go").touch()
    wait_for(lambda: all(reasons.of(name).explanation for name in fleet.names))
    fleet.clock.advance(HOUR)
    fleet.all_report()
    assert (reasons.of("dirty").explanation.plan_id, reasons.of("dirty").pending) == (1, False), "it rests a minute"
    assert sorted((tmp_path / "asked").read_text().split()) == ["clean", "dirty"]


def test_a_process_that_fails_or_hangs_is_told_of(fleet, monkeypatch):
    monkeypatch.setattr("tidewatt_controller.overview.reasons._DEADLINE_SECONDS", 1)
    for code, words in (("raise SystemExit(1)", "could not be worked out"), ("import time; time.sleep(9)", "stopped")):
        reasons = Reasons(fleet.coordinator, (sys.executable, "-S", "-c", code))
        assert words in wait_for(lambda reasons=reasons: reasons.of("dirty").failure)


def test_a_site_that_was_removed_leaves_the_record(fleet):
    fleet.tell("clean", failed={"new": 300})
    fleet.names, fleet.coordinator.planning = (
        ["dirty"],
        fleet.coordinator.planning.replace(links=[], sites=fleet.coordinator.planning.sites[:1]),
    )
    fleet.restart()
    assert record(fleet) == []
