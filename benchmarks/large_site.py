"""The CPU time and the bytes written in each cycle of an agent with 50,000 servers, about half of them resting.

The agent is the real daemon, with real state files, and the only one in its process. A mock Prometheus and a real
coordinator run in others, on loopback. Ten simulated seconds pass between cycles. In control, the drivers are plugins
that answer from memory. Exit status 1 means that a median cycle wrote 100 kB or more, or with --against, that it took
more than a twentieth of the other checkout's CPU time.

Run: python benchmarks/large_site.py [--against CHECKOUT] [--mode shadow|control] [--servers 50000]
"""

import argparse
import gzip
import json
import os
import random
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections import deque
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from statistics import mean, median
from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit

import httpx
import psutil
import tomli_w
from prometheus_client.parser import text_string_to_metric_families

from tidewatt_runtime.process import STOP_WITH_PARENT

START = datetime(2026, 6, 10, 19, 5, tzinfo=UTC)
CYCLE = timedelta(seconds=10)
CYCLES, OTHER_CYCLES = 36, 5  # six minutes hold every periodic read
CRASHES_PER_CYCLE, CRASH_CYCLES = 5, 4
RPS_PER_SERVER = 6  # of the 14 that one can carry
MOST_BYTES, LEAST_RATIO = 100_000, 20
QUIET, CHANGING = "nothing changes", "servers fail and return"


class Cost(NamedTuple):
    cpu_seconds: float
    written_bytes: int


class Site:
    """The servers, as Prometheus reports them."""

    def __init__(self, count):
        self.names = [f"web{number:05}" for number in range(count)]
        self.off, self.crashed = set(), set()

    def write_inventory(self, path):
        rng, rows = random.Random(0), ["name,model,rack,calendar_age_days,operating_age_days,saving"]
        for number, name in enumerate(self.names):
            age_days = rng.uniform(100, 1500)
            rows.append(
                f"{name},gen{number % 3},r{number // 40},{age_days:.1f},{age_days * rng.uniform(0.5, 1):.1f},yes"
            )
        path.write_text("\n".join(rows))

    def result(self, query):
        seconds, load_rps = query.get("time", 0), str(RPS_PER_SERVER * len(self.names))
        if "step" in query:
            times = range(*(int(float(query[name])) + (name == "end") for name in ("start", "end", "step")))
            return "matrix", [{"metric": {}, "values": [[one, load_rps] for one in times]}]
        if query["query"] == "load":
            return "vector", [{"metric": {}, "value": [float(seconds), load_rps]}]
        down, rng, series = self.off | self.crashed, random.Random(seconds), []
        for number, name in enumerate(self.names):
            labels = {"env": "production", "instance": f"{name}.berlin.example:9100", "job": "node"}
            labels |= {"rack": f"r{number // 40}", "role": "web", "site": "berlin"}
            if query["query"] == "up":
                series.append(({"__name__": "up"} | labels, int(name not in down)))
            elif name not in down:
                series.append((labels, rng.uniform(0.2, 0.7)))
        return "vector", [{"metric": labels, "value": [float(seconds), str(value)]} for labels, value in series]


@contextmanager
def prometheus(site):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            kind, result = site.result(dict(parse_qsl(urlsplit(self.path).query)))
            reply = {"status": "success", "data": {"resultType": kind, "result": result}}
            body = gzip.compress(json.dumps(reply, separators=(",", ":")).encode(), 1)  # as the real one does
            self.send_response(200)
            self.send_header("Content-Encoding", "gzip")
            self.send_header("Content-Length", len(body))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"127.0.0.1:{listener.getsockname()[1]}"


