"""A plan is issued at midnight, and expires at four by the true time."""

from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.scenarios import HOUR, START
from tidewatt_agents.state import Memory
from tidewatt_agents.uplink.leases import Leases, Moment
from tidewatt_models.formats.messages import Assignment
from tidewatt_runtime.clock import ManualClock

MINUTE = timedelta(minutes=1)
PLAN = Assignment.model_construct(epoch=1, plan_id=1, start=START, issued_at=START, expires_at=START + 4 * HOUR)


def served(at):
    return PLAN.replace(served_at=at, age_seconds=(at - START).total_seconds())


def holding(now, served_at):
    memory, clock = Memory(None), ManualClock(now)
    memory.remember(assignments=[PLAN])
    leases = Leases(memory, clock)
    leases.hear(served(served_at), Moment.of(clock))
    return leases, memory, clock


@given(st.integers(-5, 5), st.lists(st.tuples(st.sampled_from(["jump", "wait", "restart"]), st.integers(-6, 100))))
def test_no_jumps_or_restarts_carry_a_plan_past_its_expiry(skew_minutes, events):
    leases, memory, clock = holding(START + HOUR + skew_minutes * MINUTE, START + HOUR)
    assert leases.running() == [PLAN]
    for event, minutes in events:
        if event == "restart":
            leases = Leases(memory, clock)
        else:
            clock.jump(-minutes * MINUTE) if event == "jump" else clock.advance(abs(minutes) * MINUTE)
        assert clock.monotonic() < 3 * 3600 or not leases.running()


def test_a_clock_four_minutes_behind_follows_the_plan_to_its_true_end():
    leases, _, clock = holding(START + 56 * MINUTE, START + HOUR)
    leases.running()
    clock.advance(179 * MINUTE)
    assert (leases.running(), leases.degraded) == ([PLAN], [])
    clock.advance(MINUTE)
    assert leases.running() == []


@pytest.mark.parametrize(("minutes", "way"), [(6, "6 minutes ahead of"), (-90, "90 minutes behind")])
def test_clocks_that_disagree_give_no_plan(minutes, way):
    leases, *_ = holding(START + 2 * HOUR + minutes * MINUTE, START + 2 * HOUR)
    assert leases.running() == []
    assert way in leases.degraded[0]


def test_a_plan_is_not_followed_at_the_wrong_step_and_resumes_with_the_clock():
    leases, _, clock = holding(START + 3 * HOUR, START + 3 * HOUR)
    leases.running()
    clock.jump(-2 * HOUR)
    assert (leases.running(), leases.degraded) == ([], ["its clock has gone back, so its stored plan is not followed"])
    clock.jump(2 * HOUR)
    assert (leases.running(), leases.degraded) == ([PLAN], [])


def test_after_a_reboot_only_the_coordinator_can_say_that_a_plan_holds():
    leases, memory, _ = holding(START, START)
    leases.running()
    leases = Leases(memory, clock := ManualClock(START + HOUR))
    assert leases.running() == []
    assert "unknown after a restart" in leases.degraded[0]
    leases.hear(served(START + HOUR), Moment.of(clock))
    assert leases.running() == [PLAN]
