"""Impossible readings at a live site of ten servers, each of 20 requests/s and 0.1 to 0.2 kW, with a PUE of 1.5."""

import math
import subprocess

import pytest

from live.harness import DAY, HOUR, MINUTE, NOON, SERVERS, site_config, write_series
from support.prometheus import prometheus
from tidewatt_agents.ports import DEMAND, PV
from tidewatt_agents.state import memory_file
from tidewatt_agents.telemetry.source import LiveSource

STATED = {"hardware": {"default": {"idle_kw": 0.1, "peak_kw": 0.2}}}
BATTERY = {"capacity_kwh": 10, "power_kw": 2, "efficiency": 0.95, "min_soc": 0.1, "max_soc": 0.9}
MODEL_KW = 1.5 * (10 * 0.1 + 40 * 0.1 / 20)


def rhythm(time):
    return 70 + 25 * math.sin(2 * math.pi * (time - NOON) / DAY)


def during(start, minutes, value, otherwise):
    return lambda time: value if start < time <= start + minutes * MINUTE else otherwise


def queries(*names):
    return {"queries": {name: name for name in names}}


def first_row(loop):
    loop.turn()
    for _ in range(4):
        loop.turn(15 * MINUTE)
    loop.turn()
    return loop.store.ledger.rows()[0]


@pytest.mark.parametrize(("times", "ago"), [(1000, 10 * MINUTE), (1000, 30 * HOUR), (20, 10 * MINUTE)])
def test_one_wild_sample_leaves_the_forecast_near_the_truth(configure, start, telemetry, times, ago):
    telemetry.values["arrivals"] = lambda time: rhythm(time) * (times if time == NOON - ago else 1)
    loop = start(configure(backfill_days=4))
    loop.turn()
    truth = [rhythm(NOON + (step + 0.5) * HOUR) for step in range(24)]
    assert loop.agent.outlook.interactive_rps == pytest.approx(truth, rel=0.05)
    assert "the query arrivals_rps over time: at 2026-06-" in loop.degraded()


def test_a_wild_step_that_an_earlier_version_stored_is_dropped(configure, start, clock):
    config = configure(backfill_days=2)
    start(config).turn()
    memory = (file := memory_file(config.state_dir)).load()
    memory.predictor.history.signals[DEMAND][-22] = 3400.0
    file.save(memory)
    start(config).turn()
    assert set(file.load().predictor.history.signals[DEMAND]) == {None, 40}


@pytest.mark.parametrize(("query", "field"), [("arrivals", "arrivals_rps"), ("served", "served_rps")])
def test_a_doubted_load_is_handed_to_control_and_not_booked(configure, start, telemetry, query, field):
    telemetry.values[query] = during(NOON, 5, 4000, 40)
    loop = start(configure())
    loop.turn()
    for repeats in (False, True):
        loop.turn(MINUTE)
        load = loop.source.load()
        assert (getattr(load, field), load.doubted_rps, load.doubt_repeats) == (None, 4000, repeats)
        assert f"the query {field} gives 4,000, which is doubted" in loop.degraded()
    row = first_row(loop)
    assert (row.interactive_arrived_rps, row.interactive_served_rps) == (40, 40)


def test_a_surge_that_lasts_is_forecast_and_booked_from_its_start(configure, start, telemetry):
    telemetry.values["arrivals"] = during(NOON + 30 * MINUTE, 600, 1000, 40)
    config = configure()
    loop = start(config)
    assert first_row(loop).interactive_arrived_rps == (40 + 1000) / 2
    assert (loop.source.load().arrivals_rps, loop.degraded()) == (1000, "")
    assert loop.agent.outlook.interactive_rps[0] > 200
    restarted = start(config)
    restarted.turn()
    assert restarted.source.load().arrivals_rps == 1000


