"""steps.csv and clusters.csv, from which every total can be recomputed, and ticks.csv and services.csv.

A step's figures are its means, and its servers are those that are powered. Pools differ in their units, so
`capacity_rps` is empty in steps.csv at a site with services, and in ticks.csv at a site with several pools.
"""

import csv
import shutil
from collections.abc import Iterable
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path

import pandas as pd

from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.formats.setpoint import Setpoint
from tidewatt_models.formats.timing import stamp
from tidewatt_runtime.spreadsheet import cell
from tidewatt_simulation.backtest.services import ServiceRow
from tidewatt_simulation.world.ticks import Tick

STEPS, CLUSTERS, TICKS, SERVICES = "steps.csv", "clusters.csv", "ticks.csv", "services.csv"
COLUMNS = {
    STEPS: (
        *("policy", "time", "site", "interactive_arrived_rps", "interactive_served_rps", "batch_arrived_rps"),
        *("batch_served_rps", "active_servers", "failed_servers", "power_kw", "pv_used_kw", "charge_kw"),
        *("discharge_kw", "grid_kw", "sla_violated", "carbon_g_per_kwh", "price_per_kwh", "operating_kg"),
        *("embodied_kg", "server_starts", "batch_late_rps", "interactive_dropped_rps", "capacity_rps"),
        *("forecast_rps", "headroom_rps"),
    ),
    CLUSTERS: (
        *("policy", "time", "site", "cluster", "active", "starts", "servers", "embodied_kg", "calendar_age_days"),
        *("remaining_life_days", "start_kg"),
    ),
    TICKS: (
        *("policy", "time", "site", "interactive_rps", "batch_rps", "powered_servers", "serving_servers"),
        *("capacity_rps", "power_kw", "grid_kw"),
    ),
    SERVICES: ("policy", "time", "site", *ServiceRow._fields),
}


def table_names(*, ticks: bool, services: bool) -> list[str]:
    return [name for name in COLUMNS if {TICKS: ticks, SERVICES: services}.get(name, True)]


class TableWriter:
    """One policy's rows, written as they happen. `join_tables` adds the header."""

    def __init__(self, folder: Path, policy: str, names: Iterable[str]) -> None:
        self._policy = policy
        self._files = ExitStack()
        self._writers = {
            name: csv.writer(
                self._files.enter_context((folder / name).open("w", newline="", encoding="utf-8")), lineterminator="\n"
            )
            for name in names
        }

    def write(self, site: str, record: StepRecord, carbon_kg: tuple[float, float], followed: Setpoint | None) -> None:
        routings = [service.routing for service in followed.of_services.values()] if followed else []
        place = {"policy": self._policy, "time": stamp(record.time), "site": site}
        derived = {
            "active_servers": sum(cluster.active for cluster in record.clusters),
            "failed_servers": sum(cluster.failed for cluster in record.clusters),
            "server_starts": sum(cluster.starts for cluster in record.clusters),
            "operating_kg": carbon_kg[0],
            "embodied_kg": carbon_kg[1],
            "forecast_rps": sum(routing.forecast_rps for routing in routings) if routings else None,
            "headroom_rps": sum(routing.surge_rps for routing in routings) if routings else None,
        }
        self._row(STEPS, vars(record) | derived | place)
        for cluster in record.clusters:
            self._row(CLUSTERS, vars(cluster) | place | {"cluster": cluster.name})

    def write_services(self, time: datetime, site: str, rows: Iterable[ServiceRow]) -> None:
        for row in rows:
            self._row(SERVICES, row._asdict() | {"policy": self._policy, "time": stamp(time), "site": site})

    def write_tick(self, time: datetime, site: str, tick: Tick) -> None:
        flows, servers, breakdown = tick
        derived = {
            "interactive_rps": flows.interactive_served_rps + flows.interactive_dropped_rps,
            "batch_rps": flows.batch_served_rps,
            "powered_servers": sum(servers.powered),
            "serving_servers": sum(servers.serving),
            "capacity_rps": None if breakdown and len(breakdown.pools) > 1 else flows.capacity_rps,
        }
        self._row(TICKS, flows._asdict() | derived | {"policy": self._policy, "time": stamp(time), "site": site})

    def _row(self, name: str, values: dict[str, object]) -> None:
        self._writers[name].writerow([cell(values[column]) for column in COLUMNS[name]])

    def close(self) -> None:
        self._files.close()


def join_tables(parts: Iterable[Path], folder: Path, names: Iterable[str]) -> None:
    parts = list(parts)
    for name in names:
        with (folder / name).open("wb") as joined:
            joined.write(",".join(COLUMNS[name]).encode() + b"\n")
            for part in parts:
                with (part / name).open("rb") as rows:
                    shutil.copyfileobj(rows, joined)


def read_rows(folder: Path, name: str = STEPS) -> pd.DataFrame:
    # Only an empty cell is missing: a site may be called "NA".
    text = dict.fromkeys(("policy", "site", "cluster", "service", "pool"), str)
    rows = pd.read_csv(folder / name, dtype=text, keep_default_na=False, na_values=[""])
    return rows.assign(time=pd.to_datetime(rows["time"], utc=True))
