"""One run of the demo and of a live agent, scraped by a real Prometheus with the demo's own configuration."""

import json
import math
import re
import subprocess
import time
from collections import defaultdict
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from types import SimpleNamespace

import httpx
import psutil
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from live.harness import SERVERS, Telemetry, mock_server, site_config
from monitoring.shipped import DASHBOARDS, PANELS, REFERENCE, RULES, RULES_FILE
from support.demo import demo
from support.processes import free_port, running, wait_for
from support.prometheus import prometheus, query
from support.receiver import SECRET, receiver
from support.warm import warm_python

pytestmark = [pytest.mark.prometheus, pytest.mark.slow]

# test_services.py and test_bill.py have the data for the other dashboards.
OF_THE_DEMO = {f"{name}: {panel['title']}": panel for name, panel in PANELS if name not in ("services", "bill")}


def start_live_agent(folder, stack):
    """The site `east`, on mocked telemetry and actuators. No coordinator knows it."""
    folder.mkdir()
    (folder / "hook").write_text(SECRET)
    hook = {"driver": "webhook", "url": stack.enter_context(receiver(SERVERS)).url, "secret": {"file": "hook"}}
    address = f"127.0.0.1:{free_port()}"
    source, guarded = Telemetry(), {"error_share": 0.001, "latency_ms": 40, "unschedulable_pods": 0}
    source.values |= guarded
    telemetry = stack.enter_context(mock_server(source))
    tables = {"actuators": {"drain": [hook], "power": hook}, "control": {"opt_in": {"model": ["r1"]}}}
    tables["control"]["guard"] = {"latency_ms": 200}
    tables["prometheus"] = {"queries": {name: name for name in guarded}}
    site_config(folder, telemetry.url, datetime.now(UTC), listen=address, **tables)
    command = warm_python(), "-m", "tidewatt", "agent", "--config", folder / "agent.toml"
    stack.enter_context(running(*command, log=folder / "log"))
    return address


def daemons(process):
    return {child.cmdline()[-1].rpartition("/")[2]: child for child in psutil.Process(process.pid).children()}


def alerts(url):
    listed = httpx.get(f"{url}/api/v1/alerts").json()["data"]["alerts"]
    return {alert["labels"]["alertname"]: alert for alert in listed if alert["state"] == "firing"}


@pytest.fixture(scope="module")
def run(tmp_path_factory, program):
    """The demo runs well for some steps. Then its solver is killed again and again, and last one of its agents."""
    folder = tmp_path_factory.mktemp("scraped")
    state, seen = folder / "state", SimpleNamespace(began=time.time())
    with ExitStack() as lasting:
        with ExitStack() as stack:
            live = start_live_agent(folder / "east", stack)
            client, process = stack.enter_context(demo(folder, "--hours", 300, "--step-seconds", 1, cold=True))
            (state / "alerts.rules.yml").write_text(re.sub(r"for: \w+", "for: 1s", RULES_FILE.read_text()))
            config = yaml.safe_load((state / "prometheus.yml").read_text())
            config["scrape_configs"].append({"job_name": "live", "static_configs": [{"targets": [live]}]})
            seen.url = url = lasting.enter_context(prometheus(program("prometheus"), state, config))

            wait_for(lambda: query(url, "changes(tidewatt_ledger_steps_total[5m]) >= 2"), 200)
            wait_for(lambda: len(query(url, "tidewatt_agent_headroom_ratio")) == 3)
            seen.well_at, seen.early_alerts = time.time(), alerts(url)
            [coordinator], [agent, _] = (group["targets"] for group in json.loads((state / "targets.json").read_text()))
            seen.scrapes = [httpx.get(f"http://{address}/metrics").text for address in (coordinator, agent, live)]

            seen.daemons = daemons(process)

            def kill_the_solver():
                for solver in seen.daemons["coordinator.toml"].children():
                    with suppress(psutil.NoSuchProcess):
                        solver.kill()
                return alerts(url).get("TidewattSolverFailing")

            seen.alert = wait_for(kill_the_solver)
            seen.daemons["agent-1.toml"].kill()

            def plan_without_arizona(after):
                plan = client.get("/v1/plan").json()
                return [site["name"] for site in plan["sites"]] == ["texas"] and plan["id"] > after and plan["id"]

            first = wait_for(lambda: plan_without_arizona(0))
            seen.plans_alone = first, wait_for(lambda: plan_without_arizona(first))
        seen.status, seen.output = process.returncode, (folder / "log").read_text()
        yield seen


