"""A server of the small scenario carries 10 requests/s, and then draws 0.15 kW and 0.1 kW of overhead."""

from types import SimpleNamespace

import numpy as np
import pytest

from support.scenarios import BATTERY, HISTORY_HOURS, HOUR, START, cluster, inputs_of, site
from tidewatt_models.formats.messages import ClusterUse, StepRecord
from tidewatt_simulation.backtest.settling import settle, settling_price
from tidewatt_simulation.backtest.tally import Ending, RunTally

LOSSY = BATTERY | {"efficiency": 0.8}  # 1,000 kWh, half full


def prices_of(inputs):
    return {each.spec.name: settling_price(each, each.spec.clusters, inputs.scenario) for each in inputs.sites}


def tally_of(inputs, grid_kw=100.0, active=0.0):
    """One hour at the first site, with 500 requests/s of batch arriving."""
    spec = inputs.sites[0].spec
    record = StepRecord(
        time=START,
        step_minutes=60,
        carbon_g_per_kwh=400.0,
        grid_kw=grid_kw,
        interactive_arrived_rps=0.0,
        interactive_dropped_rps=0.0,
        batch_arrived_rps=500.0,
        batch_late_rps=0.0,
        sla_violated=False,
        clusters=[ClusterUse.of(each, active=active, failed=0.0, starts=0.0) for each in spec.clusters],
    )
    tally = RunTally(inputs)
    tally.book(spec.name, record)
    tally.count_ticks(12, 3)
    return tally


def test_the_price_by_hand(tmp_path):
    carbon = np.r_[np.full(HISTORY_HOURS, 900.0), np.tile([300.0, 500.0], 24), np.full(24, 900.0)]
    price = prices_of(inputs_of(tmp_path, [site("a", carbon, battery=LOSSY)]))["a"]
    assert dict(price) == pytest.approx(
        {
            "mean_carbon_g_per_kwh": 400,  # of the simulated days alone
            "batch_kwh_per_rps_hour": 0.25 / 10,
            "batch_operating_kg_per_rps_hour": 0.01,
            # The last server adds 400 kg x (1,000 + 2 x 1,000) / 2,000^2 = 0.3 kg a day.
            "batch_embodied_kg_per_rps_hour": 0.3 / 24 / 10,
            "charge_kg_per_kwh": 0.4 / 0.8,
            **dict.fromkeys(("steady_cost_per_kwh", "batch_cost_per_rps_hour", "charge_cost_per_kwh")),
        }
    )


def test_work_is_priced_on_all_the_servers_that_can_run(tmp_path):
    clusters = [
        cluster("hungry", idle_kw=0.2, peak_kw=0.4, failure_probability=0.2),
        cluster("costly", embodied_kg=4000),
        cluster("retired", available=0, peak_kw=9, embodied_kg=90_000),
    ]
    price = prices_of(inputs_of(tmp_path, [site("a", clusters=clusters)]))["a"]
    assert price.batch_kwh_per_rps_hour == pytest.approx((0.5 + 0.25) / (8 + 10))
    assert price.batch_embodied_kg_per_rps_hour == pytest.approx((0.3 + 3) / 24 / (8 + 10))
    assert price.charge_kg_per_kwh is None


def test_each_site_pays_for_its_own_ending(tmp_path):
    inputs = inputs_of(tmp_path, [site("a", 400, battery=LOSSY), site("b", 80, battery=LOSSY), site("c", 200)])
    endings = {
        "a": Ending(backlog_rps_hours=160, soc=0.2),
        "b": Ending(backlog_rps_hours=0, soc=0.6),
        "c": Ending(backlog_rps_hours=40, soc=None),
    }
    run = settle(tally_of(inputs).totals(endings), prices_of(inputs))
    assert (run.operating_kg, run.total_kg, run.unfinished_batch_share) == pytest.approx((40, 40, 0.4))
    assert run.battery_change_kwh == pytest.approx(-300 + 100)
    assert run.settled_operating_kg == pytest.approx(40 + 160 * 0.01 + 40 * 0.005 + 300 * 0.5 - 100 * 0.1)
    assert run.settled_embodied_kg == pytest.approx(200 * 0.00125)
    assert run.settled_total_kg == pytest.approx(181.8 + 0.25)


def test_a_variant_without_the_battery_owes_nothing_for_it(tmp_path):
    prices = prices_of(inputs_of(tmp_path, [site("a", battery=LOSSY)]))
    without = inputs_of(tmp_path, [site("a", battery=LOSSY | {"capacity_kwh": 0})])
    run = settle(tally_of(without).totals({"a": Ending(backlog_rps_hours=0, soc=None)}), prices)
    assert (run.settled_total_kg, run.battery_change_kwh_by_site) == (pytest.approx(40), {})


