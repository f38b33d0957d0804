"""Faults of time and of feeds, through the real agent and coordinator."""

import threading
import time
from collections import Counter
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from live.harness import DAY, HOUR, MINUTE, NOON, write_series
from support.processes import wait_for
from tidewatt_agents.ports import CARBON, PRICE, PV
from tidewatt_agents.state import memory_file
from tidewatt_agents.telemetry.poll import Poll, refresh
from tidewatt_agents.telemetry.signal import forget_other_signal
from tidewatt_agents.telemetry.steps import Interval, step_means
from tidewatt_controller.store import Published
from tidewatt_models.errors import InputError
from tidewatt_models.formats.timing import Timing

BERLIN = ZoneInfo("Europe/Berlin")


def carbon_file(path, **more):
    return {"provider": "file", "file": str(path), "signal": "average"} | more


@pytest.mark.parametrize(("day", "hours"), [((2026, 3, 29), 23), ((2026, 10, 25), 25)])
def test_daylight_saving_changes_the_local_day_alone(configure, start, clock, day, hours):
    midnight = datetime(*day, tzinfo=BERLIN)
    clock.jump(midnight - NOON - HOUR - 10 * MINUTE)
    loop = start(configure(site={"timezone": "Europe/Berlin"}))
    days = Counter()
    for _ in range(26):
        days[loop.turn(HOUR).start.astimezone(BERLIN).date()] += 1
        plan = loop.coordinator.plan
        assert (plan.start.tzinfo, len(plan.sites[0].grid_kw)) == (UTC, 24)
        assert loop.store.latest_plan() == plan == Published.model_validate_json(plan.model_dump_json())
    assert days[midnight.date()] == hours
    booked = [row.time for row in loop.store.ledger.rows()]
    assert booked == [booked[0] + index * HOUR for index in range(25)]


@pytest.mark.parametrize("host_zone", ["UTC", "America/Los_Angeles"])
def test_flexible_work_lands_in_the_cleanest_hour_under_any_host_zone(
    configure, start, clock, telemetry, tmp_path, host_zone, resources
):
    from tidewatt_models.planner import plan

    resources.callback(time.tzset)
    resources.enter_context(pytest.MonkeyPatch.context()).setenv("TZ", host_zone)
    time.tzset()
    clock.jump(-16 * HOUR)  # 20:00Z on the 9th
    rows = [f"2026-06-{d}T{h:02}:00+09:00,{50 if (d, h) == (10, 12) else 500}" for d in (10, 11) for h in range(24)]
    (tmp_path / "tokyo.csv").write_text("\n".join(["time,carbon_g_per_kwh", *rows]))
    telemetry.values |= {"backlog": 10, "deadline": (clock.now() + 20 * HOUR).timestamp()}
    config = configure(
        site={"timezone": "Asia/Tokyo", "queues": [{"name": "jobs"}], "pue": 1},
        fleet={"hardware": {"default": {"embodied_kg": 0, "idle_kw": 0}}},  # so that only the hour matters
        prometheus={"queues": {"jobs": {"backlog_rps_hours": "backlog", "deadline": "deadline"}}},
        carbon=carbon_file(tmp_path / "tokyo.csv"),
    )
    loop = start(config, planner=plan)
    assert loop.turn().outcome == "ok"
    published = loop.coordinator.plan
    rates = enumerate(published.sites[0].batch_rps["jobs"])
    running = {published.start + step * HOUR: rps for step, rps in rates if rps > 0.01}
    assert running == {datetime(2026, 6, 10, 3, tzinfo=UTC): pytest.approx(10, abs=0.01)}


def test_stamps_without_a_zone_are_refused(configure, start, tmp_path):
    (tmp_path / "local.csv").write_text("time,carbon_g_per_kwh\n2026-06-10 11:00,300\n2026-06-10 12:00,300")
    loop = start(configure(carbon=carbon_file(tmp_path / "local.csv")))
    assert loop.turn() is None
    assert "has no offset or time zone" in loop.degraded()


