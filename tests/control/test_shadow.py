import pytest
from prometheus_client import CollectorRegistry

from support.rig import MINUTE, START, Dial, Site
from tidewatt_agents.actuators.settings import Drivers
from tidewatt_agents.ports import Work
from tidewatt_agents.reconcile.metrics import control_collector
from tidewatt_models.formats.messages import Levers, StepRecord

BATTERY = {"capacity_kwh": 2, "power_kw": 2, "efficiency": 1.0, "min_soc": 0.2, "max_soc": 0.9}
HALF = {"movable_share": 0.5}


def sample(rig, site, metric, **labels):
    registry = CollectorRegistry()
    registry.register(control_collector(rig.agents[site].control, site))
    return registry.get_sample_value(f"tidewatt_agent_{metric}", {"site": site} | labels)


def test_the_shadow_logs_and_exports_what_control_would_send(new_rig, caplog):
    def run(**options):
        caplog.clear()
        rig, east, west = new_rig(Site("east", 600, settings=HALF, **options), Site("west", **options))
        rig.run(12)
        return rig, east.writes + west.writes, [line for line in caplog.messages if ": " in line]

    caplog.set_level("INFO", "tidewatt_agents.reconcile")
    _, _, done = run()
    rig, writes, imagined = run(levers=Levers())
    assert (writes, rig.coordinator.plan.shadow) == ([], True)
    assert len(done) > 50
    assert imagined == [line.replace(": ", ": would ", 1) for line in done]
    assert sample(rig, "east", "setpoint_route_ratio", mode="shadow", to="west") == pytest.approx(0.5, abs=0.01)
    assert sample(rig, "east", "server_resting", mode="shadow", server="east-23", phase="off") == 1
    assert sample(rig, "east", "server_resting", mode="control", server="east-23", phase="off") is None


def test_a_site_with_no_actuator_is_shown_all_that_it_could_do(new_rig):
    sites = [Site("east", 600, settings=HALF), Site("west")]
    for site in sites:
        site.drivers = Drivers
    rig, *_ = new_rig(*sites)
    rig.run(12)
    assert rig.coordinator.plan.shadow
    assert sample(rig, "east", "setpoint_servers", mode="shadow", cluster="web") == 6
    assert sample(rig, "east", "setpoint_route_ratio", mode="shadow", to="west") == pytest.approx(0.5, abs=0.01)


def test_imagined_routing_justifies_no_less_real_capacity(new_rig):
    """East may stop servers, but its routing is in shadow. So it must keep enough for all of its own traffic."""
    rig, east, west = new_rig(Site("east", 600, levers=Levers(servers=True), settings=HALF), Site("west"))
    rig.run(20)
    plan = rig.coordinator.plan
    assert not plan.shadow
    assert max(rps for flow in plan.flows for rps in flow.rps) == 0
    assert (east.serving, west.serving, east.written("route")) == (11, 11, [])
    assert sample(rig, "east", "setpoint_route_ratio", mode="shadow", to="west") == pytest.approx(0.5, abs=0.01)


def test_the_plan_in_force_uses_no_lever_that_is_in_shadow(new_rig):
    backlog = {"night": [Work(deadline=START + 600 * MINUTE, rps_hours=10)]}
    settings = {"battery": BATTERY} | HALF
    east = Site("east", levers=Levers(routing=True), settings=settings, soc=0.9)
    east.carbon = lambda time: 900 if time < START + 60 * MINUTE else 400
    east.gates["night"], east.backlog = Dial(east, "rate"), backlog
    rig, *_ = new_rig(east, Site("west", 100, levers=Levers()))
    rig.run(6)
    planned = rig.coordinator.plan.sites[0]
    assert max(planned.discharge_kw) == 0
    assert planned.batch_rps["night"][0] == pytest.approx(40)  # all of it at once
    assert {planned.clusters[0].active(step) for step in range(8)} == {24}
    assert {action for _, action, _ in east.writes} == {"route"}
    assert sample(rig, "east", "setpoint_battery_kw", mode="shadow") > 0


def test_the_shadow_spends_one_charge_and_one_backlog_only_once(new_rig):
    """The real battery stays full and the real backlog stays put, however often they are read."""
    backlog = {"night": [Work(deadline=START + 120 * MINUTE, rps_hours=30)]}

    def ever_cleaner(time):
        return 1000 * 0.8 ** max(0, (time - START) / (15 * MINUTE))

    site = Site("a", ever_cleaner, levers=Levers(), settings={"battery": BATTERY}, soc=0.9, backlog=backlog)
    site.gates["night"] = Dial(site, "rate")
    rig, _ = new_rig(site)
    discharged_kwh, rates_rps = 0.0, []
    for _ in range(90):
        rig.run(1)
        discharged_kwh += sample(rig, "a", "setpoint_battery_kw", mode="shadow") / 60
        rates_rps.append(sample(rig, "a", "setpoint_batch_rps", mode="shadow", queue="night"))
    assert discharged_kwh == pytest.approx(2 * (0.9 - 0.2), abs=0.05)
    assert sum(rates_rps[:60]) / 60 >= 30  # by its deadline, less the slack
    assert set(rates_rps[75:]) == {0}
    assert rig.agents["a"].control.shadow.memory.backlog == {"night": []}
    assert site.writes == []


def test_an_actuator_that_enters_control_does_not_follow_the_shadow_plan(new_rig):
    rig, east, _ = new_rig(Site("east", 600, levers=Levers()), Site("west", levers=Levers()))
    rig.run(5)
    east.levers, rig.coordinator.cycle = Levers(servers=True), lambda: None
    rig.start_agent("east")
    rig.run(2)
    assert east.writes == []
    del rig.coordinator.cycle
    rig.run_until(lambda: east.serving == 11, most_minutes=12)


def test_changes_left_behind_by_going_back_to_shadow_are_reported(new_rig):
    rig, site = new_rig(Site("a"))
    rig.run(6)
    site.levers, site.writes = Levers(), []
    rig.start_agent("a")
    rig.run(3)
    assert site.writes == []
    assert "changes are left from when power was in control; `tidewatt pause` undoes them" in rig.agents["a"].degraded


def test_estimates_end_once_the_last_lever_of_any_site_is_in_control(new_rig):
    def estimated(hour):
        record = StepRecord(time=START + 60 * hour * MINUTE, step_minutes=60)
        return [agent.control.changes.completed(record).imagined is not None for agent in rig.agents.values()]

    rig, east, west = new_rig(Site("east", 600, levers=Levers(), settings=HALF), Site("west"))
    rig.run(60)
    east.levers = west.levers
    rig.start_agent("east")
    rig.run(60)
    assert (estimated(0), estimated(1)) == ([True, True], [False, False])
