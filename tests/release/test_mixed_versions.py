"""The release's daemons and today's, as processes that talk to each other."""

import json
import re
import shutil
from contextlib import ExitStack, closing
from pathlib import Path

import httpx
import pytest

from grid.coordinated import run
from live.harness import DAY, NOON, write_series
from release.stores import daemon_on, report, unpack
from support.cli import tidewatt
from support.installation import OPERATOR, Installation, all_serving, hours, resting
from support.processes import free_port, wait_for
from tidewatt.cli.ledger_reading import read_ledger
from tidewatt.cli.remote import Remote
from tidewatt_agents.uplink.http import HttpUplink
from tidewatt_runtime.config import Secret
from tidewatt_runtime.http.peer import Endpoint, PeerClient


@pytest.fixture
def mixed(fork, release_fork, tmp_path):
    """An installation in which the daemons named in `old` run the release: "coordinator", or a site."""

    def start(arguments, log, quick_solver):
        name = "coordinator" if arguments[0] == "coordinator" else log.parent.name
        return (release_fork if name in installation.old else fork)(arguments, log, quick_solver)

    with Installation(start, tmp_path) as installation:
        yield installation


def degraded(coordinator, site="east"):
    return coordinator.get("/v1/status")["sites"][site]["degraded"]


def is_the_release(coordinator):
    return "/v2/sites/{site}/report" not in coordinator.get("/openapi.json")["paths"]


@pytest.mark.parametrize("old", [{"east"}, {"west"}, {"coordinator"}], ids=lambda old: f"old {min(old)}")
def test_traffic_moves_servers_stop_hours_are_booked_and_a_pause_restores(mixed, old):
    mixed.old = old
    coordinator = mixed.coordinator(sites=("east", "west"), links=[{"from": "east", "to": "west", "capacity_rps": 100}])
    east, west = mixed.agent("east", 900, routes=True, control={"shift_per_minute": 1.0}), mixed.agent("west", 10)

    def sent():
        return east.plant.state["legs"]["west"]["share"]

    east.telemetry.values["served"] = lambda _: 20 * (1 - sent())
    west.telemetry.values["served"] = lambda _: 20 * (1 + sent())
    for daemon in (coordinator, east, west):
        daemon.start()
    assert is_the_release(coordinator) == ("coordinator" in old)
    mixed.until(lambda: sent() > 0.9 and len(east.plant.off) >= 8)
    wait_for(lambda: degraded(coordinator) == degraded(coordinator, "west") == [])

    for site in coordinator.http.get("/v1/problem?as_planned=true").json()["problem"]["sites"]:
        [cluster] = site["clusters"]
        planned = (site.get("overhead"), site["pue"], cluster["idle_kw"], cluster["peak_kw"])
        own = ("peak" if site["name"] in old else "it", 1.5, 0.1, 0.2)
        assert planned == pytest.approx((None, 1, 0.15, 0.3) if "coordinator" in old else own)

    mixed.advance()
    wait_for(lambda: hours(coordinator) == hours(coordinator, "west") == [0])
    assert coordinator.override("pause").is_success
    mixed.until(lambda: all_serving(east) and all_serving(west) and sent() == 0)


def test_a_curtailment_does_not_stall_an_older_agent_and_the_operator_is_told(mixed):
    mixed.old = {"east"}
    coordinator, agent = mixed.coordinator().start(), mixed.agent()
    request = {"site": "east", "limit_kw": 1, "hours": 2, "by": "kim"}
    assert coordinator.http.post("/v1/curtailments", json=request, headers=OPERATOR).is_success  # it has not spoken yet
    agent.start()
    wait_for(lambda: resting(agent))
    assert "too old" in coordinator.http.post("/v1/curtailments", json=request, headers=OPERATOR).text
    assert "too old" in run("curtail", "--config", agent.config, "--limit-kw", 1, "--hours", 2, "--by", "kim").stderr
    assert coordinator.override("pause").is_success
    wait_for(lambda: all_serving(agent))


