"""The solver fails in the very cycle in which a site goes silent."""

import pytest

from support.rig import MINUTE, Site
from tidewatt_controller.planning.solver import SolveError
from tidewatt_models.formats.problem import Reserve
from tidewatt_models.verify import verify


@pytest.mark.parametrize("share", [0.0, 1.0])
def test_the_plan_in_force_carries_and_covers_the_load_that_is_pinned(new_rig, share):
    def crash(_):
        raise SolveError("crashed", "no solver")

    sites = (
        Site("east", 600, forecast_rps=30, arrivals_rps=30, settings={"movable_share": 0.5}),
        Site("west"),
        Site("north", 400),
    )
    rig, *_ = new_rig(*sites, reserve=Reserve(site_loss_share=share))
    rig.run(1)
    rig.coordinator._planner = crash
    del rig.agents["east"]
    rig.clock.advance(3 * MINUTE)
    rig.cycle()
    rig.run(1)
    plan, problem = rig.coordinator.plan_and_problem()
    assert sum(site.pinned_rps[0] for site in problem.sites if site.pinned_rps) >= 15
    assert (plan.termination, verify(problem, plan), [site.name for site in plan.sites]) == (
        "rule",
        [],
        ["west", "north"],
    )
    assert sum(site.clusters[0].load_rps[0] for site in plan.sites) >= 215