def test_clock_jumps_book_no_hour_twice_and_pile_up_no_cycles(configure, start, clock):
    clock.jump(-4.5 * HOUR)
    loop = start(configure())
    for _ in range(6):
        loop.turn(30 * MINUTE)
    assert clock.now() == NOON - 1.5 * HOUR
    first = loop.store.ledger.rows()
    clock.jump(-2 * HOUR)
    for _ in range(6):
        loop.turn(30 * MINUTE)
        assert (loop.degraded(), loop.agent.state) == ("", "following")
    rows = loop.store.ledger.rows()
    assert [row.time.hour for row in rows] == [8, 9, 10]
    assert rows[:2] == first
    clock.jump(3 * DAY)
    cycles = [loop.turn(MINUTE / 6) for _ in range(4)]
    assert [cycle.start for cycle in cycles if cycle] == [NOON + 3 * DAY - HOUR]
    assert loop.degraded() == ""
    assert len({row.time for row in loop.store.ledger.rows()}) == len(loop.store.ledger.rows())


def test_one_gap_is_filled_and_flagged_and_a_real_zero_stays(configure, start, tmp_path):
    path = write_series(tmp_path / "c.csv", "carbon_g_per_kwh", NOON, [300, None, 320, 0] + [100] * 24)
    loop = start(configure(carbon=carbon_file(path)))
    loop.turn()
    assert loop.agent.outlook.carbon_g_per_kwh[:5] == [300, 310, 320, 0, 100]
    assert "filled 1 of its steps from their neighbours, the first at 2026-06-10T13:00:00Z" in loop.degraded()


@pytest.mark.parametrize("periods", [[], [{"from": "2026-06-10T12:00Z", "to": "2026-06-10T12:30Z", "intensity": {}}]])
def test_an_empty_feed_is_planned_on_its_substitute_which_is_never_booked(configure, start, serve, periods):
    mock = serve(lambda _: {"data": periods})
    loop = start(configure(carbon={"provider": "neso", "url": mock.url, "substitute_g_per_kwh": 250}))
    assert loop.turn()
    assert loop.agent.outlook.carbon_g_per_kwh == [250] * 24
    assert "it has given no values; planning on the substitute of 250" in loop.degraded()
    for _ in range(4):
        loop.turn(15 * MINUTE)
    loop.turn(11 * HOUR)
    row = loop.store.ledger.rows()[0]
    assert (row.time, row.carbon_g_per_kwh, row.operating_kg) == (NOON, None, None)
    assert row.grid_kw > 0


def test_short_prices_are_extended_with_the_day_before(configure, start, clock, tmp_path):
    clock.jump(-HOUR)
    path = write_series(tmp_path / "p.csv", "price_eur_per_mwh", NOON - 12 * HOUR, [hour - 3 for hour in range(24)])
    loop = start(configure(price={"provider": "file", "file": path}))
    loop.turn()
    assert loop.agent.outlook.price_per_kwh == pytest.approx([((11 + step) % 24 - 3) / 1000 for step in range(24)])
    assert loop.source.estimated_steps()[PRICE] == 11


def test_units_are_converted_and_impossible_pv_is_refused(configure, start, telemetry, tmp_path):
    carbon = write_series(tmp_path / "c.csv", "CO2 (lb/MWh)", NOON, [1000] * 30)
    pv = write_series(tmp_path / "pv.csv", "PV (MW)", NOON, [0.25, 400, 400] + [0.25] * 30)
    telemetry.values["pv"] = 400_000
    config = configure(
        carbon=carbon_file(carbon),
        pv={"provider": "file", "file": pv, "capacity_kw": 500},
        prometheus={"queries": {"pv_kw": "pv"}},
    )
    loop = start(config)
    loop.turn()
    assert loop.agent.outlook.carbon_g_per_kwh == pytest.approx([453.6] * 24, abs=0.01)
    assert loop.source.forecasts(NOON, 24)[PV][:4] == [250, None, None, 250]
    assert max(loop.agent.outlook.pv_kw) <= 500
    assert loop.source.readings.pv_kw is None
    assert "the query pv_kw gives 400,000, which is impossible" in loop.degraded()
    assert "PV from file: 400,000 at 2026-06-10T14:00:00Z is impossible" in loop.degraded()