def write_configs(folder, site, mode, prometheus_url, coordinator, agent):
    (folder / "token").write_text("token-of-berlin")
    site.write_inventory(folder / "inventory.csv")
    hours = (START.replace(minute=0) + timedelta(hours=hour) for hour in range(-29 * 24, 72))
    (folder / "carbon.csv").write_text(
        "\n".join(["time,carbon_g_per_kwh", *(f"{one.isoformat()},300" for one in hours)])
    )
    token, count = {"file": "token"}, len(site.names)
    configs = {
        "coordinator": {
            "listen": coordinator,
            "schedule": {"tick_seconds": 0.1, "debounce_seconds": 0, "report_wait_seconds": 0},
            "limits": {"requests_per_second": 10_000},
            "reserve": {"site_loss_share": 0.0},
            "sites": [{"name": "berlin", "token": token}],
        },
        "agent": {
            "listen": agent,
            "coordinator": {"url": f"http://{coordinator}", "token": token},
            "site": {"name": "berlin", "pue": 1.3},
            "prometheus": {
                "url": prometheus_url,
                "deadline_seconds": 60,
                "max_age_seconds": 3 * 3600,  # a slow read must not blind the agent when the clock leaps
                "queries": {"arrivals_rps": "load", "served_rps": "load", "up": "up", "server_utilization": "busy"},
            },
            "inventory": {"file": "inventory.csv"},
            "carbon": {"provider": "file", "file": "carbon.csv", "signal": "average"},
            "failures": {"down_after_minutes": 0},  # so that each crash is written down
            # Budgets that let half of the fleet stop in a few cycles.
            "control": {"opt_in": {"saving": ["yes"]}}
            | dict.fromkeys(("stops_per_hour", "drains_at_once", "wakes_per_minute"), count),
        },
    }
    if mode == "control":
        drain, power = ({"driver": "plugin", "name": name, "mode": "control"} for name in ("drain", "power"))
        configs["agent"]["actuators"] = {"drain": [drain], "power": power}
        (about := folder / "drivers-1.dist-info").mkdir()
        (about / "METADATA").write_text("Name: drivers\nVersion: 1\n")
        (about / "entry_points.txt").write_text(
            "[tidewatt.actuators]\ndrain = __main__:Drain\npower = __main__:Power\n"
        )
    for role, config in configs.items():
        (folder / f"{role}.toml").write_text(tomli_w.dumps(config | {"state_dir": role, "clock_file": "clock"}))


class Run(ExitStack):
    """One checkout's agent and coordinator. The agent makes a cycle only when it is told to."""

    def __init__(self, python, mode, servers):
        super().__init__()
        self._python, self._mode, self._site = python, mode, Site(servers)
        self._rng, self._crashes = random.Random(1), deque()
        self.now, self.sentence = START, ""

    def start(self):
        self._folder = folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        coordinator, self._address = free_address(), free_address()
        write_configs(
            folder, self._site, self._mode, self.enter_context(prometheus(self._site)), coordinator, self._address
        )
        self._set_clock(START)
        self._coordinator = self._spawn("coordinator", "-m", "tidewatt", "coordinator", "--config", "coordinator.toml")
        self._await_coordinator()
        self._agent = self._spawn("agent", Path(__file__).with_name("large_site_agent.py").resolve(), "agent.toml")
        self._answer()  # after its first cycle

    def _spawn(self, role, *arguments):
        log = self.enter_context((self._folder / f"{role}.log").open("w"))
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log, "text": True}
        environment = os.environ | {"PYTHONPATH": str(self._folder), STOP_WITH_PARENT: "1"}
        process = self.enter_context(
            subprocess.Popen([self._python, *arguments], cwd=self._folder, env=environment, **pipes)
        )
        self.callback(process.terminate if role == "coordinator" else process.kill)
        return process

    def _set_clock(self, now):
        self.now = now
        (self._folder / "next").write_text(now.isoformat())
        (self._folder / "next").replace(self._folder / "clock")

    def _await_coordinator(self):
        """Wait until the coordinator and its solver have nothing left to do."""
        process, spent = psutil.Process(self._coordinator.pid), -1.0
        for _ in range(300):
            time.sleep(1)
            before = spent
            with suppress(psutil.NoSuchProcess):
                spent = sum(sum(one.cpu_times()[:4]) for one in (process, *process.children(recursive=True)))
            if spent - before < 0.1:
                return

    def _answer(self):
        if not (line := self._agent.stdout.readline()):
            raise SystemExit(f"The agent ended:\n{(self._folder / 'agent.log').read_text()[-3000:]}")
        answer = json.loads(line)
        self._site.off, self.sentence = set(answer["off"]), answer["sentence"]
        return Cost(*answer["cost"])

    def _tell(self, **order):
        print(json.dumps(order), file=self._agent.stdin, flush=True)
        return self._answer()

    def cycle(self, at=None, crashes=0):
        """Servers that crash return a few cycles later."""
        self._set_clock(at or self.now + CYCLE)
        running = [name for name in self._site.names if name not in self._site.off]
        self._crashes.append(self._rng.sample(running, crashes))
        while len(self._crashes) > CRASH_CYCLES:
            self._crashes.popleft()
        self._site.crashed = {name for names in self._crashes for name in names}
        return self._tell(cycle=True, crashed=sorted(self._site.crashed))

    def scrape(self):
        """The cost of a scrape, and how many servers are in each phase."""
        text = httpx.get(f"http://{self._address}/metrics", timeout=60, trust_env=False).raise_for_status().text
        samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
        phases = {}
        for sample in samples:
            if "phase" in sample.labels and sample.labels.get("mode") == self._mode:
                phases[sample.labels["phase"]] = phases.get(sample.labels["phase"], 0) + int(sample.value)
        return self._tell(cycle=False), phases

    def replan(self, at):
        """The cycle that reports on a new window, and the one that takes its plan."""
        reported = self.cycle(at)
        self._await_coordinator()
        return [reported, self.cycle()]

    def settle(self):
        """Cycle until the plan's servers rest. Gives their count."""
        for _ in range(12):
            self.cycle(self.now + timedelta(minutes=2))
            phases = self.scrape()[1]
            if phases.get("off") and not any(phases.get(phase) for phase in ("draining", "stopping", "booting")):
                return phases["off"]
        raise SystemExit(f"The site did not settle: {phases}; {self.sentence}")