@pytest.mark.parametrize("seed", range(20))
def test_leaving_work_or_draining_the_battery_never_looks_better(tmp_path, seed):
    random = np.random.default_rng(seed)
    idle_kw, efficiency, utilization = random.uniform(0.3, 0.99, 3).tolist()
    embodied_kg, age_days, life_days = random.uniform(10, 4000, 3).tolist()
    servers = cluster(
        idle_kw=idle_kw,
        peak_kw=1.0,
        utilization=utilization,
        embodied_kg=embodied_kg,
        calendar_age_days=age_days,
        remaining_life_days=life_days,
    )
    inputs = inputs_of(tmp_path, [site("a", clusters=[servers], battery=BATTERY | {"efficiency": efficiency})])
    server_kw = idle_kw + (1 - idle_kw) * utilization + 0.5

    def settled(stopped=0, drained_kwh=0):
        tally = tally_of(inputs, (500 - stopped) * server_kw - drained_kwh * efficiency, 500.0 - stopped)
        ending = Ending(backlog_rps_hours=stopped * 20 * utilization, soc=0.5 - drained_kwh / 1000)
        return settle(tally.totals({"a": ending}), prices_of(inputs))

    diligent = settled()
    for shirker in (settled(stopped=int(random.integers(1, 500))), settled(drained_kwh=random.uniform(1, 300))):
        assert shirker.total_kg < diligent.total_kg < shirker.settled_total_kg
        assert shirker.settled_operating_kg >= diligent.settled_operating_kg - 1e-9


TARIFF = {
    "currency": "USD",
    "price_per_kwh": 0.1,
    "periods": [{"start": "18:00", "price_per_kwh": 0.3}],
    "demand_charges": [
        {"name": "all", "price_per_kw": 37.2},
        {"name": "summer", "price_per_kw": 99, "periods": [{"months": [7]}]},
    ],
}


def billed(inputs, grid_kw, ending):
    """The first site draws `grid_kw` all through the run."""
    tally = tally_of(inputs)
    for number in range(4 * inputs.scenario.steps):
        flows = SimpleNamespace(grid_kw=grid_kw, discharge_kw=0)
        tally.meters["a"].add_tick(START + number * HOUR / 4, number // 4, flows)
    return settle(tally.totals({"a": ending}), prices_of(inputs))


def test_money_is_settled_at_what_a_level_draw_pays(tmp_path):
    """Energy costs 0.15 on average, and 37.2 a kW is 0.05 in each of March's 744 hours."""
    inputs = inputs_of(tmp_path, [site("a", battery=LOSSY, tariff=TARIFF)])
    run = billed(inputs, 100, Ending(backlog_rps_hours=4000, soc=0.2))
    assert run.bills["a"].cost == pytest.approx(4800 * 0.2)
    assert run.ending_cost_by_site == pytest.approx({"a": (4000 * 0.025 + 300 / 0.8) * 0.2})
    assert run.settled_cost == pytest.approx(960 + 95)


def test_undone_work_does_not_cut_the_settled_cost_even_by_its_peak(tmp_path):
    inputs = inputs_of(tmp_path, [site("a", tariff=TARIFF)])
    diligent = billed(inputs, 100, Ending(backlog_rps_hours=0, soc=None))
    shirker = billed(inputs, 75, Ending(backlog_rps_hours=100 * 10 * 48, soc=None))  # 100 servers stayed off
    assert shirker.demand_cost < diligent.demand_cost
    assert shirker.settled_cost == pytest.approx(diligent.settled_cost)


@pytest.mark.parametrize(("keys", "cost"), [({"price_per_kwh": 0.1}, 480 - 100 / 0.8 * 0.1), ({}, None)])
def test_gained_charge_is_credited_and_unknown_prices_are_not_zero(tmp_path, keys, cost):
    inputs = inputs_of(tmp_path, [site("a", battery=LOSSY, **keys)])
    assert billed(inputs, 100, Ending(backlog_rps_hours=0, soc=0.6)).settled_cost == pytest.approx(cost)


def test_ticks_are_counted_apart_from_steps(tmp_path):
    tally = tally_of(inputs_of(tmp_path, [site("a")]))
    tally.count_ticks(8, 1)
    totals = tally.totals({"a": Ending(backlog_rps_hours=0, soc=None)})
    assert (totals.sla_violation_ticks, totals.sla_violation_tick_share, totals.sla_violation_share) == (4, 0.2, 0)