def results(run, target, sites):
    """As Grafana asks: at one moment, or over a range."""
    expr = target["expr"].replace("$sites", f"({'|'.join(sites)})").replace("$site", sites[0])
    span = {"time": run.well_at} if target["instant"] else {"start": run.began, "end": time.time(), "step": 1}
    route = "query" if target["instant"] else "query_range"
    reply = httpx.get(f"{run.url}/api/v1/{route}", params={"query": expr} | span, timeout=30).json()
    assert reply["status"] == "success", reply
    return reply["data"]["result"]


@pytest.mark.parametrize("panel", OF_THE_DEMO.values(), ids=OF_THE_DEMO.keys())
def test_every_query_gives_finite_data_and_each_series_its_own_legend(run, panel):
    live = panel["description"].endswith("Live sites only.")
    legends = []
    for target in panel["targets"]:
        found = results(run, target, ["east"] if live else ["texas", "arizona"])
        assert found, target["expr"]
        if panel["type"] == "state-timeline":  # -1 stands for no data
            assert any(value != "-1" for series in found for _, value in series["values"]), target["expr"]
        for series in found:
            assert all(math.isfinite(float(value)) for _, value in series.get("values") or [series["value"]])
            labels = defaultdict(str, series["metric"]) if panel["type"] == "state-timeline" else series["metric"]
            legends.append(target["legendFormat"].replace("{{", "{").replace("}}", "}").format_map(labels))
    assert panel["type"] == "table" or len(set(legends)) == len(legends)


def test_every_variable_offers_the_demos_sites(run):
    variables = [
        one for board in DASHBOARDS.values() for one in board["templating"]["list"] if one["name"].startswith("site")
    ]
    assert len(variables) == 4
    for variable in variables:
        metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]).groups()
        reply = httpx.get(f"{run.url}/api/v1/label/{label}/values", params={"match[]": metric})
        assert reply.json()["data"] == ["arizona", "texas"]


def test_the_servers_of_each_site_add_up_and_the_simulated_site_kept_to_its_plan(run):
    def values(expr):
        return [float(series["value"][1]) for series in results(run, {"expr": expr, "instant": True}, ["texas"])]

    assert values("sum by (site) (tidewatt_servers)") == [3750, 3750]
    assert values("sum by (site) (tidewatt_server_cluster_servers)") == [3750, 3750]
    # Servers boot before the step that wants them and stop within the next, so a step's mean is not the plan's count.
    assert values("max(abs(tidewatt_active_servers - tidewatt_planned_active_servers))")[0] <= 0.1 * 3750


def test_scrapes_follow_prometheus_conventions(run, program):
    for text in run.scrapes:
        done = subprocess.run([program("promtool"), "check", "metrics"], input=text, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")


def test_the_reference_lists_exactly_what_the_daemons_serve(run):
    served = {}
    for text, is_agent in zip(run.scrapes, (False, True, True), strict=True):
        for family in text_string_to_metric_families(text):
            if not family.name.endswith("_created"):  # the client library adds these to its counters
                name = family.name + "_total" * (family.type == "counter")
                served[name] = family.type
                assert name.startswith("tidewatt_agent_") == is_agent, name
                assert all(sample.labels.keys() - {"le"} == REFERENCE[name][1] for sample in family.samples), name
    assert served == {name: kind for name, (kind, _) in REFERENCE.items()}


def test_a_failing_solver_makes_its_alert_fire(run):
    assert "TidewattSolverFailing" not in run.early_alerts
    assert run.alert["annotations"] == RULES["TidewattSolverFailing"]["annotations"]
    groups = httpx.get(f"{run.url}/api/v1/rules").json()["data"]["groups"]
    assert {rule["name"]: rule["health"] for group in groups for rule in group["rules"]} == dict.fromkeys(RULES, "ok")


def test_the_demo_goes_on_without_a_dead_agent_and_says_so(run):
    assert run.daemons.keys() == {"coordinator.toml", "agent-1.toml", "agent-2.toml"}
    assert run.plans_alone[0] < run.plans_alone[1]
    assert "simulated" in run.output.splitlines()[0]
    assert "The agent of arizona has ended." in run.output
    assert run.status == 1
