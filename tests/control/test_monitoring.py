"""The set-point gauges and the inhibition rule, as they are shipped, in a real Prometheus and Alertmanager."""

from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest
import yaml
from prometheus_client import CollectorRegistry, start_http_server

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

    about = {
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

        expected = {"resting": "suppressed", "node": "suppressed", "serving": "active", "nothing": "active"}
        wait_for(lambda: {one["labels"]["case"]: one["status"]["state"] for one in alerts("Down")} == expected)
        assert {one["receivers"][0]["name"] for one in alerts("TidewattServerResting")} == {"nobody"}
        [series] = query(url, KEDA_QUERY)
        assert float(series["value"][1]) == pytest.approx(110 - 105)
        rig.override("pause")
        rig.run(7)
        wait_for(lambda: [float(one["value"][1]) for one in query(url, KEDA_QUERY)] == [pytest.approx(240)])
