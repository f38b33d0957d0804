"""Today's agents go on from the release's state folders.

East was left with web8 and web9 off, web7 booting, web5 and web6 draining, and 15 requests/s sent to west.
West's web3 has a broken disk. North is in shadow. None has sent the hour from 14:00.
"""

import json
import time
from datetime import timedelta

import pytest

from release.stores import assert_holds, samples
from support.cli import tidewatt
from support.installation import OPERATOR, all_serving, hours
from support.processes import wait_for

STATE_METRICS = (
    "tidewatt_agent_plan_id",
    "tidewatt_agent_state{",
    "tidewatt_agent_outbox_steps",
    "tidewatt_agent_servers{",
    "tidewatt_agent_server_resting",
    "tidewatt_agent_setpoint_route_ratio",
)


def shown(agent):
    return samples(agent.http.get("/metrics").text, *STATE_METRICS)


def let_cycles_pass(agent, site, count=5):
    for _ in range(count):
        began = time.monotonic()
        wait_for(lambda: time.monotonic() - began > agent.metric(f'agent_cycle_age_seconds{{site="{site}"}}'))  # noqa: B023


def in_state(agent, site, state):
    return agent.metric(f'agent_state{{site="{site}",state="{state}"}}') == 1


def finish_booting(agent):
    agent.plant.state["servers"]["web7"]["healthy"] = True


@pytest.mark.parametrize("site", ["east", "west", "north"])
def test_an_agent_carries_on_without_a_coordinator_and_changes_nothing(upgraded, site):
    before = json.dumps(upgraded.served[site]["plant"])
    old = samples(upgraded.served[site]["/metrics"], *STATE_METRICS)
    assert sum("resting" in series for series in old) >= 3
    agent = upgraded.agent(site)
    for _ in ("on the release's files", "on those that it has made of them"):
        agent.start()
        wait_for(lambda: in_state(agent, site, "following"))
        let_cycles_pass(agent, site)
        assert shown(agent) == pytest.approx(old)
        agent.kill()
    assert json.dumps(agent.plant.state) == before
    assert not list(agent.config.parent.glob("*.damaged-*"))


@pytest.mark.parametrize("running", [True, False], ids=["running", "dead"])
def test_a_pause_undoes_what_the_release_changed(upgraded, running):
    agent = upgraded.agent("east")
    finish_booting(agent)
    if running:
        agent.start()
        wait_for(lambda: in_state(agent, "east", "following"))
    assert agent.plant.off == {"web8", "web9"}
    paused = tidewatt("pause", "--config", agent.config, "--by", "kim", "--wait-minutes", 1)
    assert paused.returncode == 0, paused.stdout + paused.stderr
    assert all_serving(agent)
    assert agent.plant.state["legs"]["west"]["share"] == 0
    assert {post["server"] for post in agent.plant.posts if post["action"] == "on"} == {"web8", "web9"}


def test_the_releases_plan_expires_on_time(upgraded):
    agent = upgraded.agent("east").start()
    finish_booting(agent)
    wait_for(lambda: in_state(agent, "east", "following"))
    assert upgraded.served["/v1/plan"]["expires_at"] == "2026-06-10T16:03:00Z"
    upgraded.clock.set(upgraded.clock.now() + timedelta(minutes=64))
    wait_for(lambda: in_state(agent, "east", "fail_safe") and all_serving(agent))


def test_after_a_reboot_without_a_coordinator_every_server_is_woken(upgraded):
    agent = upgraded.agent("east", rebooted=True).start()
    finish_booting(agent)
    wait_for(lambda: all_serving(agent) and agent.plant.state["legs"]["west"]["share"] == 0)


def test_a_failure_that_the_release_heard_of_can_be_repaired(upgraded):
    agent = upgraded.agent("west").start()
    failed = 'agent_servers{cluster="repair-1",site="west",state="failed"}'
    wait_for(lambda: agent.metric(failed) == 1)
    repair = {"events": [{"server": "web3", "status": "repaired", "id": "disk"}]}
    assert agent.http.post("/v1/events", json=repair, headers=OPERATOR).json() == {"outcomes": {"repaired": 1}}
    wait_for(lambda: agent.metric(failed) == 0)


def test_the_whole_installation_goes_on_and_unsent_hours_keep_their_power_model(upgraded):
    served, coordinator = upgraded.served, upgraded.coordinator.start()
    agents = {site: upgraded.agent(site).start() for site in ("east", "west", "north")}

    def all_follow_a_new_plan():
        plan = coordinator.get("/v1/plan")
        followed = {agent.metric(f'agent_plan_id{{site="{site}"}}') for site, agent in agents.items()}
        return plan["id"] > served["/v1/plan"]["id"] and len(plan["sites"]) == 3 and followed == {plan["id"]}

    wait_for(all_follow_a_new_plan)
    assert [hours(coordinator, site) for site in agents] == [[0, 1, 2]] * 3
    rows = coordinator.get("/v1/ledger")["steps"]
    assert_holds(rows[:6], served["/v1/ledger"]["steps"])
    assert {row["power_model"]["overhead"] for row in rows} == {"peak"}
    assert rows[6]["saving"]["saved_kg"] == pytest.approx(rows[3]["saving"]["saved_kg"], rel=0.15)

    old = served["/v1/problem"]["problem"]["sites"]
    new = coordinator.http.get("/v1/problem?as_planned=true").json()["problem"]["sites"]
    for before, after in zip(old, new, strict=True):
        for name in ("available", "calendar_age_days", "remaining_life_days"):
            assert after["clusters"][0][name] == pytest.approx(before["clusters"][0][name], rel=0.01), name
    east, _, north = (site["clusters"][0]["failure_probability"] for site in new)
    assert east > 1.02 * north, "east has had a software failure"
    assert [site["overhead"] for site in new] == ["it"] * 3
    assert new[1]["clusters"][0]["min_active"] >= 2, "the pin"
    assert not agents["north"].plant.posts


@pytest.mark.parametrize("stops_per_hour", [2, 3])
def test_the_releases_stops_count_against_the_budget(upgraded, stops_per_hour):
    """It began two at 14:56. Once web7 serves, one more server is spare."""
    upgraded.clock.set(upgraded.clock.now() - timedelta(minutes=1))  # so that the stored plan stays in force
    upgraded.coordinator.start()
    upgraded.agent("west").start()
    agent = upgraded.agent("east", control={"stops_per_hour": stops_per_hour}).start()
    finish_booting(agent)

    def drained():
        return {post["server"] for post in agent.plant.posts if post["action"] == "drain"} - {"web5", "web6"}

    wait_for(lambda: {"role": "drain", "action": "restore", "server": "web7", "site": "east"} in agent.plant.posts)
    wait_for(lambda: len(drained()) >= stops_per_hour - 2)
    let_cycles_pass(agent, "east", 15)
    assert len(drained()) == stops_per_hour - 2
