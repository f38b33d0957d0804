"""The agent keeps a limit on the plant's meter.

A server stands at 0.2 kW and carries 10 requests/s for 0.05 kW more. So 800 requests/s with their margin of 5% draw
84 x 0.2 + 4 = 20.8 kW, and each 100 requests/s of batch 2.5 kW more.
"""

from contextlib import ExitStack, closing
from datetime import timedelta

import numpy as np
import pytest

from support.scenarios import (
    AMPLE_BUDGETS,
    BATTERY,
    HISTORY_HOURS,
    SERVICES,
    START,
    both_ways,
    inputs_of,
    office,
    site,
    write_minutes,
)
from tidewatt_agents.grid.settings import GridSettings
from tidewatt_models.formats.heartbeat import OverrideRequest
from tidewatt_models.planner import RollingPlanner
from tidewatt_simulation.backtest.loop import Loop

MINUTE = timedelta(minutes=1)
SERVICE_KW = 20.8
BATCH = {"demand_rps": 1600, "batch_share": 0.5, "batch_preemptible": True, "batch_deadline_hours": 3}
SMALL_BATTERY = BATTERY | {"capacity_kwh": 20, "power_kw": 15, "efficiency": 1, "min_soc": 0, "max_soc": 1, "soc": 1}
SOLVE = RollingPlanner().plan


