"""One site's day with PV, a battery and a demand charge, planned by tidewatt and by EMHASS.

    python -m venv /tmp/emhass && /tmp/emhass/bin/pip install emhass
    python benchmarks/emhass.py /tmp/emhass/bin/python

Each planner runs in a process of its own, on one thread, and is timed in processor time. Both get the same days. A
day's load is fixed, since EMHASS has no servers to size. `bill` prices both schedules, from the battery's power alone.
The exit status is 1 if tidewatt is dearer or slower in any row.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from functools import partial

import numpy as np

DAYS, STEPS, HOURS = 9, 96, 0.25
CAPACITY_KWH, POWER_KW, EFFICIENCY = 1200, 300, 0.95
MIN_SOC, SOC, MAX_SOC = 0.2, 0.5, 0.9
PRICE_PER_KW = 15
BASE_KW, SERVERS, KW_PER_RPS = 200, 4000, 0.005
TOLERANCE = 1e-3  # kW or kWh
CENT = 0.01


def day(seed):
    """One generated day. Every other day has a peak so far that the battery can defend."""
    rng, hour = np.random.default_rng(seed), np.arange(STEPS) * HOURS
    load_kw = 520 + 130 * np.sin(2 * np.pi * (hour - 11) / 24) + rng.normal(0, 20, STEPS)
    pv_kw = rng.uniform(200, 900) * np.sin(np.pi * (hour - 6) / 12).clip(0) * rng.uniform(0.7, 1, STEPS)
    price = np.where((hour >= 16) & (hour < 21), 0.22, 0.09) + rng.uniform(0, 0.01, STEPS)
    return {"load_kw": load_kw, "pv_kw": pv_kw, "price": price, "peak_so_far_kw": 600.0 * (seed % 2)}


def bill(one, battery_kw):
    """The cost of a battery's schedule, with discharge positive and no export. An impossible one raises ValueError."""
    stored = SOC * CAPACITY_KWH - np.cumsum(np.maximum(battery_kw / EFFICIENCY, battery_kw * EFFICIENCY)) * HOURS
    excess = {
        "power": np.abs(battery_kw).max() - POWER_KW,
        "band": max(stored.max() - MAX_SOC * CAPACITY_KWH, MIN_SOC * CAPACITY_KWH - stored.min()),
        "final charge": SOC * CAPACITY_KWH - stored[-1],
        "export": (battery_kw - one["load_kw"]).max(),
    }
    if broken := [rule for rule, amount in excess.items() if not amount <= TOLERANCE]:
        raise ValueError(f"the schedule breaks the rules on {', '.join(broken)}")
    grid_kw = np.maximum(one["load_kw"] - one["pv_kw"] - battery_kw, 0)
    return float(grid_kw @ one["price"] * HOURS + PRICE_PER_KW * max(0, grid_kw.max() - one["peak_so_far_kw"]))


def tidewatt():
    """tidewatt's version, and two ways to plan a day: from nothing, and with the model of the day before."""
    from importlib.metadata import version

    from tidewatt_models.formats.problem import Problem
    from tidewatt_models.planner import plan

    def battery_kw(planner, one):
        # Every server stays on and draws nothing when idle, so the site's power is the day's load.
        cluster = {"name": "all", "servers": SERVERS, "min_active": SERVERS, "rate_rps": 40, "utilization": 0.9}
        cluster |= {"idle_kw": 0, "peak_kw": 40 * KW_PER_RPS}
        cluster |= {"embodied_kg": 0, "calendar_age_days": 1, "remaining_life_days": 1}
        battery = {"capacity_kwh": CAPACITY_KWH, "power_kw": POWER_KW, "efficiency": EFFICIENCY}
        site = {
            "name": "site",
            "pue": 1,
            "base_load_kw": BASE_KW,
            "clusters": [cluster],
            "interactive_rps": ((one["load_kw"] - BASE_KW) / KW_PER_RPS).tolist(),
            "carbon_g_per_kwh": [0] * STEPS,
            "pv_kw": one["pv_kw"].tolist(),
            "price_per_kwh": one["price"].tolist(),
            "battery": battery | {"min_soc": MIN_SOC, "max_soc": MAX_SOC, "soc": SOC},
            "demand_charges": [
                {"name": "month", "price_per_kw": PRICE_PER_KW, "peak_so_far_kw": one["peak_so_far_kw"]}
            ],
        }
        data = {"start": "2026-07-01T00:00:00Z", "step_minutes": 15, "sites": [site], "costs": {"energy_weight": 1}}
        [planned] = planner(Problem.parse(data, "the day")).sites
        return np.subtract(planned.discharge_kw, planned.charge_kw)

    kept = partial(plan, keep_models=True)  # as the coordinator calls it
    return version("tidewatt"), lambda one: battery_kw(plan, one), lambda one: battery_kw(kept, one)


