"""Many simulated agents against a real coordinator process on loopback, while it really solves for all of them.

Every ten seconds each agent sends a changed report, fetches its plan and exchanges its standing, on a new connection as
a real one does. Prometheus' scrape is there too. Exit status 1 means that a call was dropped, that no plan came from
the solver, or that the 99th percentile of /healthz passed both 5 times its idle value and 100 ms.

Run: python benchmarks/agents.py [--agents 200] [--tls]
"""

import argparse
import asyncio
import http.client
import multiprocessing
import socket
import ssl
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

import httpx
import numpy as np
import psutil
import tomli_w
import trustme
from planner_problems import fleet

from tidewatt_models.formats.timing import Timing, stamp

CYCLE_SECONDS = DEADLINE_SECONDS = 10
SCRAPE_SECONDS = 15
PROBE_SECONDS = 0.02
IDLE_SECONDS = 5
LONGEST_LOAD_SECONDS = 140
TIMING = Timing()


def write_config(folder, problem, port, authority):
    for site in problem["sites"]:
        (folder / site["name"]).write_text(f"token-of-{site['name']}")
    config = {
        "state_dir": "state",
        "listen": f"127.0.0.1:{port}",
        "sites": [{"name": site["name"], "token": {"file": site["name"]}} for site in problem["sites"]],
        "links": problem["links"],
    }
    if authority:
        authority.cert_pem.write_to_path(folder / "ca.pem")
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(folder / "server.pem")
        config["tls"] = {"cert_file": "server.pem", "key_file": "server.pem"}
    (folder / "coordinator.toml").write_text(tomli_w.dumps(config))
    return folder / "coordinator.toml"


def healthz(port, context):
    kind = {"context": context} if context else {}
    connection = (http.client.HTTPSConnection if context else http.client.HTTPConnection)(
        "127.0.0.1", port, timeout=DEADLINE_SECONDS, **kind
    )
    try:
        connection.request("GET", "/healthz")
        return connection.getresponse().status == 200
    except (OSError, http.client.HTTPException):
        return False
    finally:
        connection.close()


def probe(port, context, pipe):
    """Time /healthz from a process of its own. Each wait counts from when it was due, so a stall hides no delay."""
    healthz(port, context)  # a slow first call would raise the idle figure, and with it the allowance
    samples, due = [], time.monotonic()
    while not pipe.poll(max(0.0, due - time.monotonic())):
        answered = healthz(port, context)
        samples.append((due, time.monotonic() - due, answered))
        due += PROBE_SECONDS
    pipe.send(samples)


def report(site, rng, first, share):
    """An agent's report. Its first one carries a finished step, which the ledger must book."""
    now = datetime.now(UTC)
    outlook = site | {
        "interactive_rps": (np.array(site["interactive_rps"]) * rng.uniform(0.99, 1.01, TIMING.steps)).tolist(),
        "battery": site["battery"] | {"soc": rng.uniform(0.49, 0.51)},
    }
    facts = ("name", "servers", "embodied_kg", "calendar_age_days", "remaining_life_days")
    step = {
        "time": stamp(TIMING.floor(now) - timedelta(hours=1)),
        "step_minutes": 60,
        "carbon_g_per_kwh": site["carbon_g_per_kwh"][0],
        "grid_kw": 600,
        "clusters": [{key: one[key] for key in facts} | {"active": one["servers"]} for one in site["clusters"]],
    }
    body = {"sent_at": stamp(now), "start": stamp(TIMING.window_start(now)), "step_minutes": 60, "outlook": outlook}
    following = {"state": "following", "plan_id": share["plan_id"]} if share else {}
    return body | following | {"steps": [step] if first else []}


class Load:
    def __init__(self, url, context, problem):
        self.seconds, self.dropped = [], Counter()
        self.all_reported_at = self.planned_at = None
        self.reported, self.planned = set(), set()
        self._url, self._problem = url, problem
        self._context = context or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        self._ends_at = time.monotonic() + LONGEST_LOAD_SECONDS

    async def run(self):
        sites = self._problem["sites"]
        await asyncio.gather(self._scrape(), *(self._agent(number, site) for number, site in enumerate(sites)))

    def _going(self):
        return time.monotonic() < self._ends_at and len(self.planned) < len(self._problem["sites"])

    def _client(self, **options):
        return httpx.AsyncClient(base_url=self._url, verify=self._context, timeout=None, trust_env=False, **options)

    async def _call(self, client, method, path, **options):
        began = time.monotonic()
        try:
            async with asyncio.timeout(DEADLINE_SECONDS):
                reply = await client.request(method, path, **options)
        except (TimeoutError, httpx.HTTPError) as error:
            self.dropped[type(error).__name__] += 1
            return None
        finally:
            self.seconds.append(time.monotonic() - began)
        if reply.status_code != 200:
            self.dropped[f"HTTP {reply.status_code}: {reply.text[:200]}"] += 1
            return None
        return reply

    async def _agent(self, number, site):
        name, rng, share = site["name"], np.random.default_rng(number), None
        peers = [link["to"] for link in self._problem["links"] if link["from"] == name]
        path, due = f"/v1/sites/{name}", time.monotonic() + rng.uniform(0, CYCLE_SECONDS)
        async with self._client(headers={"Authorization": f"Bearer token-of-{name}"}) as client:
            while True:
                await asyncio.sleep(due - time.monotonic())
                if not self._going():
                    return
                due += CYCLE_SECONDS
                body = report(site, rng, name not in self.reported, share)
                if await self._call(client, "POST", f"{path}/report", json=body) and name not in self.reported:
                    self.reported.add(name)
                    self.all_reported_at = time.monotonic()
                if (reply := await self._call(client, "GET", f"{path}/plan")) and (share := reply.json()):
                    self.planned.add(name)
                    self.planned_at = self.planned_at or time.monotonic()
                claims = {peer: dict.fromkeys(("rps", "wanted_rps", "sent_rps"), rng.uniform(0, 99)) for peer in peers}
                grants = {peer: {"rps": rng.uniform(0, 99), "round": 0} for peer in peers}
                standing = {"real": {"claims": claims, "grants": grants}}
                await self._call(client, "POST", f"{path}/standing", json=standing)

    async def _scrape(self):
        async with self._client() as client:
            while self._going():
                await self._call(client, "GET", "/metrics")
                await asyncio.sleep(SCRAPE_SECONDS)


