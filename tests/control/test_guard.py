"""A machine is calibrated at 14 requests/s and planned at 10. A site has 24, which boot in 4 minutes."""

from datetime import timedelta

import pytest

from support.rig import MINUTE, START, Dial, Gate, Site
from tidewatt_agents.actuators.protocols import Job
from tidewatt_models.formats.messages import Levers

QUICK = {"hold_minutes": 10, "release_minutes": 20}
HALF = {"movable_share": 0.5}


def guarded(name, *arguments, guard=QUICK, rate_rps=14, **fields):
    return Site(name, *arguments, rate_rps=rate_rps, control={"guard": guard}, **fields)


def guard(rig, name="east"):
    return rig.agents[name].control.guard


def settled(new_rig, *sites):
    rig, *sites = new_rig(*sites)
    rig.run(10)
    assert sites[0].serving < 14
    return rig, *sites


def stops(site, since):
    return [time for time, _ in site.written("drain", "off") if time >= since]


@pytest.mark.parametrize("coordinator_is_away", [False, True])
def test_errors_wake_every_server_in_the_next_cycle(new_rig, coordinator_is_away):
    rig, east = settled(new_rig, guarded("east"))
    assert (east.serving, guard(rig).watches, guard(rig).tripped) == (11, ["errors"], False)
    rig.coordinator = None if coordinator_is_away else rig.coordinator
    east.rate_rps = 7
    rig.run(1)
    assert all(machine.powered for machine in east.machines.values())
    report = guard(rig)
    assert report.cause == "23% of requests fail, and the limit is 1%"  # 11 x 7 of 100 are served
    assert (report.tripped, report.breached, report.last_change_lever) == (True, ["errors"], "servers")
    assert report.last_change.startswith("drained 3 servers to stop")
    assert f"guard: tripped, since {report.cause}" in rig.agents["east"].degraded
    rig.run(4)
    assert east.error_share == 0


@pytest.mark.parametrize(
    ("readings", "limits", "cause"),
    [
        ({"latency_ms": 900}, {"latency_ms": 400}, "requests take 900 ms, and the limit is 400 ms"),
        ({"unschedulable_pods": 3}, {"unschedulable_pods": 2}, "3 pods cannot be placed, and the limit is 2"),
        ({"latency_ms": 400}, {"latency_ms": 400}, None),
        ({"latency_ms": 900}, {}, None),
        ({"unschedulable_pods": 2}, {"unschedulable_pods": 2}, None),
        ({"error_share": 0.01}, {}, None),
    ],
)
def test_a_reading_trips_it_only_past_its_limit(new_rig, readings, limits, cause):
    rig, east = settled(new_rig, guarded("east", guard=limits))
    east.readings = readings
    rig.run(1)
    assert (guard(rig).cause, guard(rig).tripped) == (cause, cause is not None)


def test_it_holds_and_then_lets_go_a_few_servers_at_a_time(new_rig):
    rig, east = settled(new_rig, guarded("east"))
    east.readings = {"error_share": 0.2}
    rig.run(1)
    east.readings, tripped_at = {}, rig.clock.now()
    rig.run(10)
    assert (east.serving, guard(rig).tripped, stops(east, tripped_at)) == (24, True, [])
    rig.run(1)
    assert (guard(rig).tripped, guard(rig).releasing) == (False, True)
    rig.run(10)
    assert east.serving == 18  # half of the 13 that the plan does not want, rounded up, are still on
    rig.run(10)
    assert (east.serving, guard(rig).releasing, guard(rig).trips, guard(rig).trusted_share) == (11, False, 1, 1)


def test_neither_a_restart_nor_a_missing_reading_ends_a_trip(new_rig):
    rig, east = settled(new_rig, guarded("east"))
    east.readings = {"error_share": 0.2}
    rig.run(1)
    east.readings = {"error_share": None}
    rig.start_agent("east")
    assert guard(rig).tripped
    rig.run(25)
    assert (east.serving, guard(rig).tripped) == (24, True)


def test_a_step_of_the_clock_does_not_end_the_hold(new_rig):
    rig, east = settled(new_rig, guarded("east"))
    east.readings = {"error_share": 0.2}
    rig.run(1)
    east.readings = {}
    rig.run(2)
    now = rig.clock.now
    rig.clock.now = lambda: now() + timedelta(hours=1)
    rig.run(2)
    assert guard(rig).tripped


