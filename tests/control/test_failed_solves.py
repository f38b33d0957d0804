"""The solver fails while a silent site may still be sending traffic."""

import pytest

from support.rig import MINUTE, Site
from tidewatt_controller.planning.solver import SolveError
from tidewatt_models.formats.problem import Reserve
from tidewatt_models.verify import verify


@pytest.mark.parametrize(("north_servers", "kept"), [(24, True), (21, False)])
def test_the_last_plan_is_kept_only_if_it_covers_the_pinned_load_too(new_rig, north_servers, kept):
    """Should west be lost, north must carry 200 requests/s and east's 15. With 21 servers it covers only 210."""

    def crash(_):
        raise SolveError("crashed", "no solver")

    east = Site("east", 600, forecast_rps=30, arrivals_rps=30, settings={"movable_share": 0.5})
    rig, _, _, north = new_rig(east, Site("west"), Site("north", 400), reserve=Reserve(site_loss_share=1.0))
    rig.run(1)
    del rig.agents["east"]
    rig.clock.advance(2 * MINUTE)
    rig.run(2)
    plan, problem = rig.coordinator.plan_and_problem()
    assert (plan.status, [site.name for site in plan.sites]) == ("ok", ["west", "north"])
    assert 10 < sum(site.pinned_rps[0] for site in problem.sites if site.pinned_rps) < 20

    rig.coordinator._planner = crash
    for machine in list(north.machines.values())[north_servers:]:
        machine.failed = True
    rig.run(3)
    assert rig.coordinator.last_cycle.sentence.endswith(".json"), "the solve failed, and its problem was saved"
    assert (rig.coordinator.plan.id == plan.id) == kept
    assert verify(rig.coordinator.problem, rig.coordinator.plan) == []
