"""Three years of 50 sites behind a real coordinator on loopback. Exit status 1 means that a target was missed.

    python benchmarks/ledger.py --database sqlite|postgres [--only fill|sums|csv|rows|catch-up] [--folder FOLDER]

The databases take about 5 GB each, and stay in the folder for the next run. It starts its own PostgreSQL server, and a
standby on it, with fsync off.

The ledger has 1.4 million rows. One site has 15-minute steps and three queues that run once a day, and the others have
hours. In the catch-up, one site sends 31 days of 15-minute steps with 150 clusters, while the others report every ten
seconds. The figures are in docs/results.md.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from types import SimpleNamespace

import httpx
import ledger_data as data
import psutil
import tomli_w
from ledger_data import DAY, FIRST_DAY, SITES
from pydantic import SecretStr
from sqlalchemy import text

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from support import postgres
from support.processes import free_port, wait_for
from tidewatt_agents.state import Memory
from tidewatt_agents.uplink.http import HttpUplink
from tidewatt_agents.uplink.outbox import KEPT, Outbox
from tidewatt_controller.store.postgres import Postgres
from tidewatt_controller.store.sqlite import Sqlite
from tidewatt_models.errors import InputError
from tidewatt_models.formats.timing import Timing, stamp
from tidewatt_runtime.config import Secret
from tidewatt_runtime.http.client import CallError
from tidewatt_runtime.http.peer import Endpoint, PeerClient

DAYS = 1096
QUARTER_SECONDS = 2
EXTRA_MB = 100
CYCLE_SECONDS = 10
CYCLES_A_STEP = 6  # so each site finishes a step a minute, where a real one needs 15 at least
LONGEST_CATCH_UP_SECONDS = 1200
LATE_SITE, LATE_CLUSTERS = SITES[3], 150
YEAR = FIRST_DAY + 366 * DAY


@contextmanager
def measured(*processes):
    """Wall time, the processes' CPU time with their children's, and how far the first one's memory rose."""
    found, done = SimpleNamespace(), threading.Event()

    def cpu_seconds():
        total = 0.0
        for process in [one for parent in processes for one in (parent, *parent.children())]:
            with suppress(psutil.NoSuchProcess):
                total += sum(process.cpu_times()[:4])
        return total

    def watch():
        while not done.wait(0.05):
            sizes.append(processes[0].memory_info().rss)

    sizes, cpu_before, began = [processes[0].memory_info().rss], cpu_seconds(), time.monotonic()
    (watcher := threading.Thread(target=watch)).start()
    try:
        yield found
    finally:
        found.seconds = time.monotonic() - began
        done.set()
        watcher.join()
    found.extra_mb = (max(sizes) - sizes[0]) / 1e6
    found.text = (
        f"{found.seconds:.2f} s, {cpu_seconds() - cpu_before:.2f} s of CPU, at a load of {os.getloadavg()[0]:.1f}"
    )


def command(bench, *arguments):
    """The sums that `tidewatt ledger` prints, and its peak memory in MB."""
    line = [sys.executable, "-m", "tidewatt", "ledger", "--json", "--url", bench.url, *map(str, arguments)]
    with tempfile.TemporaryFile() as printed, psutil.Popen(line, stdout=printed) as process:
        peak = 0
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.05)
        printed.seek(0)
        return json.load(printed)["signals"][0]["total"], peak / 1e6


def sums(bench):
    """Time the sums. The quarter begins and ends within a day, which is the slower case."""
    misses, noon = [], YEAR + DAY / 2
    for name, start, days in (("A quarter's", noon, 91), ("Three years'", FIRST_DAY, DAYS)):
        with measured(*bench.processes) as cost:
            reply = bench.http.get(
                "/v1/ledger/summary", params={"start": stamp(start), "end": stamp(start + days * DAY)}
            )
        total = reply.json()["signals"][0]["total"]
        print(f"{name} sums, of {total['steps']:,} rows: {cost.text}")
        if (total["steps"], round(total["operating_kg"])) != (days * data.ROWS_A_DAY, days * data.OPERATING_KG_A_DAY):
            misses.append(f"{name} sums are wrong")
        if days == 91 and cost.seconds >= QUARTER_SECONDS:
            misses.append(f"a quarter's sums took {QUARTER_SECONDS} s or more")
    return misses


