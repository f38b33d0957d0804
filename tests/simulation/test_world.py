import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.scenarios import BATTERY, HISTORY_HOURS, HOUR, START, both_ways, cluster, inputs_of, site
from tidewatt_models.errors import InputError
from tidewatt_models.formats.setpoint import Route, Routing
from tidewatt_models.formats.timing import stamp
from tidewatt_simulation.example import write_example
from tidewatt_simulation.inputs import load_inputs
from tidewatt_simulation.world import World, WorldState

ROUTING = Routing(forecast_rps=1000, surge_rps=200, routes=[Route(to="b", rps=400, surge_rps=50, capacity_rps=500)])


def one_site(folder, servers=None, dials=(), scenario=(), **changes):
    world = World(inputs_of(folder, [site("a", **changes)], **dict(scenario)))
    place = world.sites["a"]
    if servers is not None:
        place.servers.run_only(np.arange(500) < servers)
        place.forget_starts()
    place.plant.dials = dict(dials)
    return world, place


def one_step(folder, servers, **options):
    return one_site(folder, servers, **options)[0].advance()["a"]


@pytest.mark.parametrize(("arrivals_rps", "sent_rps"), [(0, 0), (500, 200), (1000, 400), (1100, 425), (3000, 500)])
def test_flows_shrink_with_arrivals_and_a_surge_is_split_up_to_the_cap(arrivals_rps, sent_rps):
    assert ROUTING.split(arrivals_rps) == {"b": sent_rps}


@given(st.floats(0, 1e6))
def test_a_site_never_sends_more_than_arrives(arrivals_rps):
    assert ROUTING.split(arrivals_rps)["b"] <= arrivals_rps


@pytest.mark.parametrize(("share", "sent_rps"), [(0.4, 320), (1, 500)])
def test_sent_traffic_is_served_elsewhere_up_to_the_cap_but_arrives_only_once(tmp_path, share, sent_rps):
    world = World(inputs_of(tmp_path, [site("a"), site("b")], links=both_ways("a", "b")))
    world.sites["a"].drivers([]).router.route({"b": share})
    served = [(record.interactive_arrived_rps, record.interactive_served_rps) for record in world.advance().values()]
    assert served == [(800, 800 - sent_rps), (800, 800 + sent_rps)]


@pytest.mark.parametrize(
    ("changes", "power_kw"),
    [
        ({}, 6 + 100 * (0.1 + 0.5 * 0.2) + 4),
        ({"overhead": "it"}, 6 + 1.5 * (10 + 4)),
        # 100 servers at 40% of their rate, which is four fifths of the way to the curve's second point.
        ({"true_power": {"server_kw": [0.05, 0.15, 0.2], "overhead": "it", "pue": 1.2}}, 6 + 1.2 * 13),
        ({"true_power": {"server_kw": {"new": [0.1, 0.3]}, "base_load_kw": 9}}, 9 + 18 + 0.5 * 30),
    ],
)
def test_power_follows_servers_and_load(tmp_path, changes, power_kw):
    record = one_step(tmp_path, 100, base_load_kw=6, pv_kw=10, **changes)
    assert (record.power_kw, record.pv_used_kw, record.grid_kw) == pytest.approx((power_kw, 10, power_kw - 10))
    assert (record.power_model.pue, record.power_model.base_load_kw, record.clusters[0].idle_kw) == (1.5, 6, 0.1)


def test_a_booting_server_draws_its_idle_power_and_a_drained_one_stays_on_for_a_tick(tmp_path):
    world, place = one_site(tmp_path, 100, scenario={"tick_minutes": 5}, overhead="it")
    drivers = place.drivers([])
    [drain], power, seen = drivers.drains, drivers.power, []
    power.switch("new/101", True)
    drain.drain("new/001")
    assert drain.read()["new/001"].busy
    for _ in range(3):
        tick = world.tick()["a"]
        seen.append((*tick.servers.powered, *tick.servers.serving, tick.flows.power_kw))
        if not drain.read()["new/001"].busy:
            power.switch("new/001", False)
        if drain.read()["new/101"].healthy:
            drain.restore("new/101")
    assert seen == [(101, 99, pytest.approx(21.15)), (100, 99, pytest.approx(21)), (100, 100, pytest.approx(21))]


