"""The set-point gauges and the inhibition rule, as they are shipped, in a real Prometheus and Alertmanager."""

from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest
import yaml
from prometheus_client import CollectorRegistry, Info, start_http_server

from support.processes import free_port, running, wait_for
from support.prometheus import prometheus, query
from support.rig import Site
from tidewatt_agents.actuators.gauge import Gauge
from tidewatt_agents.reconcile.metrics import control_collector
from tidewatt_models.formats.messages import Levers

pytestmark = pytest.mark.prometheus
SHIPPED = Path(__file__).parents[2] / "deploy" / "alertmanager"
KEDA_QUERY = 'max(tidewatt_agent_setpoint_batch_rps{site="a",queue="night",mode="control"})'


def test_a_scaler_reads_one_series_and_a_resting_server_pages_nobody(new_rig, program, tmp_path):
    settings = {"queues": [{"name": "night", "preemptible": True}]}
    site = Site("a", levers=Levers(servers=True, queues=["night"]), settings=settings, backlog={"night": []})
    site.gates["night"] = Gauge()
    rig, _ = new_rig(site)
    rig.run(6)
    assert "a-23" in site.off
    registry = CollectorRegistry()
    registry.register(control_collector(rig.agents["a"].control, "a"))
    nodes = Info("kube_node", "As kube-state-metrics has it.", ["node"], registry=registry)
    for node, address in (("a-23", "192.0.2.7"), ("a-22", "2001:db8::7"), ("a-00", "192.0.2.8")):
        nodes.labels(node).info({"internal_ip": address})
    listed = {"site": "a", "server": "a-21", "address": "a-21.lan.example.org"}
    Info("tidewatt_agent_resting_address", "As a live agent has it.", registry=registry).info(listed)

    about = {
        "address": {"instance": "192.0.2.7:9100"},
        "IPv6": {"instance": "[2001:db8::7]:9100"},
        "whole name": {"node": "a-21.lan.example.org"},
        "serving address": {"instance": "192.0.2.8:9100"},
        "serving IPv6": {"instance": "[2001:db8::8]:9100"},
        "serving node": {"node": "a-00", "instance": "192.0.2.7:8080"},
        "resting": {"instance": "a-23.example.org:9100"},
        "node": {"node": "a-22", "instance": "kube-state-metrics:8080"},
        "serving": {"instance": "a-00.example.org:9100"},
        "nothing": {},
    }
    rules = [{"alert": "Down", "expr": "max(up) == 1", "labels": {"case": case} | about[case]} for case in about]
    (tmp_path / "down.yml").write_text(yaml.safe_dump({"groups": [{"name": "down", "rules": rules}]}))
    address, port = f"127.0.0.1:{free_port()}", free_port()
    with ExitStack() as stack:
        flags = [f"--storage.path={tmp_path}", f"--web.listen-address={address}", "--cluster.listen-address="]
        manager = program("prometheus-alertmanager"), f"--config.file={SHIPPED / 'alertmanager.yml'}"
        stack.enter_context(running(*manager, *flags, log=tmp_path / "alertmanager.log"))
        wait_for(lambda: httpx.get(f"http://{address}/-/ready").is_success)
        config = yaml.safe_load((SHIPPED / "prometheus.yml").read_text())
        config["rule_files"] = [str(SHIPPED / config["rule_files"][0]), str(tmp_path / "down.yml")]
        config["alerting"]["alertmanagers"] = [{"static_configs": [{"targets": [address]}]}]
        targets = [{"targets": [f"127.0.0.1:{port}"]}]
        config["scrape_configs"] = [{"job_name": "agent", "static_configs": targets}]
        url = stack.enter_context(prometheus(program("prometheus"), tmp_path / "prometheus", config))
        # An alert that fires before Prometheus has found Alertmanager is not sent again for a minute.
        wait_for(lambda: httpx.get(f"{url}/api/v1/alertmanagers").json()["data"]["activeAlertmanagers"])
        server, _ = start_http_server(port, "127.0.0.1", registry)
        stack.callback(server.server_close)
        stack.callback(server.shutdown)

        def alerts(name):
            return [
                one for one in httpx.get(f"http://{address}/api/v2/alerts").json() if one["labels"]["alertname"] == name
            ]

        expected = {case: "active" if case.startswith(("serving", "nothing")) else "suppressed" for case in about}
        wait_for(lambda: {one["labels"]["case"]: one["status"]["state"] for one in alerts("Down")} == expected)
        servers = {one["labels"]["case"]: one["labels"].get("server") for one in alerts("Down")}
        assert (servers["address"], servers["IPv6"], servers["resting"]) == ("192.0.2.7", "2001:db8::7", "a-23")
        assert {one["receivers"][0]["name"] for one in alerts("TidewattServerResting")} == {"nobody"}
        [series] = query(url, KEDA_QUERY)
        assert float(series["value"][1]) == pytest.approx(110 - 105)
        rig.override("pause")
        rig.run(7)
        wait_for(lambda: [float(one["value"][1]) for one in query(url, KEDA_QUERY)] == [pytest.approx(240)])
