"""A real agent and coordinator on a manual clock, with local mocks for the services around them."""

import json
import threading
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qsl, unquote, urlsplit

import tomli_w

from tidewatt_agents.actuators.settings import Drivers
from tidewatt_agents.agent import Agent
from tidewatt_agents.config import AgentConfig
from tidewatt_agents.reconcile.control import Control
from tidewatt_agents.reconcile.memory import StoredControlState
from tidewatt_agents.state import memory_file
from tidewatt_agents.telemetry.site_inventory import LiveInventory
from tidewatt_agents.telemetry.source import LiveSource
from tidewatt_controller.config import Planning, Schedule
from tidewatt_controller.coordinator import Coordinator
from tidewatt_controller.overview.status import status_of
from tidewatt_controller.store import Store, open_database
from tidewatt_models.formats.timing import Timing, stamp
from tidewatt_models.rules import fallback_plan
from tidewatt_runtime.config import load_config
from tidewatt_simulation.backtest.loop import DirectUplink

HOUR, MINUTE, DAY = timedelta(hours=1), timedelta(minutes=1), timedelta(days=1)
NOON = datetime(2026, 6, 10, 12, tzinfo=UTC)
SERVERS = [f"web{number}" for number in range(1, 11)]
SECRET = "s3cret-value"


@contextmanager
def mock_server(answer):
    """`answer(request)` gives JSON, or (status, JSON, headers), or a function that writes the reply itself."""
    mock = SimpleNamespace(answer=answer, requests=[])

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            url = urlsplit(self.path)
            request = SimpleNamespace(path=unquote(url.path), query=dict(parse_qsl(url.query)), headers=self.headers)
            request.method, request.body = self.command, self.rfile.read(int(self.headers.get("Content-Length", 0)))
            mock.requests.append(request)
            reply = mock.answer(request)
            with suppress(ConnectionError):
                reply(self.wfile) if callable(reply) else self.reply(
                    *reply if isinstance(reply, tuple) else (200, reply)
                )

        do_POST = do_GET

        def reply(self, status, data, headers=()):
            body = b"" if data is None else json.dumps(data).encode()
            self.send_response(status)
            for name, value in (*dict(headers).items(), ("Content-Length", len(body))):
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        mock.url = f"http://127.0.0.1:{server.server_port}"
        try:
            yield mock
        finally:
            server.shutdown()


class Telemetry:
    """Prometheus's API, where a query is a key of `values`: a number, (labels, number) pairs, or a function of time."""

    def __init__(self):
        self.down = set()
        self.values = {
            "arrivals": 40,
            "served": 40,
            "up": lambda _: [({"instance": f"{name}.example:9100"}, int(name not in self.down)) for name in SERVERS],
        }

    def at(self, query, seconds):
        value = self.values.get(query)
        value = value(datetime.fromtimestamp(seconds, UTC)) if callable(value) else value
        return [] if value is None else value if isinstance(value, list) else [({}, value)]

    def __call__(self, request):
        query = request.query["query"]
        if request.path == "/api/v1/query":
            time = float(request.query["time"])
            result = [{"metric": labels, "value": [time, str(value)]} for labels, value in self.at(query, time)]
            return {"status": "success", "data": {"resultType": "vector", "result": result}}
        start, end, step = (int(float(request.query[name])) for name in ("start", "end", "step"))
        series = {}
        for time in range(start, end + 1, step):
            for labels, value in self.at(query, time):
                series.setdefault(str(labels), {"metric": labels, "values": []})["values"].append([time, str(value)])
        return {"status": "success", "data": {"resultType": "matrix", "result": list(series.values())}}


def times(start, end, spacing=HOUR):
    return [start + index * spacing for index in range((end - start) // spacing)]


def span(request, first="start", last="end"):
    return datetime.fromisoformat(request.query[first]), datetime.fromisoformat(request.query[last])


def write_series(path, column, start, values, spacing=HOUR):
    rows = (f"{stamp(start + index * spacing)},{'' if value is None else value}" for index, value in enumerate(values))
    path.write_text("\n".join([f"time,{column}", *rows]))
    return str(path)


def write_inventory(path, ages=None):
    ages = ages or {name: (1000 + 100 * index, 500 + 50 * index) for index, name in enumerate(SERVERS)}
    rows = (f"{name},r1,{calendar},{operating},no,0" for name, (calendar, operating) in ages.items())
    path.write_text("\n".join(["name,model,calendar_age_days,operating_age_days,degraded,maintenance_cost", *rows]))


def merged(base, changes):
    """A table with a `provider` replaces the other whole, and None removes a key."""
    result = dict(base)
    for key, value in changes.items():
        nested = isinstance(value, dict) and isinstance(base.get(key), dict) and "provider" not in value
        result[key] = merged(base[key], value) if nested else value
    return {key: value for key, value in result.items() if value is not None}


def site_config(folder, prometheus_url, now=NOON, **changes):
    """Ten servers of 20 requests/s, and 300 g/kWh from a file."""
    folder.mkdir(exist_ok=True)
    (folder / "secret").write_text(SECRET)
    if not (folder / "inventory.csv").exists():
        write_inventory(folder / "inventory.csv")
    write_series(folder / "flat.csv", "carbon_g_per_kwh", now.replace(minute=0) - 2 * DAY, [300] * 24 * 8)
    base = {
        "state_dir": ".",
        "backfill_days": 1,
        "coordinator": {"url": prometheus_url, "token": {"file": "secret"}},
        "site": {"name": folder.name, "pue": 1.5},
        "prometheus": {
            "url": prometheus_url,
            "queries": {"arrivals_rps": "arrivals", "served_rps": "served", "up": "up"},
        },
        "inventory": {"file": "inventory.csv"},
        "fleet": {"repair_clusters": 1},
        "carbon": {"provider": "file", "file": "flat.csv", "signal": "average"},
    }
    (folder / "agent.toml").write_text(tomli_w.dumps(merged(base, changes)))
    return load_config(AgentConfig, folder / "agent.toml")


class Loop:
    def __init__(self, folder, clock, configs, planner=fallback_plan, patience_seconds=60, **planning):
        self.clock = clock
        self.store = Store(open_database(folder / "tidewatt.db", durable=False))
        names = [config.site.name for config in configs]
        planning = Planning(schedule=Schedule(debounce_seconds=0, report_wait_seconds=0), **planning)
        self.coordinator = Coordinator(names, planning, Timing(), planner, self.store, clock, folder / "failed")
        self.sources = [LiveSource(config.live(), config.state_dir, clock, patience_seconds) for config in configs]
        self.agents = [self._agent(config, source) for config, source in zip(configs, self.sources, strict=True)]
        self.source, self.agent = self.sources[0], self.agents[0]

    def _agent(self, config, source):
        name = config.site.name
        uplink, state = DirectUplink(self.coordinator, name), StoredControlState(config.state_dir)
        inventory = LiveInventory(source, config.control, [], self.clock)
        control = Control(config.rules, config.timing, Drivers(), inventory, uplink.exchange, self.clock, state)
        return Agent(control, config.timing, config.sla, source, uplink, self.clock, memory_file(config.state_dir))

    def turn(self, after=timedelta(0)):
        """One cycle of every daemon. Gives the coordinator's, if it planned."""
        self.clock.advance(after)
        for agent in self.agents:
            agent.report()
        cycle = self.coordinator.cycle()
        for agent in self.agents:
            agent.follow()
        return cycle

    def degraded(self, site="a"):
        """As the coordinator's status shows it."""
        return "; ".join(status_of(self.coordinator).sites[site].degraded)