@pytest.mark.parametrize("query", ["power_kw", "grid_kw"])
@pytest.mark.parametrize(
    ("wrong_kw", "minutes", "fleet"), [(4_294_967, 1, {}), (0, 20, {}), (22, 5, {}), (22, 20, STATED)]
)
def test_impossible_samples_of_power_are_left_out_of_the_mean(
    configure, start, telemetry, query, wrong_kw, minutes, fleet
):
    telemetry.values[query] = during(NOON + 35 * MINUTE, minutes, wrong_kw, 2.2)
    loop = start(configure(prometheus=queries(query), fleet=fleet))
    row = first_row(loop)
    assert (row.power_kw, row.metered, row.operating_kg) == (2.2, True, pytest.approx(0.66))
    assert f"the query {query} over time" in loop.degraded()


@pytest.mark.parametrize("query", ["power_kw", "grid_kw"])
@pytest.mark.parametrize("wrong_kw", [0, 0.0022, 2200])
def test_a_meter_that_is_stuck_or_in_another_unit_gives_way_to_the_model(configure, start, telemetry, query, wrong_kw):
    telemetry.values[query] = wrong_kw
    loop = start(configure(prometheus=queries(query)))
    row = first_row(loop)
    assert (row.power_kw, row.grid_kw, row.metered) == (pytest.approx(MODEL_KW), pytest.approx(MODEL_KW), False)
    assert loop.source.load().power_kw is None
    assert "which is impossible" in loop.degraded()


def test_no_power_is_true_while_every_server_is_off(configure, start, telemetry):
    telemetry.values |= {"power_kw": 0, "served": 0}
    telemetry.down = set(SERVERS)
    row = first_row(start(configure(prometheus=queries("power_kw"))))
    assert (row.power_kw, row.metered) == (0, True)


def test_a_grid_meter_at_zero_is_impossible_once_the_sun_is_down(configure, start, telemetry):
    telemetry.values |= {"grid_kw": 0, "pv_kw": 0}
    loop = start(configure(prometheus=queries("grid_kw", "pv_kw"), pv={"provider": "history", "capacity_kw": 5}))
    row = first_row(loop)
    assert (row.grid_kw, row.metered) == (pytest.approx(MODEL_KW), False)
    assert "the query grid_kw gave in the step at 2026-06-10T12:00:00Z 0, which is impossible" in loop.degraded()


def test_a_reload_with_the_right_base_load_brings_the_meter_back(configure, start, telemetry):
    telemetry.values["power_kw"] = 30
    loop = start(configure(prometheus=queries("power_kw"), fleet=STATED))
    loop.turn()
    assert "the query power_kw gives 30, which is impossible" in loop.degraded()
    loop.source.reconfigure(configure(prometheus=queries("power_kw"), fleet=STATED, site={"base_load_kw": 28}).live())
    assert first_row(loop).power_kw == loop.source.recorder.means["power_kw"][NOON - 5 * HOUR] == 30


@pytest.mark.prometheus
def test_an_instant_gauge_is_booked_as_its_mean(program, tmp_path, clock, telemetry):
    """A job draws 1.05 kW more for the second minute of each five: 0.99 + 1.05 / 5."""
    folder, first = tmp_path / "prometheus", int((NOON - 2 * HOUR).timestamp())
    folder.mkdir()
    rows = [f"watts {2040 if 60 <= time % 300 < 120 else 990} {time}\n" for time in range(first + 3, first + 7200, 15)]
    (folder / "metrics").write_text("".join(rows) + "# EOF\n")
    command = [program("promtool"), "tsdb", "create-blocks-from", "openmetrics", folder / "metrics", folder / "data"]
    subprocess.run(command, check=True, capture_output=True)
    flows = 'label_replace(vector(12), "to", "b", "", "")'
    own = {"arrivals_rps": "vector(40)", "power_kw": "sum(watts) / 1000", "sent_rps": flows}
    with prometheus(program("prometheus"), folder, {}) as url:
        config = site_config(tmp_path / "a", url, prometheus={"queries": own})
        source = LiveSource(config.live(), config.state_dir, clock, 60)
        source.observe(NOON)
    (record,) = source.records(NOON - HOUR, NOON)
    assert (record.power_kw, record.sent_rps) == (pytest.approx(1.2), {"b": 12})


