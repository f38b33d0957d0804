"""What the coordinator does when a site says that its guard has tripped."""

from dataclasses import dataclass, field

import pytest

from support.rig import MINUTE, START, Rig, Site, Uplink
from tidewatt_controller.planning.relay import Relay
from tidewatt_controller.planning.solver import SolveError
from tidewatt_models.formats.guard import GuardReport
from tidewatt_models.formats.heartbeat import Heartbeat, Position
from tidewatt_runtime.clock import ManualClock


@dataclass
class Guarded(Site):
    """A test sets what its reports and its heartbeats say of the guard."""

    guard: GuardReport | None = field(default_factory=GuardReport)
    beats_tripped: bool = False


class GuardedUplink(Uplink):
    def send(self, report):
        super().send(report.replace(guard=self.rig.sites[self.name].guard))

    def exchange(self, standing):
        real = standing.real.replace(tripped=self.rig.sites[self.name].beats_tripped)
        return super().exchange(standing.replace(real=real))


class GuardedRig(Rig):
    def uplink(self, name):
        return GuardedUplink(self, name)


@pytest.fixture
def sending(new_rig):
    """Half of east's traffic is planned for west, and the next step is planned at minute 8."""
    rig, _, west = new_rig(Guarded("east", 600, settings={"movable_share": 0.5}), Guarded("west"), kind=GuardedRig)
    rig.run(1)
    assert inflow_rps(rig) == pytest.approx([50] * 8)
    return rig, west


def inflow_rps(rig):
    [flow] = [flow for flow in rig.coordinator.plan.flows if flow.to == "west"]
    return flow.rps


@pytest.mark.parametrize("says", [{"guard": GuardReport(tripped=True)}, {"beats_tripped": True, "guard": None}])
def test_a_tripped_site_is_planned_no_traffic_until_it_has_let_go(sending, says):
    rig, west = sending
    vars(west).update(says)
    rig.run(2)
    assert "(the guard of west tripped)" in rig.coordinator.last_cycle.sentence
    assert inflow_rps(rig) == pytest.approx([0] * 7 + [50]), "for the 90 minutes in which the plan may be followed"
    assert rig.coordinator.plan.shortfalls == []
    rig.run(10)
    assert rig.landed() == pytest.approx({"east": 100, "west": 100})
    west.guard, west.beats_tripped = GuardReport(releasing=True), False
    rig.run(4)
    assert inflow_rps(rig)[0] == 0
    rig.run(2)
    assert "(the guard of west let go)" in rig.coordinator.last_cycle.sentence
    rig.run_until(lambda: rig.landed()["west"] > 149, most_minutes=15)


def test_a_guard_that_flickers_causes_one_new_plan(sending):
    rig, west = sending
    before = rig.coordinator.plan.id
    for tripped in (True, False, True, False, False, True):
        west.guard = GuardReport(tripped=tripped)
        rig.run(1)
        assert (rig.coordinator.plan.id, inflow_rps(rig)[0]) == (before + 1, 0)


def test_a_guard_in_shadow_changes_no_plan(sending):
    rig, west = sending
    before = rig.coordinator.plan.id
    west.guard = GuardReport(tripped=True, in_shadow=True)
    rig.run(3)
    assert rig.coordinator.plan.id == before


def test_neither_a_restart_nor_a_failed_solve_sends_a_tripped_site_traffic(sending):
    def crash(_):
        raise SolveError("crashed", "no solver")

    rig, west = sending
    west.guard = GuardReport(tripped=True)
    rig.start_coordinator()
    rig.coordinator._planner = crash
    rig.run(1)
    assert (rig.coordinator.plan.termination, inflow_rps(rig)) == ("rule", [0] * 8)


def test_the_relay_names_the_other_sites_that_have_tripped_and_still_speak():
    def tripped(site, side="real"):
        return relay.peers(site, side, True, False).tripped

    relay = Relay(["a", "b", "c"], 150, clock := ManualClock(START))
    relay.hear("a", Heartbeat(real=Position(tripped=True)))
    relay.hear("b", Heartbeat(shadow=Position(tripped=True)))
    assert (tripped("a"), tripped("b"), tripped("c"), tripped("c", "shadow")) == ([], ["a"], ["a"], ["b"])
    assert not relay.hear("a", Heartbeat(ticket=0))[0], "a late heartbeat cannot take the trip back"
    assert tripped("c") == ["a"]
    relay.hear("a", Heartbeat())
    assert tripped("c") == []
    relay.hear("a", Heartbeat(real=Position(tripped=True)))
    clock.advance(3 * MINUTE)
    assert (tripped("c"), relay.peers("c", "real", True, False).silent) == ([], ["a", "b"])
