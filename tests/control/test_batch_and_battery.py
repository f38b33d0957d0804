from datetime import timedelta

import pytest

from support.rig import MINUTE, START, Dial, Gate, Site
from tidewatt_agents.actuators.protocols import Job
from tidewatt_agents.ports import Work
from tidewatt_agents.reconcile.ports import Load
from tidewatt_agents.reconcile.setpoint_actuator import battery_kw
from tidewatt_agents.settings import SiteSettings
from tidewatt_models.formats.messages import Levers
from tidewatt_models.formats.setpoint import Setpoint

BATTERY = {"capacity_kwh": 10, "power_kw": 2, "efficiency": 0.95, "min_soc": 0.2, "max_soc": 0.9}
PREEMPTIBLE = {"queues": [{"name": "night", "preemptible": True, "slack_hours": 0.25}]}


def job(name, due_hours, rps=50, **more):
    return Job(name, rps, 0.5, START, START + timedelta(hours=due_hours), **more)


def site_with(jobs, levers=None, **options):
    site = Site("a", levers=levers or Levers(queues=["night"]), **options)
    site.gates["night"] = Gate(site, jobs)
    return site


def test_batch_fills_what_is_left_and_the_latest_deadline_yields_first(new_rig):
    jobs = [job(name, hours, interruptible=True) for name, hours in (("c", 30), ("a", 10), ("b", 20))]
    rig, site = new_rig(site_with(jobs, settings=PREEMPTIBLE))
    rig.run(3)
    assert site.gates["night"].running() == ["a", "b"]  # 240 less 100 x 1.05 leaves room for two
    site.arrivals_rps = 150
    rig.run(1)
    assert site.gates["night"].running() == ["a"]
    site.arrivals_rps = 138  # it would fit, but not with the margin
    rig.run(2)
    assert site.gates["night"].running() == ["a"]


def test_a_job_that_may_not_be_interrupted_wakes_servers_instead(new_rig):
    """The plan would rather run it later, so only the agent keeps servers for it."""

    def ever_cleaner(time):
        return 600 - (time - START) / timedelta(minutes=1)

    running = Job("a", 50, 5, START, admitted=True, started=START)
    rig, site = new_rig(site_with([running], Levers(servers=True, queues=["night"]), carbon=ever_cleaner))
    rig.run(6)
    assert site.serving == 16  # 100 x 1.05 + 50
    site.arrivals_rps = 140
    rig.run(5, safe=False)
    assert (site.serving, site.written("interrupt")) == (20, [])


def test_a_job_waits_for_clean_power_but_never_past_its_slack(new_rig):
    def cleaner_later(time):
        return 900 - (time - START) / MINUTE * 3

    settings = {"queues": [{"name": "night", "slack_hours": 0.25}]}
    rig, site = new_rig(site_with([job("a", 1.5)], carbon=cleaner_later, settings=settings))
    rig.run(46)
    [(admitted_at, _)] = site.written("admit")
    assert admitted_at == START + 45 * MINUTE  # 90 less 30 to run and 15 of slack


def test_a_rate_never_takes_the_capacity_of_interactive_load(new_rig):
    backlog = {"night": [Work(deadline=START + 9 * 60 * MINUTE, rps_hours=500)]}
    site = Site("a", levers=Levers(queues=["night"]), settings=PREEMPTIBLE, backlog=backlog)
    dial = site.gates["night"] = Dial(site, "rate")
    rig, _ = new_rig(site)
    for arrivals_rps, rate_rps in ((100, 135), (200, 30), (235, 0)):
        site.arrivals_rps = arrivals_rps
        rig.run(1)
        assert dial.value == pytest.approx(rate_rps)
    dial.value = 99
    rig.run(1)
    assert (dial.value, rig.agents["a"].control.real.journal.drifting) == (0, {"batch.night"})


@pytest.mark.parametrize(
    ("planned_kw", "load", "soc", "expected_kw"),
    [
        (0.0, Load(power_kw=3, pv_kw=4.5), 0.5, -1.5),  # it takes spare PV
        (0.0, Load(power_kw=3, pv_kw=9), 0.5, -2),  # up to its power
        (0.0, Load(power_kw=3, pv_kw=9), 0.9, 0),  # unless it is full
        (2.0, Load(power_kw=3, pv_kw=2.5), 0.5, 0.5),  # it gives no more than the site needs
        (2.0, Load(power_kw=3, pv_kw=0), 0.12, 0),  # and nothing below its band
        (-2.0, Load(power_kw=6, pv_kw=0), 0.5, 1),  # the grid limit of 5 kW outranks charging
        (-2.0, Load(), 0.5, 0),  # so it does not charge blind
        (2.0, Load(power_kw=3, pv_kw=0), 1.4, 0),
        (2.0, Load(power_kw=3, pv_kw=0), None, 0),
    ],
)
def test_the_battery_follows_pv_within_its_limits(planned_kw, load, soc, expected_kw):
    site = SiteSettings(name="a", pue=1.2, grid_limit_kw=5, battery=BATTERY)
    setpoint = Setpoint(time=START, active={}, battery_kw=planned_kw, battery_follows=True, grid_kw=1)
    assert battery_kw(site, setpoint, load, soc) == pytest.approx(expected_kw)


def test_the_fail_safe_goes_in_order(new_rig):
    levers = Levers(routing=True, servers=True, battery=True, queues=["night"])
    east = site_with([], levers, carbon=600, soc=0.5, boot_minutes=10, settings={"battery": BATTERY})
    rig, *_ = new_rig(east, Site("west"))
    rig.run(12)
    east.gates["night"].jobs["late"] = job("late", 20)
    east.writes.clear()
    rig.coordinator = None
    rig.clock.advance(120 * MINUTE)
    rig.run(20)
    last = {action: time for time, action, _ in east.writes}
    assert last["on"] + 10 * MINUTE <= last["open"] < last["route"] < last["admit"] <= last["battery"]
    assert [target for _, target in east.written("battery")].count(None) == 1
    assert (east.shares, east.serving, east.battery.value) == ({"west": 0}, 24, None)