def csv(bench):
    """Time a year's CSV. The command's extra memory is its peak, less its peak for one hour's CSV."""
    path = bench.folder / "year.csv"
    _, least_mb = command(bench, "--start", stamp(YEAR), "--end", stamp(YEAR + DAY / 24), "--csv", path)
    with measured(*bench.processes) as cost:
        total, peak_mb = command(bench, "--start", stamp(YEAR), "--end", stamp(YEAR + 365 * DAY), "--csv", path)
    with path.open() as file:
        rows = sum(1 for _ in file) - 1
    print(f"A year's CSV, of {rows:,} rows and {path.stat().st_size / 1e6:.0f} MB: {cost.text}")
    print(f"  The coordinator grew by {cost.extra_mb:.0f} MB. The command grew by {peak_mb - least_mb:.0f} MB.")
    targets = {
        "the CSV lacks rows": rows == total["steps"] == 365 * data.ROWS_A_DAY,
        f"the CSV took {EXTRA_MB} MB or more": max(cost.extra_mb, peak_mb - least_mb) < EXTRA_MB,
    }
    return [miss for miss, met in targets.items() if not met]


def rows(bench):
    def read(_):
        with bench.http.stream("GET", "/v1/ledger", params={"end": stamp(YEAR)}) as reply:
            return sum(map(len, reply.raise_for_status().iter_bytes()))

    with measured(*bench.processes) as cost, ThreadPoolExecutor(4) as threads:
        sizes = list(threads.map(read, range(4)))
    print(f"Four readers of 50,000 rows, and {sizes[0] / 1e6:.0f} MB, each: {cost.text}")
    print(f"  The coordinator grew by {cost.extra_mb:.0f} MB.")
    return [f"four readers took {EXTRA_MB} MB or more"] if cost.extra_mb >= EXTRA_MB else []


@contextmanager
def uplink(bench, site):
    """A site's uplink to the coordinator, with an agent's deadline."""
    with closing(PeerClient(Endpoint(url=bench.url), Secret(file=bench.folder / site))) as client:
        yield HttpUplink(client, site)


