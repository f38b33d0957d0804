import re
from datetime import timedelta

import pytest

from support.scenarios import BATTERY, HOUR, START, both_ways, cluster, site
from tidewatt_controller.overview.status import status_of
from tidewatt_models.errors import InputError
from tidewatt_simulation.backtest.loop import Loop
from tidewatt_simulation.inputs import load_inputs

MINUTE = timedelta(minutes=1)


def planned(loop, name):
    return next(site for site in loop.coordinator.plan.sites if site.name == name)


def step_without(loop, silent):
    loop.advance()
    others = [agent for name, agent in loop.agents.items() if name != silent]
    for agent in others:
        agent.report()
    loop.coordinator.cycle()
    for agent in others:
        agent.follow()


def test_traffic_goes_to_the_clean_site_and_is_booked_once(new_loop):
    loop = new_loop()
    cycle = loop.decide()
    assert cycle.sentence.startswith("published plan 1 from 2026-03-02T00:00:00Z (new step) for 2 of 2 sites")
    assert re.match(
        r"dirty: following plan 1; now: .*; planned: \d+ servers on, 500 requests/s sent away",
        loop.agents["dirty"].cycle(),
    )
    assert loop.coordinator.cycle() is None
    records = loop.advance()
    assert records["clean"].interactive_served_rps == pytest.approx(1300, abs=1)
    for _ in range(3):
        loop.decide()
    rows = loop.coordinator.store.ledger.rows()
    assert [(row.site, row.time) for row in rows] == [("clean", START), ("dirty", START)]
    clean = rows[0]
    power_kw = clean.clusters[0].active * 0.2 + clean.interactive_served_rps * 0.005
    assert clean.operating_kg == pytest.approx(power_kw * 0.1)


def test_a_burst_of_failures_is_planned_within_the_step_and_a_repair_too(new_loop):
    clusters = [cluster("new", servers=400), cluster("old", embodied_kg=40_000)]
    loop = new_loop([site("only", demand_rps=2000, clusters=clusters)])
    loop.decide()
    assert planned(loop, "only").clusters[1].active(0) < 50
    loop.world.sites["only"].sabotage("new", 300)
    assert loop.decide() is None, "debounced"
    loop.clock.advance(MINUTE)
    assert "(300 servers lost at only)" in loop.decide().sentence
    new, old = planned(loop, "only").clusters
    assert (new.available, new.active(0)) == (100, 100)
    assert old.active(0) >= 100
    loop.world.sites["only"].sabotage("new", 0)
    loop.clock.advance(MINUTE)
    assert "(300 servers back at only)" in loop.decide().sentence
    assert planned(loop, "only").clusters[0].available == 400


def test_one_failure_among_many_servers_waits_for_the_next_step(new_loop):
    loop = new_loop()
    loop.decide()
    loop.world.sites["clean"].sabotage("new", 1)
    loop.clock.advance(MINUTE)
    assert loop.decide() is None
    loop.advance()
    loop.decide()
    assert planned(loop, "clean").clusters[0].available == 499


def test_a_silent_destination_is_sent_nothing_and_rejoins(new_loop):
    loop = new_loop()
    loop.decide()
    step_without(loop, "clean")
    step_without(loop, "clean")
    assert [site.name for site in loop.coordinator.plan.sites] == ["dirty"]
    assert status_of(loop.coordinator).sites["clean"].degraded == ["its agent is silent"]
    step_without(loop, "clean")
    record = loop.advance()["dirty"]
    assert (record.interactive_served_rps, record.sla_violated) == (800, False)
    loop.decide()
    assert len(loop.coordinator.plan.sites) == 2
    assert len(loop.coordinator.store.ledger.rows("clean")) == 4, "its steps arrive late, but arrive"


def test_traffic_from_a_silent_site_keeps_its_servers(new_loop):
    loop = new_loop()
    loop.decide()
    for _ in range(3):
        step_without(loop, "dirty")
    record = loop.advance()["clean"]
    assert record.interactive_served_rps == pytest.approx(1300, abs=1)
    assert not record.sla_violated


def test_no_server_stops_while_the_loss_of_a_silent_site_must_be_covered(new_loop):
    loop = new_loop([site("a"), site("b")], links=both_ways("a", "b", 0), reserve={"site_loss_share": 1})
    loop.decide()
    assert planned(loop, "a").clusters[0].active(0) == 160  # all 1,600 requests/s, at 10 each
    step_without(loop, "b")
    assert planned(loop, "a").clusters[0].active(0) == 160


def test_without_a_coordinator_the_plan_holds_for_its_grace_and_then_the_fail_safe(new_loop):
    loop = new_loop()
    loop.decide()
    agent, states = loop.agents["dirty"], []
    for _ in range(5):
        loop.advance()
        agent.cycle()
        states.append(agent.state)
    assert states == ["following"] * 3 + ["fail_safe"] * 2
    for _ in range(3):
        loop.advance()
        agent.cycle()
    place = loop.world.sites["dirty"]
    assert (place.servers.serving.sum(), place.plant.shares, place.plant.dials) == (500, {"clean": 0}, {})


