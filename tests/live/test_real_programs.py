"""The daemons as `tidewatt init` configures them, among real Prometheus, exporters, Alertmanager and HAProxy."""

import re
import signal
from datetime import UTC, datetime
from pathlib import Path

import httpx
import pytest

from live.harness import DAY, site_config, write_inventory, write_series
from support.cli import tidewatt
from support.processes import free_port, running, wait_for
from support.prometheus import prometheus, query
from support.warm import warm_python
from tidewatt_agents.telemetry.prometheus.client import Prometheus
from tidewatt_agents.telemetry.source import LiveSource
from tidewatt_runtime.clock import SystemClock

pytestmark = pytest.mark.prometheus

RULES = Path(__file__).parents[2] / "deploy" / "prometheus"


def edit(path, *changes):
    text = path.read_text()
    for old, new in changes:
        text, count = re.subn(old, new, text)
        assert count, f"{path} has no {old}"
    path.write_text(text)


def node_exporter(program, port, log):
    flags = ["--collector.disable-defaults", "--collector.cpu", f"--web.listen-address=127.0.0.1:{port}"]
    return running(program("prometheus-node-exporter"), *flags, log=log)


def node_job(ports):
    targets = [
        {"targets": [f"127.0.0.1:{port}"], "labels": {"instance": f"{name}:9100"}} for name, port in ports.items()
    ]
    return {"job_name": "node", "static_configs": targets}


def test_a_stopped_exporter_changes_the_plan(program, tmp_path, resources):
    ports = {name: free_port() for name in ("new1", "new2", "old1", "old2", "old3")}
    coordinator, agent, alerts = (f"127.0.0.1:{free_port()}" for _ in range(3))
    exporters = {
        name: resources.enter_context(node_exporter(program, port, tmp_path / "node.log"))
        for name, port in ports.items()
    }
    rules = tmp_path / "rules.yml"
    rules.write_text((RULES / "failures.rules.yml").read_text().replace("for: 5m", "for: 1s"))
    scraping = {
        "scrape_configs": [node_job(ports)],
        "rule_files": [str(rules)],
        "alerting": {"alertmanagers": [{"static_configs": [{"targets": [alerts]}]}]},
    }
    url = resources.enter_context(prometheus(program("prometheus"), tmp_path / "prometheus", scraping))

    folder = tmp_path / "tidewatt"
    flags = ["--site", "berlin", "--prometheus", url, "--work-unit", "requests/s"]
    done = tidewatt("init", folder, *flags, "--coordinator", f"http://{coordinator}")
    assert done.returncode == 0, done.stderr
    # The least worn server always stays on. With equal ages, noise in the real CPU load would choose it.
    rows = [f"{name},new,600,0.05,0.4" if "new" in name else f"{name},old,700,0.3,0.4" for name in ports]
    (folder / "berlin-inventory.csv").write_text("\n".join(["name,model,calendar_age_days,idle_kw,peak_kw", *rows]))
    midnight = datetime.now(UTC).replace(hour=0, minute=0, second=0)
    write_series(folder / "berlin-carbon.csv", "carbon_g_per_kwh", midnight - DAY, [300] * 96)
    edit(
        folder / "berlin.toml",
        (r'listen = ".*?"', f'listen = "{agent}"\ncycle_seconds = 0.3\nbackfill_days = 7'),
        (r"# (arrivals_rps|served_rps) = .*", r"\1 = 'vector(8)'"),
    )
    edit(folder / "coordinator.toml", (r"\Z", "\n[schedule]\ndebounce_seconds = 0\n"))
    edit(folder / "alertmanager.yml", (r"127.0.0.1:\d+", agent), (r"(group_wait|group_interval): \d+s", r"\1: 1s"))
    flags = [f"--storage.path={tmp_path / 'alerts'}", f"--web.listen-address={alerts}", "--cluster.listen-address="]
    manager = program("prometheus-alertmanager"), f"--config.file={folder / 'alertmanager.yml'}", *flags
    resources.enter_context(running(*manager, log=tmp_path / "alertmanager.log"))
    wait_for(lambda: len(query(url, "up == 1")) == len(ports))

    def daemon(kind, name):
        command = warm_python(), "-m", "tidewatt", kind, "--config", folder / f"{name}.toml"
        return resources.enter_context(running(*command, log=tmp_path / f"{kind}.log"))

    def planned():
        """Available and active servers of each model."""
        reply = httpx.get(f"http://{coordinator}/v1/plan")
        clusters = reply.json()["sites"][0]["clusters"] if reply.is_success else []
        return {c["name"][:3]: (c["available"], c["primary"][0] + c["backup"][0]) for c in clusters}

    def metrics(address):
        return httpx.get(f"http://{address}/metrics").text

    daemons = {"coordinator": daemon("coordinator", "coordinator"), "agent": daemon("agent", "berlin")}
    before = wait_for(planned)
    assert (before["new"], before["old"][0]) == ((2, 2), 3)
    wait_for(lambda: 'tidewatt_agent_degraded{site="berlin"} 0.0' in metrics(agent))

    exporters["new1"].terminate()
    wait_for(lambda: planned()["new"] == (1, 1))
    assert planned()["old"] == (3, before["old"][1] + 1)
    assert 'tidewatt_agent_failure_events_total{outcome="failed",site="berlin"} 1.0' in metrics(agent)

    resources.enter_context(node_exporter(program, ports["new1"], tmp_path / "node.log"))
    wait_for(lambda: planned()["new"][0] == 2)  # the old one may stay, if the shadow has just woken it
    before = planned()
    assert 'tidewatt_agent_failure_events_total{outcome="repaired",site="berlin"} 1.0' in metrics(agent)

    # A bad reload keeps the old configuration, and a good one takes effect.
    edit(folder / "berlin.toml", ("berlin-inventory", "absent"))
    edit(folder / "coordinator.toml", ("debounce_seconds", "debounce_secs"))
    for process in daemons.values():
        process.send_signal(signal.SIGHUP)
    wait_for(lambda: 'tidewatt_agent_reload_failed{site="berlin"} 1.0' in metrics(agent))
    wait_for(lambda: "tidewatt_reload_failed 1.0" in metrics(coordinator))
    assert re.search("kept the old configuration: .*absent.csv: cannot be read", (tmp_path / "agent.log").read_text())
    assert planned() == before
    write_inventory(folder / "absent.csv", dict.fromkeys(ports, (700, 700)))
    edit(folder / "coordinator.toml", ("debounce_secs", "debounce_seconds"), ("# reader_token", "reader_token"))
    for process in daemons.values():
        process.send_signal(signal.SIGHUP)
    wait_for(lambda: 'tidewatt_agent_servers{cluster="repair-1",site="berlin",state="up"}' in metrics(agent))
    wait_for(lambda: httpx.get(f"http://{coordinator}/v1/plan").status_code == 401)

    logs = "".join(path.read_text() for path in tmp_path.glob("*.log")) + metrics(agent)
    assert not any(token.read_text().strip() in logs for token in (folder / "secrets").iterdir())