@pytest.mark.parametrize(
    ("reading_minutes", "tick_minutes", "reading_rps"), [(5, 1, 27), (5, 5, 27), (15, 10, 21.1667)]
)
def test_readings_end_at_the_last_tick(tmp_path, reading_minutes, tick_minutes, reading_rps):
    """Demand is the number of the minute, and it is half past. Ticks of ten have the means 14.5 and 24.5."""
    times = pd.date_range(START, periods=2 * 1440, freq="min")
    pd.DataFrame({"time": times, "rps": range(len(times))}).to_csv(tmp_path / "fine.csv", index=False)
    options = {"demand_rps": {"file": "fine.csv"}, "reading_minutes": reading_minutes}
    world, _ = one_site(tmp_path, scenario={"tick_minutes": tick_minutes}, **options)
    ticks = [world.tick()["a"] for _ in range(30 // tick_minutes)]
    load = world.telemetry["a"].load()
    assert (load.arrivals_rps, load.served_rps) == pytest.approx((reading_rps, reading_rps), abs=1e-4)
    assert load.power_kw == ticks[-1].flows.power_kw
    assert world.telemetry["a"].history(START, START + HOUR)["interactive_rps"] == [14.5]
    assert world.advance()["a"].interactive_arrived_rps == 29.5


@pytest.mark.parametrize(("active", "violated", "dropped_rps"), [(80, False, 0), (79, True, 0), (30, True, 200)])
def test_the_sla_is_violated_past_the_delay_bound(tmp_path, active, violated, dropped_rps):
    record = one_step(tmp_path, active)
    assert (record.sla_violated, record.interactive_dropped_rps) == (violated, dropped_rps)


@pytest.mark.parametrize(
    ("preemptible", "rate_rps", "ran_rps", "violated"),
    [(True, 300, 100, False), (True, 10, 10, False), (False, 300, 300, True), (False, None, 100, False)],
)
def test_preemptible_and_released_batch_yields_but_firm_batch_runs_at_its_rate(
    tmp_path, preemptible, rate_rps, ran_rps, violated
):
    dials = {} if rate_rps is None else {"batch.batch": rate_rps}
    record = one_step(tmp_path, 50, dials=dials, batch_share=0.5, batch_preemptible=preemptible)
    assert (record.batch_served_rps, record.sla_violated) == (ran_rps, violated)


def test_work_is_late_once_at_the_end_of_its_last_hour(tmp_path):
    world, _ = one_site(tmp_path, dials={"batch.batch": 100}, batch_share=0.5, batch_deadline_hours=2)
    assert [world.advance()["a"].batch_late_rps for _ in range(3)] == [0, 200, 400]


def test_the_battery_charges_until_it_is_full(tmp_path):
    world, place = one_site(tmp_path, 100, {"battery": -200}, pv_kw=224, battery=BATTERY | {"soc": 0.805})
    record = world.advance()["a"]
    assert (record.charge_kw, record.pv_used_kw, record.grid_kw) == pytest.approx((100, 124, 0))
    assert place.plant.soc == pytest.approx(0.9)


def test_an_incident_begins_and_ends_within_a_step(tmp_path):
    incident = {"time": START + HOUR / 4, "site": "a", "cluster": "new", "servers": 30, "hours": 0.5}
    world, _ = one_site(tmp_path, scenario={"incidents": [incident]})
    assert [world.tick()["a"].servers.serving for _ in range(4)] == [[500], [470], [470], [500]]


def test_failures_are_drawn_at_their_probability(tmp_path):
    world = World(inputs_of(tmp_path, [site("a", clusters=[cluster(failure_probability=0.1)])]))
    failed = [world.advance()["a"].clusters[0].failed for _ in range(48)]
    assert np.mean(failed) == pytest.approx(50, abs=4)  # four standard errors
    assert np.std(failed) == pytest.approx(45**0.5, rel=0.4)


def test_an_inventory_ages_fails_is_repaired_and_resumes_exactly(tmp_path):
    inputs = load_inputs(write_example(tmp_path), days=8)
    world, waiting = World(inputs), []
    first_day = world.sites["arizona"].fleet.clusters[0]
    for _ in range(24 * 7):
        world.advance()
        waiting.append(sum(world.telemetry["arizona"].observe(world.now).failed.values()))
    assert min(np.diff(waiting)) < 0 < max(np.diff(waiting))
    now = world.sites["arizona"].fleet.clusters[0]
    assert now.calendar_age_days == pytest.approx(first_day.calendar_age_days + 7)
    assert now.remaining_life_days == pytest.approx(first_day.remaining_life_days - 7 * 2**0.4, abs=0.1)
    world.tick()
    resumed = World(inputs, WorldState.model_validate_json(world.state().model_dump_json()))
    assert [resumed.advance() for _ in range(24)] == [world.advance() for _ in range(24)]


def test_an_agent_sees_neither_the_present_step_nor_a_bridged_gap(tmp_path):
    demand_rps = np.arange(HISTORY_HOURS + 48.0)
    demand_rps[HISTORY_HOURS] = np.nan
    inputs = inputs_of(tmp_path, [site("a", demand_rps=demand_rps)])
    assert inputs.notes == ["site 'a', demand_rps: 1 missing steps were interpolated"]
    world = World(inputs)
    assert [world.advance()["a"].interactive_arrived_rps for _ in range(2)] == [96, 97]
    seen = world.telemetry["a"].history(START - HOUR, START + 4 * HOUR)["interactive_rps"]
    np.testing.assert_equal(seen, [95, np.nan, 97, np.nan, np.nan])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"demand_rps": np.ones(HISTORY_HOURS + 5)}, "site 'a', demand_rps: has no value at 2026-03-02T05:00:00Z"),
        ({"pv_kw": np.r_[np.ones(100), [np.nan] * 7, np.ones(100)]}, "gap of more than 6 hours at 2026-03-02T04:00"),
        ({"pv_kw": -1}, "site 'a', pv_kw: is negative"),
        ({"pv_kw": {"file": "nowhere.csv"}}, "site 'a', pv_kw: .*nowhere.csv: cannot be read"),
        ({"pv_kw": {"file": "x", "colum": "y"}}, "site 'a', pv_kw, colum: unknown key"),
        ({"batch_share": 30}, "site 'a', batch_share: should be less than or equal to 1"),
        ({"true_power": {"server_kw": {"nwe": [1, 2]}}}, "true_power: site 'a' has no cluster 'nwe'"),
        ({"true_power": {"server_kw": [2, 1]}}, "site 'a', true_power, server_kw: should run from idle"),
        ({"control": {"stops_per_hour": 0}}, "site 'a', control, stops_per_hour: should be greater"),
        ({"clusters": []}, "either clusters or an inventory"),
    ],
)
def test_a_bad_scenario_is_refused_by_name(tmp_path, changes, cause):
    with pytest.raises(InputError, match=f"scenario.toml: .*{cause}"):
        World(inputs_of(tmp_path, [site("a", **changes)]))