def catch_up(bench):
    """An agent's own outbox sends without a pause, while the others send a changed report in every cycle."""
    done, waits, failures = threading.Event(), [], []
    others = [site for site in SITES if site != LATE_SITE]
    newest = {site: data.newest(bench.engine, site) for site in SITES}

    def keep_reporting(site):
        with uplink(bench, site) as link:
            pause_seconds = CYCLE_SECONDS * others.index(site) / len(others)
            for cycle in itertools.count(others.index(site)):
                if done.wait(pause_seconds):
                    return
                steps = []
                if cycle % CYCLES_A_STEP == 0:
                    newest[site] += timedelta(minutes=data.step_minutes(site))
                    steps = [data.record(site, newest[site])]
                began, pause_seconds = time.monotonic(), CYCLE_SECONDS
                try:
                    link.send(data.report(steps).replace(backlog_rps_hours=float(cycle)))
                except (CallError, InputError) as error:
                    failures.append(f"a report of {site} failed: {error}")
                waits.append(time.monotonic() - began)

    start, timing = newest[LATE_SITE].replace(hour=0, minute=0) + DAY, Timing(step_minutes=15)
    times = [start + number * timing.step for number in range(KEPT // timing.step)]
    hourly = [data.record(LATE_SITE, time, LATE_CLUSTERS, 15) for time in times[:96:4]]
    month = [hourly[time.hour].replace(time=time) for time in times]
    epoch, timeouts = bench.http.get("/v1/status").json()["epoch"], 0
    with uplink(bench, LATE_SITE) as link, ThreadPoolExecutor(len(others)) as threads:
        memory = Memory(None)
        memory.remember(outbox=month)
        outbox = Outbox(memory, lambda *_: [], link, timing)
        reporters = [threads.submit(keep_reporting, site) for site in others]
        try:
            with measured(*bench.processes) as cost:
                ends_at = time.monotonic() + LONGEST_CATCH_UP_SECONDS
                while len(outbox) and time.monotonic() < ends_at:
                    try:
                        outbox.send(data.report())
                    except CallError:
                        timeouts += 1
                        time.sleep(1)
        finally:
            done.set()
    for reporter in reporters:
        reporter.result()
    summed = bench.http.get("/v1/ledger/summary", params={"site": LATE_SITE, "start": stamp(start)}).json()
    booked = summed["signals"][0]["total"]["steps"]
    print(f"A catch-up of {booked:,} steps of {LATE_CLUSTERS} clusters, with {timeouts} failed sends: {cost.text}")
    waits.sort()
    print(
        f"  Of {len(waits)} reports of the other sites, {len(failures)} failed. "
        f"The median took {waits[len(waits) // 2]:.2f} s, and the slowest {waits[-1]:.2f} s."
    )
    targets = {
        "a step was not booked": booked == len(month),
        "the lease was lost": bench.http.get("/v1/status").json().get("epoch") == epoch,
    }
    return failures + [miss for miss, met in targets.items() if not met]


def start_coordinator(stack, folder, name, url):
    for site in SITES:
        (folder / site).write_text(f"token-of-{site}")
    (folder / "database").write_text(url or "")
    config = {"state_dir": name, "listen": f"127.0.0.1:{free_port()}", "log": {"level": "warning"}}
    config["sites"] = [{"name": site, "token": {"file": site}} for site in SITES]
    path = folder / f"{name}.toml"
    path.write_text(tomli_w.dumps(config | ({"database": {"url": {"file": "database"}}} if url else {})))
    line, began = [sys.executable, "-m", "tidewatt", "coordinator", "--config", path], time.monotonic()
    process = stack.enter_context(subprocess.Popen(line))
    stack.callback(process.terminate)
    http = stack.enter_context(httpx.Client(base_url=f"http://{config['listen']}", timeout=60, trust_env=False))
    wait_for(lambda: http.get("/healthz").is_success, 600)
    running = psutil.Process(process.pid)
    print(f"The {name} started in {time.monotonic() - began:.1f} s, with {sum(running.cpu_times()[:2]):.1f} s of CPU.")
    wait_for(lambda: is_idle(running), 600)
    return running, http


def is_idle(coordinator):
    """Whether the coordinator's solver has finished importing."""
    return all(child.cpu_percent(1) == 0 for child in coordinator.children())


def start_postgres(stack, folder):
    new = not folder.exists()
    folder.mkdir(exist_ok=True)
    server = postgres.Postgres(postgres.find_programs(), folder)
    stack.callback(server.stop)
    server.start()
    stack.callback(server.sql, "CHECKPOINT")
    if new:
        server.sql(f"CREATE ROLE tidewatt LOGIN PASSWORD '{postgres.PASSWORD}'")
        server.sql("CREATE DATABASE ledger OWNER tidewatt")
    pid = int((folder / "data/postmaster.pid").read_text().split()[0])
    return f"postgresql://tidewatt:{postgres.PASSWORD}@127.0.0.1:{server.port}/ledger", psutil.Process(pid)


def main():
    parts = {"sums": sums, "csv": csv, "rows": rows, "catch-up": catch_up}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--database", choices=("sqlite", "postgres"), required=True)
    parser.add_argument("--only", choices=("fill", *parts), action="append")
    parser.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir(), "tidewatt-ledger-benchmark"))
    options = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    folder, misses = options.folder / options.database, []
    (folder / "leader").mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        url, *servers = start_postgres(stack, folder / "server") if options.database == "postgres" else [None]
        database = Postgres(SecretStr(url), None, 600) if url else Sqlite(folder / "leader/tidewatt.db", durable=False)
        stack.callback(database.close)
        data.fill(database, DAYS)
        if url:  # as autovacuum would have
            with database.engine.begin() as connection:
                connection.execute(text("ANALYZE ledger, savings, step_figures, daily_sums, daily_use"))
        if chosen := [part for name, part in parts.items() if name in (options.only or parts)]:
            leader, http = start_coordinator(stack, folder, "leader", url)
            if url and catch_up in chosen:
                start_coordinator(stack, folder, "standby", url)
            bench = SimpleNamespace(folder=folder, engine=database.engine, http=http, processes=[leader, *servers])
            bench.url = str(http.base_url)
            misses = [miss for part in chosen for miss in part(bench)]
    for miss in misses:
        print(f"MISSED: {miss}")
    sys.exit(1 if misses else 0)


if __name__ == "__main__":
    main()
