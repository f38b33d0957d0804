"""What a latency limit costs in carbon, on real round trips, grids and traffic. It needs the reference data.

Usage: OMP_NUM_THREADS=1 python benchmarks/latency.py [--days N] [--jobs N] [--out DIR]

`checkout` stays at home. `web`, on the same servers, and `chat`, on GPU nodes, may move within the limit. series.md
says where the data comes from. The figures are in docs/results.md.
"""

import argparse
import os
from datetime import UTC, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd
import tomli_w

from tidewatt_simulation.backtest.policies import POLICIES
from tidewatt_simulation.backtest.pool import run_jobs
from tidewatt_simulation.backtest.replay import Run
from tidewatt_simulation.backtest.tally import RunTotals
from tidewatt_simulation.overrides import with_overrides

DATA = Path(os.environ.get("TIDEWATT_REFERENCE", Path(__file__).resolve().parents[2] / "shared")).resolve() / "data"
START, DAYS = datetime(2022, 5, 8, tzinfo=UTC), 7
LIMITS_MS = (0, 20, 50, 100, "none")  # each allows more links than the one before
GREEDY_LIMITS_MS = (50, "none")

# Texas's series is of another publisher than the rest. In 2022 its mean is 347 g/kWh, where theirs for Texas is 400.
GRIDS = {"Dallas": ("ERCO", 400 / 347), "Toronto": ("CA-ON", 1.0), "London": ("GB", 1.0), "Frankfurt": ("DE", 1.0)}
WIKIPEDIA = "workload/wikipedia_de_on_2022"
TRAFFIC = {  # for each site in turn: the series, and the hours by which it is moved
    "checkout": [("traffic/google_cpu", -24 * days) for days in (0, 3, 6, 9)],
    "web": [("traffic/nasa_august", 1 - 14 * 24), ("traffic/nasa_july", -14 * 24), (WIKIPEDIA, 1), (WIKIPEDIA, 0)],
    "chat": [("traffic/llm_large", 7), ("traffic/llm_small", 6), ("traffic/llm_large", 1), ("traffic/llm_small", 0)],
}
SERVICES = [
    {"name": "checkout", "pool": "cpu", "work_per_request": 3, "allowed_sites": [], "priority": 1},
    {"name": "web", "pool": "cpu", "work_per_request": 1},
    {"name": "chat", "pool": "gpu", "work_per_request": 400},
]
PEAK_SHARE = {"checkout": 0.2, "web": 0.6, "chat": 0.8}  # of its pool's capacity, in the week's busiest minute
POOLS = {
    "cpu": {"servers": 600, "rate_rps": 100, "idle_kw": 0.14, "peak_kw": 0.42, "embodied_kg": 432},
    "gpu": {"servers": 100, "rate_rps": 2500, "idle_kw": 1.2, "peak_kw": 5.6, "embodied_kg": 4000},
}
UTILIZATION = 0.7
WEAR = {"calendar_age_days": 700, "remaining_life_days": 1300, "failure_probability": 0.002, "start_kg": 0.005}


def demand(service: dict[str, Any], series: str, shift_hours: int) -> dict[str, Any]:
    path, pool = DATA / f"{series}.csv", POOLS[service["pool"]]
    values = pd.read_csv(path, index_col="time", parse_dates=True).squeeze(axis="columns")
    first = START - timedelta(hours=shift_hours)
    peak = values[(values.index >= first) & (values.index < first + timedelta(days=DAYS))].max()
    capacity_rps = pool["servers"] * pool["rate_rps"] * UTILIZATION / service["work_per_request"]
    scale = float(PEAK_SHARE[service["name"]] * capacity_rps / peak)
    return {"rps": {"file": str(path), "scale": scale, "shift_hours": shift_hours}}


def site(number: int, name: str) -> dict[str, Any]:
    zone, scale = GRIDS[name]
    return {
        "name": name,
        "pue": 1.3,
        "overhead": "it",
        "base_load_kw": 25,
        "carbon_g_per_kwh": {"file": str(DATA / f"grid/{zone}.csv"), "column": "carbon_g_per_kwh", "scale": scale},
        "demand": {one["name"]: demand(one, *TRAFFIC[one["name"]][number]) for one in SERVICES},
        "control": {"stops_per_hour": 300, "drains_at_once": 30, "min_on_minutes": 20},
        "clusters": [{"name": key, "pool": key, "utilization": UTILIZATION} | own | WEAR for key, own in POOLS.items()],
    }


