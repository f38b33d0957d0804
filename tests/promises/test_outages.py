"""A daemon is gone, frozen, or talks nonsense."""

import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from live.harness import HOUR, MINUTE
from support.installation import all_serving, event, hours, resting
from support.processes import wait_for
from tidewatt_agents.telemetry.fleet.outage_files import OutageFiles


def test_without_a_coordinator_the_plan_holds_until_it_expires_and_reports_arrive_later(installation):
    coordinator, agent = installation.coordinator().start(), installation.agent().start()
    wait_for(lambda: resting(agent))
    coordinator.kill()
    installation.advance(2 * HOUR - MINUTE)
    wait_for(lambda: agent.metric('agent_outbox_steps{site="east"}') == 1)
    assert event(agent, "failed").is_success
    agent.kill()
    agent.start()
    wait_for(lambda: agent.state("following"))
    assert resting(agent)

    installation.advance(MINUTE)
    wait_for(lambda: agent.state("fail_safe") and all_serving(agent))

    coordinator.start()
    wait_for(lambda: hours(coordinator) == [0, 1] and resting(agent))
    assert sum(OutageFiles(agent.config.parent).software_failures().values()) == 1


@pytest.mark.postgres
def test_a_standby_takes_over_and_the_frozen_leader_wakes_to_change_nothing(installation, postgres):
    url = postgres.new_database()
    old, new = (installation.coordinator(name, database=url).start() for name in ("old", "new"))
    agent = installation.agent(coordinator={"deadline_seconds": 1}).start()
    wait_for(lambda: resting(agent))
    assert (old.metric("leader"), new.metric("leader"), new.override().status_code) == (1, 0, 503)
    assert old.override("pin", site="east", cluster="repair-1", servers=1, reason="before").is_success

    old.process.suspend()
    with ThreadPoolExecutor(1) as thread:
        late = thread.submit(old.override, reason="too late")
        installation.advance()  # so that a plan is due as it wakes
        wait_for(lambda: new.http.get("/leaderz").is_success)
        epoch, (last_id,) = new.metric("epoch"), postgres.sql("SELECT max(id) FROM plans", url)[0]
        wait_for(lambda: agent.plan_id() == new.metric("plan_id") and hours(new) == [0])
        old.process.resume()
        assert late.result().status_code == 503
    wait_for(lambda: "stepped down" in old.log.read_text())
    assert [one["reason"] for one in new.get("/v1/overrides")["overrides"]] == ["before"]
    assert postgres.sql(f"SELECT count(*) FROM plans WHERE id > {last_id} AND epoch < {epoch}", url) == [(0,)]
    assert postgres.sql("SELECT count(*) FROM overrides", url) == [(1,)]

    new.kill()
    wait_for(lambda: old.metric("epoch") and old.metric("epoch") > epoch)
    installation.advance()
    wait_for(lambda: hours(old) == [0, 1] and agent.state("following"))


def test_traffic_comes_home_from_a_silent_site_which_then_rejoins(installation):
    link = {"from": "east", "to": "west", "capacity_rps": 100}
    coordinator = installation.coordinator(sites=("east", "west"), links=[link], schedule={"silent_after_seconds": 3})
    east = installation.agent("east", 900, routes=True, control={"shift_per_minute": 1.0})
    west = installation.agent("west", 10)

    def sent():
        return east.plant.state["legs"]["west"]["share"]

    def planned():
        return [site["name"] for site in coordinator.get("/v1/plan")["sites"]]

    east.telemetry.values |= {"arrivals": 30, "served": lambda _: 30 * (1 - sent())}
    for daemon in (coordinator, east, west):
        daemon.start()
    installation.until(lambda: sent() > 0.9 and len(east.plant.off) >= 8)
    west.process.suspend()
    del east.plant.posts[:]
    serving = sum(server["open"] for server in east.plant.state["servers"].values())
    installation.until(lambda: planned() == ["east"] and sent() == 0)
    for order in east.plant.posts:
        serving += {"restore": 1, "drain": -1}[order["action"]] if order["role"] == "drain" else 0
        if order["role"] == "routing":
            assert 30 * (1 - order["shares"]["west"]) <= 14 * serving + 1e-6, "servers first, then the traffic"

    nonsense = coordinator.http.post(
        "/v1/sites/west/report", content=b'{"outlook": NaN}', headers={"Authorization": "Bearer token-of-west"}
    )
    assert nonsense.status_code == 422
    assert "its report was refused" in coordinator.get("/v1/status")["sites"]["west"]["degraded"][0]
    west.process.send_signal(signal.SIGCONT)
    installation.until(lambda: planned() == ["east", "west"] and sent() > 0.9)