def test_the_fail_safe_stays_within_the_grid_limit(new_loop):
    loop = new_loop([site("only", grid_limit_kw=60.01, base_load_kw=10)])
    loop.decide()
    for _ in range(6):
        loop.advance()
        loop.agents["only"].cycle()
    assert loop.world.sites["only"].servers.powered.sum() == 200  # 50 kW, at 0.2 standing and 0.05 for the load


def test_an_older_plan_and_one_that_breaks_a_limit_are_refused(new_loop, monkeypatch):
    loop = new_loop()
    loop.decide()
    old = loop.coordinator.assignment("dirty")
    loop.advance()
    loop.decide()
    agent = loop.agents["dirty"]
    greedy = old.replace(plan_id=9, served_at=loop.clock.now(), site=old.site.replace(charge_kw=[5.0] * 24))
    for offered, reason in ((old, "a newer one was seen"), (greedy, "more than the battery's 0 kW")):
        monkeypatch.setattr(loop.coordinator, "assignment", lambda name, offered=offered: offered)
        assert reason in agent.cycle()
        assert agent.setpoint.plan_id == 2


def test_a_restarted_coordinator_goes_on_from_its_store(new_loop, tmp_path, solve):
    loop = new_loop()
    loop.decide()
    loop.close()
    again = Loop(load_inputs(tmp_path / "scenario.toml"), solve, tmp_path)
    assert again.coordinator.plan == loop.coordinator.plan
    assert again.coordinator.assignment("dirty") == loop.coordinator.assignment("dirty").replace(age_seconds=None)
    again.decide()
    assert again.coordinator.assignment("dirty").rank == (2, 2)
    again.close()


def test_a_coordinator_that_lost_its_store_moves_past_what_agents_hold(new_loop):
    loop = new_loop()
    loop.decide()
    report = loop.coordinator.sites()["dirty"].report
    loop.coordinator.receive("dirty", report.replace(highest_rank=(7, 40)))
    loop.clock.advance(MINUTE)
    loop.coordinator.cycle()
    assert loop.coordinator.assignment("dirty").rank == (8, 41)


def test_a_site_that_cannot_be_observed_stops_no_server(new_loop, monkeypatch):
    loop = new_loop([site("only", demand_rps=800)])
    loop.decide()
    agent = loop.agents["only"]
    before = loop.world.sites["only"].servers.serving.sum()
    share = loop.coordinator.assignment("only")
    idle = share.site.clusters[0].replace(primary=[1] * 24, backup=[0] * 24)
    shrunk = share.replace(plan_id=2, site=share.site.replace(clusters=[idle]))
    monkeypatch.setattr(loop.coordinator, "assignment", lambda name: shrunk.replace(served_at=loop.clock.now()))
    monkeypatch.setattr(loop.world.telemetry["only"], "observe", lambda now: 1 / 0)
    loop.clock.advance(HOUR)
    assert "cannot observe the site" in agent.cycle()
    assert (agent.plan_id, loop.world.sites["only"].servers.serving.sum()) == (2, before)


def test_requests_that_are_counted_twice_degrade_the_coordinator(new_loop):
    loop = new_loop()
    loop.decide()
    served = loop.advance()["clean"]
    loop.decide()
    assert status_of(loop.coordinator).degraded == []
    twice = served.replace(interactive_arrived_rps=served.interactive_served_rps)
    loop.coordinator.receive("clean", loop.coordinator.sites()["clean"].report.replace(steps=[twice]))
    assert "do not add up" in status_of(loop.coordinator).degraded[0]


def test_twin_clusters_keep_the_same_mix_in_every_step(new_loop):
    twins = [cluster("a"), cluster("b", embodied_kg=800)]
    loop = new_loop([site("only", demand_rps=3000, clusters=twins)])
    loop.decide()
    first, second = ([row.active(step) for step in range(24)] for row in planned(loop, "only").clusters)
    shares = [a / (a + b) for a, b in zip(first, second, strict=True)]
    assert 0.55 < min(shares) <= max(shares) < min(shares) + 0.01 < 0.8


def test_what_is_left_at_the_end_is_worth_four_fifths_of_a_typical_step(new_loop, solve):
    problems = []
    sites = [site("only", battery=BATTERY, batch_share=0.5)]
    new_loop(sites, planner=lambda problem: problems.append(problem) or solve(problem)).decide()
    only = problems[0].sites[0]
    assert (only.battery.final_soc, only.battery.stored_value_per_kwh) == pytest.approx((0.2, 0.8 * 0.1 * 0.4))
    assert only.batch[0].backlog_cost_per_rps_hour == pytest.approx(0.032 * (0.2 / 10 + 0.005))


def test_steps_from_a_clock_that_runs_ahead_are_not_booked(new_loop):
    loop = new_loop()
    loop.decide()
    early = loop.advance()["clean"].replace(time=START + 72 * HOUR)
    with pytest.raises(InputError, match="its clock is ahead"):
        loop.coordinator.receive("clean", loop.coordinator.sites()["clean"].report.replace(steps=[early]))
    assert loop.coordinator.store.ledger.rows() == []
