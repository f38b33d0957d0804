"""A small benchmark on seeded, generated series, for a machine that lacks the real ones."""

import math
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w
from scipy.signal import lfilter

from tidewatt_models.base import Floats
from tidewatt_runtime.files.text import make_folder, write_text
from tidewatt_simulation.benchmark.cases import SUITE, TRACES
from tidewatt_simulation.example import START, hourly_series

_SEED = 1
_HISTORY_DAYS, _TRACE_DAYS, _SUITE_DAYS = 10, 3, 2
_MINUTES = 1440 * (_HISTORY_DAYS + _TRACE_DAYS)
_SITES = {"west": (7, 520.0), "east": (5, 370.0)}  # hours behind UTC, and mean intensity
_MEAN_RPS = 8000
_BURSTS_PER_DAY, _BURST_RISE_MINUTES, _BURST_FALL_MINUTES, _MEAN_BURST_SHARE = 5, 15, 45, 0.5
_HEADER = "# The sites are invented, and their series are generated.\n"
_SERVER = {
    "rate_rps": 100,
    "idle_kw": 0.14,
    "peak_kw": 0.42,
    "utilization": 0.7,
    "calendar_age_days": 900,
    "remaining_life_days": 900,
}


def write_generated(folder: Path) -> list[Path]:
    """Write the scenarios and their series, and give the scenarios' paths."""
    for part in ("data", TRACES, SUITE):
        make_folder(folder / part)
    times = pd.date_range(START - timedelta(days=_HISTORY_DAYS), periods=_MINUTES, freq="min")
    for number, (name, (hours_behind, mean_g_per_kwh)) in enumerate(_SITES.items()):
        random = np.random.default_rng([_SEED, number])
        grid = hourly_series(random, hours_behind, mean_g_per_kwh).drop(columns="demand_rps")
        traffic = pd.DataFrame({"time": times.strftime("%Y-%m-%dT%H:%MZ"), **traffic_shapes(random, hours_behind)})
        write_text(folder / f"data/{name}-grid.csv", grid.to_csv(index=False, float_format="%.1f"))
        write_text(folder / f"data/{name}-traffic.csv", traffic.to_csv(index=False, float_format="%.4f"))
    scenarios = {
        **{folder / TRACES / f"{shape}.toml": _trace(shape) for shape in ("bursty", "smooth")},
        folder / SUITE / "bursty.toml": _two_sites("bursty", tick_minutes=1),
        folder / SUITE / "smooth.toml": _two_sites("smooth", tick_minutes=5),
    }
    for path, scenario in scenarios.items():
        write_text(path, _HEADER + tomli_w.dumps(scenario))
    return list(scenarios)


def traffic_shapes(random: np.random.Generator, hours_behind: int) -> dict[str, Floats]:
    """Load over its mean, by the minute. Both follow the day; the bursty one also wanders, and has sudden bursts."""

    def drift(memory_minutes: float) -> Floats:
        """Noise of unit variance."""
        kept = math.exp(-1 / memory_minutes)
        return np.asarray(lfilter([math.sqrt(1 - kept**2)], [1, -kept], random.standard_normal(_MINUTES)))

    minutes = np.arange(_MINUTES)
    day = 1 + 0.4 * np.cos(2 * np.pi * (minutes / 60 - hours_behind - 15) / 24)
    burst = np.minimum(minutes / _BURST_RISE_MINUTES, np.exp((_BURST_RISE_MINUTES - minutes) / _BURST_FALL_MINUTES))
    sizes = random.exponential(_MEAN_BURST_SHARE, _MINUTES) * (random.random(_MINUTES) < _BURSTS_PER_DAY / 1440)
    shapes = {
        "smooth": day * np.exp(0.04 * drift(360) + 0.01 * drift(10)),
        "bursty": day * np.exp(0.15 * drift(240) + 0.05 * drift(20)) + np.convolve(sizes, burst[:1440])[:_MINUTES],
    }
    return {name: load / load.mean() for name, load in shapes.items()}


def _site(name: str, shape: str) -> dict[str, Any]:
    demand_rps = {"file": f"../data/{name}-traffic.csv", "column": shape, "scale": _MEAN_RPS}
    return {"name": name, "pue": 1.3, "overhead": "it", "demand_rps": demand_rps}


def _trace(shape: str) -> dict[str, Any]:
    """One site, whose only lever is how many servers run."""
    budgets = {"stops_per_hour": 5000, "drains_at_once": 500, "wakes_per_minute": 500}
    site = _site("west", shape) | {
        "carbon_g_per_kwh": 400,
        "control": budgets | {"min_on_minutes": 0, "min_off_minutes": 0},
        "clusters": [{"name": "all", "servers": 500, "embodied_kg": 0, **_SERVER}],
    }
    return {"start": START, "days": _TRACE_DAYS, "tick_minutes": 1, "sites": [site]}


def _two_sites(shape: str, tick_minutes: int) -> dict[str, Any]:
    """A scenario of two sites with every lever, servers that fail, and budgets that bind."""
    server = _SERVER | {"failure_probability": 0.002, "start_kg": 0.005}
    battery = {"capacity_kwh": 150, "power_kw": 75, "efficiency": 0.95, "min_soc": 0.3, "max_soc": 0.9, "soc": 0.6}
    sites = [
        _site(name, shape)
        | {
            "base_load_kw": 15,
            "carbon_g_per_kwh": {"file": f"../data/{name}-grid.csv", "column": "carbon_g_per_kwh"},
            "pv_kw": {"file": f"../data/{name}-grid.csv", "column": "pv_kw", "scale": 0.06},
            "batch_share": 0.25,
            "batch_deadline_hours": 12,
            "batch_preemptible": True,
            "battery": battery,
            "control": {"stops_per_hour": 250, "drains_at_once": 25, "min_on_minutes": 20},
            "clusters": [
                {"name": "repair-1", "servers": 320, "embodied_kg": 432, **server},
                {"name": "replace-1", "servers": 80, "embodied_kg": 4320, **server},
            ],
        }
        for name in _SITES
    ]
    first, second = _SITES
    links = [
        {"from": source, "to": to, "capacity_rps": 5000, "cost_per_rps_hour": 1e-8}
        for source, to in ((first, second), (second, first))
    ]
    top = {"start": START, "days": _SUITE_DAYS, "seed": _SEED, "tick_minutes": tick_minutes}
    return top | {"links": links, "sites": sites}
