"""Stop and wake budgets, boots, and overhead. A server carries 10 requests/s, and idles for 0.004 an hour."""

import numpy as np
import pytest

from planner.problems import START, active, cluster, given_up, link, problem, random_problem, site, with_switching
from tidewatt_models.explain.answer import answer
from tidewatt_models.explain.question import Question
from tidewatt_models.formats.problem import Period, Problem
from tidewatt_models.planner import RollingPlanner, plan, plan_period
from tidewatt_models.planner.shape import Shape
from tidewatt_models.rules import fallback_plan, staff
from tidewatt_models.verify import verify
from tidewatt_models.window import Window


@pytest.fixture(scope="module")
def rolling():
    return RollingPlanner().plan


@pytest.fixture(params=["solver", "rule"])
def planned(request, rolling):
    def checked(posed):
        made = rolling(posed) if request.param == "solver" else fallback_plan(posed)
        assert (verify(posed, made), made.termination) == ([], "solved" if request.param == "solver" else "rule")
        return made

    return checked


def budgeted(demand, now, stops=20, wakes=20, limit_kw=None, **changes):
    clusters = [cluster(active_now=now, **changes)]
    return site(demand=demand, clusters=clusters, stops_per_hour=stops, wakes_per_hour=wakes, grid_limit_kw=limit_kw)


@pytest.mark.parametrize(
    ("home", "expected"),
    [
        pytest.param(budgeted([100] * 4, 100), [80, 60, 40, 20], id="stops take their time"),
        pytest.param(budgeted([100] * 4, None), [10] * 4, id="an unknown start is free"),
        pytest.param(budgeted([100] * 4, 100, available=50), [30, 10, 10, 10], id="lost servers are no stops"),
        pytest.param(budgeted([0] * 4, 100, available=0), [0] * 4, id="a drained site"),
        pytest.param(budgeted([100, 100, 100, 700], 10), [10, 30, 50, 70], id="wakes begin early"),
        pytest.param(budgeted([100, 100, 1000, 1000], 10), [30, 50, 100, 100], id="load outranks the wake budget"),
        pytest.param(budgeted([100] * 4, 10, min_active=90), [90] * 4, id="so does min_active"),
        # The load draws 0.5 kW, which leaves power for 45 servers.
        pytest.param(budgeted([100] * 4, 100, limit_kw=5), [45, 25, 10, 10], id="a grid limit outranks stops"),
        pytest.param(budgeted([0] * 4, 3, stops=0.1), [2, 1, 0, 0], id="a budget is at least one server a step"),
    ],
)
def test_budgets_are_kept_unless_something_outranks_them(home, expected, planned):
    made = planned(problem(home))
    assert (active(made), made.status) == (expected, "ok")


def test_a_budget_is_for_an_hour(planned):
    assert active(planned(problem(budgeted([100] * 4, 100), step_minutes=15))) == [95, 90, 85, 80]


def test_servers_that_cannot_stop_yet_stand_in_for_better_ones(planned):
    clusters = [cluster("old", idle_kw=0.15, active_now=50), cluster("new", active_now=0)]
    made = planned(problem(site(demand=[500] * 3, clusters=clusters, stops_per_hour=20)))
    assert [row.primary for row in made.sites[0].clusters] == [[30, 10, 0], [20, 40, 50]]


def test_load_moves_only_as_fast_as_servers_can_stop(rolling):
    # A request/s costs 0.005 kW on a server that is on anyway, and 0.015 kW on one more.
    away = site("away", [0] * 3, carbon_g_per_kwh=[200] * 3)
    made = rolling(problem(budgeted([1000] * 3, 100), away, links=[link("home", "away")]))
    assert made.flows[0].rps == pytest.approx([200, 400, 600])


def test_a_budget_that_cannot_bind_adds_nothing_to_the_model():
    free, roomy, tight = (Shape.of(Window(problem(budgeted([100], 50, rate, rate)))) for rate in (None, 100, 99))
    assert free == roomy != tight


def test_a_period_keeps_the_budgets():
    period = Period.parse({"start": START, "sites": [budgeted([100] * 5 + [700], 70)]}, "test")
    assert plan_period(period).sites[0].active[0] == pytest.approx([50, 30, 10, 30, 50, 70])


