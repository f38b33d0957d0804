"""The coordinator as a process, with the test in the agents' place."""

import json
import sys
from contextlib import contextmanager
from datetime import UTC, datetime

import httpx
import psutil
import pytest
import tomli_w

from support.cli import tidewatt
from support.processes import free_port, running, wait_for
from support.scenarios import cluster
from support.warm import warm_python

TOKENS = {"a": "secret-of-a", "b": "secret-of-b"}
NOW = "2026-03-02T00:00:00Z"
WITH_A_SOLVER_THAT_HANGS = """
import sys
from pathlib import Path
from tidewatt_controller.config import CoordinatorConfig
from tidewatt_controller.daemon import run_coordinator
from tidewatt_controller.planning.solver import SolverProcess
from tidewatt_runtime.config import load_config
solver = SolverProcess(float(sys.argv[2]), [sys.executable, "-c", "import time; time.sleep(200)"])
run_coordinator(load_config(CoordinatorConfig, Path(sys.argv[1])), solver)
"""


def write_config(folder, **changes):
    for name, token in TOKENS.items():
        (folder / f"{name}.token").write_text(token + "\n")
    (folder / "clock").write_text(NOW)
    config = {
        "state_dir": "state",
        "clock_file": "clock",
        "listen": f"127.0.0.1:{free_port()}",
        "log": {"format": "json"},
        "schedule": {"tick_seconds": 0.05, "report_wait_seconds": 0, "debounce_seconds": 0, "retries": 0},
        "sites": [{"name": name, "token": {"file": f"{name}.token"}} for name in TOKENS],
    } | changes
    (folder / "coordinator.toml").write_text(tomli_w.dumps(config))
    return folder / "coordinator.toml", f"http://{config['listen']}"


@contextmanager
def started(folder, command):
    path, url = write_config(folder)
    with running(*command(path), log=folder / "log") as process, httpx.Client(base_url=url, timeout=30) as client:
        wait_for(lambda: client.get("/healthz").is_success)
        yield client, process


def report(name="a", **changes):
    outlook = {
        "name": name,
        "pue": 1.5,
        "clusters": [cluster()],
        "carbon_g_per_kwh": [400] * 24,
        "interactive_rps": [800] * 24,
    }
    return {"sent_at": NOW, "start": NOW, "step_minutes": 60, "outlook": outlook} | changes


def post(client, body, site="a", token=TOKENS["a"]):
    content = body if isinstance(body, bytes) else json.dumps(body)
    return client.post(f"/v1/sites/{site}/report", content=content, headers={"Authorization": f"Bearer {token}"})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("coordinator")


@pytest.fixture(scope="module")
def client(folder):
    with started(folder, lambda path: [warm_python(), "-m", "tidewatt", "coordinator", "--config", path]) as (
        client,
        _,
    ):
        yield client


def test_a_report_with_fields_from_a_later_release_is_planned(client, folder):
    body = report(mood="fine")
    body["outlook"]["clusters"][0]["colour"] = "grey"
    assert post(client, body).status_code == 200
    wait_for(lambda: client.get("/readyz").is_success)
    plan = client.get("/v1/plan").json()
    assert (plan["id"], plan["sites"][0]["clusters"][0]["primary"][0]) == (1, 80)
    share = client.get("/v1/sites/a/plan", headers={"Authorization": f"Bearer {TOKENS['a']}"}).json()
    assert share["site"] == plan["sites"][0]
    wait_for(lambda: "published plan 1" in (folder / "log").read_text())
    lines = [json.loads(line) for line in (folder / "log").read_text().splitlines()]
    assert all(datetime.fromisoformat(line["time"]).tzinfo == UTC for line in lines)
    assert "secret-of" not in (folder / "log").read_text() + client.get("/metrics").text


@pytest.mark.parametrize(("site", "token"), [("a", TOKENS["b"]), ("a", "x"), ("nowhere", TOKENS["a"])])
def test_a_token_speaks_for_its_own_site_only(client, site, token):
    assert post(client, report(), site, token).status_code == 401
    assert client.get(f"/v1/sites/{site}/plan", headers={"Authorization": f"Bearer {token}"}).status_code == 401


@pytest.mark.parametrize("value", [float("nan"), float("inf"), True, -5])
def test_a_bad_value_is_refused_by_name_and_degrades_the_site(client, value):
    body = report()
    body["outlook"]["interactive_rps"][7] = value
    reply = post(client, body)
    assert reply.status_code == 422
    assert "report of site 'a': outlook, interactive_rps, step 7: should be" in reply.json()["detail"]
    assert "interactive_rps, step 7" in client.get("/v1/status").json()["sites"]["a"]["degraded"][0]
    assert 'tidewatt_site_degraded{site="a"} 1.0' in client.get("/metrics").text


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (report("b"), 422, "describes site 'b'"),
        (report(version=2), 422, "up to version 1"),
        (report(step_minutes=30), 422, "the agent plans 24 steps of 30 minutes"),
        (report(carbon_signal="marginal"), 422, "plans on average"),
        (report(failed={"new": 501}), 422, "which has 500 servers"),
        (b"{", 422, "not JSON"),
        (b"[" * 100_000, 422, "nested too deeply"),
        (b" " * 9_000_000, 413, "larger than 8 MiB"),
    ],
    ids=range(8),
)
def test_an_unusable_report_is_refused_with_the_cause(client, body, status, cause):
    reply = post(client, body)
    assert (reply.status_code, cause in reply.json()["detail"]) == (status, True)


def test_a_second_coordinator_on_the_same_state_is_refused(client, folder):
    result = tidewatt("coordinator", "--config", folder / "coordinator.toml")
    assert (result.returncode, "another tidewatt process" in result.stderr) == (2, True)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"lisen": "x"}, "coordinator.toml: lisen: unknown key"),
        ({"listen": "0.0.0.0:1", "state_dir": "/dev/null/none"}, "needs a reader_token"),
        ({"sites": [{"name": "a", "token": "in-plain-sight"}]}, "site 'a', token"),
        ({"links": [{"from": "a", "to": "c", "capacity_rps": 1}]}, "names 'c', which is not a site"),
    ],
)
def test_a_bad_configuration_is_refused_by_name(tmp_path, changes, cause):
    result = tidewatt("coordinator", "--config", write_config(tmp_path, **changes)[0])
    assert (result.returncode, cause in result.stderr) == (2, True)
    assert "in-plain-sight" not in result.stderr


def test_health_checks_answer_while_the_solver_hangs_and_then_it_is_gone(tmp_path):
    with started(tmp_path, lambda path: [sys.executable, "-c", WITH_A_SOLVER_THAT_HANGS, path, 2]) as (client, process):
        (solver,) = psutil.Process(process.pid).children()
        post(client, report())
        assert (client.get("/healthz").status_code, client.get("/readyz").status_code) == (200, 503)
        wait_for(lambda: 'tidewatt_solves_total{outcome="timeout"} 1.0' in client.get("/metrics").text)
        assert not solver.is_running()
        assert client.get("/v1/plan").json()["termination"] == "rule"
        assert "tidewatt_degraded 1.0" in client.get("/metrics").text


def test_a_stop_in_mid_solve_is_clean(tmp_path):
    with started(tmp_path, lambda path: [sys.executable, "-c", WITH_A_SOLVER_THAT_HANGS, path, 100]) as (
        client,
        process,
    ):
        (solver,) = psutil.Process(process.pid).children()
        post(client, report())
        client.get("/v1/status")
    assert process.returncode == 0
    assert not solver.is_running()
    assert "fallback" not in (tmp_path / "log").read_text()
