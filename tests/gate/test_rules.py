"""The gate's rules, on ten servers of 20 requests/s that draw 0.1 to 0.2 kW, with a PUE of 1.5."""

import math
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.scenarios import START, cluster
from tidewatt_agents.reconcile.ports import Load
from tidewatt_agents.settings import SiteSettings
from tidewatt_agents.telemetry.gate.battery import BatteryStep, battery_objections
from tidewatt_agents.telemetry.gate.limits import Limits, Range
from tidewatt_agents.telemetry.gate.present import LoadGate
from tidewatt_agents.telemetry.gate.surges import believed
from tidewatt_models.formats.problem import BatterySpec, Cluster

BATTERY = BatterySpec(capacity_kwh=100, power_kw=10, efficiency=0.9, min_soc=0, max_soc=1)
SITE = SiteSettings(name="a", pue=1.5, base_load_kw=1, battery=BATTERY)
FLEET = [Cluster(**cluster(servers=10))]
LIMITS = Limits(SITE, FLEET, pv_capacity_kw=8)


def judged(readings_rps, every_seconds=10):
    gate = LoadGate(lambda _: 0.0)
    return [gate.judge(Load(rps), n * every_seconds, LIMITS, 10).load for n, rps in enumerate(readings_rps)]


def test_the_limits_follow_from_the_site():
    assert LIMITS.of("arrivals_rps") == LIMITS.of("served_rps") == (0, 400, 20_000)
    # A quarter of 1 + 4 x 0.15, and twice 1 + 10 x 0.3.
    assert LIMITS.of("power_kw", running=4) == pytest.approx((0.4, 8, 8))
    assert LIMITS.of("grid_kw", running=4) == pytest.approx((0.4 - 10 - 20, 28, 28))
    assert LIMITS.of("pv_kw") == pytest.approx((-0.2, 10, 10))
    assert LIMITS.of("battery_kw") == (-20, 20, 20)
    assert Limits(SITE, FLEET, 8, power_assumed=True).of("power_kw", running=4) == pytest.approx((0.016, 8, 200))


def test_the_servers_that_run_are_taken_to_be_the_most_frugal():
    big = Cluster(**cluster("big", servers=2, idle_kw=2, peak_kw=10))
    limits = Limits(SITE, [big, *FLEET], 0)
    assert limits.of("power_kw", running=11).least == pytest.approx((1 + 10 * 0.15 + 3) / 4)


def test_arrivals_above_capacity_are_believed_at_once():
    assert judged([60, 390]) == [Load(60), Load(390)]


def test_a_jump_of_a_counter_is_doubted_for_all_the_five_minutes_that_it_shows():
    loads = judged([60] + [6000] * 30 + [60, 6000])
    assert loads[1] == loads[-1] == Load(doubted_rps=6000)
    assert loads[2:31] == [Load(doubted_rps=6000, doubt_repeats=True)] * 29
    assert loads[31] == Load(60)


def test_a_surge_is_believed_after_ten_minutes_and_a_glitch_on_top_of_it_is_not():
    loads = judged([60] + [1000] * 11 + [1500, 9000], every_seconds=60)
    assert [load.arrivals_rps for load in loads] == [60] + [None] * 10 + [1000, 1500, None]


def test_a_wrong_unit_is_never_believed_but_keeps_servers_awake():
    assert judged([60_000] * 100, every_seconds=60)[-1] == Load(doubted_rps=60_000, doubt_repeats=True)


def test_one_reading_does_not_repeat_by_being_judged_twice_and_a_gap_ends_no_doubt():
    assert not any(load.doubt_repeats for load in judged([6000] * 5, every_seconds=0))
    assert judged([6000, None, 6000])[-1].doubt_repeats


@pytest.mark.parametrize(
    ("reading", "passed"),
    [
        (Load(60, served_rps=9000), Load(60, doubted_rps=9000)),
        (Load(60, power_kw=4_294_967), Load(60)),
        (Load(60, power_kw=0), Load(60)),
        (Load(60, pv_kw=8000), Load(60)),
        (Load(60, pv_kw=-0.03), Load(60, pv_kw=0)),
        (Load(60, sent_rps={"b": 3000}), Load(60)),
        (Load(60, error_share=12, sent_error_share={"b": -1}), Load(60)),
        (Load(60, latency_ms=1e9), Load(60, latency_ms=1e9)),
    ],
)
def test_each_reading_is_judged_alone(reading, passed):
    assert LoadGate(lambda _: 0.0).judge(reading, 0, LIMITS, 10).load == passed


@given(st.lists(st.floats() | st.floats(0, 30_000), max_size=30))
def test_whatever_is_read_nothing_impossible_passes_and_nothing_high_is_hidden(readings_rps):
    for rps, load in zip(readings_rps, judged(readings_rps, every_seconds=300), strict=True):
        assert load.arrivals_rps is None or 0 <= load.arrivals_rps == rps <= 20_000
        if 0 <= rps <= 400:
            assert load == Load(rps)
        elif 400 < rps <= 1e12:
            assert {load.arrivals_rps, load.doubted_rps} == {rps, None}


@given(st.lists(st.sampled_from([50, 300, 500, 900, 2000, 19_000, 50_000]), max_size=30))
def test_hindsight_believes_what_any_three_samples_in_a_row_bear_out(values):
    def borne_out(index):
        runs = [values[first : first + 3] for first in range(max(0, index - 2), index + 1)]
        return any(len(run) == 3 and max(run) <= 20_000 and values[index] <= 2 * min(run) for run in runs)

    found = believed(300.0 * np.arange(len(values)), np.array(values, dtype=float), Range(0, 400, 20_000)).tolist()
    assert found == [value <= 400 or borne_out(index) for index, value in enumerate(values)]
    live = judged(values, every_seconds=300)
    assert all(kept for kept, load in zip(found, live, strict=True) if load.arrivals_rps is not None)


def objected(*steps):
    rows = [BatteryStep(START + timedelta(hours=number), *step) for number, step in enumerate(steps)]
    return [row.time in battery_objections(BATTERY, rows) for row in rows]


def test_a_swapped_sign_shows_in_small_flows_and_holds_until_meter_and_charge_agree():
    small, unknown, idle, right = (0.8, 0.007), (5, None), (0, 0), (5, -0.055)
    assert objected(small, small, small, unknown, idle, right) == [False, False, True, True, False, False]


def test_a_meter_that_misses_a_large_flow_is_noticed_but_a_gauge_that_jumps_swaps_no_sign():
    assert objected((0.005, -0.5), (3, 0.2), (3, -0.03)) == [True, False, False]


@given(st.lists(st.floats(-10, 10), max_size=40))
def test_a_true_meter_is_believed_even_by_a_gauge_in_whole_percent(flows_kwh):
    socs = [0.5]
    for kwh in flows_kwh:
        socs.append(socs[-1] - (kwh / 0.9 if kwh > 0 else kwh * 0.9) / 100)
    changes = np.diff([math.floor(100 * soc) / 100 for soc in socs]).tolist()
    assert not any(objected(*zip(flows_kwh, changes, strict=True)))