def await_idle(process, port, context):
    """Wait until the coordinator answers, and its solver has finished importing."""
    ends_at, spent = time.monotonic() + 60, None
    while process.poll() is None and time.monotonic() < ends_at:
        time.sleep(1)
        spent, before = solver_seconds(process), spent
        if healthz(port, context) and spent == before:
            return
    raise SystemExit("The coordinator did not start.")


def solver_seconds(process):
    with suppress(psutil.NoSuchProcess):
        return sum(sum(child.cpu_times()[:2]) for child in psutil.Process(process.pid).children(recursive=True))
    return 0.0


def waits_ms(samples, start, end):
    waits = [1000 * wait for due, wait, _ in samples if start <= due < end]
    return np.percentile(waits, [50, 99, 100])


def measure(process, port, context, problem):
    url = f"{'https' if context else 'http'}://127.0.0.1:{port}"
    await_idle(process, port, context)
    ours, theirs = multiprocessing.Pipe()
    multiprocessing.get_context("fork").Process(target=probe, args=(port, context, theirs), daemon=True).start()
    time.sleep(IDLE_SECONDS)
    coordinator = psutil.Process(process.pid)
    began, solver_before, own_before = time.monotonic(), solver_seconds(process), sum(coordinator.cpu_times()[:2])
    load = Load(url, context, problem)
    asyncio.run(load.run())
    ended = time.monotonic()
    ours.send("stop")
    samples = ours.recv()
    with httpx.Client(base_url=url, verify=context or False, timeout=30, trust_env=False) as client:
        plan, booked = client.get("/v1/plan").json(), len(client.get("/v1/ledger").json()["steps"])

    agents, planned = len(problem["sites"]), len(plan.get("sites", []))
    print(f"{agents} agents for {ended - began:.0f} s: {len(load.seconds)} calls, {load.dropped.total()} dropped")
    print(f"The slowest took {max(load.seconds):.2f} s. {booked} of {agents} finished steps were booked.")
    print(f"The plan covers {planned} sites, and its solve ended as {plan.get('termination')}.")
    solver, own = solver_seconds(process) - solver_before, sum(coordinator.cpu_times()[:2]) - own_before
    print(f"CPU: the solver {solver:.0f} s, the coordinator {own:.0f} s\n")
    spans = {"idle": (0, began), "whole load": (began, ended)}
    if load.planned_at:
        spans["while solving"] = (min(load.all_reported_at, load.planned_at - 1), load.planned_at)
    waits = {name: waits_ms(samples, *span) for name, span in spans.items()}
    allowed_ms = max(5 * waits["idle"][1], 100)
    print(f"{'/healthz, ms':<14}{'median':>8}{'p99':>8}{'worst':>8}   (p99 may be {allowed_ms:.0f})")
    for name, figures in waits.items():
        print(f"{name:<14}" + "".join(f"{figure:8.1f}" for figure in figures))

    misses = [f"{count} calls dropped: {cause}" for cause, count in load.dropped.items()]
    misses += [f"the p99 of /healthz, {name}" for name, figures in waits.items() if figures[1] > allowed_ms]
    promises = {
        "a probe got no answer": all(answered for *_, answered in samples),
        "a step was not booked": booked == agents,
        "not every agent got a plan from the solver": len(load.planned) == agents and plan["termination"] != "rule",
    }
    return misses + [miss for miss, kept in promises.items() if not kept]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--agents", type=int, default=200)
    parser.add_argument("--tls", action="store_true", help="with a handshake for each cycle and each probe")
    options = parser.parse_args()
    problem = fleet(options.agents)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        path = write_config(Path(folder), problem, port, trustme.CA() if options.tls else None)
        context = ssl.create_default_context(cafile=Path(folder, "ca.pem")) if options.tls else None
        with subprocess.Popen([sys.executable, "-m", "tidewatt", "coordinator", "--config", path]) as process:
            try:
                misses = measure(process, port, context, problem)
            finally:
                process.terminate()
    for miss in misses:
        print(f"MISSED: {miss}")
    sys.exit(1 if misses else 0)


if __name__ == "__main__":
    main()
