"""Has the release write the files in `stored/`, from generated data.

    git worktree add ../release 083f8aa
    python tests/release/record.py ../release [live demos plans init surface]

It runs on the checkout's code and the checkout's test helpers, so every import below is the release's.
"""

import gzip
import io
import json
import os
import signal
import sys
import tarfile
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from tempfile import TemporaryDirectory
from time import sleep

RELEASE = "083f8aa"
HERE = Path(__file__).resolve().parent
STORED = HERE / "stored"
PATHS = (".", "models", "runtime", "agents", "controller", "simulation", "tests")
OLD_FOLDER = "/var/lib/tidewatt"  # stands for the temporary folder
OLD_BOOT = "00000000-0000-0000-0000-000000000000"

# An agent counts its servers' hours on the monotonic clock, so that must follow the clock's file too.
ON_SIMULATED_TIME = """
from tidewatt.cli import main
from tidewatt_runtime.clock import FileClock
FileClock.monotonic = lambda clock: clock.now().timestamp() % 86400
main()
"""


def save_json(name, data):
    text = json.dumps(data, indent=None if name.endswith(".gz") else 1) + "\n"
    (STORED / name).write_bytes(gzip.compress(text.encode(), mtime=0) if name.endswith(".gz") else text.encode())


def save_folder(name, folder):
    """Without logs, this machine's paths and boot id, or the tokens that were drawn."""
    boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    with (
        gzip.GzipFile(STORED / f"{name}.tar.gz", "wb", mtime=0) as packed,
        tarfile.open(fileobj=packed, mode="w") as archive,
    ):
        for path in sorted(folder.rglob("*")):
            if path.is_dir() or path.suffix == ".log":
                continue
            content = path.read_bytes()
            if path.suffix == ".token" and not content.startswith(b"token-of-"):
                content = f"token-of-{path.stem}\n".encode()
            elif path.suffix not in (".db", ".backup"):
                content = content.replace(bytes(folder), OLD_FOLDER.encode()).replace(boot.encode(), OLD_BOOT.encode())
            assert bytes(folder) not in content, path
            entry = tarfile.TarInfo(str(path.relative_to(folder)))
            entry.size, entry.mode = len(content), 0o600
            archive.addfile(entry, io.BytesIO(content))


