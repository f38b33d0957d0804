"""Tariffs in scenarios: what is billed, what is shown, and what the agent tells the planner."""

from contextlib import closing
from datetime import UTC, datetime

import numpy as np
import pytest

from support.scenarios import BATTERY, HOUR, START, inputs_of, site, write_minutes
from tidewatt_agents.forecast.likely_peak import likely_peak_kw
from tidewatt_agents.forecast.tariff import SiteTariff
from tidewatt_agents.state import Memory, memory_file
from tidewatt_models.errors import InputError
from tidewatt_models.formats.problem import BatterySpec
from tidewatt_simulation.backtest.greedy import greedy_plan
from tidewatt_simulation.backtest.loop import Loop
from tidewatt_simulation.backtest.policies import POLICIES
from tidewatt_simulation.backtest.replay import Run, replay
from tidewatt_simulation.backtest.settling import settle, settling_prices
from tidewatt_simulation.backtest.tally import Ending
from tidewatt_simulation.report.money import by_currency

TARIFF = {
    "currency": "USD",
    "price_per_kwh": 0.1,
    "periods": [{"start": "16:00", "end": "21:00", "price_per_kwh": 0.3}],
    "demand_charges": [{"name": "all", "price_per_kw": 31}],
    "fixed_per_month": 62,
}


def totals_of(folder, sites, policy="always-on", endings=None, **changes):
    inputs = inputs_of(folder, sites, days=1, **changes)
    run = Run(policy, POLICIES[policy], folder, {}, endings=endings or {}, loaded=inputs)
    return settle(replay(run, folder).totals, settling_prices(inputs))


def test_the_bill_is_taken_from_ticks(tmp_path):
    """500 servers stand at 100 kW, and 800 requests/s add 4. Five minutes at 6,800 add 30 kW: 10 to their interval."""
    demand = write_minutes(tmp_path, "load", [800] * 96, [800] * 60 + [6800] * 5 + [800] * 1375)
    sites = [site("a", demand_rps=demand, tariff=TARIFF), site("b", price_per_kwh=0.2, tariff={"currency": "USD"})]
    totals = totals_of(tmp_path, sites, tick_minutes=5)
    assert totals.peak_kw == pytest.approx({"a": 114, "b": 104})
    assert totals.energy_cost == pytest.approx(104 * (19 * 0.1 + 5 * 0.3) + 2.5 * 0.1 + 104 * 24 * 0.2)
    assert (totals.demand_cost, totals.bills["a"].fixed_cost) == pytest.approx((114, 2))  # a 31st of March


@pytest.mark.parametrize("other", [{"tariff": TARIFF | {"currency": "EUR"}}, {"price_per_kwh": 0.1}])
def test_currencies_are_never_added(tmp_path, other):
    sites = [site("a", tariff=TARIFF), site("b", **other)]
    totals = totals_of(tmp_path, sites)
    assert (totals.energy_cost, totals.demand_cost, totals.settled_cost) == (None, None, None)
    assert len(by_currency(totals)) == 2
    assert by_currency(totals)[0] == ("USD", ["2,496", "104", "354", "104", "2", "0", "0", "460"])
    with pytest.raises(InputError, match="needs one currency, but 'a' has USD"):
        inputs_of(tmp_path, sites, costs={"energy_weight": 1})


@pytest.mark.parametrize("keys", [{"tariff": TARIFF, "price_per_kwh": 0.1}, {"tariff": {"currency": "USD"}}])
def test_a_tariff_needs_exactly_one_source_of_prices(tmp_path, keys):
    with pytest.raises(InputError, match="either in the tariff or as the site's series"):
        inputs_of(tmp_path, [site("a", **keys)])


@pytest.mark.parametrize(("price_per_kw", "peak_kw", "wear_cost"), [(310, 20, 0), (3.1, 20 * 24 / 19, 1)])
def test_the_oracle_weighs_the_share_of_the_charge_that_is_billed(tmp_path, price_per_kw, peak_kw, wear_cost):
    """80 servers draw 20 kW. A kW more in the 19 cheap hours saves 19 x 0.19, and costs a 31st of the charge."""
    tariff = TARIFF | {"demand_charges": [{"name": "all", "price_per_kw": price_per_kw}]}
    sites = [site("a", tariff=tariff, battery=BATTERY | {"efficiency": 1, "wear_cost_per_kwh": 0.01})]
    endings = {"a": Ending(backlog_rps_hours=0, soc=0.5)}
    totals = totals_of(tmp_path, sites, "oracle", endings, costs={"energy_weight": 1})
    assert (totals.peak_kw["a"], totals.bills["a"].wear_cost) == pytest.approx((peak_kw, wear_cost), abs=0.01)


def test_the_agent_plans_on_its_tariff_and_the_peak_that_it_has_metered(tmp_path):
    battery = BATTERY | {"power_kw": 0, "wear_cost_per_kwh": 0.02}
    inputs = inputs_of(tmp_path, [site("a", tariff=TARIFF, battery=battery)], days=1)
    with closing(Loop(inputs, greedy_plan, tmp_path)) as loop:
        loop.decide()
        agent = loop.agents["a"]
        assert agent.outlook.price_per_kwh == pytest.approx([0.1] * 16 + [0.3] * 5 + [0.1] * 3)
        assert agent.outlook.battery.wear_cost_per_kwh == 0.02
        assert agent.outlook.demand_charges[0].peak_so_far_kw == pytest.approx(20)  # of 80 full servers
        grid_kw = loop.tick()["a"].flows.grid_kw
        loop.decide()
        assert agent.outlook.demand_charges[0].peak_so_far_kw == pytest.approx(grid_kw)
        assert grid_kw > 20.1
        assert not agent.degraded


def test_the_peak_survives_a_restart_but_not_the_month(tmp_path):
    inputs = inputs_of(tmp_path, [site("a", tariff=TARIFF)], days=1)
    with closing(Loop(inputs, greedy_plan, tmp_path)) as loop:
        loop.decide()
    outlook, rules = loop.agents["a"].outlook, loop.agents["a"].control.rules

    def started():
        source, memory = loop.world.telemetry["a"], Memory(memory_file(tmp_path))
        return SiteTariff(rules.site.tariff, rules, inputs.scenario.timing, source, memory)

    started().read(90, START + HOUR)
    again = started()
    again.read(40, START + 2 * HOUR)
    assert "unknown" in again.read(None, START + 3 * HOUR)[0]
    charges = again.priced(outlook, datetime(2026, 3, 31, 20, tzinfo=UTC)).demand_charges
    assert [(one.name, one.peak_so_far_kw, sum(one.applies)) for one in charges] == [
        ("all, 2026-03", 90, 4),
        ("all, 2026-04", 0, 20),
    ]


@pytest.mark.parametrize(
    ("power_kw", "batch_kw", "hours", "expected_kw"),
    [(None, 0, 24, 200), (100, 0, 24, 160), (10, 0, 24, 190), (100, 100, 24, 100 + 2600 / 24), (100, 100, 12, 160)],
)
def test_the_likely_peak(power_kw, batch_kw, hours, expected_kw):
    """100 kW, with two hours of 200, from which the battery can take 80 kWh."""
    needs = np.array([[[200.0] * 2 + [100.0] * 22], [[batch_kw] * 24]])
    battery = power_kw and BatterySpec(capacity_kwh=100, power_kw=power_kw, efficiency=1, min_soc=0.2, max_soc=1)
    assert likely_peak_kw(needs, [hour < hours for hour in range(24)], battery) == pytest.approx(expected_kw)
