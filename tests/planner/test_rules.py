import subprocess
import sys

import numpy as np
import pytest

from planner.problems import active, battery, cluster, given_up, link, problem, random_problem, site
from tidewatt_models.formats.problem import Problem
from tidewatt_models.rules import fallback_plan, staff
from tidewatt_models.verify import verify


def test_the_fallback_covers_demand_surge_and_the_exact_reserve():
    home = site(demand=[640, 0], headroom=0.25, clusters=[cluster(failure_probability=0.01)], battery=battery(soc=0.5))
    plan = fallback_plan(problem(home, site("clean", [0, 0], carbon_g_per_kwh=[0, 0]), links=[link("home", "clean")]))
    assert active(plan) == [83, 0]  # 80 must survive, and at most 3 of 83 fail with chance 0.99021
    assert (plan.status, plan.termination) == ("ok", "rule")
    assert plan.flows[0].rps == plan.sites[0].charge_kw == plan.sites[0].discharge_kw == [0, 0]


def test_batch_that_does_not_fit_runs_as_soon_as_it_does():
    queue = {"name": "q", "released": [900] * 3, "due": [0, 900, 900]}
    plan = fallback_plan(problem(site(demand=[600, 600, 100], batch=[queue])))
    assert plan.sites[0].batch_rps["q"] == pytest.approx([400, 400, 100])
    assert active(plan) == [100, 100, 20]
    assert given_up(plan) == pytest.approx({"batch_deadline": 100})


@pytest.mark.parametrize(("weight", "expected"), [(0, [50, 0]), (1, [0, 50])])
def test_merit_order_counts_embodied_carbon_if_it_is_weighted(weight, expected):
    clusters = [cluster("frugal", idle_kw=0.09, embodied_kg=4000), cluster("old")]
    plan = fallback_plan(problem(site(clusters=clusters), costs={"embodied_weight": weight}))
    assert [row.active(0) for row in plan.sites[0].clusters] == expected


def test_charging_yields_to_load_under_a_grid_limit():
    limited = problem(site(grid_limit_kw=10, battery=battery(soc=0.5)))
    plan = staff(limited, np.zeros((0, 1)), np.zeros((0, 1)), [np.zeros((0, 1))], np.array([[-250.0]]))
    assert plan.status == "ok"
    assert plan.sites[0].charge_kw == pytest.approx([2.5])  # 50 servers draw 7.5 kW


def test_site_loss_is_covered_at_the_cleaner_site():
    sites = site(), site("dirty", [0], carbon_g_per_kwh=[900]), site("clean", [0], carbon_g_per_kwh=[10])
    plan = fallback_plan(problem(*sites, reserve={"site_loss_share": 0.8}))
    assert [active(plan, index) for index in range(3)] == [[50], [0], [40]]


@pytest.mark.parametrize("seed", range(150))
def test_any_wishes_give_a_sound_plan(seed):
    posed, rng = Problem.parse(random_problem(seed), "test"), np.random.default_rng(seed)
    size = posed.sites[0].clusters[0].servers
    flows, surge = rng.uniform(-size, 5 * size, (2, len(posed.links), posed.steps))
    batch = [rng.uniform(-size, 5 * size, (len(each.batch), posed.steps)) for each in posed.sites]
    battery_kw = rng.uniform(-size, size, (len(posed.sites), posed.steps)) / 5
    assert verify(posed, staff(posed, flows, surge, batch, battery_kw)) == []
    assert verify(posed, fallback_plan(posed)) == []


def test_fallbacks_pass_the_reference_checker(judge):
    plans = [(data, fallback_plan(Problem.parse(data, "test"))) for data in map(random_problem, range(60))]
    complete = [(data, plan) for data, plan in plans if plan.status == "ok"]
    assert len(complete) > 10
    assert [fault for data, plan in complete for fault in judge(data, plan)] == []


def test_the_rules_and_the_verifier_load_no_solver():
    code = "import sys, tidewatt_models.rules, tidewatt_models.verify; print({'linopy', 'highspy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
