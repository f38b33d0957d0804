"""A company with three sites, three services and two pools as a scenario. None of its data is real."""

from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from tidewatt_runtime.files.text import make_folder, write_text
from tidewatt_simulation.example import START, hourly_series

_SEED = 1
_HEADER = """\
# An invented company, on generated series.
# checkout stays in its country: it may move between texas and virginia, and quebec's may not move.
# web may use any link of up to 35 ms, which rules out that between texas and quebec.
# chat runs on GPU nodes, at 400 tokens a request, and may go anywhere.
"""

_SERVICES = [
    {"name": "checkout", "pool": "cpu", "work_per_request": 3, "allowed_sites": ["texas", "virginia"], "priority": 1},
    {"name": "web", "pool": "cpu", "max_latency_ms": 35},
    {"name": "chat", "pool": "gpu", "work_per_request": 400},
]
_SITES = {"texas": (6, 420.0, 1.0), "virginia": (5, 340.0, 1.2), "quebec": (5, 35.0, 0.5)}  # hours behind, g/kWh, size
_MEAN_RPS = {"checkout": 600, "web": 5000, "chat": 60}  # at a site of size 1
_LATENCY_MS = {frozenset({"texas", "virginia"}): 30, frozenset({"virginia", "quebec"}): 15}
_FARTHEST_MS = 45

_SERVER = {"rate_rps": 100, "utilization": 0.7, "idle_kw": 0.14, "peak_kw": 0.42, "embodied_kg": 1200}
_GPU_NODE = {"rate_rps": 2500, "utilization": 0.7, "idle_kw": 1.2, "peak_kw": 5.6, "embodied_kg": 4000}
_CLUSTERS = [
    {"name": "cpu-new", "pool": "cpu", "servers": 180, "calendar_age_days": 400, "remaining_life_days": 1500} | _SERVER,
    {"name": "cpu-old", "pool": "cpu", "servers": 120, "calendar_age_days": 1500, "remaining_life_days": 600} | _SERVER,
    {"name": "gpu", "pool": "gpu", "servers": 48, "calendar_age_days": 300, "remaining_life_days": 1500} | _GPU_NODE,
]


def write_company(folder: Path) -> Path:
    """Write the scenario and its files into `folder`, and give the scenario's path."""
    make_folder(folder)
    for number, name in enumerate(_SITES):
        write_text(folder / f"{name}-series.csv", _series(name, number).to_csv(index=False, float_format="%.1f"))
    sites = {name: _site(name) for name in _SITES}
    sites["texas"]["pv_kw"] = _column("texas", "pv_kw") | {"scale": 0.1}
    sites["quebec"]["demand"]["checkout"]["movable_share"] = 0
    sites["virginia"] |= {"batch_rps": 6000, "batch_pool": "gpu", "batch_preemptible": True}
    scenario = {
        "start": START,
        "days": 7,
        "seed": _SEED,
        "work_units": {"gpu": "tokens/s"},
        "services": _SERVICES,
        "links": [_link(source, to) for source, to in permutations(_SITES, 2)],
        "sites": list(sites.values()),
    }
    path = folder / "scenario.toml"
    write_text(path, _HEADER + tomli_w.dumps(scenario))
    return path


def _series(name: str, number: int) -> pd.DataFrame:
    """One site's generated series. Each service has the same daily rhythm, and noise of its own."""
    hours_behind, mean_g_per_kwh, size = _SITES[name]
    random = np.random.default_rng([_SEED, number])
    series = hourly_series(random, hours_behind, mean_g_per_kwh).drop(columns="demand_rps")
    for service, mean_rps in _MEAN_RPS.items():
        shape = hourly_series(random, hours_behind, mean_g_per_kwh)["demand_rps"]
        series[f"{service}_rps"] = size * mean_rps * shape / shape.mean()
    return series


def _site(name: str) -> dict[str, Any]:
    return {
        "name": name,
        "pue": 1.3,
        "overhead": "it",
        "carbon_g_per_kwh": _column(name, "carbon_g_per_kwh"),
        "demand": {service: {"rps": _column(name, f"{service}_rps")} for service in _MEAN_RPS},
        "control": {"stops_per_hour": 300, "drains_at_once": 30},
        "clusters": [cluster | {"failure_probability": 0.002} for cluster in _CLUSTERS],
    }


def _column(site: str, column: str) -> dict[str, Any]:
    return {"file": f"{site}-series.csv", "column": column}


def _link(source: str, to: str) -> dict[str, Any]:
    latency_ms = _LATENCY_MS.get(frozenset({source, to}), _FARTHEST_MS)
    return {"from": source, "to": to, "capacity_rps": 8000, "cost_per_rps_hour": 1e-8, "latency_ms": latency_ms}
