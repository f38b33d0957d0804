"""Cases small enough to check on paper. They share compiled shapes through one rolling planner where they can."""

import highspy
import numpy as np
import pytest

from planner.problems import active, battery, cluster, given_up, link, problem, random_problem, site
from tidewatt_models.formats.problem import Problem
from tidewatt_models.planner import PlanningError, RollingPlanner, plan
from tidewatt_models.planner.solve import search, strategy
from tidewatt_models.planner.solve.highs import TimeBudget
from tidewatt_models.verify import verify


@pytest.fixture(scope="module")
def quick():
    return RollingPlanner().plan


def stored_kwh(made, soc):
    flows = made.sites[0]
    return 1000 * soc + np.cumsum(np.array(flows.charge_kw) * 0.95 - np.array(flows.discharge_kw) / 0.95)


def battery_site(carbon, **changes):
    return site(demand=[500] * 4, carbon_g_per_kwh=carbon, base_load_kw=92.5, **changes)  # 100 kW in all


@pytest.mark.parametrize("soc", [0.12, 0.97, 0.199999999])
@pytest.mark.parametrize("carbon", [[100, 900, 100, 900], [900, 100, 900, 100]])
def test_a_battery_outside_its_band_only_moves_towards_it(soc, carbon, quick):
    made = quick(problem(battery_site(carbon, battery=battery(soc=soc))))
    outside = np.maximum(np.abs(np.append(1000 * soc, stored_kwh(made, soc)) - 550) - 350, 0)
    assert (made.status, made.termination) == ("ok", "solved")
    assert (np.diff(outside) <= 1e-3).all()
    assert max(made.sites[0].discharge_kw) > 0


def test_an_unreachable_charge_is_a_shortfall(quick):
    made = quick(problem(battery_site([400] * 4, battery=battery(soc=0.2, final_soc=0.9, power_kw=10))))
    assert given_up(made) == pytest.approx({"final_charge": 700 - 4 * 10 * 0.95})


@pytest.mark.parametrize("exact", [False, True])
def test_a_negative_price_never_charges_and_discharges_at_once(exact):
    home = battery_site([0] * 4, price_per_kwh=[-0.08] * 4, battery=battery(soc=0.9))
    made = plan(problem(home, costs={"energy_weight": 1}), exact=exact)
    flows = made.sites[0]
    assert np.minimum(flows.charge_kw, flows.discharge_kw).max() <= 1e-3
    assert stored_kwh(made, 0.9).max() <= 900.001
    assert made.objective == pytest.approx(-0.08 * sum(flows.grid_kw))
    assert made.objective <= -0.08 * 4 * 105  # every server on, as power earns


def test_demand_beyond_the_servers_is_unserved():
    made = plan(problem(site(demand=[1200])))
    assert (made.status, active(made), made.lower_bound) == ("short", [100], None)
    assert given_up(made) == pytest.approx({"interactive": 200})


# Each further kW of grid limit goes to the most important thing that still lacks it. In all, that is 1 kW of base
# load, 1 for min_active, 3 with the 200 requests/s, 1 for their surge, 1 more to cover the other site's 200 with
# 40 servers, 0.5 for batch, and 2 for the battery.
LADDER = [
    (0.5, {"grid_limit", "min_active", "interactive", "reserve", "site_loss", "batch_deadline", "final_charge"}),
    (1.5, {"min_active", "interactive", "reserve", "site_loss", "batch_deadline", "final_charge"}),
    (3, {"interactive", "reserve", "site_loss", "batch_deadline", "final_charge"}),
    (4.5, {"reserve", "site_loss", "batch_deadline", "final_charge"}),
    (5.5, {"site_loss", "batch_deadline", "final_charge"}),
    (6.25, {"batch_deadline", "final_charge"}),
    (7.5, {"final_charge"}),
    (8.6, set()),
]


@pytest.mark.parametrize(("limit_kw", "kinds"), LADDER)
@pytest.mark.parametrize("carbon_per_kg", [0, 1e-9, 1e9])
def test_things_are_given_up_in_order_whatever_the_costs(limit_kw, kinds, carbon_per_kg, quick):
    home = site(
        demand=[200],
        headroom=0.5,
        base_load_kw=1,
        grid_limit_kw=limit_kw,
        clusters=[cluster(min_active=10)],
        batch=[{"name": "q", "released": [100], "due": [100], "preemptible": True}],
        battery=battery(soc=0.2, final_soc=0.202, efficiency=1),
    )
    made = quick(
        problem(home, site("away", [200]), reserve={"site_loss_share": 1}, costs={"carbon_per_kg": carbon_per_kg})
    )
    assert (set(given_up(made)), made.termination) == (kinds, "solved")
    assert made.sites[0].grid_kw[0] <= max(limit_kw, 1) + 1e-3


def test_the_order_holds_where_a_little_service_costs_a_lot_of_something_lesser(quick):
    # A server takes a million times the power of a real one, so penalties alone would rather fill the battery.
    hungry = cluster(idle_kw=1e5, peak_kw=1e5)
    store = battery(capacity_kwh=1e8, power_kw=1e7, soc=0.2, final_soc=0.9)
    made = quick(problem(site(clusters=[hungry], grid_limit_kw=5e6, battery=store)))
    assert (active(made), set(given_up(made))) == ([50], {"final_charge"})