class Run:
    """Ticks are five minutes long, and the first site has the events."""

    def __init__(self, loop):
        self.loop, self.ticks = loop, []
        self.name = next(iter(loop.agents))
        self.agent = loop.agents[self.name]

    def until(self, minute):
        while self.loop.clock.now() < START + minute * MINUTE:
            self.loop.decide()
            assert not [cause for cause in self.agent.degraded if cause.startswith(("cannot steer", "cannot observe"))]
            self.ticks.append(self.loop.tick())
        return self

    def of(self, field, first, last, name=None):
        return np.array([getattr(tick[name or self.name].flows, field) for tick in self.ticks[first // 5 : last // 5]])

    def violations(self):
        return sum(tick.flows.sla_violated for by_site in self.ticks for tick in by_site.values())

    def misread(self, **readings):
        """Each is a function of the true reading."""
        inventory = self.agent.control._inventory
        true = inventory.load
        inventory.load = lambda: (load := true())._replace(**{k: f(getattr(load, k)) for k, f in readings.items()})

    def cut_off(self):
        def refuse(*_):
            raise ConnectionError("no coordinator")

        self.loop.coordinator.receive = self.loop.coordinator.exchange = self.loop.coordinator.assignment = refuse
        self.loop.coordinator.cycle = lambda: None

    @property
    def settlement(self):
        (only,) = self.agent.control.grid.book.events
        return only


@pytest.fixture
def run(tmp_path):
    with ExitStack() as loops:

        def start(*sites, minute=60, hours=1, limit_kw, kind="voluntary", notice=0, **changes):
            event = {"time": START + minute * MINUTE, "site": sites[0]["name"], "hours": hours, "limit_kw": limit_kw}
            events = [event | {"kind": kind, "notice_minutes": notice}]
            inputs = inputs_of(tmp_path, list(sites), tick_minutes=5, window_hours=6, grid_events=events, **changes)
            return Run(loops.enter_context(closing(Loop(inputs, SOLVE, tmp_path))))

        yield start


def test_the_battery_keeps_a_limit_from_the_first_tick_and_the_event_is_settled(run):
    ran = run(site("a", battery=SMALL_BATTERY | {"efficiency": 0.9}), minute=65, limit_kw=10).until(65)
    planned_kw = ran.loop.coordinator.plan.sites[0].grid_kw  # from minute 60
    baseline_kw = (55 * planned_kw[0] + 5 * planned_kw[1]) / 60
    ran.until(135)
    assert ran.of("grid_kw", 65, 125).max() <= 10
    assert ran.of("grid_kw", 65, 125).min() > 9  # no more of the charge is spent than the limit needs
    assert ran.violations() == 0
    done = ran.settlement
    assert (done.kept, done.baseline_method, done.metered_hours) == (True, "plan", pytest.approx(1))
    assert (done.baseline_kw, done.asked_kw) == pytest.approx((baseline_kw, baseline_kw - 10))
    assert done.delivered_kw == pytest.approx(done.baseline_kw - ran.of("grid_kw", 65, 125).mean())


def test_with_notice_an_empty_battery_is_charged(run):
    empty = SMALL_BATTERY | {"soc": 0}
    ran = run(site("a", battery=empty, **BATCH), minute=130, limit_kw=10, notice=120).until(190)
    assert ran.of("charge_kw", 10, 130).sum() / 12 >= SERVICE_KW - 10
    assert ran.of("grid_kw", 130, 190).max() <= 10


@pytest.mark.parametrize("coordinator", [True, False])
def test_batch_and_its_servers_give_way(run, coordinator):
    ran = run(site("a", **BATCH), minute=185, limit_kw=25).until(180)
    assert ran.of("grid_kw", 175, 180) > 35
    if not coordinator:
        ran.cut_off()
    ran.until(245)
    assert ran.of("grid_kw", 190, 245).max() <= 25
    assert ran.of("batch_served_rps", 200, 245).min() > 0  # it keeps what fits
    assert ran.violations() == 0


def test_the_way_back_is_a_ramp_to_no_new_peak(run):
    ran = run(site("a", **BATCH), minute=240, limit_kw=22).until(420)
    peak_kw = ran.settlement.return_kw
    assert peak_kw == pytest.approx(ran.of("grid_kw", 0, 240).reshape(-1, 3).mean(axis=1).max(), rel=0.1)
    assert (ran.of("grid_kw", 300, 330) <= np.linspace(22, peak_kw, 7)[:6] + 0.05).all()
    assert ran.of("grid_kw", 330, 420).max() > 30


def test_traffic_goes_to_another_site_in_time_for_an_event_with_notice(run):
    sites = site("clean", 100, movable_share=0.75), site("dirty", 600, movable_share=0)
    ran = run(*sites, minute=120, limit_kw=8, notice=60, links=both_ways(capacity_rps=2000)).until(180)
    assert ran.of("grid_kw", 120, 180).max() <= 8
    assert ran.of("interactive_served_rps", 120, 180, "dirty").min() > 1250
    assert ran.violations() == 0


def test_a_voluntary_limit_gives_way_to_service_and_says_so(run):
    ran = run(site("a"), limit_kw=0).until(100)
    assert ran.violations() == 0
    assert ran.of("grid_kw", 60, 100) == pytest.approx(SERVICE_KW, abs=0.5)
    assert ran.settlement.kept is False
    assert any("above the grid limit of 0 kW" in cause for cause in ran.agent.degraded)
    assert "voluntary_limit" in {shortfall.kind for shortfall in ran.loop.coordinator.plan.shortfalls}


@pytest.mark.parametrize("coordinator", [True, False])
def test_a_firm_limit_outranks_service_and_the_guard(run, coordinator):
    ran = run(site("a"), limit_kw=9, kind="firm").until(55)
    if not coordinator:
        ran.cut_off()
    ran.until(120)
    assert ran.agent.control.guard.tripped
    assert ran.of("grid_kw", 65, 120).max() <= 9
    assert ran.of("interactive_served_rps", 65, 120).min() >= 28 * 20  # 30 servers draw 9 kW at their full rate
    assert ran.until(150).of("interactive_dropped_rps", 140, 150).max() == 0


@pytest.mark.parametrize(("floor_kw", "served_rps", "words"), [(None, 800, "no firm_floor_kw"), (9, 600, "floor of 9")])
def test_a_wrong_firm_event_cannot_switch_a_site_off(run, monkeypatch, floor_kw, served_rps, words):
    monkeypatch.setattr("tidewatt_simulation.scenario.GridSettings", lambda **_: GridSettings(firm_floor_kw=floor_kw))
    ran = run(site("a"), limit_kw=0, kind="firm").until(100)
    assert ran.of("interactive_served_rps", 70, 100) == pytest.approx(served_rps, abs=40)
    assert any(words in cause for cause in ran.agent.degraded)


@pytest.mark.parametrize("kind", ["voluntary", "firm"])
def test_the_fail_safe_runs_only_what_fits(run, kind):
    ran = run(site("a"), minute=420, limit_kw=30, kind=kind).until(10)
    ran.cut_off()
    ran.until(540)
    assert ran.agent.state == "fail_safe"
    assert ran.of("grid_kw", 415, 420) == pytest.approx(500 * 0.2 + 4)
    assert 27 < ran.of("grid_kw", 425, 480).min() <= ran.of("grid_kw", 425, 480).max() <= 30
    assert ran.of("grid_kw", 535, 540) == pytest.approx(500 * 0.2 + 4)
    assert ran.violations() == 0


def test_a_pause_outranks_a_firm_limit_and_says_so(run):
    ran = run(site("a"), limit_kw=9, kind="firm").until(70)
    coordinator = ran.loop.coordinator
    coordinator.overrides.add(OverrideRequest(kind="pause", site="a", by="ops"), coordinator.sites())
    assert ran.until(100).of("grid_kw", 95, 100) == pytest.approx(500 * 0.2 + 4)
    assert "the site is paused, so nothing keeps the grid limit of 9 kW" in ran.agent.degraded


def test_the_meter_and_not_the_model_decides(run):
    ran = run(site("a", true_power={"pue": 1.7}, **BATCH), minute=185, limit_kw=29).until(245)
    assert 26 < ran.of("grid_kw", 200, 245).max() <= 29


def test_the_months_peak_is_defended_against_a_surge_within_a_step(run, tmp_path):
    """The surge adds 1 kW of load and 4 kW of servers, which no plan has foreseen."""
    minutes = [800] * 135 + [1000] * 15 + [800] * (2 * 1440)
    demand = write_minutes(tmp_path, "surge", [800] * HISTORY_HOURS, minutes)
    tariff = {"currency": "USD", "price_per_kwh": 0.1, "demand_charges": [{"name": "all", "price_per_kw": 20}]}
    home = site("a", demand_rps=demand, battery=SMALL_BATTERY, tariff=tariff)
    ran = run(home, minute=3000, limit_kw=1000, costs={"energy_weight": 1}).until(165)
    quarters_kw, used_kw = (ran.of(field, 0, 165).reshape(-1, 3).mean(axis=1) for field in ("grid_kw", "power_kw"))
    assert used_kw[9:].max() > SERVICE_KW + 3
    assert quarters_kw[9:].max() <= quarters_kw[:9].max() + 0.1


def test_a_slow_rise_that_no_history_foretold_stays_under_the_limit(run, tmp_path):
    demand = write_minutes(tmp_path, "rise", [800] * HISTORY_HOURS, [800] * 70 + [810] * 5 + [820] * 2 * 1440)
    ran = run(site("a", demand_rps=demand, battery=SMALL_BATTERY), limit_kw=12).until(100)
    assert ran.of("grid_kw", 60, 100).max() <= 12


def test_a_lost_reading_of_pv_costs_no_service_while_the_meter_shows_the_limit_kept(run):
    ran = run(site("a", pv_kw=15), limit_kw=10, kind="firm").until(70)
    ran.misread(pv_kw=lambda _: None)
    assert ran.until(90).of("grid_kw", 60, 90) == pytest.approx(SERVICE_KW - 15)
    assert ran.violations() == 0


def test_load_that_only_the_grids_meter_sees_counts(run):
    ran = run(site("a", **BATCH), minute=185, limit_kw=30)
    ran.misread(grid_kw=lambda kw: kw and kw + 3)
    assert SERVICE_KW + 2 < ran.until(220).of("grid_kw", 190, 220).max() <= 30 - 3


def test_without_a_meter_nothing_is_settled(run):
    ran = run(site("a", battery=SMALL_BATTERY), minute=10, limit_kw=10)
    ran.misread(grid_kw=lambda _: None)
    assert (ran.until(30).settlement.kept, ran.settlement.metered_hours) == (None, 0)


def test_the_errors_that_a_firm_limit_caused_do_not_wake_the_whole_fleet(run):
    ran = run(site("a"), minute=10, hours=0.5, limit_kw=9, kind="firm").until(140)
    assert ran.agent.control.guard.trips == 1
    assert ran.of("grid_kw", 40, 140).max() == pytest.approx(SERVICE_KW)


def test_errors_that_outlast_a_firm_limit_do(run):
    ran = run(site("a"), minute=10, hours=0.5, limit_kw=9, kind="firm").until(40)
    ran.misread(error_share=lambda _: 0.2)
    assert ran.until(110).of("grid_kw", 105, 110) == pytest.approx(500 * 0.2 + 4)


def test_a_limit_that_never_binds_leaves_the_battery_to_the_plan(run):
    home = site("a", np.tile([100.0, 700.0], 120), battery=SMALL_BATTERY | {"efficiency": 0.95})
    assert run(home, minute=0, hours=48, limit_kw=1000).until(120).of("discharge_kw", 60, 120).min() > 10


def test_an_event_does_not_hold_batch_in_a_later_fail_safe(run):
    ran = run(site("a", **BATCH), minute=10, hours=0.25, limit_kw=25).until(30)
    ran.cut_off()
    assert ran.until(480).of("batch_served_rps", 470, 480) == pytest.approx(800)
    assert ran.agent.state == "fail_safe"


def test_under_a_firm_limit_each_pool_gets_what_its_load_needs_before_any_gets_more(run):
    home = office("a", web=4000, chat=4, control=AMPLE_BUDGETS | {"sizing": "hourly"})
    ran = run(home, minute=20, limit_kw=130, kind="firm", services=SERVICES, work_units={"gpu": "tokens/s"}).until(5)
    ran.cut_off()
    ran.agent._leases.running = list  # the fail-safe
    assert ran.until(45).of("grid_kw", 30, 45).max() <= 130
    assert not any(tick["a"].violated_pools for tick in ran.ticks)


def test_a_quote_counts_pinned_servers(run):
    ran = run(site("a"), minute=3000, limit_kw=1000).until(5)
    coordinator = ran.loop.coordinator
    coordinator.overrides.add(
        OverrideRequest(kind="pin", site="a", cluster="new", servers=300, by="ops"), coordinator.sites()
    )
    assert ran.until(15).loop.coordinator.sites()["a"].report.grid.flexibility.least_servers == {"new": 300}


def test_pv_that_falls_as_a_step_begins_does_not_break_the_limit(run):
    pv_kw = np.r_[np.full(HISTORY_HOURS + 1, 12.0), np.zeros(120)]
    ran = run(site("a", pv_kw=pv_kw, battery=SMALL_BATTERY), minute=30, limit_kw=8).until(90)
    assert ran.of("grid_kw", 30, 90).max() <= 8
