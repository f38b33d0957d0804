from datetime import timedelta

import pytest

from support.rig import START, Dial, Site
from tidewatt_agents.ports import Work
from tidewatt_models.formats.messages import Levers
from tidewatt_models.formats.timing import Timing
from tidewatt_models.planner import RollingPlanner

HOURS = Timing(window_hours=6)
HOUR = timedelta(hours=1)


def swapping(first):
    return lambda time: 200 + (time.hour + first) % 2


def test_load_stays_put_when_the_gain_is_below_the_switching_cost(new_rig):
    """Moving 100 requests/s for an hour gains 2 g, and would start ten servers at 10 g each."""

    def run(start_kg):
        terms = {"start_kg": start_kg, "settings": {"boot_minutes": 0}}  # or the boots' energy would hold it too
        sites = [Site(name, swapping(number), **terms) for number, name in enumerate(("east", "west"))]
        rig, *_ = new_rig(*sites, timing=HOURS, link_cost=0, planner=RollingPlanner())
        rig.run(10)
        plans = []
        for _ in range(2):
            rig.run(60)
            plans.append(rig.coordinator.plan)
        return plans, sum(len(site.written("on")) for site in sites), [site.writes for site in sites]

    plans, starts, writes = run(0.01)
    assert starts == 0
    assert max(rps for plan in plans for flow in plan.flows for rps in flow.rps) < 10  # less than one server's
    assert run(0.01) == (plans, starts, writes)
    assert run(0.0)[1] > 15  # so it is the cost that holds it


def test_a_server_started_at_nine_runs_until_twelve_across_plans_and_a_restart(new_rig):
    rig, site = new_rig(Site("a", boot_minutes=0, control={"min_on_minutes": 180}), timing=HOURS)
    rig.run(59)
    site.arrivals_rps = 130
    rig.run(1, safe=False)
    started = site.written("on")
    assert {time for time, _ in started} == {START + HOUR}
    site.arrivals_rps = 50
    site.forecast_rps = 50
    rig.run(90)
    rig.start_agent("a")
    rig.run(90)
    assert rig.clock.now() == START + 4 * HOUR
    drained_since = {name for time, name in site.written("drain") if time > START + HOUR}
    assert not drained_since & {name for _, name in started}
    assert site.serving == 6  # others stopped in their place


def test_a_kill_at_twenty_past_two_in_shadow_loses_nothing_and_sends_nothing(new_rig):
    """60 server-hours wait for the evening, and the ledger has 12 kg."""
    start = START.replace(hour=7, minute=59)
    work = Work(deadline=START.replace(hour=23), rps_hours=600)
    site = Site("a", lambda time: 100 if time.hour >= 16 else 900, levers=Levers(), control={"min_on_minutes": 180})
    site.gates["night"] = Dial(site, "rate")
    rig, _ = new_rig(site, timing=Timing(window_hours=12), start=start)
    rig.run(2)
    rig.clock.advance(6 * HOUR)
    rig.run(1)
    site.backlog = {"night": [work]}
    rig.run(4)
    pins = [rig.override("pin", site="a", cluster="web", servers=13)]
    site.backlog = {"night": []}  # the real work has run, as nothing held it back
    rig.run(7)
    pins.append(rig.override("pin", site="a", cluster="web", servers=15))
    rig.run(7)

    def state():
        control = rig.agents["a"].control
        shadow = control.shadow.memory
        return (
            control.levers,
            shadow.backlog,
            control.shadow.reconciler.phases.records(),
            rig.coordinator.overrides.open(),
        )

    before = state()
    assert (rig.clock.now().hour, rig.clock.now().minute) == (14, 20)
    assert (before[1], before[3]) == ({"night": [work]}, pins)
    assert "serving" in {stint.phase for stint in before[2].values()}  # on-times that are running
    assert sum(row.operating_kg for row in rig.store.ledger.rows()) == pytest.approx(12)
    rig.start_coordinator()
    rig.start_agent("a")
    rig.run(1)
    assert state() == before
    rig.run(45)
    assert [row.time.hour for row in rig.store.ledger.rows()] == list(range(8, 15))
    assert sum(row.operating_kg for row in rig.store.ledger.rows()) == pytest.approx(14)
    assert site.writes == []