HAPROXY = """
defaults
  mode http
  timeout connect 5s
  timeout client 5s
  timeout server 5s
frontend web
  bind 127.0.0.1:{own}
  default_backend anywhere
frontend from_paris
  bind 127.0.0.1:{forwarded}
  default_backend home
frontend stats
  bind 127.0.0.1:{stats}
  http-request use-service prometheus-exporter
backend anywhere
  balance roundrobin
  server web1 {target} weight 2
  server to_paris {target} weight 1
backend home
  server web1 {target}
"""


def test_the_ready_queries_on_real_haproxy_and_node_exporter(program, tmp_path, resources, serve):
    own, forwarded, stats, node = (free_port() for _ in range(4))
    target = serve(lambda _: {}).url.removeprefix("http://")
    (tmp_path / "haproxy.cfg").write_text(HAPROXY.format(own=own, forwarded=forwarded, stats=stats, target=target))
    resources.enter_context(running(program("haproxy"), "-db", "-f", tmp_path / "haproxy.cfg", log=tmp_path / "h.log"))
    resources.enter_context(node_exporter(program, node, tmp_path / "node.log"))
    jobs = [node_job({"web1": node}), {"job_name": "haproxy", "static_configs": [{"targets": [f"127.0.0.1:{stats}"]}]}]
    url = resources.enter_context(prometheus(program("prometheus"), tmp_path / "p", {"scrape_configs": jobs}))
    wait_for(lambda: len(query(url, "count_over_time(up[1m]) >= 2")) == 2)
    with httpx.Client() as client:
        for port in [own] * 30 + [forwarded] * 12:
            client.get(f"http://127.0.0.1:{port}").raise_for_status()
    wait_for(lambda: query(url, "sum(haproxy_server_http_responses_total) == 42"))

    def read(name, presets, **changes):
        (tmp_path / name).mkdir()
        write_inventory(tmp_path / name / "inventory.csv", {"web1": (100, 100)})
        now = datetime.now(UTC)
        config = site_config(tmp_path / name, url, now, prometheus={"presets": presets, "queries": None}, **changes)
        source = LiveSource(config.live(), config.state_dir, SystemClock(), 60)
        assert source.observe(now).degraded == []
        assert source.fleet.up == {"web1"}
        by_server = Prometheus(config.prometheus).by_server(
            source.settings.queries["server_load_rps"], now, ["instance"]
        )
        assert source.fleet.names.values(by_server) == pytest.approx([source.readings.served_rps])
        return source

    readings = read("requests", ["haproxy"]).readings
    # Thirty arrived here. Twenty of those were served here, and twelve that arrived in Paris.
    assert readings.arrivals_rps / readings.served_rps == pytest.approx(30 / 32, rel=0.01)
    source = read("cores", ["node_exporter"], work_unit="cores", site={"movable_share": 0})
    cores = len(query(url, 'node_cpu_seconds_total{mode="idle"}'))
    assert source.readings.served_rps > 0
    assert source.fleet.names.values(source.gauges.utilization["default"]) == pytest.approx(
        [source.readings.served_rps / cores]
    )