def test_a_tick_must_divide_the_step(tmp_path):
    with pytest.raises(InputError, match=r"tick_minutes \(7\) should divide step_minutes \(60\)"):
        inputs_of(tmp_path, tick_minutes=7)


@pytest.mark.parametrize(("boot_minutes", "tick_minutes", "lead_minutes"), [(10, 5, 14), (10, 15, 15), (0, 5, 5)])
def test_a_step_is_planned_early_enough_for_a_boot_of_whole_ticks(tmp_path, boot_minutes, tick_minutes, lead_minutes):
    inputs = inputs_of(tmp_path, [site("a", boot_minutes=boot_minutes)], tick_minutes=tick_minutes)
    assert inputs.scenario.timing.lead_minutes == lead_minutes


def test_a_tick_below_zero_counts_as_zero_if_its_step_is_not(tmp_path):
    rows = [f"{stamp(START + quarter * HOUR / 4)},{-0.03 if quarter == 1 else 2}" for quarter in range(4 * 48)]
    (tmp_path / "pv.csv").write_text("\n".join(["time,pv_kw", *rows]))
    inputs = inputs_of(tmp_path, [site("a", pv_kw={"file": "pv.csv"})])
    assert inputs.sites[0].ticks["pv_kw"][:3].tolist() == [2, 0, 2]
    assert "site 'a', pv_kw: 1 tick below zero counted as zero" in inputs.notes