def run(*arguments, **options):
    from support.cli import tidewatt

    done = tidewatt(*arguments, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def start_on_simulated_time(arguments, log, _):
    import psutil

    with log.open("ab") as output:
        return psutil.Popen([sys.executable, "-c", ON_SIMULATED_TIME, *arguments], stdout=output, stderr=output)


@contextmanager
def wiretap(url):
    """Gives a proxy's address, and the last message of each kind that each site sent or got through it."""
    import httpx

    messages = {}

    class Handler(BaseHTTPRequestHandler):
        def relay(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            try:
                reply = client.request(self.command, self.path, content=body, headers=dict(self.headers))
            except httpx.TransportError:
                reply = httpx.Response(502)
            if reply.is_success:
                sent, (site, route) = json.loads(body or "{}"), self.path.split("/")[-2:]
                kind = "report with steps" if sent.get("steps") else route
                messages.setdefault(site, {})[kind] = {"sent": sent or None, "reply": reply.json()}
            self.send_response(reply.status_code)
            self.send_header("Content-Length", len(reply.content))
            self.end_headers()
            self.wfile.write(reply.content)

        do_GET = do_POST = relay

        def log_message(self, *_):
            pass

    with httpx.Client(base_url=url) as client, ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", messages
        finally:
            server.shutdown()


def three_sites(installation):
    """Dirty east sends traffic to clean west. North, with a battery and a queue, is in shadow."""
    from live.harness import NOON, SERVERS
    from support.receiver import receiver

    links = [{"from": site, "to": "west", "capacity_rps": 15} for site in ("east", "north")]
    schedule = {"silent_after_seconds": 900, "report_wait_seconds": 120}
    coordinator = installation.coordinator(sites=("east", "west", "north"), links=links, schedule=schedule)
    tap, messages = installation.enter_context(wiretap(coordinator.url))
    common = {"coordinator": {"url": tap}}
    east = installation.agent(
        "east",
        900,
        routes=True,
        control={"shift_per_minute": 1.0},
        prometheus={"queries": {"power_kw": "meter"}},
        **common,
    )
    west = installation.agent("west", 10, **common)

    untouched = installation.enter_context(receiver(SERVERS))
    for server in untouched.state["servers"].values():
        server["busy"] = False
    hook = {"driver": "webhook", "url": untouched.url, "secret": {"file": "hook"}, "mode": "shadow"}
    battery = {"capacity_kwh": 4, "power_kw": 1, "efficiency": 0.95, "min_soc": 0.2, "max_soc": 0.9}
    queue = {"backlog_rps_hours": "backlog", "deadline": "deadline", "arrivals_rps": "jobs", "served_rps": "jobs"}
    north = installation.agent(
        "north",
        500,
        site={"battery": battery, "queues": [{"name": "night"}]},
        prometheus={"queries": {"battery_soc": "soc", "battery_kw": "nothing"}, "queues": {"night": queue}},
        actuators={"drain": [hook], "power": hook, "routing": hook, "battery": hook, "batch": {"night": hook}},
        **common,
    )
    north.plant = untouched

    def arrivals_rps():
        return east.telemetry.values["arrivals"]

    def sent_rps():
        return arrivals_rps() * east.plant.state["legs"]["west"]["share"]

    east.telemetry.values |= {
        "arrivals": 24,
        "served": lambda _: arrivals_rps() - sent_rps(),
        "meter": lambda _: 0.4 + 0.17 * (10 - len(east.plant.off)),
    }
    west.telemetry.values["served"] = lambda _: 20 + sent_rps()
    north.telemetry.values |= {"soc": 0.5, "nothing": 0, "backlog": 10, "jobs": 5, "deadline": NOON.timestamp() + 43200}
    return coordinator, {"east": east, "west": west, "north": north}, messages


def record_live(folder):
    """Three hours of three sites. The coordinator stops first, so each agent is left with one hour unsent."""
    from tidewatt_models.timing import stamp

    from live.harness import HOUR, MINUTE, NOON
    from support.installation import OPERATOR, Installation, event, hours
    from support.processes import wait_for

    with Installation(start_on_simulated_time, folder, days=4) as installation:
        coordinator, agents, messages = three_sites(installation)
        east, west, north = agents.values()
        for daemon in (coordinator, *agents.values()):
            daemon.start()

        def all_reported():
            now = stamp(installation.clock.now())
            return all(messages[name]["report"]["sent"]["sent_at"] == now for name in agents)

        def run_to(time):
            while installation.clock.now() < time:
                installation.advance(MINUTE)
                wait_for(all_reported)

        def phases():
            return {
                one["phase"]
                for one in json.loads((folder / "east/control.json").read_text())["real"]["servers"].values()
            }

        wait_for(lambda: all(agent.state("following") for agent in agents.values()))
        run_to(NOON + 20 * MINUTE)
        wait_for(lambda: len(east.plant.off) >= 4 and len(west.plant.off) >= 3)
        run("pause", "--config", west.config, "--by", "kim", "--reason", "a drill", "--wait-minutes", 1)
        run("resume", "--config", west.config, "--by", "lee")
        lifted = coordinator.override("pause", site="north", reason="storm \N{CLOUD WITH LIGHTNING}").json()
        coordinator.http.post(f"/v1/overrides/{lifted['id']}/lift", json={"by": "lee"}, headers=OPERATOR)
        coordinator.override("pin", site="west", cluster="repair-1", servers=2, reason="a launch")
        coordinator.override("drain", site="east", start="2026-07-01T00:00:00Z", end="2026-07-01T04:00:00Z")
        for status in ("failed", "repaired"):
            assert event(east, status).is_success
        broken = {"events": [{"server": "web3", "status": "failed", "kind": "hardware", "id": "disk"}]}
        assert west.http.post("/v1/events", json=broken, headers=OPERATOR).is_success
        run_to(NOON + 3 * HOUR - 8 * MINUTE)
        assert all(hours(coordinator, site) == [0, 1] for site in agents)

        # A surge wakes servers, of which one boots slowly. After it, the others are slow to empty.
        obey, slow = east.plant.obey, []

        def obey_slowly(order):
            obey(order)
            if order["action"] == "on" and not slow:
                slow.append(order["server"])
                east.plant.state["servers"][order["server"]]["healthy"] = False

        east.plant.obey, resting = obey_slowly, len(east.plant.off)
        east.telemetry.values["arrivals"] = 115
        run_to(NOON + 3 * HOUR - 5 * MINUTE)
        wait_for(lambda: len(east.plant.off) <= resting - 2)
        for server in east.plant.state["servers"].values():
            server["busy"] = server["healthy"]
        east.telemetry.values["arrivals"] = 24
        run_to(NOON + 3 * HOUR - MINUTE)
        wait_for(lambda: phases() >= {"off", "draining", "booting"})

        served = {path: coordinator.get(path) for path in ("/v1/ledger", "/v1/plan", "/v1/problem")}
        last = {row["site"]: row for row in served["/v1/ledger"]["steps"]}
        assert last["east"]["saving"]["saved_kg"] > 0, last["east"]
        assert last["north"]["estimate"]["saved_kg"] > 0, last["north"]
        served["/v1/overrides?ended=true"] = coordinator.get("/v1/overrides", ended=True)
        served["/v1/ledger.csv"] = coordinator.http.get("/v1/ledger.csv").text
        served["/metrics"] = coordinator.http.get("/metrics").text
        served["tidewatt ledger --json"] = json.loads(run("ledger", "--json", "--url", coordinator.url))
        openapi = {"coordinator": coordinator.get("/openapi.json"), "agent": east.get("/openapi.json")}
        coordinator.kill(signal.SIGTERM)
        run("backup", "--config", coordinator.config, "--out", folder / "coordinator.backup")
        while not all(agent.metric(f'agent_outbox_steps{{site="{name}"}}') for name, agent in agents.items()):
            installation.advance(MINUTE)
            sleep(2)
        metrics = {name: agent.http.get("/metrics").text for name, agent in agents.items()}
        for agent in agents.values():
            agent.kill(signal.SIGTERM)
        assert phases() >= {"off", "draining", "booting"}
        assert east.plant.state["legs"]["west"]["share"] > 0
        assert not north.plant.posts
        for name, agent in agents.items():
            values = {query: agent.telemetry.at(query, 0)[0][1] for query in agent.telemetry.values if query != "up"}
            served[name] = {"plant": agent.plant.state, "readings": values, "/metrics": metrics[name]}

    import surface

    save_folder("live", folder)
    save_json("served.json.gz", served)
    save_json("messages.json.gz", messages)
    save_json("routes.json.gz", {daemon: sorted(set(surface.routes(one))) for daemon, one in openapi.items()})


def small_scenario(folder, with_inventory=False):
    import numpy as np

    from support.scenarios import both_ways, lively_sites, write_scenario

    sites = lively_sites()
    for number, site in enumerate(sites):
        site |= {key: values[:168].round(3) for key, values in site.items() if isinstance(values, np.ndarray)}
        if with_inventory:
            folder.mkdir(exist_ok=True)
            rows = (f"s{n},r1,{300 + 25 * n},{200 + 15 * n},{int(n % 6 == 0)},{60 * n}" for n in range(60))
            header = "name,model,calendar_age_days,operating_age_days,degraded,maintenance_cost"
            (folder / f"{number}-servers.csv").write_text("\n".join([header, *rows]))
            del site["clusters"]
            site |= {"inventory": f"{number}-servers.csv", "demand_rps": (site["demand_rps"] / 15).round(3)}
            site["fleet"] = {"repair_clusters": 1, "replace_clusters": 1}
    return write_scenario(folder, sites, links=both_ways(), window_hours=6)


def record_demos(folder):
    """Each runs for three hours. It is then resumed, has servers failed, and is interrupted."""
    from support.demo import demo
    from support.processes import wait_for

    for name, failed in (("clusters", ("clean", "new", 300)), ("inventory", ("clean", "repair-1", 7)), ("default", ())):
        home = folder / name
        home.mkdir()
        scenario = ["--scenario", small_scenario(home / "scenario", name == "inventory")] if failed else []
        run("demo", "--hours", 3, "--step-seconds", 0, "--port", 0, "--state", home / "state", *scenario)
        with demo(home, "--step-seconds", 3600, *scenario) as (client, _):
            if failed:
                run("demo-fail", *failed, "--state", home / "state")
                series = f'tidewatt_servers{{cluster="{failed[1]}",site="{failed[0]}",state="failed"}} {failed[2]}.0'
                wait_for(lambda: series in client.get("/metrics").text, 30)  # noqa: B023
            (home / "ledger.json").write_text(client.get("/v1/ledger").text)
        (home / "log").unlink()
        for path in (home / "state/example").glob("*.csv"):  # large, and `tidewatt example` writes the same
            path.unlink()
        save_folder(f"demo-{name}", home)


def record_plans(_):
    import tidewatt
    from planner.problems import random_problem

    problems = [random_problem(seed, most_sites=3, most_steps=8) for seed in range(24)]
    plans = [tidewatt.plan(tidewatt.read_problem(problem)).model_dump(mode="json") for problem in problems]
    save_json("plans.json.gz", [{"problem": one, "plan": plan} for one, plan in zip(problems, plans, strict=True)])


def record_init(folder):
    from live.harness import write_inventory

    write_inventory(folder / "servers.csv")
    run("init", "plain", cwd=folder)
    run("init", "two-sites", "--site", "east", "--site", "west", "--inventory", "servers.csv", cwd=folder)
    run("init", "cores", "--work-unit", "cores", "--carbon", "neso", cwd=folder)
    for provider in ("electricity_maps", "watttime", "carbon_aware_sdk"):
        run("init", provider, "--carbon", provider, cwd=folder)
    save_folder("init", folder)


def record_surface(folder):
    import surface

    from support.scenarios import site, write_scenario

    names = surface.surface()
    names["metrics"] = surface.documented_metrics((Path(sys.argv[1]) / "docs/metrics.md").read_text())
    scenario = write_scenario(folder / "scenario", [site("a")], days=1, window_hours=2)
    save_folder("backtest", scenario.parent)
    run("backtest", scenario, "--out", folder / "out", "--jobs", 1)
    names["backtest"] = sorted(set(surface.backtest_names(folder / "out")))
    save_json("surface.json.gz", names)


def main(checkout, *parts):
    path = os.pathsep.join(str(Path(checkout).resolve() / part) for part in PATHS)
    if os.environ.get("PYTHONPATH") != path:
        environment = os.environ | {"PYTHONPATH": path, "PYTHONSAFEPATH": "1"}
        os.execve(sys.executable, [sys.executable, *sys.argv], environment)
    sys.path.append(str(HERE))
    STORED.mkdir(exist_ok=True)
    for part in parts or ("live", "demos", "plans", "init", "surface"):
        with TemporaryDirectory() as folder:
            globals()[f"record_{part}"](Path(folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