def test_an_agent_is_degraded_just_while_its_coordinator_skips_a_rule(mixed):
    mixed.old = {"coordinator"}
    coordinator = mixed.coordinator().start()
    hardware = {"default": {"power_curve_kw": [0.1, 0.18, 0.2]}}
    agent = mixed.agent(control={"stops_per_hour": 5}, fleet={"hardware": hardware}).start()

    def losses():
        return [cause for cause in degraded(coordinator) if "too old" in cause]

    wait_for(lambda: resting(agent) and len(losses()) == 2)
    assert ["power curves" in losses()[0], "budgets" in losses()[1]] == [True, True]
    assert agent.metric('agent_degraded{site="east"}') == 1

    state, saved = mixed.folder / "coordinator", mixed.folder / "before the upgrade"
    for old in (set(), {"coordinator"}):  # an upgrade, and then a rollback to the database from before it
        coordinator.kill()
        if old:
            shutil.rmtree(state)
            saved.rename(state)
        else:
            shutil.copytree(state, saved)
        mixed.old = old
        coordinator.start()
        wait_for(lambda: not coordinator.get("/v1/status")["sites"]["east"]["silent"])
        wait_for(lambda: len(losses()) == 2 * len(old))  # noqa: B023


def test_a_late_intensity_waits_for_the_upgrade_and_completes_the_releases_row(mixed):
    mixed.old = {"coordinator"}
    coordinator = mixed.coordinator().start()
    path = mixed.folder / "late.csv"
    write_series(path, "carbon_g_per_kwh", NOON - DAY, [300] * 6)
    agent = mixed.agent(carbon={"file": str(path), "max_age_hours": 24}).start()
    wait_for(lambda: agent.state("following"))
    mixed.advance()
    wait_for(lambda: hours(coordinator) == [0])

    write_series(path, "carbon_g_per_kwh", NOON - DAY, [300] * 24 + [123])
    mixed.advance()
    wait_for(lambda: any("too old to take them" in cause for cause in degraded(coordinator)))
    coordinator.kill()
    mixed.old = set()
    coordinator.start()
    wait_for(lambda: coordinator.get("/v1/ledger")["steps"][0]["carbon_g_per_kwh"] == 123)


def test_the_release_verifies_todays_plan_with_its_problem(mixed, release_python):
    """The plan wakes servers, so its objective has a cost of boots, which the release does not know."""
    mixed.old = set()
    coordinator, agent = mixed.coordinator().start(), mixed.agent().start()
    wait_for(lambda: resting(agent))
    assert coordinator.override("pin", site="east", cluster=only_cluster(coordinator)).is_success

    def with_boots():
        served = coordinator.get("/v1/problem")
        planned = coordinator.http.get("/v1/problem?as_planned=true").json()
        same = served["plan_id"] == planned["plan_id"]
        return (served, planned) if same and served["plan"]["objective"] < planned["plan"]["objective"] else None

    served, planned = wait_for(with_boots)
    program = """
import json, sys, tidewatt
for line in sys.stdin:
    got = json.loads(line)
    problem = tidewatt.Problem.parse(got["problem"], "problem", tolerant=True)
    print(bool(tidewatt.verify(problem, tidewatt.Plan.parse(got["plan"], "plan", tolerant=True))))
"""
    assert release_python(program, f"{json.dumps(served)}\n{json.dumps(planned)}").split() == ["False", "True"]


def only_cluster(coordinator):
    return coordinator.get("/v1/plan")["sites"][0]["clusters"][0]["name"]


def test_an_agent_goes_back_to_the_release_as_the_manual_says_and_forward_again(mixed):
    mixed.old = set()
    coordinator, agent = mixed.coordinator().start(), mixed.agent().start()
    wait_for(lambda: resting(agent))
    assert tidewatt("pause", "--config", agent.config, "--by", "kim").returncode == 0
    agent.kill()
    page = (Path(__file__).parents[2] / "docs/upgrading.md").read_text()
    for name in re.findall(r"`([\w.-]+\.jsonl?)`", re.search(r"\d\. Remove .*", page)[0]):
        (agent.config.parent / name).unlink(missing_ok=True)
    assert tidewatt("resume", "--config", agent.config, "--by", "kim").returncode == 0
    assert all_serving(agent)

    mixed.old = {"east"}
    agent.start()
    wait_for(lambda: resting(agent) and degraded(coordinator) == [])
    assert json.loads((agent.config.parent / "control.json").read_text())["format"] == 1
    agent.kill()
    mixed.old = set()
    agent.start()
    assert coordinator.override("pause").is_success
    wait_for(lambda: all_serving(agent))


