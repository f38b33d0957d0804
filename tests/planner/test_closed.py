"""Sites that are closed, or take no traffic, in some steps. Each has 100 servers of 10 requests/s."""

import numpy as np
import pytest

import tidewatt
from planner.problems import active, cluster, given_up, link, problem, random_problem, site, with_switching
from tidewatt_models.errors import InputError
from tidewatt_models.formats.problem import Problem
from tidewatt_models.planner import RollingPlanner
from tidewatt_models.rules import fallback_plan, staff
from tidewatt_models.verify import verify

MIDDLE = [False, True, False]
PLANNER = RollingPlanner()


@pytest.fixture(params=[PLANNER.plan, fallback_plan], ids=["solver", "rule"])
def planned(request):
    def make(posed):
        made = request.param(posed)
        assert made.termination == ("rule" if request.param is fallback_plan else "solved")
        assert verify(posed, made) == []
        return made

    return make


def pair(clean=(), dirty=(), link_rps=1e6, cost=0.0, **changes):
    """Left alone, all traffic would go to the clean site."""
    sites = (
        site("clean", [400] * 3, carbon_g_per_kwh=[10] * 3, closed=MIDDLE) | dict(clean),
        site("dirty", [200] * 3) | dict(dirty),
    )
    links = [link("clean", "dirty", link_rps, cost_per_rps_hour=cost), link("dirty", "clean")]
    return problem(*sites, links=links, **changes)


def queue(released, due, **changes):
    return {"batch": [{"name": "q", "released": released, "due": due} | changes]}


def test_a_site_is_empty_in_its_closed_steps_and_only_then():
    made = tidewatt.plan(pair())
    assert [flow.rps for flow in made.flows] == [pytest.approx([0, 400, 0]), pytest.approx([200, 0, 200])]
    assert (active(made, 0), active(made, 1), made.status) == ([60, 0, 60], [0, 60, 0], "ok")
    assert made.operating_kg == pytest.approx(9 * (0.01 + 0.4 + 0.01))  # 60 servers draw 9 kW
    assert made.gap < 1e-3


@pytest.mark.parametrize(
    ("changes", "sent_rps", "surge_rps", "servers"),
    [
        ({"cost": 1e6}, 400, 0, 0),
        ({"clean": {"headroom": 0.25}}, 400, 100, 0),
        ({"clean": {"movable_share": 0.6}}, 240, 0, 16),
        ({"clean": {"pinned_rps": [50] * 3}}, 400, 0, 5),
        ({"link_rps": 150}, 150, 0, 25),
        ({"link_rps": 450, "clean": {"headroom": 0.25}}, 400, 50, 5),
        ({"dirty": {"interactive_rps": [900] * 3}}, 100, 0, 30),
        ({"dirty": {"interactive_rps": [900] * 3}, "clean": {"headroom": 0.25}}, 100, 0, 40),
        ({"dirty": {"grid_limit_kw": 4.5}}, 100, 0, 30),  # power for 30 full servers
        ({"dirty": queue([0, 700, 700], [0, 700, 700])}, 100, 0, 30),
        ({"dirty": {"closed": MIDDLE}}, 0, 0, 40),
        ({"dirty": {"no_inflow": MIDDLE}, "clean": {"movable_share": 0.5}}, 0, 0, 40),
    ],
)
def test_what_cannot_leave_stays_served(planned, changes, sent_rps, surge_rps, servers):
    made = planned(pair(**changes))
    assert (made.flows[0].rps[1], made.flows[0].surge_rps[1]) == pytest.approx((sent_rps, surge_rps), abs=5e-3)
    assert (made.flows[1].rps[1], active(made)[1], made.status) == (0, servers, "ok")


def test_a_destination_keeps_its_reserve(planned):
    # At most 4 of 100 servers fail with chance 0.9966, and at most 3 with only 0.9816. So 960 requests/s fit.
    made = planned(pair(dirty={"interactive_rps": [800] * 3, "clusters": [cluster(failure_probability=0.01)]}))
    assert (made.flows[0].rps[1], made.status) == (pytest.approx(160, abs=5e-3), "ok")


def test_a_full_destination_passes_its_own_traffic_on():
    sites = site("a", [400], closed=[True]), site("b", [900]), site("c", [0], carbon_g_per_kwh=[900])
    made = PLANNER.plan(problem(*sites, links=[link("a", "b"), link("b", "c")]))
    assert [flow.rps[0] for flow in made.flows] == pytest.approx([400, 300])


