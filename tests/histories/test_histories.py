from collections import Counter
from unittest.mock import patch

import pytest

from histories.history import simulation
from tidewatt_agents.agent import Agent
from tidewatt_agents.services import ServiceSettings
from tidewatt_controller.planning.relay import Relay
from tidewatt_models.formats.heartbeat import Heartbeat, Position
from tidewatt_runtime.clock import SystemClock

QUICK, COMPANIES = range(60), range(12)


@pytest.fixture(scope="module")
def run():
    with simulation() as run:
        yield run


def test_no_history_breaks_a_rule_and_together_they_reach_the_dangerous_states(run):
    states, faults = set(), Counter()
    for seed in QUICK:
        outcome = run(seed)
        assert outcome.violation is None, f"python benchmarks/histories.py --trace {seed}"
        states |= outcome.states
        faults += outcome.faults
    assert {"fail-safe with servers off or traffic away", "old plan offered", "boot failed"} <= states
    assert {"agent killed in mid-cycle", "clock jump", "late request", "store restored"} <= faults.keys()
    assert {"wild reading", "servers at half speed", "flows read too low"} <= faults.keys()


def test_no_history_of_a_company_breaks_a_rule(run):
    states = set()
    for seed in COMPANIES:
        outcome = run(seed, company=True)
        assert outcome.violation is None, f"python benchmarks/histories.py --company --trace {seed}"
        states |= outcome.states
    assert {"plan against a site's own limit", "services share a link", "fail-safe"} <= states


def test_no_voluntary_limit_costs_service(run):
    outcomes = [run(seed, grid=True) for seed in range(12)]
    assert [outcome.seed for outcome in outcomes if outcome.violation] == []
    assert any("server stopped for a limit without a plan" in outcome.states for outcome in outcomes)


def test_an_agent_that_does_not_keep_its_own_limits_is_caught(run):
    with patch.object(ServiceSettings, "allows", lambda service, site: True):
        found = next(violation for seed in COMPANIES if (violation := run(seed, company=True).violation))
    assert found.rule == "residency"


@pytest.mark.parametrize("seed", [2387, 2796, 3458, 3709, 4969, 5647, 5768, 9536])
def test_rare_races_between_sites_that_are_sized_by_the_hour(run, seed):
    assert run(seed, sizings=["hourly"]).violation is None


RACES = {
    "a stale answer suits a wrong clock": 195,
    "a blind site has promised": 2876,
    "a blind site grants by its guess": 5226,
    "a blind site's grant grows with the flow": 7309,
    "a site is heard but cannot hear": 7395,
}


@pytest.mark.parametrize("seed", RACES.values(), ids=RACES)
def test_other_rare_races(run, seed):
    assert run(seed).violation is None


def test_a_seed_always_gives_the_same_history(run):
    assert run(7).trace == run(7).trace != run(8).trace


def test_an_agent_without_its_fencing_check_is_caught(run):
    fetch = Agent._fetch

    def unfenced(agent):
        """It compares with no earlier plan, but goes on reporting the highest rank."""
        highest = agent._memory.state.highest_rank
        agent._memory.state = agent._memory.state.replace(highest_rank=(0, 0))
        try:
            return fetch(agent)
        finally:
            agent._memory.remember(highest_rank=max(highest, agent._memory.state.highest_rank))

    with patch.object(Agent, "_fetch", unfenced):
        found = next(violation for seed in QUICK if (violation := run(seed).violation))
    assert found.rule == "fencing"
    assert "follows" in str(found)


def test_a_late_standing_does_not_undo_a_newer_one():
    relay = Relay(["a"], 60, SystemClock())
    taken, ticket = relay.hear("a", Heartbeat(ticket=0))
    assert not taken
    older = Heartbeat(ticket=ticket, real=Position(plan_id=1))
    _, ticket = relay.hear("a", older)
    relay.hear("a", Heartbeat(ticket=ticket, real=Position(plan_id=2)))
    assert not relay.hear("a", older)[0]
    assert relay.positions("real")["a"].plan_id == 2