def test_explanations_say_what_a_budget_costs_and_where_it_is_exceeded(rolling):
    posed = problem(budgeted([100, 100, 1000], 100, wakes=100), budgeted([900] * 3, 10) | {"name": "away"})
    explained = answer(posed, rolling(posed), Question.of(posed, None, 0, None))
    home, away = ({finding.kind: finding for finding in each.findings} for each in explained.sites)
    assert home["stop_budget"].effect.operating_kg == pytest.approx(-(70 + 50) * 0.04)  # 80 and 60 on, in place of 10
    assert "starts 80 servers in this step, although its wake budget allows 20" in away["over_wake_budget"].text


def test_a_plan_over_a_budget_claims_no_bound():
    within, over = (plan(problem(budgeted([demand], 10))) for demand in (300, 500))
    assert within.gap < 1e-3
    assert (over.lower_bound, over.status, active(over)) == (None, "ok", [50])


@pytest.mark.parametrize(("minutes", "expected", "boots"), [(50, [50, 0, 50], 90), (70, [50, 50, 50], 40)])
def test_servers_stay_on_when_a_boot_takes_longer_than_the_lull(minutes, expected, boots, rolling):
    made = rolling(problem(site(demand=[500, 0, 500], clusters=[cluster(active_now=10)], boot_minutes=minutes)))
    assert active(made) == expected
    assert made.operating_kg == pytest.approx(0.4 * (0.1 * sum(expected) + 5))
    assert made.objective == pytest.approx(0.1 * made.operating_kg + boots * 0.004 * minutes / 60)


def test_a_boot_never_earns(planned):
    home = site(demand=[1000], clusters=[cluster(active_now=0)], boot_minutes=30, price_per_kwh=[-1])
    assert planned(problem(home, costs={"energy_weight": 1})).objective == pytest.approx(15 * (0.04 - 1))


@pytest.mark.parametrize(("overhead", "kw"), [("it", 1.5 * 7.5), ("peak", 7.5 + 0.5 * 10)])
def test_overhead_follows_what_the_servers_draw_or_their_peak(overhead, kw, planned):
    assert planned(problem(site(pue=1.5, overhead=overhead))).sites[0].grid_kw == pytest.approx([kw])


def test_the_verifier_refuses_what_the_budgets_do_not_allow():
    falling, rising = budgeted([100], 100), budgeted([100], 10)
    too_quick = fallback_plan(problem(falling | {"stops_per_hour": 21}))
    assert verify(problem(falling), too_quick) == [
        "site 'home': stops more servers than its budget allows, by 1 at step 0"
    ]
    needless = fallback_plan(problem(budgeted([100], 10, min_active=31)))
    assert verify(problem(rising), needless) == [
        "site 'home': starts more servers than its budget allows, without need, by 1 at step 0"
    ]


@pytest.mark.parametrize("seed", [*range(40), 56, 59, 165, 293, 460, 461, 960, 1072])
def test_budgets_cost_a_rule_no_service_and_leave_its_plan_sound(seed):
    posed, rng = Problem.parse(with_switching(random_problem(seed), seed), "test"), np.random.default_rng(seed)
    free = posed.replace(sites=[each.replace(stops_per_hour=None, wakes_per_hour=None) for each in posed.sites])
    made = fallback_plan(posed)
    assert verify(posed, made) == []
    without = given_up(fallback_plan(free))
    assert all(amount <= without.get(kind, 0) + 0.01 for kind, amount in given_up(made).items())
    size = posed.sites[0].clusters[0].servers
    flows, surge = rng.uniform(-size, 5 * size, (2, len(posed.links), posed.steps))
    batch = [rng.uniform(-size, 5 * size, (len(each.batch), posed.steps)) for each in posed.sites]
    battery_kw = rng.uniform(-size, size, (len(posed.sites), posed.steps)) / 5
    assert verify(posed, staff(posed, flows, surge, batch, battery_kw)) == []


def test_plans_with_budgets_and_either_overhead_pass_the_reference_checker(judge, rolling):
    judged = 0
    for seed in range(5):
        data = with_switching(random_problem(seed, most_sites=2), seed)
        data["sites"] = [each | {"boot_minutes": 0} for each in data["sites"]]  # which the checker does not price
        made = rolling(Problem.parse(data, "test"))
        assert made.termination == "solved"
        if made.status == "ok":
            assert judge(data, made) == []
            judged += any(each["overhead"] == "it" for each in data["sites"])
    assert judged