@pytest.mark.parametrize(
    ("batch", "rps", "late"),
    [
        (queue([100, 100, 100], [0, 100, 100]), [100, 0, 0], 0),
        (queue([0, 100, 100], [0, 0, 100]), [0, 0, 100], 0),
        (queue([30, 100, 100], [0, 100, 100]), [30, 0, 70], 70),
        (queue([30, 100, 100], [0, 100, 100], runs_while_closed=True), [30, 70, 0], 0),
        (queue([0, 100, 100], [0, 40, 100], runs_while_closed=True), [0, 40, 60], 0),
        (queue([700, 700, 700], [0, 700, 700], runs_while_closed=True), [600, 100, 0], 0),  # 600 fit beforehand
    ],
)
def test_batch_runs_around_the_closed_step_although_that_is_cleanest(planned, batch, rps, late):
    made = planned(problem(site(demand=[400] * 3, carbon_g_per_kwh=[400, 10, 400], closed=MIDDLE, **batch)))
    assert made.sites[0].batch_rps["q"] == pytest.approx(rps, abs=5e-3)
    assert given_up(made) == pytest.approx({"batch_deadline": late} if late else {})


def test_a_site_without_inflow_keeps_its_own_traffic():
    made = PLANNER.plan(pair(clean={"closed": None, "no_inflow": MIDDLE}))
    assert [flow.rps for flow in made.flows] == [pytest.approx([0, 0, 0]), pytest.approx([200, 0, 200])]


@pytest.mark.parametrize(
    ("changes", "sent_rps", "fault"),
    [
        ({"closed": MIDDLE, "movable_share": 0}, (0, 10), "is sent traffic in a step in which it takes none, by 10"),
        ({"no_inflow": MIDDLE}, (0, 10), "is sent traffic in a step in which it takes none, by 10"),
        ({"closed": MIDDLE}, (390, 0), "is closed, but keeps load that fits at 'dirty', by 10"),
        ({"closed": MIDDLE, "headroom": 0.1}, (400, 0), "is closed, but keeps load that fits at 'dirty', by 40"),
        ({"closed": MIDDLE} | queue([0, 9, 9], [0, 9, 9]), (400, 0), "queue 'q' runs while the site is closed, by 9"),
    ],
)
def test_the_verifier_rejects_a_plan_that_was_made_for_an_open_site(changes, sent_rps, fault):
    opened = pair(clean=changes | {"closed": None, "no_inflow": None})
    batch_rps = [np.zeros((len(one.batch), 3)) for one in opened.sites]
    made = staff(opened, np.outer(sent_rps, [1, 1, 1]), np.zeros((2, 3)), batch_rps, np.zeros((2, 3)))
    assert verify(pair(clean={"closed": None} | changes), made) == [f"site 'clean': {fault} at step 1"]


@pytest.mark.parametrize(
    ("closed", "cause"), [([True], "closed has 1 values"), ([0, 1, 0], "closed"), (True, "closed")]
)
def test_closed_is_a_boolean_for_each_step(closed, cause):
    with pytest.raises(InputError, match=cause):
        pair(clean={"closed": closed})


def test_explain_says_what_is_closed():
    def texts(name, step):
        [explained] = tidewatt.explain(posed, made, site=name, at=step).sites
        return {finding.kind: finding.text for finding in explained.findings}

    posed = pair(clean={"movable_share": 0.6} | queue([0, 100, 100], [0, 0, 100]))
    made = PLANNER.plan(posed)
    assert texts("clean", 1)["closed"].endswith("160 requests/s can neither leave nor wait, and are served here.")
    assert texts("clean", 0)["closes"] == "It is closed in 1 step, from Mon 01:00."
    assert texts("dirty", 1)["link_closed"] == "clean takes no traffic in this step."


def with_closures(seed, runs_while_closed=True):
    data, rng = random_problem(seed), np.random.default_rng([seed, 2])
    data = with_switching(data, seed) if runs_while_closed and seed % 2 else data
    for one in data["sites"]:
        one["closed"] = (rng.random(len(one["interactive_rps"])) < rng.choice([0, 0.3, 0.6])).tolist()
        for each in one.get("batch", []):
            each["runs_while_closed"] = runs_while_closed and bool(rng.random() < 0.7)
    return data


@pytest.mark.parametrize("seed", range(40))
def test_any_closures_give_a_sound_plan_by_rule(seed):
    posed, rng = Problem.parse(with_closures(seed), "test"), np.random.default_rng(seed)
    size = posed.sites[0].clusters[0].servers
    flows, surge = rng.uniform(-size, 5 * size, (2, len(posed.links), posed.steps))
    batch = [rng.uniform(-size, 5 * size, (len(each.batch), posed.steps)) for each in posed.sites]
    battery_kw = rng.uniform(-size, size, (len(posed.sites), posed.steps)) / 5
    assert verify(posed, staff(posed, flows, surge, batch, battery_kw)) == []
    assert verify(posed, fallback_plan(posed)) == []


def test_plans_with_closures_pass_the_reference_checker(judge):
    problems = [with_closures(seed, runs_while_closed=False) for seed in range(60)]
    plans = [(data, fallback_plan(Problem.parse(data, "test"))) for data in problems]
    complete = [(data, made) for data, made in plans if made.status == "ok" and made.flows]
    complete += [(data, PLANNER.plan(Problem.parse(data, "test"))) for data, _ in complete[:3]]
    assert len(complete) > 5
    assert [fault for data, made in complete for fault in judge(data, made)] == []
