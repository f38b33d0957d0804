"""In one problem, a site's numbers spoil no other site's plan."""

import json
import math
import time
import tracemalloc

import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

from planner.problems import START, active, battery, cluster, link, problem, site
from tidewatt.cli import app
from tidewatt_models import window
from tidewatt_models.formats.problem import Problem
from tidewatt_models.parts import independent_parts
from tidewatt_models.physics.reserve import loss_bound_rps, lost_capacity_rps
from tidewatt_models.planner import PlanningError
from tidewatt_models.planner.solve import strategy
from tidewatt_models.planner.solve.highs import TimeBudget
from tidewatt_models.rules import fallback_plan
from tidewatt_models.verify import verify
from tidewatt_models.verify.survival import chance_of_loss_within

PAIR = site("dirty", [500], carbon_g_per_kwh=[600]), site("clean", [500], carbon_g_per_kwh=[100])
LINK = link("dirty", "clean", 300)
PAIR_COST = 0.1 * (20 * 0.15 * 0.6 + 80 * 0.15 * 0.1)  # 300 requests/s move, and a full server draws 0.15 kW


def names(posed):
    return [[one.name for one in part.sites] for part in independent_parts(posed)]


def test_links_in_any_direction_and_site_loss_cover_join_sites():
    sites, links = [site(name) for name in "abcd"], [link("a", "c"), link("d", "c")]
    assert names(problem(*sites, links=links)) == [["b"], ["a", "c", "d"]]
    assert names(problem(*sites, reserve={"site_loss_share": 0.1})) == [["a", "b", "c", "d"]]


def test_the_parts_plans_add_up_in_the_problems_order(solve):
    posed = problem(PAIR[0], site("lone", [500]), PAIR[1], links=[LINK])
    made = solve(posed)
    assert (verify(posed, made), [active(made, index) for index in range(3)]) == ([], [[20], [50], [80]])
    assert made.objective == pytest.approx(PAIR_COST + 0.1 * 50 * 0.15 * 0.4)
    assert 0 <= made.gap < 1e-3


@pytest.mark.parametrize(
    "changes",
    [
        {"carbon_g_per_kwh": [1e12]},
        {"clusters": [cluster(rate_rps=1e12)]},
        {"clusters": [cluster(rate_rps=1e-9)]},
        {"batch": [{"name": "q", "released": [9], "due": [0], "backlog_cost_per_rps_hour": 1e12}]},
        {"battery": battery(efficiency=1e-300, soc=0.5)},
        {"clusters": [cluster(embodied_kg=400, remaining_life_days=1e-310)]},
    ],
)
def test_a_lone_sites_absurd_figure_leaves_the_others_plan_alone(solve, changes):
    made = solve(problem(*PAIR, site("odd", **changes), links=[LINK]))
    assert (made.flows[0].rps, active(made, 0), active(made, 1)) == (pytest.approx([300]), [20], [80])


def test_a_linked_site_with_many_costly_clusters_does_not_set_the_scale(solve):
    costly = [cluster(str(n), servers=1, rate_rps=1e8, idle_kw=1e4, peak_kw=1e4, embodied_kg=1e7) for n in range(20)]
    odd = site("odd", [0], carbon_g_per_kwh=[2e4], clusters=costly)
    made = solve(problem(*PAIR, odd, links=[LINK, link("odd", "clean", 100)]))
    assert made.objective == pytest.approx(PAIR_COST)


def test_a_site_that_not_even_the_fallback_can_plan_is_named(solve):
    endless = cluster(embodied_kg=400, remaining_life_days=1e-310, calendar_age_days=0)
    with pytest.raises(PlanningError, match="site 'odd', cluster 'a', remaining_life_days: 1e-310"):
        solve(problem(*PAIR, site("odd", clusters=[endless])))


def test_the_largest_part_cannot_take_the_others_time(solve, monkeypatch):
    budget, start = TimeBudget(time.monotonic() + 600), strategy.start_search

    def slow(part, *rest):
        budget.deadline = 0 if len(part.sites) == 2 else budget.deadline
        return start(part, *rest)

    monkeypatch.setattr(strategy, "start_search", slow)
    posed = problem(*PAIR, site("lone"), links=[LINK])
    made = strategy.plan_within(posed, budget)
    assert [(part.sites, part.timed_out) for part in made.unsolved] == [(["dirty", "clean"], True)]
    assert (verify(posed, made), made.termination, made.gap) == ([], "solved", None)


def test_the_command_exits_with_1_when_the_fallback_stands_in(tmp_path):
    (path := tmp_path / "problem.json").write_text(json.dumps({"start": START, "sites": [site()]}))
    done = CliRunner().invoke(app, ["plan", str(path), "--time-limit", "1e-9"])
    assert (done.exit_code, "made by the fallback rule" in done.stdout) == (1, True)


def two_kinds(servers, **changes):
    kinds = [cluster(str(rate), servers=servers, rate_rps=rate, failure_probability=0.3) for rate in (20, 23.7)]
    return problem(site(demand=np.linspace(0, 14 * servers, 288).tolist(), clusters=kinds, **changes), step_minutes=15)


def test_the_fallback_and_the_verifier_need_little_memory_for_twenty_million_servers():
    posed = two_kinds(10_000_000)
    tracemalloc.start()
    try:
        made = fallback_plan(posed)
        assert (verify(posed, made), made.status) == ([], "ok")
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


def test_a_reserve_that_has_used_up_its_time_is_sound_and_a_little_larger(monkeypatch):
    posed = two_kinds(400, stops_per_hour=40, wakes_per_hour=40)
    exact = fallback_plan(posed)
    monkeypatch.setattr(window, "_LATE_SECONDS", 0)
    hurried = fallback_plan(posed)
    assert verify(posed, hurried) == []
    assert sum(active(exact)) < sum(active(hurried)) < 1.05 * sum(active(exact))


def test_servers_that_nearly_always_fail_are_added_in_few_rounds(monkeypatch):
    calls, firm_rps = [], window.SiteArrays.firm_rps
    monkeypatch.setattr(window.SiteArrays, "firm_rps", lambda *given: calls.append(1) or firm_rps(*given))
    frail = cluster(servers=1_000_000, rate_rps=1e6, failure_probability=0.9999)
    [servers] = active(
        fallback_plan(Problem.parse({"start": START, "sites": [site(demand=[1], clusters=[frail])]}, ""))
    )
    assert (servers >= math.log(0.01) / math.log(0.9999), len(calls) < 100) == (True, True)


@pytest.mark.parametrize("confidence", [0.5, 0.99, 0.9995, 1 - 1e-7])
@pytest.mark.parametrize(("servers", "chance"), [(15_000, 0.5), (400_000, 0.01), (10**7, 0.3), (10**7, 0.9995)])
def test_wide_distributions_agree_with_the_binomial(servers, chance, confidence):
    failures, deviation = stats.binom.ppf(confidence, servers, chance), math.sqrt(servers * chance * (1 - chance))
    pool = np.array([[float(servers)]]), np.array([chance]), np.array([10.0])
    assert 10 * failures <= lost_capacity_rps(*pool, confidence) <= loss_bound_rps(*pool, confidence)
    assert loss_bound_rps(*pool, confidence) <= 10 * (failures + 1.2 * deviation + 10)
    assert chance_of_loss_within(*pool, np.array([10 * failures])) >= confidence
    assert chance_of_loss_within(*pool, np.array([10 * (failures - 3)])) < confidence