def emhass():
    """The same for EMHASS, which counts in watts. Its gap is narrowed from the default of 1%."""
    import asyncio
    import logging
    from importlib.metadata import version
    from pathlib import Path

    import pandas as pd
    from emhass import utils
    from emhass.optimization import Optimization

    logger, root = logging.getLogger("emhass"), Path(utils.__file__).parent
    paths = {"root_path": root, "data_path": root / "data", "associations_path": root / "data" / "associations.csv"}
    config = json.loads((root / "data" / "config_defaults.json").read_text()) | {
        "costfun": "cost",
        "optimization_time_step": 15,
        "num_threads": 1,
        "lp_solver_mip_rel_gap": 1e-4,
        "number_of_deferrable_loads": 0,
        "set_use_pv": True,
        "compute_curtailment": True,
        "maximum_power_from_grid": 5e6,
        "maximum_power_to_grid": 0,
        "set_use_battery": True,
        "battery_nominal_energy_capacity": 1000 * CAPACITY_KWH,
        "battery_minimum_state_of_charge": MIN_SOC,
        "battery_maximum_state_of_charge": MAX_SOC,
        "capacity_cost_per_kw": PRICE_PER_KW,
    }
    for way in ("charge", "discharge"):
        config |= {f"battery_{way}_power_max": 1000 * POWER_KW, f"battery_{way}_efficiency": EFFICIENCY}
    place = {"time_zone": "UTC", "Latitude": 0, "Longitude": 0, "Altitude": 0}
    settings = utils.get_yaml_parse(asyncio.run(utils.build_params(paths, place, config, logger)), logger)

    def model():
        return Optimization(*settings, "unit_load_cost", "unit_prod_price", "cost", paths, logger, num_timesteps=STEPS)

    def battery_kw(planner, one):
        times = pd.date_range("2026-07-01", periods=STEPS, freq="15min", tz="UTC")
        prices = pd.DataFrame({"unit_load_cost": one["price"], "unit_prod_price": 0.0}, times)
        pv, load = (pd.Series(1000 * one[name], times) for name in ("pv_kw", "load_kw"))
        made = planner.perform_naive_mpc_optim(
            prices, pv, load, STEPS, soc_init=SOC, soc_final=SOC, current_period_peak=1000 * one["peak_so_far_kw"]
        )
        if planner.optim_status != "Optimal":
            raise ValueError(f"EMHASS ended with {planner.optim_status}")
        return made["P_batt"].to_numpy() / 1000

    kept = model()
    return version("emhass"), lambda one: battery_kw(model(), one), lambda one: battery_kw(kept, one)


def measure(name):
    """Only the first run counts the start of the process and its imports."""
    version, *ways = {"tidewatt": tidewatt, "emhass": emhass}[name]()
    first = ways[0](day(0))
    runs = [[{"seconds": time.process_time(), "battery_kw": first.tolist()}]]
    for way in ways:
        way(day(DAYS))
        runs.append([])
        for seed in range(DAYS):
            started = time.process_time()
            schedule = way(day(seed))
            runs[-1].append({"seconds": time.process_time() - started, "battery_kw": schedule.tolist()})
    print(json.dumps({"version": version, "runs": runs}))


def measured(python, name):
    # Without -P, this file would be imported in place of EMHASS.
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    output = subprocess.check_output([python, "-P", __file__, python, "--only", name], env=os.environ | threads)
    return json.loads(output.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("python", help="of an environment that has EMHASS")
    parser.add_argument("--only", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.only:
        return measure(arguments.only)
    ours, theirs = measured(sys.executable, "tidewatt"), measured(arguments.python, "emhass")
    idle = statistics.mean(bill(day(seed), np.zeros(STEPS)) for seed in range(DAYS))
    print(f"tidewatt {ours['version']} against EMHASS {theirs['version']}. An idle battery's mean bill: {idle:,.2f}\n")
    print("| Model | Mean bill | Most dearer on a day | Median time | No dearer | Faster |\n|---|---|---|---|---|---|")
    met = True
    for way, *runs in zip(("In a new process", "Built anew", "Kept"), ours["runs"], theirs["runs"], strict=True):
        bills = np.array([[bill(day(n), np.array(one["battery_kw"])) for n, one in enumerate(run)] for run in runs])
        our_ms, their_ms = (1000 * statistics.median(one["seconds"] for one in run) for run in runs)
        dearer = (bills[0] - bills[1]).max()
        verdicts = dearer < CENT, our_ms < their_ms
        met &= all(verdicts)
        costs = "{:,.2f} against {:,.2f}".format(*bills.mean(axis=1))
        times = f"{their_ms / our_ms:.2f}x: {our_ms:.0f} ms against {their_ms:.0f} ms"
        print(f"| {way} | {costs} | {dearer:+.4f} | {times} | {' | '.join('yes' if ok else 'NO' for ok in verdicts)} |")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