@pytest.mark.parametrize(("column", "cause"), [("value", "states no unit"), ("MW", "kW cannot be converted to g/kWh")])
def test_a_file_in_no_unit_or_a_wrong_one_is_refused(configure, start, tmp_path, column, cause):
    loop = start(configure(carbon=carbon_file(write_series(tmp_path / "c.csv", column, NOON, [300] * 30))))
    assert loop.turn() is None
    assert cause in loop.degraded()


@pytest.mark.parametrize(("allowed", "planned"), [("average", ["b"]), ("mixed", ["a", "b"])])
def test_marginal_and_average_mix_only_when_allowed(configure, start, allowed, planned):
    loop = start(configure("a", carbon={"signal": "marginal"}), configure("b"), carbon_signal=allowed)
    loop.turn()
    assert [site.name for site in loop.coordinator.plan.sites] == planned
    assert ("reports marginal carbon intensity" in loop.degraded("a")) == (allowed == "average")
    loop.turn(HOUR)
    assert {row.site: row.carbon_signal for row in loop.store.ledger.rows()} == {"a": "marginal", "b": "average"}


def test_a_provider_cannot_change_the_signal_unasked(configure, start, prometheus_mock):
    watttime = {"provider": "watttime", "region": "X", "username": "u", "password": {"file": "secret"}}
    with pytest.raises(InputError, match="carbon, signal: missing"):
        configure(carbon=watttime | {"url": prometheus_mock.url})
    config = configure()
    forget_other_signal(config.state_dir, "average")
    start(config).turn()

    def kept_after(signal):
        forget_other_signal(config.state_dir, signal)
        return set(memory_file(config.state_dir).load().predictor.history.signals[CARBON]) - {None}

    assert (kept_after("average"), kept_after("marginal")) == ({300}, set())


def test_a_feed_that_hangs_holds_up_neither_its_site_nor_the_others(configure, start, serve, resources):
    release = threading.Event()
    mock = serve(lambda _: release.wait(60) and (503, None))
    resources.callback(release.set)
    hanging = {"provider": "neso", "url": mock.url, "substitute_g_per_kwh": 250, "deadline_seconds": 60}
    loop = start(configure("a", carbon=hanging), configure("b"), patience_seconds=1.5)

    def both_known():
        loop.turn(MINUTE)
        return loop.agent.outlook and not loop.degraded("b")

    wait_for(both_known, 40)
    assert len(mock.requests) == 1  # and still unanswered
    assert [site.name for site in loop.coordinator.plan.sites] == ["a", "b"]
    assert "planning on the substitute" in loop.degraded("a")


def test_a_read_that_was_slow_is_not_waited_for_again(clock):
    gate = threading.Semaphore(0)
    poll = Poll(lambda _: gate.acquire(timeout=30), 0, Timing(), clock)
    poll.took_seconds = 1000
    refresh([poll], NOON, 999)  # would wait for the gate, which opens only below
    assert poll.took_seconds == 1000
    gate.release()


def test_half_hours_are_averaged_into_the_plan_and_the_ledger(configure, start, clock, tmp_path):
    clock.jump(4 * HOUR)
    path = write_series(tmp_path / "c.csv", "carbon_g_per_kwh", clock.now(), [100, 200] * 30, 30 * MINUTE)
    loop = start(configure(carbon=carbon_file(path)))
    loop.turn()
    assert loop.agent.outlook.carbon_g_per_kwh == [150] * 24
    loop.turn(HOUR)
    assert loop.store.ledger.rows()[0].carbon_g_per_kwh == 150


def test_work_across_two_slots_gets_their_weighted_mean():
    four = NOON + 4 * HOUR
    work = [
        Interval(four + 20 * MINUTE, four + 30 * MINUTE, 100),
        Interval(four + 30 * MINUTE, four + 50 * MINUTE, 200),
    ]
    assert step_means(work, Timing()) == {four: pytest.approx(166.67, abs=0.01)}
