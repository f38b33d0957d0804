"""Telemetry: back-fill, blindness, the backlog, and the ledger's records."""

import threading
import time

import pytest

from live.harness import DAY, HOUR, MINUTE, NOON, SECRET, SERVERS, write_series
from support.processes import wait_for
from tidewatt_agents.ports import DEMAND, Work
from tidewatt_agents.state import memory_file
from tidewatt_agents.telemetry.source import LiveSource

BATTERY = {"capacity_kwh": 1000, "power_kw": 250, "efficiency": 0.95, "min_soc": 0.2, "max_soc": 0.9}


def an_hour(loop):
    for _ in range(4):
        loop.turn(15 * MINUTE)
    return loop.store.ledger.rows()


def test_history_is_back_filled_so_that_the_first_forecast_has_the_daily_rhythm(configure, start, telemetry):
    telemetry.values["arrivals"] = lambda time: 80 if 18 <= (time - MINUTE).hour < 22 else 20
    loop = start(configure(backfill_days=14))
    loop.turn()
    assert loop.agent.outlook.interactive_rps == pytest.approx([20] * 6 + [80] * 4 + [20] * 14, rel=0.15)
    assert loop.degraded() == ""


def test_an_outage_of_prometheus_stops_no_server_and_its_gap_is_filled(configure, start, prometheus_mock, telemetry):
    config = configure()
    loop = start(config)
    loop.turn()
    prometheus_mock.answer = lambda _: (404, {"error": "gone"})
    loop.turn(MINUTE)
    assert loop.agent.outlook.clusters[0].min_active == 0  # the last readings are young enough
    for _ in range(6):
        assert loop.turn(HOUR)
        assert loop.agent.outlook.clusters[0].min_active == 10
        assert "Prometheus: HTTP 404" in loop.degraded()
    assert (loop.source.readings.arrivals_rps, loop.store.ledger.rows()) == (None, [])
    prometheus_mock.answer = telemetry
    loop.turn(HOUR)
    assert loop.degraded() == ""
    assert memory_file(config.state_dir).load().predictor.history.signals[DEMAND][-12:] == [40] * 12
    assert [row.interactive_arrived_rps for row in loop.store.ledger.rows()] == [40] * 7


@pytest.mark.parametrize(
    ("up", "cause"),
    [(None, "the query up matches no series"), ([({"instance": "10.0.0.1:9100"}, 0)], "address_column")],
)
def test_an_up_that_says_nothing_of_our_servers_is_unknown(configure, start, telemetry, up, cause):
    telemetry.down = {"web1"}
    loop = start(configure())
    loop.turn()
    telemetry.values["up"] = up
    for _ in range(3):
        loop.turn(10 * MINUTE)
    (cluster,) = loop.agent.outlook.clusters
    assert (loop.source.fleet.up, loop.source.fleet.failed) == (None, {"web1"})
    assert loop.source.fleet.clusters()[0][0].active_now is None
    assert (cluster.active_now, cluster.min_active) == (9, 10)  # all that have not failed are taken to run
    assert cause in loop.degraded()


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (float("nan"), "gives nan"),
        ("+Inf", "gives inf"),
        (-5, "gives -5"),
        ([({"a": "1"}, 1), ({"a": "2"}, 2)], "gives 2 series, but must give one"),
    ],
)
def test_bad_arrivals_never_reach_a_plan(configure, start, telemetry, value, cause):
    telemetry.values["arrivals"] = lambda time: 40 if time <= NOON else value
    loop = start(configure())
    loop.turn()
    loop.turn(2 * HOUR)
    assert f"the query arrivals_rps {cause}" in loop.degraded()
    assert loop.agent.outlook.interactive_rps == pytest.approx([40] * 24, rel=0.01)
    assert loop.agent.outlook.clusters[0].min_active == 10


HINT = 'PromQL info: metric might not be a counter, name does not end in _total/_sum/_count/_bucket: "hits" (1:10)'
STORE_DOWN = "fetch series for {replica=a} Addr: 192.0.2.4:10901: rpc error: code = Unavailable"
PARTIAL = [{"isPartial": True}, {"warnings": [HINT, STORE_DOWN]}]


@pytest.mark.parametrize("notes", [*PARTIAL, {"warnings": ["PromQL warning: encountered a mix of histograms"]}])
def test_a_partial_result_is_not_taken_for_low_load(configure, start, prometheus_mock, telemetry, notes):
    prometheus_mock.answer = lambda request: telemetry(request) | notes
    loop = start(configure())
    assert loop.turn() is None
    assert (loop.source.readings.arrivals_rps, loop.source.readings.up) == (None, None)
    assert "a part of its result" in loop.degraded()


