import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.scenarios import BATTERY, HISTORY_HOURS, HOUR, START, both_ways, cluster, inputs_of, site
from tidewatt_models.errors import InputError
from tidewatt_models.formats.setpoint import Route, Routing, Setpoint
from tidewatt_simulation.example import write_example
from tidewatt_simulation.inputs import load_inputs
from tidewatt_simulation.world import World, WorldState

ROUTING = Routing(forecast_rps=1000, surge_rps=200, routes=[Route(to="b", rps=400, surge_rps=50, capacity_rps=500)])


def one_step(folder, setpoint, **changes):
    world = World(inputs_of(folder, [site("a", **changes)]))
    world.sites["a"].apply(Setpoint(time=START, **setpoint))
    return world.advance()["a"], world.sites["a"]


@pytest.mark.parametrize(("arrivals_rps", "sent_rps"), [(0, 0), (500, 200), (1000, 400), (1100, 425), (3000, 500)])
def test_flows_shrink_with_arrivals_and_a_surge_is_split_up_to_the_cap(arrivals_rps, sent_rps):
    assert ROUTING.split(arrivals_rps) == {"b": sent_rps}


@given(st.floats(0, 1e6))
def test_a_site_never_sends_more_than_arrives(arrivals_rps):
    assert ROUTING.split(arrivals_rps)["b"] <= arrivals_rps


def test_sent_traffic_is_served_elsewhere_but_arrives_only_once(tmp_path):
    world = World(inputs_of(tmp_path, [site("a"), site("b")], links=both_ways("a", "b")))
    world.sites["a"].apply(Setpoint(time=START, active={}, routing=ROUTING))
    served = [(record.interactive_arrived_rps, record.interactive_served_rps) for record in world.advance().values()]
    assert served == [(800, 480), (800, 1120)]


def test_power_follows_servers_and_load(tmp_path):
    record, _ = one_step(tmp_path, {"active": {"new": 100}}, base_load_kw=6, pv_kw=10)
    assert (record.power_kw, record.pv_used_kw, record.grid_kw) == pytest.approx((6 + 20 + 4, 10, 20))


@pytest.mark.parametrize(("active", "violated", "dropped_rps"), [(80, False, 0), (79, True, 0), (30, True, 200)])
def test_the_sla_is_violated_past_the_delay_bound(tmp_path, active, violated, dropped_rps):
    record, _ = one_step(tmp_path, {"active": {"new": active}})
    assert (record.sla_violated, record.interactive_dropped_rps) == (violated, dropped_rps)


@pytest.mark.parametrize(
    ("preemptible", "planned_rps", "ran_rps", "violated"),
    [(True, 300, 100, False), (True, 10, 100, False), (False, 300, 300, True), (False, 10, 10, False)],
)
def test_preemptible_batch_yields_and_fills_but_firm_batch_runs_as_planned(
    tmp_path, preemptible, planned_rps, ran_rps, violated
):
    setpoint = {"active": {"new": 50}, "batch_rps": {"batch": planned_rps}, "batch_fills": True}
    record, _ = one_step(tmp_path, setpoint, batch_share=0.5, batch_preemptible=preemptible)
    assert (record.batch_served_rps, record.sla_violated) == (ran_rps, violated)


def test_work_is_late_once_at_the_end_of_its_last_hour(tmp_path):
    world = World(inputs_of(tmp_path, [site("a", batch_share=0.5, batch_deadline_hours=2)]))
    world.sites["a"].apply(Setpoint(time=START, active={}, batch_rps={"batch": 100}))
    assert [world.advance()["a"].batch_late_rps for _ in range(3)] == [0, 200, 400]


def test_the_battery_takes_spare_pv_until_it_is_full(tmp_path):
    setpoint = {"active": {"new": 100}, "battery_follows": True, "grid_kw": 5}
    record, place = one_step(tmp_path, setpoint, pv_kw=224, battery=BATTERY | {"soc": 0.805})
    assert (record.charge_kw, record.pv_used_kw, record.grid_kw) == pytest.approx((100, 124, 0))
    assert place.battery.soc == pytest.approx(0.9)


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
        waiting.append(sum(world.sites["arizona"].observe(world.now).failed.values()))
    assert min(np.diff(waiting)) < 0 < max(np.diff(waiting))
    now = world.sites["arizona"].fleet.clusters[0]
    assert now.calendar_age_days == pytest.approx(first_day.calendar_age_days + 7)
    assert now.remaining_life_days == pytest.approx(first_day.remaining_life_days - 7 * 2**0.4, abs=0.1)
    resumed = World(inputs, WorldState.model_validate_json(world.state().model_dump_json()))
    assert [resumed.advance() for _ in range(24)] == [world.advance() for _ in range(24)]


def test_an_agent_sees_neither_the_present_step_nor_a_bridged_gap(tmp_path):
    demand_rps = np.arange(HISTORY_HOURS + 48.0)
    demand_rps[HISTORY_HOURS] = np.nan
    inputs = inputs_of(tmp_path, [site("a", demand_rps=demand_rps)])
    assert inputs.notes == ["site 'a', demand_rps: 1 missing steps were interpolated"]
    world = World(inputs)
    assert [world.advance()["a"].interactive_arrived_rps for _ in range(2)] == [96, 97]
    seen = world.sites["a"].history(START - HOUR, START + 4 * HOUR)["interactive_rps"]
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
        ({"clusters": []}, "either clusters or an inventory"),
    ],
)
def test_a_bad_scenario_is_refused_by_name(tmp_path, changes, cause):
    with pytest.raises(InputError, match=f"scenario.toml: .*{cause}"):
        inputs_of(tmp_path, [site("a", **changes)])