@pytest.mark.parametrize("ending", [{}, {"error_share": None, "queries": ["arrivals_rps"]}], ids=["back", "removed"])
def test_no_server_stops_while_a_reading_that_it_had_is_missing(new_rig, ending):
    rig, east = new_rig(guarded("east", forecast_rps=200, arrivals_rps=200))
    rig.run(10)
    east.readings, east.forecast_rps, east.arrivals_rps = {"error_share": None}, 100, 100
    since = rig.clock.now() + MINUTE
    rig.run(20)
    assert stops(east, since) == []
    assert "the guard cannot read errors, so no server will stop" in rig.agents["east"].degraded
    rig.start_agent("east")
    rig.run(5)
    assert stops(east, since) == []
    east.readings = ending
    rig.start_agent("east")
    rig.run(2)
    assert stops(east, since)


def test_breaches_that_return_when_servers_stop_lower_the_rate_until_they_end(new_rig):
    rig, east = new_rig(guarded("east", rate_rps=7))
    rig.run_until(lambda: guard(rig).trusted_share < 1, 120)
    # The second breach came with 14 servers, which served 98 of 100: 0.85 x 98 / 140.
    assert (guard(rig).trips, guard(rig).trusted_share) == (2, pytest.approx(0.595, abs=0.006))
    assert any("the calibrated rate looks too high" in cause for cause in rig.agents["east"].degraded)
    rig.start_agent("east")
    for _ in range(90):
        rig.run(1)
        assert east.error_share == 0
    assert (guard(rig).trips, guard(rig).releasing) == (2, False)
    assert 17 <= east.serving <= 19  # 105 requests/s at 6 each, and the plan's headroom


def test_passing_errors_with_good_hours_between_them_leave_the_rate_alone(new_rig):
    rig, east = settled(new_rig, guarded("east"))
    for _ in range(2):
        east.readings = {"error_share": 0.2}
        rig.run(3)
        east.readings = {}
        rig.run(45)
    assert (guard(rig).trips, guard(rig).trusted_share, east.serving) == (2, 1, 11)


def test_errors_that_end_before_any_woken_server_serves_leave_the_rate_alone(new_rig):
    rig, east = settled(new_rig, guarded("east"))
    for _ in range(3):  # each comes while the guard lets go of the last
        east.readings = {"error_share": 0.02}
        rig.run(1)
        east.readings = {}
        rig.run_until(lambda: guard(rig).releasing and east.serving < 22, 60)
    assert (guard(rig).trips, guard(rig).trusted_share) == (3, 1)


def test_surges_beyond_the_servers_that_were_on_leave_the_rate_alone(new_rig):
    rig, east = settled(new_rig, guarded("east", guard={"hold_minutes": 5, "release_minutes": 0}))
    for _ in range(2):
        east.arrivals_rps = 200
        rig.run(6, safe=False)
        east.arrivals_rps = 100
        rig.run_until(lambda: east.serving == 11)
    assert (guard(rig).trips, guard(rig).trusted_share) == (2, 1)


def test_if_waking_everything_did_not_help_it_says_so_and_does_not_flap(new_rig):
    rig, east = settled(new_rig, guarded("east"))
    east.readings = {"error_share": 0.3}
    rig.run(12)
    assert not guard(rig).unhelped
    writes = len(east.written("on", "off", "drain", "open"))
    for minute in range(60):
        east.readings = {"error_share": 0.3 if minute % 8 < 5 else 0.0}
        rig.run(1)
    assert (guard(rig).unhelped, guard(rig).trips, guard(rig).trusted_share) == (True, 1, 1)
    assert any("did not help" in cause for cause in rig.agents["east"].degraded)
    assert (east.serving, len(east.written("on", "off", "drain", "open"))) == (24, writes)


def test_batch_yields_for_one_hold_and_what_cannot_be_interrupted_runs_on(new_rig):
    east = guarded("east", levers=Levers(servers=True, queues=["jobs", "rate"]), backlog={"rate": []})
    east.batch_arrivals_rps, east.settings = 5, {"queues": [{"name": "jobs"}, {"name": "rate", "preemptible": True}]}
    jobs = [Job(name, 2, 9, START, admitted=True, interruptible=name == "loose") for name in ("firm", "loose")]
    east.gates = {"jobs": Gate(east, jobs), "rate": Dial(east, "rate")}
    rig, east = new_rig(east)
    rig.run(10)
    assert (east.gates["jobs"].running(), east.gates["rate"].value > 0) == (["firm", "loose"], True)
    east.readings = {"error_share": 0.3}
    rig.run(1)
    assert (east.gates["jobs"].running(), east.gates["rate"].value) == (["firm"], 0)
    rig.run(20)
    assert (guard(rig).unhelped, east.gates["rate"].value) == (True, 0)
    rig.run(70)
    assert any(value for time, value in east.written("rate") if time > guard(rig).since)