@pytest.mark.parametrize(
    ("notes", "harmless"),
    [
        ({"isPartial": False, "infos": [HINT], "warnings": []}, []),
        ({"warnings": [HINT, "2 more info annotations omitted"]}, []),
        ({"warnings": ["our proxy is deprecated"]}, ["is deprecated"]),
    ],
)
def test_a_harmless_note_costs_no_reading(configure, start, prometheus_mock, telemetry, notes, harmless):
    prometheus_mock.answer = lambda request: telemetry(request) | notes
    loop = start(configure(prometheus={"harmless_warnings": harmless}))
    loop.turn()
    assert (loop.source.readings.arrivals_rps, loop.source.fleet.up, loop.degraded()) == (40, set(SERVERS), "")


@pytest.mark.parametrize("notes", PARTIAL)
def test_what_came_in_part_is_read_again_and_booked_whole(configure, start, prometheus_mock, telemetry, notes):
    def halved(request):
        telemetry.values["arrivals"] = 20
        return telemetry(request) | notes

    prometheus_mock.answer = halved
    loop = start(configure(backfill_days=3))
    for hours in (0, 1, 1, 1):
        loop.turn(hours * HOUR)
    assert loop.store.ledger.rows() == []
    prometheus_mock.answer, telemetry.values["arrivals"] = telemetry, 40
    loop.turn(MINUTE)
    assert [row.interactive_arrived_rps for row in loop.store.ledger.rows()] == [40] * 3
    assert loop.source.history(NOON - 2 * DAY, NOON)[DEMAND] == [40] * 48


def test_old_storage_that_stays_away_holds_back_no_step(configure, start, prometheus_mock, telemetry):
    def answer(request):
        old = float(request.query.get("start", "inf")) < (NOON - DAY).timestamp()
        return telemetry(request) | ({"warnings": [STORE_DOWN]} if old else {})

    prometheus_mock.answer = answer
    loop = start(configure(backfill_days=5))
    loop.turn()
    prometheus_mock.requests.clear()
    loop.turn(HOUR)
    assert [row.interactive_arrived_rps for row in loop.store.ledger.rows()] == [40]
    by_step = [sent.query["query"] for sent in prometheus_mock.requests if sent.query.get("step") == "300.0"]
    assert by_step.count("arrivals") == 2
    assert "by the minute" not in loop.degraded()


def test_credentials_and_the_selector_reach_prometheus(configure, start, prometheus_mock):
    access = {"token": {"file": "secret"}, "tenant": "infra", "selector": 'site="a"'}
    start(configure(prometheus=access | {"queries": {"power_kw": "sum(w{$selector})"}})).turn()
    headers = {(sent.headers["Authorization"], sent.headers["X-Scope-OrgID"]) for sent in prometheus_mock.requests}
    assert headers == {(f"Bearer {SECRET}", "infra")}
    assert 'sum(w{site="a"})' in {sent.query["query"] for sent in prometheus_mock.requests}


def test_the_backlog_gets_its_deadlines_by_labels(configure, start, telemetry):
    queue = {"backlog_rps_hours": "backlog", "deadline": "deadline"}
    loop = start(configure(site={"queues": [{"name": "jobs"}]}, prometheus={"queues": {"jobs": queue}}))
    tomorrow = NOON + DAY

    def backlog(amounts, deadlines):
        telemetry.values |= {"backlog": amounts, "deadline": deadlines}
        return loop.source.observe(NOON).backlog.get("jobs")

    jobs = [({"__name__": "left", "job": "x"}, 5), ({"__name__": "left", "job": "y"}, 7)]
    dated = [({"__name__": "due", "job": "x"}, tomorrow.timestamp())]
    assert backlog(jobs, dated) == [Work(deadline=NOON, rps_hours=7), Work(deadline=tomorrow, rps_hours=5)]
    assert "due at once" in loop.source.readings.faults["queues.jobs.deadline"]
    assert backlog(jobs, tomorrow.timestamp()) == [Work(deadline=tomorrow, rps_hours=12)]
    assert backlog(0, None) == []
    assert backlog(None, None) is None


def test_without_a_meter_the_ledger_uses_the_power_model(configure, start, telemetry):
    telemetry.down = set(SERVERS[:2])
    loop = start(configure(site={"base_load_kw": 3}))
    loop.turn()
    (row,) = an_hour(loop)
    # 3 + 1.5 x (8 x 0.1 + 40 x 0.1 / 20)
    assert (row.power_kw, row.grid_kw, row.operating_kg) == pytest.approx((4.5, 4.5, 1.35))
    assert (row.metered, row.clusters[0].active, row.sla_violated) == (False, 8, False)
    assert row.capacity_rps == pytest.approx(8 * 14)
    assert row.embodied_kg > 0


