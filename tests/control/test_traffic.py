"""`Rig.run` itself asserts, each minute, that no site has more load than its serving machines carry."""

import random
from itertools import pairwise

import pytest

from support.rig import MINUTE, START, Rig, Site
from tidewatt_agents.actuators.protocols import Leg
from tidewatt_agents.reconcile.memory import ReconcilerMemory
from tidewatt_agents.reconcile.traffic import Traffic
from tidewatt_models.formats.heartbeat import Claim, Grant, Peers
from tidewatt_models.formats.problem import Reserve
from tidewatt_models.formats.setpoint import Route, Routing

HALF = {"movable_share": 0.5}


def dirty_from(minutes):
    return lambda time: 600 if time >= START + minutes * MINUTE else 300


def test_traffic_waits_for_slow_boots_and_servers_wait_for_the_traffic(new_rig):
    slower_than_planned = Site("west", boot_minutes=13, settings={"boot_minutes": 0})
    rig, east, west = new_rig(Site("east", dirty_from(15), settings=HALF), slower_than_planned, link_cost=5e-4)
    rig.run(20)
    assert rig.planned_share("east") == pytest.approx(0.5, abs=0.01)
    assert east.shares.get("west", 0) <= 0.1  # only what the 11 running servers have to spare
    assert east.serving >= 10
    rig.run(8)
    assert (east.shares["west"], east.serving, west.serving) == (pytest.approx(0.5, abs=0.01), 6, 16)
    shares = [0.0] + [shares["west"] for _, shares in east.written("route")]
    assert max(after - before for before, after in pairwise(shares)) <= 0.2 + 1e-9


def test_a_surge_stays_under_the_links_cap_at_once(new_rig):
    rig, east, _ = new_rig(Site("east", 600), Site("west"), link_rps=40)
    rig.run(10)
    assert 35 < east.shares["west"] * 100 <= 40
    east.arrivals_rps = 160
    rig.run(1, safe=False)
    assert east.shares["west"] * 160 == pytest.approx(40)
    rig.run(4, safe=False)
    assert east.serving == 13  # (160 - 40) x 1.05 / 10


def step(arrivals_rps, grant, claim_round=0, have=0.0, room_rps=1000.0):
    memory = ReconcilerMemory(
        shares={"b": have},
        claims={"b": Claim(rps=80, wanted_rps=50, sent_rps=0, round=claim_round)},
        peers=Peers(grants={"b": grant}),
    )
    routing = Routing(forecast_rps=100, surge_rps=40, routes=[Route(to="b", rps=50, surge_rps=30, capacity_rps=500)])
    return Traffic(memory, {"b": Leg(have)}, arrivals_rps, routing, trusted=True).next_shares(room_rps, 1.0)["b"]


def test_a_surge_is_routed_as_planned_up_to_what_was_granted():
    assert step(120, Grant(rps=80, round=0)) * 120 == pytest.approx(50 + 30 * 20 / 40)
    assert step(200, Grant(rps=80, round=0)) * 200 == pytest.approx(80)


def test_a_grant_from_before_a_claim_fell_moves_nothing():
    assert step(100, Grant(rps=80, round=0), claim_round=1, have=0.1) == pytest.approx(0.1)


def test_traffic_comes_home_only_as_far_as_there_is_room():
    assert step(100, Grant(rps=0, round=0), have=0.5, room_rps=15) == pytest.approx(0.35)


def test_a_reloaded_router_is_reported_and_set_again(new_rig):
    rig, east, _ = new_rig(Site("east", 600, settings=HALF), Site("west"))
    rig.run(10)
    east.state.shares = {}
    rig.run(1)
    assert "actuator routing drifted: 0.0% goes to 'west', not 50.0%" in rig.agents["east"].degraded
    assert east.shares["west"] == pytest.approx(0.5, abs=0.01)


def test_a_silent_source_keeps_its_capacity_through_restarts_of_everything_else(new_rig):
    rig, east, west = new_rig(Site("east", 600, settings=HALF), Site("west"))
    rig.run(10)
    del rig.agents["east"]
    rig.start_coordinator()
    rig.start_agent("west")
    rig.run(30)
    assert east.shares["west"] > 0.49
    assert west.serving >= 16


def test_the_cover_for_a_lost_site_does_not_fall_while_it_moves(new_rig):
    """Half of all 150 requests/s must always be running outside the largest site."""
    small = {"forecast_rps": 50, "arrivals_rps": 50, "boot_minutes": 12}
    rig, *sites = new_rig(
        Site("a", 50, **small),
        Site("b", lambda time: 900 if time >= START + 15 * MINUTE else 100, **small),
        Site("c", lambda time: 100 if time >= START + 15 * MINUTE else 900, **small),
        reserve=Reserve(site_loss_share=0.5),
    )
    for _ in range(35):
        rig.run(1)
        serving = [site.serving for site in sites]
        assert 10 * (sum(serving) - max(serving)) >= 75
    assert sites[1].serving < 3 < sites[2].serving


class Unreliable(Rig):
    """Agents miss cycles, lose the coordinator and restart, and so does the coordinator."""

    def cycle(self):
        chance, coordinator = self.random.random, self.coordinator
        for name in self.random.sample(sorted(self.agents), len(self.agents)):
            if chance() < 0.04:
                self.start_agent(name)
            if chance() < 0.75:
                self.coordinator = coordinator if chance() < 0.85 else None
                self.agents[name].cycle()
            self.coordinator = coordinator
        if chance() < 0.03:
            self.start_coordinator()
        self.coordinator.cycle()


@pytest.mark.parametrize("seed", [11, 13])
def test_no_order_of_losses_and_restarts_overloads_a_site(new_rig, seed):
    def carbon(name):
        return lambda time: random.Random(f"{seed} {name} {time}").choice([50, 300, 900])

    dice = random.Random(seed)
    sites = [
        Site(
            name,
            carbon(name),
            servers=dice.choice([9, 12, 20]),
            forecast_rps=60,
            arrivals_rps=60,
            boot_minutes=dice.choice([2, 9, 13]),
            control={"shift_per_minute": dice.choice([0.2, 1.0]), "margin": 0.0, "min_on_minutes": 0},
        )
        for name in "abc"
    ]
    rig, *_ = new_rig(*sites, kind=Unreliable, link_rps=dice.choice([30, 1000]))
    rig.random = dice
    rig.run(100)
    assert sum(len(site.written("route")) for site in sites) > 10
    assert sum(len(site.written("on")) for site in sites) > 5
