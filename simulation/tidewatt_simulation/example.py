"""The paper's two sites as a scenario, on generated series. None of its data is real."""

import math
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import tomli_w
from scipy.signal import lfilter

from tidewatt_models.base import Floats
from tidewatt_models.fleet import Inventory, paper_inventory
from tidewatt_runtime.files.text import make_folder, write_text

START = datetime(2025, 6, 2, tzinfo=UTC)
_HISTORY_DAYS = 28
_DAYS = 365
_SEED = 1
_HEADER = "# The two sites of Zhang, Song and Sahoo (arXiv 2504.00518). Fleets and series are generated, not real.\n"

# The paper's number for the site, hours behind UTC, and a mean intensity near that of its real grid.
_SITES: dict[str, tuple[Literal[1, 2], int, float]] = {"arizona": (1, 7, 520.0), "texas": (2, 6, 370.0)}
_ZONES = {"arizona": "America/Phoenix", "texas": "America/Chicago"}
_TARIFF = {  # of no real utility
    "currency": "USD",
    "price_per_kwh": 0.06,
    "periods": [{"start": "16:00", "end": "21:00", "price_per_kwh": 0.12}],
    "demand_charges": [{"name": "monthly", "price_per_kw": 12}],
}


def write_example(folder: Path, *, billed: bool = False) -> Path:
    """Write the scenario and its files into `folder`, and give the scenario's path.

    If it is `billed`, its sites have a tariff, and its plans weigh that.
    """
    make_folder(folder)
    for name, (number, hours_behind, mean_g_per_kwh) in _SITES.items():
        series = hourly_series(np.random.default_rng([_SEED, number]), hours_behind, mean_g_per_kwh)
        write_text(folder / f"{name}-series.csv", series.to_csv(index=False, float_format="%.1f"))
        servers = _servers(paper_inventory(number, _SEED))
        write_text(folder / f"{name}-servers.csv", servers.to_csv(index=False, float_format="%.1f"))
    first, second = _SITES
    scenario = {
        "start": START,
        "days": 14,
        "seed": _SEED,
        "links": [
            {"from": source, "to": to, "capacity_rps": 10_000, "cost_per_rps_hour": 1e-8}
            for source, to in ((first, second), (second, first))
        ],
        "incidents": [
            {"time": START + timedelta(hours=18), "site": second, "cluster": "repair-3", "servers": 300, "hours": 8}
        ],
        "sites": [_site(name) for name in _SITES],
    }
    if billed:
        scenario["sites"] = [_site(name) | {"timezone": _ZONES[name], "tariff": _TARIFF} for name in _SITES]
        scenario["costs"] = {"energy_weight": 1}
    path = folder / "scenario.toml"
    write_text(path, _HEADER + tomli_w.dumps(scenario))
    return path


def _site(name: str) -> dict[str, Any]:
    hardware = {"rate_rps": 20, "idle_kw": 0.1, "peak_kw": 0.2, "embodied_kg": 4320, "part_embodied_kg": 432}
    return {
        "name": name,
        "pue": 1.3,
        "overhead": "it",
        "control": {"stops_per_hour": 1800, "drains_at_once": 200, "wakes_per_minute": 200},
        "batch_share": 0.3,
        "batch_deadline_hours": 24,
        "batch_preemptible": True,
        "inventory": f"{name}-servers.csv",
        "fleet": {"utilization": 0.7, "delay_bound_seconds": 0.167, "hardware": {"default": hardware}},
        "battery": {
            "capacity_kwh": 2000,
            "power_kw": 500,
            "efficiency": 0.95,
            "min_soc": 0.2,
            "max_soc": 0.9,
            "soc": 0.5,
        },
    } | {key: {"file": f"{name}-series.csv", "column": key} for key in ("carbon_g_per_kwh", "pv_kw", "demand_rps")}


def hourly_series(random: np.random.Generator, hours_behind: int, mean_g_per_kwh: float) -> pd.DataFrame:
    times = pd.date_range(START - timedelta(days=_HISTORY_DAYS), periods=24 * (_HISTORY_DAYS + _DAYS), freq="h")
    local = times - pd.Timedelta(hours=hours_behind)
    hour = local.hour.to_numpy() + 0.5

    def drift(memory: float) -> Floats:
        """Noise of unit variance that keeps `memory` of itself from hour to hour."""
        return np.asarray(lfilter([math.sqrt(1 - memory**2)], [1, -memory], random.standard_normal(len(times))))

    sun = np.clip(np.sin(np.pi * (hour - 6) / 13), 0, None) * (hour < 19)
    clear = np.clip(0.9 + 0.2 * drift(0.95), 0.2, 1)
    day_shape = 1 + 0.45 * np.cos(2 * np.pi * (hour - 15) / 24)
    return pd.DataFrame(
        {
            "time": times.strftime("%Y-%m-%dT%H:%M:%SZ"),
            "carbon_g_per_kwh": mean_g_per_kwh * (1.08 - 0.25 * sun * clear) * np.exp(0.1 * drift(0.97)),
            "pv_kw": 600 * sun * clear,
            "demand_rps": 22_000 * day_shape * np.where(local.day_of_week > 4, 0.85, 1) * np.exp(0.05 * drift(0.85)),
        }
    )


def _servers(inventory: Inventory) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "name": inventory.names,
            "model": inventory.models,
            "calendar_age_days": inventory.calendar_age_days,
            "operating_age_days": inventory.operating_age_days,
            "degraded": inventory.degraded.astype(int),
            "maintenance_cost": inventory.maintenance_cost,
        }
    )
