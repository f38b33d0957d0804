import math

import pytest

from planner.problems import START, battery, cluster, link, problem, site
from tidewatt_models.formats.plan import ClusterPlan, Flow, Plan, Shortfall, SitePlan
from tidewatt_models.verify import verify

# 80 servers carry 800 requests/s on 80 * 0.15 = 12 kW, which emits 4.8 kg in the hour.
PROBLEM = problem(site(demand=[800]))
ROW = ClusterPlan(name="a", available=100, primary=[80], backup=[0], load_rps=[800])
SITE = SitePlan(name="home", clusters=[ROW], grid_kw=[12], pv_used_kw=[0], charge_kw=[0], discharge_kw=[0])
PLAN = Plan(status="ok", start=START, step_minutes=60, objective=0.48, operating_kg=4.8, embodied_kg=0, sites=[SITE])


def with_site(**changes):
    return PLAN.replace(sites=[SITE.replace(**changes)])


def with_row(**changes):
    return with_site(clusters=[ROW.replace(**changes)])


def short(plan, **amounts):
    named = [Shortfall(kind=kind, site="home", time=START, amount=amount) for kind, amount in amounts.items()]
    return plan.replace(status="short", shortfalls=named)


ALL_OFF = with_site(clusters=[ROW.replace(primary=[0], load_rps=[0])], grid_kw=[0]).replace(objective=0, operating_kg=0)


def test_a_plan_made_by_hand_passes():
    assert verify(PROBLEM, PLAN) == []


@pytest.mark.parametrize(
    ("plan", "fault"),
    [
        (ALL_OFF, "falls short of interactive"),
        (short(ALL_OFF, interactive=800), "gives up interactive without need"),
        (short(PLAN, reserve=5), "gives up reserve without need"),
        (short(PLAN, final_charge=5), "matches no rule"),
        (PLAN.replace(status="short"), "the status is"),
        (PLAN.replace(sites=[]), "'home' appears 0 times"),
        (PLAN.replace(sites=[SITE, SITE]), "appears 2 times"),
        (PLAN.replace(step_minutes=15), "steps of 15 minutes"),
        (PLAN.replace(objective=0.4), "objective is given as"),
        (PLAN.replace(lower_bound=0.5), "above the objective"),
        (PLAN.replace(flows=[Flow(source="home", to="away", rps=[1], surge_rps=[0])]), "not in the problem"),
        (with_site(grid_kw=[12, 12]), "2 values for 1 steps"),
        (with_site(grid_kw=[11]), "power does not balance"),
        (with_site(grid_kw=[math.nan]), "power does not balance"),
        (with_site(grid_kw=[11], pv_used_kw=[1]), "more PV than there is"),
        (with_site(grid_kw=[11], discharge_kw=[1]), "battery that it does not have"),
        (with_site(batch_rps={"extra": [1]}), "queue 'extra' is not in the problem"),
        (with_row(name="b"), "cluster 'a' appears 0 times"),
        (with_row(primary=[79], backup=[1]), "more load than the primaries carry"),
        (with_row(primary=[90]), "primaries that carry nothing"),
        (with_row(primary=[80.5]), "must be whole"),
        (with_row(backup=[math.nan]), "must be whole"),
        (with_row(backup=[21]), "more servers are active than available"),
        (with_row(available=99), "misstates the available"),
    ],
)
def test_a_broken_plan_is_named(plan, fault):
    assert fault in "\n".join(verify(PROBLEM, plan))


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"headroom": 0.01}, "the reserve holds with chance 0.0"),
        ({"pinned_rps": [1]}, "falls short of interactive"),
        ({"grid_limit_kw": 11}, "falls short of grid_limit"),
        ({"clusters": [cluster(min_active=81)]}, "falls short of min_active"),
        ({"clusters": [cluster(failure_probability=0.01)]}, "load above the expected capacity"),
        ({"clusters": [cluster(start_kg=1, active_now=78)]}, "embodied_kg is given as 0, but is 2"),
        ({"battery": battery(soc=0.5, final_soc=0.6)}, "falls short of final_charge"),
    ],
)
def test_the_same_plan_fails_a_harder_problem(changes, fault):
    assert fault in "\n".join(verify(problem(site(demand=[800], **changes)), PLAN))


@pytest.mark.parametrize(
    ("soc", "charge", "discharge", "fault"),
    [
        (0.5, 2, 2, "at once"),
        (0.9, 2, 0, "above its band"),
        (0.12, 0, 2, "below its band"),
        (0.5, 251, 0, "above its power"),
    ],
)
def test_battery_rules(soc, charge, discharge, fault):
    plan = with_site(charge_kw=[charge], discharge_kw=[discharge], grid_kw=[12 + charge - discharge])
    assert fault in "\n".join(verify(problem(site(demand=[800], battery=battery(soc=soc))), plan))


@pytest.mark.parametrize(("released", "due", "fault"), [(90, 0, "before its release"), (200, 150, "batch_deadline")])
def test_batch_rules(released, due, fault):
    queued = problem(site(demand=[700], batch=[{"name": "q", "released": [released], "due": [due]}]))
    assert fault in "\n".join(verify(queued, with_site(batch_rps={"q": [100]})))


@pytest.mark.parametrize("scope", ["site", "cluster"])
def test_the_reserve_is_the_exact_binomial(scope):
    # At p = 0.01, at most 3 of 83 fail with chance 0.99021, and at most 2 of 82 with chance 0.95055.
    failing = problem(site(demand=[800], clusters=[cluster(failure_probability=0.01)]), reserve={"scope": scope})

    def with_backups(count):
        plan = with_site(clusters=[ROW.replace(backup=[count])], grid_kw=[12 + 0.1 * count])
        return plan.replace(operating_kg=4.8 + 0.04 * count, objective=0.48 + 0.004 * count)

    assert verify(failing, with_backups(3)) == []
    assert verify(failing, with_backups(2)) != []


def test_a_shortfall_must_be_of_the_right_size():
    small = problem(site(demand=[900], clusters=[cluster(available=80)]))
    plan = with_row(available=80)
    assert verify(small, short(plan, interactive=100)) == []
    assert "does not say so" in verify(small, short(plan, interactive=90))[0]
    assert "overstates" in verify(small, short(plan, interactive=110))[0]


@pytest.mark.parametrize(
    ("capacity", "movable", "loss", "fault"),
    [(700, 1, 0, "above its capacity"), (800, 0.9, 0, "more than can move"), (800, 1, 0.1, "site_loss")],
)
def test_rules_between_sites(capacity, movable, loss, fault):
    def two_sites(capacity, movable, loss):
        sites = site(demand=[0]), site("away", [800], movable_share=movable)
        return problem(*sites, links=[link("away", "home", capacity)], reserve={"site_loss_share": loss})

    flow = Flow(source="away", to="home", rps=[800], surge_rps=[0])
    plan = PLAN.replace(sites=[SITE, ALL_OFF.sites[0].replace(name="away")], flows=[flow])
    assert verify(two_sites(800, 1, 0), plan) == []
    assert fault in "\n".join(verify(two_sites(capacity, movable, loss), plan))
