"""The values of metrics, against hand calculations."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from support.scenarios import cluster
from tidewatt_agents.forecast.history import History
from tidewatt_agents.forecast.scorecard import Scorecard
from tidewatt_agents.ports import CARBON, DEMAND, PV
from tidewatt_controller.config import Planning, Schedule
from tidewatt_controller.coordinator import Coordinator
from tidewatt_controller.metrics.collector import Metrics
from tidewatt_controller.store import Store, open_database
from tidewatt_controller.store.errors import AwayError
from tidewatt_models.formats.messages import Report
from tidewatt_models.formats.timing import Timing, stamp
from tidewatt_models.rules import fallback_plan
from tidewatt_runtime.clock import ManualClock

START, HOUR = datetime(2026, 3, 2, tzinfo=UTC), timedelta(hours=1)


def test_forecasts_are_scored_on_the_last_days_finished_steps_that_have_a_reading():
    card, history = Scorecard(HOUR), History(HOUR)
    for step, forecast in enumerate([110, 270, 500, 900]):
        card.note(START + step * HOUR, {name: np.array([forecast, 0.0]) for name in (DEMAND, PV)})
    card.note(START, {DEMAND: np.array([100.0])})  # too late: the step was planned on the first
    actual = {DEMAND: [100, 300, np.nan, 1], PV: [0, 0, 0, 0], CARBON: [1, 1, 1, 1]}
    history.write(START + 4 * HOUR, {name: np.array(values, dtype=float) for name, values in actual.items()})
    assert card.scores(history, START + 3.5 * HOUR) == {DEMAND: pytest.approx(((10 + 30) / 400, (10 - 30) / 400))}
    assert card.scores(history, START + 25 * HOUR) == {DEMAND: pytest.approx(((30 + 899) / 301, (899 - 30) / 301))}
    assert card.scores(history, START + 28 * HOUR) == {}


class Watched:
    """A coordinator of one site, whose 500 servers carry 10 requests/s each."""

    def __init__(self, folder):
        self.clock, self.store = ManualClock(START), Store(open_database(folder / "tidewatt.db", durable=False))
        planning = Planning(schedule=Schedule(debounce_seconds=0, report_wait_seconds=0))
        timing = Timing(window_hours=3)
        self.coordinator = Coordinator(["a"], planning, timing, fallback_plan, self.store, self.clock, folder)
        self.metrics = Metrics(self.coordinator)

    def report(self, rps, ahead=timedelta(0), **changes):
        now = self.clock.now()
        outlook = {
            "name": "a",
            "pue": 1.5,
            "clusters": [cluster()],
            "carbon_g_per_kwh": [400] * 3,
            "interactive_rps": rps,
        }
        start = self.coordinator.timing.window_start(now)
        body = {"sent_at": stamp(now + ahead), "start": stamp(start), "step_minutes": 60, "outlook": outlook}
        self.coordinator.receive("a", Report.parse(body | changes, "the report"))
        if cycle := self.coordinator.cycle():
            self.metrics.count(cycle)

    def value(self, name, **labels):
        return self.metrics.registry.get_sample_value(f"tidewatt_{name}", {"site": "a"} | labels)


@pytest.fixture
def watched(tmp_path):
    watched = Watched(tmp_path)
    yield watched
    watched.store.close()


def step(hour, **readings):
    return [{"time": stamp(START + hour * HOUR), "step_minutes": 60} | readings]


def test_a_step_is_set_against_its_own_newest_plan_even_if_its_record_comes_late(watched):
    for rps in ([800, 1000, 1000], [1200, 900, 900], [600, 600, 600]):
        watched.report(rps)
        watched.clock.advance(HOUR)
    assert watched.value("planned_served_rps", kind="interactive") is None
    watched.report([700] * 3, steps=step(1, interactive_served_rps=1150))
    assert watched.value("served_rps", kind="interactive") == 1150
    assert watched.value("planned_served_rps", kind="interactive") == pytest.approx(1200)
    assert watched.value("planned_active_servers", cluster="new") == 120
    assert watched.value("last_step_age_seconds") == 3600


@pytest.mark.parametrize(
    ("firm_rps", "capacity_rps", "margin"),
    [(750, 1000, 0.25), (1100, 1000, -0.1), (5, 0, -1), (0, 0, None), (None, 9, None)],
)
def test_the_sla_margin(watched, firm_rps, capacity_rps, margin):
    watched.clock.advance(HOUR)
    watched.report([800] * 3, steps=step(0, firm_rps=firm_rps, capacity_rps=capacity_rps))
    assert watched.value("sla_margin_ratio") == pytest.approx(margin)


def test_clock_skew_does_not_grow_with_a_reports_age_and_is_unknown_for_a_silent_site(watched):
    watched.report([800] * 3, ahead=timedelta(seconds=-90))
    watched.clock.advance(timedelta(seconds=200))
    assert (watched.value("clock_skew_seconds"), watched.value("site_silent")) == (-90, 0)
    watched.clock.advance(timedelta(seconds=200))
    assert (watched.value("clock_skew_seconds"), watched.value("site_silent")) == (None, 1)


def test_a_shortfall_draws_near_and_passes(watched):
    watched.report([800, 6000, 6000])
    leads = []
    for _ in range(3):
        watched.clock.advance(1.25 * HOUR if leads else HOUR / 2)
        leads.append(watched.value("shortfall_lead_seconds", kind="interactive"))
    assert leads == [1800, 0, None]


@pytest.mark.parametrize(
    ("changes", "in_control"),
    [
        ({}, 1),
        ({"levers": {}}, 0),
        ({"levers": {"routing": True}}, 1),
        ({"levers": {"routing": True}, "paused": True}, 0),
    ],
)
def test_only_a_site_that_tidewatt_moves_counts_as_in_control(watched, changes, in_control):
    watched.report([800] * 3, **changes)
    assert watched.value("site_in_control") == in_control


def test_a_scrape_goes_on_without_the_ledger_while_the_store_is_away(watched, monkeypatch):
    def away():
        raise AwayError("the database does not answer")

    watched.clock.advance(HOUR)
    watched.report([800] * 3, steps=step(0, grid_kw=10, carbon_g_per_kwh=400))
    assert watched.value("operating_carbon_kg_total", signal="average") == 4
    monkeypatch.setattr(watched.store.ledger, "totals", away)
    assert (watched.value("operating_carbon_kg_total", signal="average"), watched.value("grid_kw")) == (None, 10)