def scenario() -> dict[str, Any]:
    trips = pd.read_csv(DATA / "latency/ibm_mean.csv").itertuples(index=False)
    links = [
        {"from": source, "to": to, "latency_ms": ms, "capacity_rps": 8000, "cost_per_rps_hour": 1e-8}
        for source, to, ms in trips
        if source in GRIDS and to in GRIDS
    ]
    sites = [site(number, name) for number, name in enumerate(GRIDS)]
    parts = {"work_units": {"gpu": "tokens/s"}, "services": SERVICES, "links": links, "sites": sites}
    return {"start": START, "days": DAYS, "seed": 1} | parts


def run(folder: Path, days: int, workers: int | None) -> dict[str, RunTotals]:
    """There is no batch and no battery, so nothing is left to settle."""
    document, path = scenario(), folder / "scenario.toml"
    path.write_text(tomli_w.dumps(document))
    jobs = [Run("autoscaler", POLICIES["autoscaler"], path, document, days)]
    for policy, limits in {"tidewatt": LIMITS_MS[::-1], "greedy": GREEDY_LIMITS_MS}.items():
        for limit in limits:
            limited = with_overrides(document, {"services.*.max_latency_ms": limit})
            jobs.append(Run(f"{policy} {limit}", POLICIES[policy], path, limited, days))
    results = run_jobs(jobs, folder, workers)
    for label, result in results.items():
        (result.folder.rename(folder / label) / "totals.json").write_text(result.totals.model_dump_json(indent=1))
    return {label: result.totals for label, result in results.items()}


def cells(own: RunTotals) -> list[str]:
    moved = [own.services[name] for name in ("web", "chat")]
    return [
        " / ".join(f"{one.sla_violation_tick_share:.2%}" for one in own.services.values()),
        " / ".join(f"{one.served_away_share:.0%}" for one in moved),
        " / ".join(f"{one.mean_added_latency_ms:.1f}" for one in moved),
        f"{max(one.highest_added_latency_ms for one in moved):g}",
        f"{sum(one.crossed_requests for one in own.services.values()):g}",
    ]


def table(totals: dict[str, RunTotals]) -> list[list[str]]:
    rival = totals["autoscaler"]
    rows = [
        [
            *("Limit", "Operating t", "Operating against autoscaler", "Total against greedy"),
            *("Ticks violating: checkout / web / chat", "Served away: web / chat", "Mean added ms: web / chat"),
            *("Highest added ms", "Crossed a limit"),
        ],
        ["---", *["--:"] * 8],
        ["The autoscaler", f"{rival.operating_kg / 1000:.1f}", "", "", *cells(rival)],
    ]
    for limit in LIMITS_MS:
        own, greedy = totals[f"tidewatt {limit}"], totals.get(f"greedy {limit}")
        against = [f"{own.operating_kg / rival.operating_kg - 1:+.1%}"]
        against.append(f"{own.total_kg / greedy.total_kg - 1:+.1%}" if greedy else "")
        label = "None" if limit == "none" else f"{limit} ms"
        rows.append([label, f"{own.operating_kg / 1000:.1f}", *against, *cells(own)])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, choices=range(1, DAYS + 1), default=DAYS)
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--out", type=Path, help="a new folder that keeps the scenario, and each run's rows and totals")
    arguments = parser.parse_args()
    with TemporaryDirectory() as scratch:
        if arguments.out:
            arguments.out.mkdir(parents=True)
        totals = run(arguments.out or Path(scratch), arguments.days, arguments.jobs)
    for row in table(totals):
        print(f"| {' | '.join(row)} |")
    for label, own in totals.items():
        if own.steps_in_fallback:
            print(f"{label} ran {own.steps_in_fallback} steps on a fallback or the fail-safe.")


if __name__ == "__main__":
    main()