@pytest.mark.parametrize("told_by", ["the coordinator", "its own load balancer"])
def test_other_sites_wake_their_servers_and_then_take_their_traffic_back(new_rig, told_by):
    rig, east, west = settled(new_rig, guarded("east", 600, settings=HALF), guarded("west"))
    assert (east.serving, east.shares["west"]) == (6, pytest.approx(0.5, abs=0.01))
    if told_by == "the coordinator":
        east.readings = {"sent_error_share": None}
    else:
        rig.coordinator = None
    west.rate_rps = 4  # not even all 24 carry 150
    rig.run(2)  # which fails if east takes more than its servers carry
    assert all(machine.powered for machine in east.machines.values())
    assert "'west'" in guard(rig).cause
    assert east.shares["west"] >= 0.4
    rig.run(5)
    assert not any(east.shares.values())
    assert guard(rig, "west").tripped
    assert not rig.agents["east"].control.real.position.tripped


def test_traffic_flows_again_once_the_other_site_is_well(new_rig):
    rig, east, west = settled(new_rig, guarded("east", 600, settings=HALF), guarded("west"))
    west.readings = {"error_share": 0.3}
    rig.run(8)
    assert not any(east.shares.values())
    west.readings = {}
    rig.run(60)
    assert (east.shares["west"], east.serving) == (pytest.approx(0.5, abs=0.01), 6)


def test_a_failing_site_does_not_bring_home_what_is_well_served_elsewhere(new_rig):
    east = guarded("east", lambda time: 600 if time < START + 15 * MINUTE else 100, settings=HALF)
    rig, east, _ = settled(new_rig, east, guarded("west"))
    east.readings = {"error_share": 0.3}
    rig.run(30)
    assert (rig.planned_share("east"), east.shares["west"]) == (0, pytest.approx(0.5, abs=0.01))
    assert guard(rig).unhelped
    east.readings = {}
    rig.run(20)
    assert not any(east.shares.values())


@pytest.mark.parametrize("coordinator_is_away", [False, True])
def test_a_slow_destination_is_judged_by_the_senders_limit_only_while_it_cannot_be_heard(new_rig, coordinator_is_away):
    east = guarded("east", 600, settings=HALF, guard=QUICK | {"latency_ms": 900})
    rig, east, west = settled(new_rig, east, guarded("west"))
    rig.coordinator = None if coordinator_is_away else rig.coordinator
    west.readings = {"latency_ms": 5000}
    rig.run(8)
    if coordinator_is_away:
        assert guard(rig).cause == "requests to 'west' take 5,000 ms, and the limit is 900 ms"
    assert any(east.shares.values()) != coordinator_is_away


def test_a_standing_trip_does_not_hide_a_further_sign(new_rig):
    east = guarded("east", levers=Levers(servers=True, queues=["jobs"]))
    east.gates = {"jobs": Gate(east, [])}
    rig, east = settled(new_rig, east)
    east.readings = {"unschedulable_pods": 1}
    rig.run(30)
    assert guard(rig).unhelped
    east.gates["jobs"].jobs["j"] = Job("j", 20, 9, START, admitted=True, interruptible=True)
    east.readings |= {"error_share": 0.4}
    rig.run(1)
    assert (guard(rig).breached, guard(rig).trips, east.gates["jobs"].running()) == (["errors", "pods"], 1, [])
    assert guard(rig).cause.startswith("40% of requests fail")


def test_in_shadow_it_says_when_it_would_have_tripped_and_writes_nothing(new_rig):
    rig, east = new_rig(guarded("east", levers=Levers()))
    rig.run(10)
    shadow = rig.agents["east"].control.shadow.reconciler
    assert len(shadow.phases.resting()) == 13
    east.readings = {"error_share": 0.2}
    rig.run(6)
    report = guard(rig)
    assert (report.in_shadow, report.tripped, report.since) == (True, True, rig.clock.now() - 5 * MINUTE)
    assert report.last_change.startswith("would have drained")
    assert (shadow.phases.resting(), east.writes, rig.agents["east"].degraded) == ({}, [], [])


def test_a_site_without_levers_still_turns_other_sites_traffic_away(new_rig):
    rig, east, west = settled(new_rig, guarded("east", 600, settings=HALF), guarded("west", levers=Levers()))
    west.readings = {"error_share": 0.3}
    rig.run(8)
    assert (any(east.shares.values()), guard(rig, "west").in_shadow, west.writes) == (False, False, [])


def test_a_doubted_reading_blocks_stops_and_wakes_servers_if_it_repeats(new_rig):
    rig, east = new_rig(Site("east", readings={"doubted_rps": 5000}))
    rig.run(10)
    assert east.written("drain") == []
    east.readings = {}
    rig.run(5)
    east.readings = {"doubted_rps": 5000}
    rig.run(1)
    assert east.written("on") == []
    east.readings = {"doubted_rps": 5000, "doubt_repeats": True}
    rig.run(1)
    assert len(east.written("on")) == 13
