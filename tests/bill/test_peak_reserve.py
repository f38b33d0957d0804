"""The battery that plans are given under a demand charge. It holds 1,000 kWh, and gives 200 kW at 80% efficiency."""

from contextlib import closing
from datetime import timedelta

import pytest

from support.scenarios import BATTERY, HOUR, START, inputs_of, site
from tidewatt_controller.planning.peak_reserve import with_peak_reserve
from tidewatt_models.formats.messages import Report
from tidewatt_models.formats.problem import Costs
from tidewatt_simulation.backtest.greedy import greedy_plan
from tidewatt_simulation.backtest.loop import Loop

TARIFF = {"currency": "USD", "price_per_kwh": 0.1, "demand_charges": [{"name": "all", "price_per_kw": 10}]}
MONEY = Costs(energy_weight=1)
RESERVED_SOC = 0.2 + 200 / 4 / 0.8 / 1000


@pytest.fixture(scope="module")
def first_cycle(tmp_path_factory):
    """The agent's outlook, its share of the first plan, and the problem of that plan."""
    folder, problems = tmp_path_factory.mktemp("reserve"), []
    sites = [site("a", tariff=TARIFF, battery=BATTERY | {"power_kw": 200, "efficiency": 0.8})]
    inputs = inputs_of(folder, sites, days=1, costs={"energy_weight": 1})
    with closing(Loop(inputs, lambda problem: problems.append(problem) or greedy_plan(problem), folder)) as loop:
        loop.decide()
        assert loop.coordinator.present_problem().sites[0].battery.min_soc == 0.2, "a quote may count on all of it"
        return loop.agents["a"].outlook, loop.coordinator.assignment("a"), problems[0]


def planned(first_cycle, soc=0.5, battery_kw=0, minutes=0, costs=MONEY, **battery):
    """From a report that was sent `minutes` after its window began, while the last plan asked for `battery_kw`."""
    outlook, plan, _ = first_cycle
    rates = {"discharge_kw": [max(0, battery_kw)] * 24, "charge_kw": [max(0, -battery_kw)] * 24}
    outlook, start = outlook.replace(battery=outlook.battery.replace(soc=soc, **battery)), START + HOUR
    report = Report(sent_at=start + timedelta(minutes=minutes), start=start, step_minutes=60, outlook=outlook)
    return with_peak_reserve(report, plan.replace(site=plan.site.replace(**rates)), costs).outlook.battery


def test_the_coordinator_holds_back_a_quarter_hour_of_full_power(first_cycle):
    outlook, _, problem = first_cycle
    assert (outlook.battery.min_soc, problem.sites[0].battery.min_soc) == pytest.approx((0.2, RESERVED_SOC))


@pytest.mark.parametrize(
    ("soc", "battery_kw", "minutes", "planned_soc", "min_soc"),
    [
        (0.5, 160, -15, 0.45, RESERVED_SOC),  # 50 kWh leave before the window begins
        (0.5, -200, -15, 0.54, RESERVED_SOC),
        (0.5, 160, 30, 0.6, RESERVED_SOC),  # the plan will count the first half hour's 100 kWh again
        (0.89, -200, -15, 0.9, RESERVED_SOC),
        (0.22, 160, -15, 0.2, 0.2),
        (0.23, 0, -15, 0.23, 0.23),  # a part of the reserve has been used
        (0.1, 160, -15, 0.1, 0.2),
    ],
)
def test_the_charge_is_that_of_the_windows_start(first_cycle, soc, battery_kw, minutes, planned_soc, min_soc):
    battery = planned(first_cycle, soc, battery_kw, minutes)
    assert (battery.soc, battery.min_soc) == pytest.approx((planned_soc, min_soc))


def test_a_small_battery_keeps_most_of_its_band_for_plans(first_cycle):
    assert planned(first_cycle, capacity_kwh=50).min_soc == pytest.approx(0.2 + 0.7 / 4)


def test_nothing_is_held_back_unless_plans_weigh_money(first_cycle):
    assert planned(first_cycle, battery_kw=160, minutes=-15, costs=Costs()) == first_cycle[0].battery
