"""CPU time to read and cluster a large inventory, and to read a year of hours, each beside pandas' bare parser.

Run: python benchmarks/fleet.py [SERVERS]
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd
import sklearn.cluster  # noqa: F401  # loaded here, so that only the whole command is charged for it

from tidewatt_models.fleet import FleetSettings, assign_clusters, describe_clusters, paper_inventory
from tidewatt_runtime.files.inventory import InventoryFile, read_inventory
from tidewatt_runtime.files.series import SeriesFile, read_series

Result = TypeVar("Result")
TODAY = date(2026, 1, 1)


def cpu_seconds() -> float:
    """The CPU time of this process and its finished children, which other work on the machine disturbs little."""
    spent = os.times()
    return time.process_time() + spent.children_user + spent.children_system


def timed(label: str, work: Callable[[], Result], baseline_seconds: float) -> Result:
    start = cpu_seconds()
    result = work()
    seconds = cpu_seconds() - start
    print(f"{label:<36}{seconds:7.2f} s {seconds / baseline_seconds:7.1f} x pandas.read_csv")
    return result


def parse_seconds(path: Path, dates: str) -> float:
    start = cpu_seconds()
    pd.read_csv(path, parse_dates=[dates])
    return cpu_seconds() - start


def write_inventory(path: Path, servers: int) -> None:
    drawn, random = paper_inventory(1, seed=1, servers=servers), np.random.default_rng(1)
    columns = {
        "name": drawn.names,
        "model": random.choice(["small", "medium", "large", "storage"], servers),
        "purchase_date": np.datetime64(TODAY) - drawn.calendar_age_days.astype(int),
        "operating_age_days": drawn.operating_age_days.round(2),
        "degraded": drawn.degraded,
        "maintenance_cost": random.exponential(500, servers).round(2),
        "rack": [f"r{number // 40}" for number in range(servers)],
    }
    pd.DataFrame(columns).to_csv(path, index=False)


def inventory(path: Path, servers: int) -> None:
    write_inventory(path, servers)
    baseline, settings = parse_seconds(path, "purchase_date"), FleetSettings()
    spec = InventoryFile(file=path.name)
    read = timed(f"read {servers:,} servers", lambda: read_inventory(spec, path.parent, TODAY), baseline)
    assignment = timed("cluster them", lambda: assign_clusters(read, settings), baseline)
    timed("describe the clusters", lambda: describe_clusters(read, assignment, settings), baseline)
    timed("refresh a day later", lambda: assign_clusters(read.aged(1, 1), settings, assignment), baseline)
    command = [sys.executable, "-m", "tidewatt", "fleet", "cluster", str(path), "--today", str(TODAY), "--json"]
    timed("tidewatt fleet cluster, in all", lambda: subprocess.run(command, capture_output=True, check=True), baseline)


def series(path: Path) -> None:
    times = pd.date_range("2025-01-01", periods=8760, freq="h").strftime("%Y-%m-%dT%H:%M:%SZ")
    values = np.random.default_rng(1).uniform(50, 700, len(times)).round(1)
    pd.DataFrame({"time": times, "carbon_g_per_kwh": values}).to_csv(path, index=False)
    spec = SeriesFile(file=path.name)
    timed("read a year of hours", lambda: read_series(spec, path.parent), parse_seconds(path, "time"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        inventory(Path(folder, "inventory.csv"), int(sys.argv[1]) if len(sys.argv) > 1 else 100_000)
        series(Path(folder, "series.csv"))