def test_the_release_books_the_same_saving_as_todays_coordinator(mixed):
    """Five of east's servers were off for an hour at 900 g/kWh. Each spared 1.5 x 0.1 kW, and not 0.1 + 0.5 x 0.2."""
    native = report(overhead="it")
    mixed.clock.set(native.sent_at)
    # A backlog of steps, so that the route which the release lacks is sent a large body.
    step = native.steps[0].replace(changes=native.steps[0].changes.replace(sent_rps={}), imagined=None)
    steps = [step.replace(time=step.time - hour * (step.end - step.time)) for hour in reversed(range(200))]
    for mixed.old in ({"coordinator"}, set()):
        coordinator = mixed.coordinator(f"coordinator-{len(mixed.old)}").start()
        with closing(PeerClient(Endpoint(url=coordinator.url), Secret(file=mixed.folder / "east.token"))) as client:
            HttpUplink(client, "east").send(native.replace(steps=steps))
        savings = [row["saving"]["saved_kg"] for row in coordinator.get("/v1/ledger")["steps"]]
        assert savings == pytest.approx([5 * 0.15 * 0.9] * 200)
        table = mixed.folder / "ledger.csv"
        total = read_ledger(Remote([coordinator.url]), None, None, None, table).signals[0].total
        assert (total.saving.saved_kg, len(table.read_text().splitlines())) == (pytest.approx(sum(savings)), 201)


def test_the_releases_simulated_agents_follow_todays_coordinator(fork, release_fork, tmp_path):
    """They report no levers, which means that they obey everything."""
    state, ports = unpack("demo-clusters", tmp_path) / "state", [free_port() for _ in range(2)]
    world_flags = ["--scenario", tmp_path / "scenario/scenario.toml", "--state", state, "--step-seconds", 3600]
    world_flags += ["--listen", f"127.0.0.1:{ports[0]}", "--coordinator", f"http://127.0.0.1:{ports[1]}"]
    with ExitStack() as stack:
        world = release_fork(["demo-world", *world_flags], tmp_path / "world.log")
        stack.callback(lambda: world.is_running() and world.kill())
        wait_for(lambda: httpx.get(f"http://127.0.0.1:{ports[0]}/healthz").is_success)
        coordinator = stack.enter_context(closing(daemon_on(fork, "coordinator", state / "coordinator.toml"))).start()
        coordinator.http.headers["Authorization"] = f"Bearer {(state / 'reader.token').read_text().strip()}"
        before = coordinator.get("/v1/plan")["id"]
        for name in ("agent-1", "agent-2"):
            agent = daemon_on(release_fork, "agent", state / f"{name}.toml", coordinator={"url": coordinator.url})
            stack.enter_context(closing(agent)).start()

        def followed():
            plan, sites = coordinator.get("/v1/plan"), coordinator.get("/v1/status")["sites"].values()
            new = plan["id"] > before and len(plan["sites"]) == 2
            return (
                plan if new and all(site["plan_id"] == plan["id"] and not site["degraded"] for site in sites) else None
            )

        plan = wait_for(followed)
        world.terminate()  # it saves the set-points that it was given
        world.wait(20)
    assert (plan["status"], plan["shadow"]) == ("ok", False)
    obeyed = json.loads((state / "world.json").read_text())["sites"]
    for site in plan["sites"]:
        active = {row["name"]: row["primary"][0] + row["backup"][0] for row in site["clusters"]}
        assert obeyed[site["name"]]["setpoint"]["active"] == active
        assert sum(active.values()) < 500