def measure(python, mode, servers, cycles, rare):
    """The costs of each kind of cycle, and how many servers rested. `rare` adds the cycles that come once an hour."""
    with Run(python, mode, servers) as run:
        run.start()
        run.replan(START.replace(hour=20))
        run.settle()
        run.replan(START.replace(hour=22))  # by when the stops no longer count against their budget
        resting = run.settle()
        costs = {QUIET: [run.cycle() for _ in range(cycles)]}
        for _ in range(CRASH_CYCLES):
            run.cycle(crashes=CRASHES_PER_CYCLE)
        costs[CHANGING] = [run.cycle(crashes=CRASHES_PER_CYCLE) for _ in range(cycles)]
        if "degraded" in run.sentence or "following" not in run.sentence:
            raise SystemExit(f"These were no ordinary cycles: {run.sentence}")
        costs["a scrape of the metrics"] = [run.scrape()[0] for _ in range(3)]
        if rare:
            costs["a new window and its plan"] = run.replan(START.replace(hour=22, minute=50))
            costs["the first cycle of a step"] = [run.cycle(START.replace(hour=23, minute=0))]
            run.replan(START.replace(hour=23, minute=50))
            costs["the first cycle of a day"] = [run.cycle(START.replace(hour=0, minute=0) + timedelta(days=1))]
        return costs, resting


def show(title, costs):
    print(
        f"\n{title}\n{'':28}{'CPU, ms':>27}{'written, kB':>27}\n{'':28}" + f"{'median':>9}{'mean':>9}{'worst':>9}" * 2
    )
    for name, rows in costs.items():
        cpu_ms, written_kb = [1000 * row.cpu_seconds for row in rows], [row.written_bytes / 1000 for row in rows]
        figures = [summary(column) for column in (cpu_ms, written_kb) for summary in (median, mean, max)]
        print(f"{name:28}" + "".join(f"{figure:9,.0f}" for figure in figures), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--against", type=Path, help="another checkout, with its own .venv")
    parser.add_argument("--mode", choices=["shadow", "control"], help="by default, both")
    parser.add_argument("--servers", type=int, default=50_000)
    options, misses = parser.parse_args(), []
    for mode in [options.mode] if options.mode else ["shadow", "control"]:
        costs, resting = measure(sys.executable, mode, options.servers, CYCLES, rare=True)
        show(f"In {mode}, {resting:,} of {options.servers:,} servers resting", costs)
        for kind in (QUIET, CHANGING):
            if median(cost.written_bytes for cost in costs[kind]) >= MOST_BYTES:
                misses.append(f"bytes written in {mode} while {kind}")
        if options.against:
            python = options.against.absolute() / ".venv/bin/python"
            others, resting = measure(python, mode, options.servers, OTHER_CYCLES, rare=False)
            show(f"{options.against} in {mode}, {resting:,} servers resting", others)
            for kind in (QUIET, CHANGING):
                theirs, ours = (median(cost.cpu_seconds for cost in side[kind]) for side in (others, costs))
                print(f"While {kind}, its median cycle takes {theirs / ours:.1f} times the CPU time of ours.")
                misses += [f"CPU time in {mode} while {kind}"] * (theirs / ours < LEAST_RATIO)
    for miss in misses:
        print(f"MISSED: {miss}")
    sys.exit(1 if misses else 0)


if __name__ == "__main__":
    main()
