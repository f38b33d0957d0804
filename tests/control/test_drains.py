"""A maintenance drain, from the command to the plan and the sites."""

from datetime import timedelta

import pytest

from planner.problems import cluster, link, problem, site
from support.cli import tidewatt
from support.processes import wait_for
from support.rig import START, Site
from tidewatt_controller.overview.verdict import survey
from tidewatt_controller.planning.drains import drain_warnings, with_drains
from tidewatt_controller.planning.solver import SolveError
from tidewatt_models.formats.heartbeat import Override
from tidewatt_models.formats.timing import Timing

HOUR = timedelta(hours=1)


def drain(start_hours=None, end_hours=None):
    start = problem(site()).start
    times = {key: start + hours * HOUR for key, hours in (("start", start_hours), ("end", end_hours)) if hours}
    return Override(kind="drain", site="home", by="sre", id=1, made_at=start, **times)


def test_a_drain_given_ten_hours_ahead_shows_at_once_in_its_own_three_steps(new_rig):
    rig, *_ = new_rig(Site("east", 600), Site("west"), timing=Timing())
    rig.run(1)
    made = rig.override("drain", site="west", start=START + 10 * HOUR, end=START + 13 * HOUR)
    rig.run(1)
    plan = rig.coordinator.plan
    assert [step for step in range(24) if plan.sites[1].clusters[0].active(step) == 1] == [10, 11, 12]  # the floor
    assert [step for step in range(24) if plan.flows[0].rps[step] < 80] == [10, 11, 12]
    assert plan.flows[1].rps == pytest.approx([0] * 10 + [100] * 3 + [0] * 11)
    assert (plan.start, survey(rig.coordinator)[0].troubles) == (START, [])
    rig.start_coordinator()
    assert rig.coordinator.problem.sites[1].closed == [10 <= step < 13 for step in range(24)]
    rig.coordinator.overrides.lift(made.id, "sre")
    rig.run(1)
    assert min(rig.coordinator.plan.flows[0].rps) > 80


def test_what_may_not_move_stays_served_and_raises_no_alarm(new_rig):
    rig, _, west = new_rig(Site("east", 600), Site("west", settings={"movable_share": 0.6}))
    rig.run(5)
    rig.override("drain", site="west")
    rig.run(20)  # which fails if a site ever has more load than servers
    assert rig.landed() == pytest.approx({"east": 160, "west": 40}, abs=1)
    assert (west.serving, survey(rig.coordinator)[0].troubles) == (5, [])


def test_a_drain_is_carried_out_while_the_solver_fails(new_rig):
    def crash(_):
        raise SolveError("crashed", "no solver")

    rig, *_ = new_rig(Site("east", 600, settings={"movable_share": 0}), Site("west"))
    rig.run(1)
    rig.coordinator._planner = crash
    rig.override("drain", site="west")
    rig.run(1)
    assert "which moves only what leaves a drained site" in rig.coordinator.last_cycle.sentence
    rig.run(14)
    assert rig.landed() == pytest.approx({"east": 200, "west": 0}, abs=1)


@pytest.mark.parametrize(
    ("drains", "closed"),
    [
        ([drain(1, 2)], [1]),
        ([drain(0.9, 2.1)], [0, 1, 2]),
        ([drain(1.2, 1.3)], [1]),
        ([drain(None, 1), drain(3)], [0, 3]),
        ([drain()], [0, 1, 2, 3]),
        ([drain(4, 5), drain(-2, -1)], []),
    ],
)
def test_every_step_that_a_drain_touches_is_closed(drains, closed):
    posed = problem(site(demand=[0] * 4))
    assert [step for step, shut in enumerate(with_drains(posed.sites[0], drains, posed).closed or []) if shut] == closed


def warnings(made, home=(), away=(), link_rps=1000, **changes):
    sites = site("home", [900, 400, 400]) | dict(home), site("away", [0] * 3) | dict(away)
    return drain_warnings(made, problem(*sites, links=[link("home", "away", link_rps)], **changes))


@pytest.mark.parametrize(
    ("changes", "rps", "cause"),
    [
        ({"home": {"movable_share": 0.6}}, 160, "its movable_share is 0.6"),
        ({"home": {"movable_share": 0}}, 400, "the plan may move none of its traffic"),
        ({"link_rps": 150}, 250, "its links to open sites carry no more"),
        ({"away": {"closed": [True] * 3}}, 400, "its links to open sites carry no more"),
        ({"away": {"clusters": [cluster(available=30)]}}, 100, "the other sites have no room for them"),
        ({"home": {"pinned_rps": [20] * 3}}, 20, "a silent site may still be sending them"),
        ({"home": {"batch": [{"name": "q", "released": [0, 90, 90], "due": [0, 70, 90]}]}}, 70, "they are batch"),
    ],
)
def test_a_warning_says_how_much_stays_and_why(changes, rps, cause):
    load, servers = warnings(drain(1, 2), **changes)
    assert load.startswith(f"Up to {rps} requests/s stay at home and are served there, because {cause}")
    assert servers == f"About {rps // 10} servers will stay on at home: for load that cannot leave."


def test_only_a_drain_that_leaves_something_has_warnings():
    assert warnings(drain(1, 2)) == warnings(drain(50, 52)) == []
    [cover] = warnings(drain(1, 2), reserve={"site_loss_share": 0.5})
    assert cover == "About 20 servers will stay on at home: to cover the loss of another site."
    load, _, note = warnings(drain(50, 52), link_rps=500)
    assert (load[:9], "outside the plan's window" in note) == ("Up to 400", True)
    assert "not in the newest plan" in warnings(drain().replace(site="north"))[0]


def test_the_command_stores_the_drain_and_warns(installation):
    def run():
        token = installation.folder / "operator"
        return tidewatt("override", "drain", "east", "--by", "kim", "--url", coordinator.url, "--token-file", token)

    coordinator = installation.coordinator().start()
    blind = run()
    assert (blind.returncode, "The drain is stored, but there is no plan" in blind.stderr) == (0, True)
    installation.agent().start()
    wait_for(lambda: coordinator.http.get("/readyz").is_success)
    done = run()
    assert (done.returncode, done.stdout.startswith("2: drain of east")) == (0, True)
    assert "Warning: Up to 20 requests/s stay at east and are served there" in done.stderr
    assert coordinator.get("/v1/plan")["shortfalls"] == []
    assert coordinator.get("/v1/problem", as_planned=True)["problem"]["sites"][0]["closed"] == [True] * 3
    assert "closed" not in coordinator.get("/v1/problem")["problem"]["sites"][0], "version 0.1 does not know it"