@pytest.mark.parametrize(
    ("queries", "expected"),
    [
        ({"power_kw": 100, "pv_kw": 30, "battery_kw": 20}, (100, True, 30, 0, 20, 50)),
        ({"power_kw": 100, "pv_kw": 400, "battery_kw": -50}, (100, True, 150, 50, 0, 0)),
        ({"grid_kw": -10, "pv_kw": 110, "battery_kw": 0}, (100, True, 100, 0, 0, 0)),
        ({"power_kw": 100, "pv_kw": 30}, (100, True, None, None, None, None)),
        ({"power_kw": 100, "pv_kw": None, "battery_kw": 0}, (100, True, None, 0, 0, None)),
        ({"power_kw": None, "pv_kw": 0, "battery_kw": 0}, (1.8, False, 0, 0, 0, 1.8)),
    ],
)
def test_the_power_balance_of_a_step(configure, start, telemetry, queries, expected):
    telemetry.values |= queries | {"battery_soc": 0.5}
    config = configure(
        site={"battery": BATTERY},
        pv={"provider": "history", "capacity_kw": 500},
        prometheus={"queries": {name: name for name in (*queries, "battery_soc")}},
    )
    loop = start(config)
    loop.turn()
    (row,) = an_hour(loop)
    found = row.power_kw, row.metered, row.pv_used_kw, row.charge_kw, row.discharge_kw, row.grid_kw
    assert found == pytest.approx(expected)
    assert loop.agent.outlook.battery.soc == 0.5


def test_a_step_waits_for_a_late_feed_before_it_is_booked(configure, start, tmp_path):
    path = tmp_path / "late.csv"
    write_series(path, "carbon_g_per_kwh", NOON - DAY, [300] * 24)
    loop = start(configure(carbon={"provider": "file", "file": str(path), "signal": "average"}))
    loop.turn()
    assert an_hour(loop) == []
    write_series(path, "carbon_g_per_kwh", NOON - DAY, [300] * 24 + [123])
    assert [(row.time, row.carbon_g_per_kwh) for row in an_hour(loop)] == [(NOON, 123)]


def test_steps_missed_in_a_long_stop_wait_for_the_back_fill(configure, start, clock, prometheus_mock, telemetry):
    config = configure()
    start(config).turn()
    clock.advance(20 * HOUR)
    released = threading.Event()
    prometheus_mock.answer = lambda request: released.wait(10) and telemetry(request)
    loop = start(config, patience_seconds=0)
    loop.turn()
    released.set()
    deadline = time.monotonic() + 30
    while len(rows := loop.store.ledger.rows()) < 8 and time.monotonic() < deadline:
        time.sleep(0.05)
        loop.turn()
    assert [(row.interactive_arrived_rps, row.carbon_g_per_kwh) for row in rows[:8]] == [(40, 300)] * 8


def test_a_step_too_young_for_a_sample_has_the_present_arrivals(configure, clock):
    config = configure(timing={"step_minutes": 15})
    source = LiveSource(config.live(), config.state_dir, clock, 60)
    clock.advance(MINUTE)  # the next step is planned now
    source.observe(clock.now())
    assert source.history(NOON, NOON + 15 * MINUTE)[DEMAND] == [40]


def test_a_site_that_serves_with_no_server_up_is_blind_and_not_dead(configure, start, telemetry):
    loop = start(configure())
    loop.turn()
    telemetry.down = set(SERVERS)
    for _ in range(3):
        loop.turn(10 * MINUTE)
    assert (loop.source.fleet.failed, loop.agent.outlook.clusters[0].min_active) == (set(), 10)
    assert "the query up has every server down" in loop.degraded()
    telemetry.values["served"] = 0
    for _ in range(3):
        loop.turn(10 * MINUTE)
    assert loop.source.fleet.failed == set(SERVERS)


def test_a_reload_keeps_the_caches_that_it_does_not_touch(configure, start, prometheus_mock, telemetry):
    loop = start(configure())
    loop.turn()
    prometheus_mock.requests.clear()
    loop.source.reconfigure(configure(site={"pue": 1.1}).live())
    loop.turn(MINUTE)
    starts = [float(sent.query["start"]) for sent in prometheus_mock.requests if "start" in sent.query]
    assert min(starts) >= (NOON - HOUR).timestamp()
    telemetry.values["other"] = 7
    loop.source.reconfigure(configure(prometheus={"queries": {"arrivals_rps": "other"}}).live())
    loop.turn(MINUTE)
    assert set(loop.source.history(NOON - DAY, NOON)[DEMAND]) == {7}


def test_history_that_is_still_loading_is_not_called_unknown(configure, start, prometheus_mock, telemetry):
    def slow_history(request):
        if request.path.endswith("_range"):
            released.wait(30)
        return telemetry(request)

    released, prometheus_mock.answer, telemetry.values["arrivals"] = threading.Event(), slow_history, None
    loop = start(configure(), patience_seconds=0.2)
    loop.turn()
    while_loading = loop.degraded()
    released.set()
    assert "the history of interactive_rps is still loading" in while_loading
    assert ("nothing is known" in while_loading, "is missing" in while_loading) == (False, False)
    wait_for(lambda: not loop.source.loading())
    loop.turn(5 * MINUTE)
    assert ("nothing is known of interactive_rps" in loop.degraded(), "loading" in loop.degraded()) == (True, False)