def test_an_emptied_site_keeps_no_server_on_and_pinned_load_stays(quick):
    def sites(pinned):
        failing = [cluster(failure_probability=0.01)]
        dirty = site(demand=[300], headroom=0.2, clusters=failing, pinned_rps=[pinned])
        return dirty, site("clean", [0], carbon_g_per_kwh=[10], clusters=failing)

    emptied, held = (quick(problem(*sites(pinned), links=[link("home", "clean")])) for pinned in (0, 50))
    assert active(emptied) == [0]
    assert (emptied.flows[0].rps, emptied.flows[0].surge_rps) == (pytest.approx([300]), pytest.approx([60]))
    assert (active(held), held.sites[0].clusters[0].load_rps) == ([6], pytest.approx([50]))


@pytest.mark.parametrize(("start_kg", "expected"), [(0.03, [50, 0, 50]), (0.05, [50, 50, 50])])
def test_servers_stay_on_when_a_start_costs_more_than_an_idle_hour(start_kg, expected, quick):
    made = quick(problem(site(demand=[500, 0, 500], clusters=[cluster(start_kg=start_kg)])))  # an hour is 0.04 kg
    assert active(made) == expected


@pytest.mark.parametrize(("factor", "expected"), [(0.9, 0), (1.1, 1)])
def test_end_values_buy_work_and_charge_when_they_exceed_the_cost(factor, expected, quick):
    # A request/s for an hour costs 0.015 kWh * 0.04, and a stored kWh 0.04 / 0.95.
    queue = {"name": "q", "released": [100], "due": [0], "backlog_cost_per_rps_hour": factor * 6e-4}
    store = battery(soc=0.2, stored_value_per_kwh=factor * 0.04 / 0.95)
    made = quick(problem(site(batch=[queue], battery=store)))
    assert made.sites[0].batch_rps["q"] == pytest.approx([100 * expected])
    assert made.sites[0].charge_kw == pytest.approx([250 * expected])
    assert made.objective == pytest.approx(0.3 + (0.06 - 1 if expected else 0.054))


def test_nothing_to_do_and_nothing_to_do_it_with(quick):
    made = quick(problem(site(demand=[0], clusters=[cluster(servers=0)])))
    assert (made.status, made.objective, made.termination) == ("ok", 0, "solved")


def test_three_days_of_quarter_hours():
    carbon = [400] * 287 + [10]
    queue = {"name": "q", "released": [50] * 288, "due": [0] * 287 + [50]}
    made = plan(problem(site(demand=[500] * 288, carbon_g_per_kwh=carbon, batch=[queue]), step_minutes=15))
    assert made.sites[0].batch_rps["q"] == pytest.approx([0] * 287 + [200])


def test_identical_inputs_give_identical_plans():
    posed = Problem.parse(random_problem(2, servers=3000), "test")
    assert plan(posed) == plan(posed)


def test_a_time_limit_without_a_solution_gives_the_fallback():
    made = plan(problem(site(demand=[800])), time_limit_seconds=1e-9)
    assert (made.termination, active(made)) == ("rule", [80])


def test_zeros_from_a_solver_that_timed_out_switch_nothing_off(monkeypatch):
    real_run = highspy.Highs.run

    def run_out_of_time(highs):
        highs.setOptionValue("time_limit", 0.0)
        return real_run(highs)

    monkeypatch.setattr(highspy.Highs, "run", run_out_of_time)
    made = plan(problem(site(demand=[800], battery=battery(soc=0.5))), time_limit_seconds=60)
    assert (made.termination, active(made)) == ("rule", [80])


def test_an_unproven_plan_is_accepted_with_its_gap():
    class OneSolve(TimeBudget):
        def seconds_left(self):
            self.ran_out = self.highs_seconds > 0
            return 0 if self.ran_out else 60

    posed = problem(site(demand=[805], clusters=[cluster(failure_probability=0.01)]))
    made = strategy.plan_within(posed, OneSolve())
    assert (made.termination, verify(posed, made)) == ("time_limit", [])
    assert 0 < made.gap < 0.05


def test_no_plan_leaves_without_the_verifier(monkeypatch, quick):
    monkeypatch.setattr(search, "verify", lambda *_: ["a broken rule"])
    with pytest.raises(PlanningError, match="a broken rule"):
        quick(problem(site()))


@pytest.mark.parametrize("demand", [600, 1100])
def test_screening_the_links_costs_next_to_nothing(demand, monkeypatch):
    sites = [site(f"s{n}", [demand, 300], carbon_g_per_kwh=[100 + 150 * n, 600 - 90 * n]) for n in range(4)]
    posed = problem(*sites, links=[link(f"s{a}", f"s{b}", 150) for a in range(4) for b in range(4) if a != b])
    whole = plan(posed)
    monkeypatch.setattr(strategy, "_SITES_FOR_SCREENING", 2)
    screened = plan(posed)
    assert screened.objective == pytest.approx(whole.objective, rel=1e-3)
    assert given_up(screened) == pytest.approx(given_up(whole))
    assert screened.status == "short" or screened.gap < 5e-3
