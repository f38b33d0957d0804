"""A file is lost, or the clock steps. Site a sends all its 100 requests/s away, and its machines carry 10 each."""

from datetime import timedelta

import pytest

from support.rig import MINUTE, QUARTERS, START, Gate, Site
from tidewatt_agents.actuators.protocols import Job
from tidewatt_agents.reconcile import restore
from tidewatt_agents.telemetry.fleet.outage_files import OutageFiles
from tidewatt_models.formats.heartbeat import Override
from tidewatt_models.formats.messages import Levers


@pytest.fixture
def pause_without_the_agent(monkeypatch):
    monkeypatch.setattr(restore, "_ROUND_SECONDS", 0)

    def pause(rig, site):
        def wait(left):
            rig.clock.advance(MINUTE)
            site.advance()

        made = Override(kind="pause", by="sre", id=0, made_at=rig.clock.now())
        rules = rig.agents[site.name].control.rules
        return restore.restore(made, rules, site.drivers, rig.folder / site.name, rig.clock, 30, wait)

    return pause


def sending_everything(new_rig, **changes):
    rig, a, _ = new_rig(Site("a", carbon=600, **changes), Site("b", carbon=50, servers=80))
    rig.run(20)
    assert a.shares == {"b": pytest.approx(1)}
    return rig, a


def test_a_pause_that_has_lost_the_phases_goes_by_the_record_of_failures(new_rig, pause_without_the_agent):
    rig, a = sending_everything(new_rig)
    off = {name for name, machine in a.machines.items() if not machine.running}
    record = OutageFiles(rig.folder / "a")
    for name in off:
        record.servers[name].off = True
    record.save(off)
    (rig.folder / "a/servers.jsonl").unlink()
    assert pause_without_the_agent(rig, a) == []
    assert (len(off), a.serving, sum(a.shares.values())) == (23, 24, 0)


def test_a_pause_with_no_record_of_what_is_off_brings_no_traffic_home(new_rig, pause_without_the_agent):
    rig, a = sending_everything(new_rig)
    (rig.folder / "a/servers.jsonl").unlink()
    [left] = pause_without_the_agent(rig, a)
    assert left.startswith("no record says which servers are off")
    assert a.shares == {"b": pytest.approx(1)}


def test_a_pause_restores_the_weights_if_fewer_than_the_margin_do_not_boot(new_rig, pause_without_the_agent):
    """The margin is 5% of all 60 servers, not of the 15 that were off."""
    rig, a = sending_everything(new_rig, servers=60, control={"rack_floor": 45})
    for machine in [one for one in a.machines.values() if not one.running][:2]:
        machine.broken = True
    assert len(pause_without_the_agent(rig, a)) == 2
    assert (a.serving, sum(a.shares.values())) == (58, 0)


def test_a_clock_step_within_a_cycle_does_not_shorten_the_on_time(new_rig):
    rig, a = new_rig(Site("a", control={"min_on_minutes": 60}), timing=QUARTERS)
    rig.run(8)
    a.arrivals_rps = 180
    rig.run(8, safe=False)
    for machine in list(a.machines.values())[:11]:  # so only the eight that were just woken could stop
        machine.stoppable = False
    a.arrivals_rps = 100
    rig.run(2)
    agent, drained = rig.agents["a"], a.written("drain")
    plans = agent._leases.running()
    agent.report()
    rig.clock.jump(timedelta(minutes=60))
    agent.control.act(plans, True)
    assert a.written("drain") == drained


def test_a_clock_that_steps_back_fails_no_boot_in_the_shadow(new_rig):
    rig, a = new_rig(Site("a", boot_minutes=7, levers=Levers()))
    rig.run(6)
    a.arrivals_rps = 150
    rig.run(2)
    phases = rig.agents["a"].control.shadow.reconciler.phases
    assert "booting" in phases.resting().values()
    rig.clock.jump(-timedelta(minutes=20))
    rig.run(16)
    assert phases.failed() == []


def test_jobs_that_the_shadow_holds_back_stay_undone_across_a_restart(new_rig):
    a = Site("a", levers=Levers(), carbon=lambda time: 600 if time.hour < 9 else 50, control={"rack_floor": 24})
    a.gates = {"q": Gate(a, [Job("j", 10, 2, START, deadline=START + timedelta(hours=20))])}
    rig, _ = new_rig(a)
    rig.run(12)
    rig.start_agent("a")
    rig.clock.advance(10 * MINUTE)
    rig.run(1)
    backlog = rig.agents["a"].control.shadow.memory.backlog["q"]
    assert sum(work.rps_hours for work in backlog) == pytest.approx(10 * 2)