def test_a_gauge_in_older_history_is_not_sampled_in_step_with_its_load(configure, start, telemetry):
    telemetry.values["power_kw"] = lambda time: 3 if time.timestamp() % 300 < 75 else 1
    loop = start(configure(backfill_days=2, prometheus=queries("power_kw")))
    loop.turn()
    assert list(loop.source.recorder.means["power_kw"].values()) == [1.5] * 48


def test_a_short_rate_window_still_gives_the_mean_of_the_whole_step(configure, start, telemetry):
    telemetry.values["arrivals"] = lambda time: 90 if time.minute % 5 == 2 else 40
    row = first_row(start(configure(prometheus={"rate_window_seconds": 30})))
    assert row.interactive_arrived_rps == 40 + 50 / 5


def test_a_pv_file_a_little_below_zero_reads_as_zero(configure, start, tmp_path):
    path = write_series(tmp_path / "pv.csv", "pv_kw", NOON - DAY, [-0.03] * 72)
    loop = start(configure(pv={"provider": "file", "file": path, "capacity_kw": 5}))
    row = first_row(loop)
    assert (row.pv_kw, row.grid_kw, loop.degraded()) == (0, pytest.approx(MODEL_KW), "")
    assert loop.source.forecasts(NOON + HOUR, 3)[PV] == [0, 0, 0]


@pytest.mark.parametrize(
    ("battery_kw", "booked", "cause"),
    [
        (-2, (2, 0, 4), ""),
        (2, (None, None, None), "the query battery_kw over time: has its sign swapped"),
        (-0.002, (None, None, None), "while the charge moves by 19% of 10 kWh"),
        (-2000, (None, None, None), "-2,000, which is impossible"),
    ],
)
def test_the_battery_s_meter_must_agree_with_its_charge(configure, start, telemetry, battery_kw, booked, cause):
    telemetry.values |= {
        "power_kw": 2,
        "battery_kw": during(NOON, 60, battery_kw, 0),
        "battery_soc": lambda time: 0.3 + 0.19 * max(0, (time - NOON) / HOUR),
    }
    loop = start(configure(site={"battery": BATTERY}, prometheus=queries("power_kw", "battery_kw", "battery_soc")))
    row = first_row(loop)
    assert (row.charge_kw, row.discharge_kw, row.grid_kw) == booked
    assert cause in loop.degraded()
    assert bool(cause) == bool(loop.degraded())


@pytest.mark.parametrize(
    ("to_c", "expected"),
    [
        (during(NOON, 30, 8, 2), {"b": 10, "c": 5}),
        (during(NOON, 5, 2000, 2), {"b": 10, "c": 2}),
        (during(NOON, 40, math.inf, 2), None),
        (lambda _: 300, None),  # of 40 that arrive
    ],
)
def test_flows_are_recorded_by_destination(configure, clock, telemetry, to_c, expected):
    telemetry.values["sent_rps"] = lambda time: [({"to": "b"}, 10), ({"to": "c"}, to_c(time))]
    clock.advance(HOUR)
    config = configure(prometheus=queries("sent_rps"))
    source = LiveSource(config.live(), config.state_dir, clock, 60)
    source.observe(clock.now())
    assert [record.sent_rps for record in source.records(NOON, NOON + HOUR)] == [expected]


def test_a_backlog_in_seconds_and_a_utilization_in_percent_are_refused(configure, start, telemetry):
    telemetry.values |= {"backlog": 50 * 3600, "deadline": (NOON + DAY).timestamp()}
    telemetry.values["server_utilization"] = [({"instance": "web1"}, 35)]
    queue = {"backlog_rps_hours": "backlog", "deadline": "deadline"}
    table = queries("server_utilization") | {"queues": {"jobs": queue}}
    loop = start(configure(site={"queues": [{"name": "jobs"}]}, prometheus=table))
    loop.turn()
    assert (loop.agent.observation.backlog, loop.agent.outlook.clusters[0].min_active) == ({}, 10)
    assert "backlog_rps_hours gives 180,000, which is impossible" in loop.degraded()
    assert "server_utilization gives 35 for 'web1', which is impossible" in loop.degraded()
