"""The controller in closed loop, as a Markdown table: carbon, service, forecasts, time and memory.

    python benchmarks/backtest.py year|four-zones|SCENARIO.toml [--days N] [--against CHECKOUT]

Time is the CPU time of one process, and memory its peak after a tenth of the days and at the end. With --against,
another checkout runs it too, and the exit status is 1 if ours takes more than six times as long. For `year` it is given
the same sites without the keys that version 0.1 lacks.
"""

import argparse
import os
import re
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from threadpoolctl import threadpool_limits

from tidewatt_runtime.files.documents import read_toml
from tidewatt_simulation.backtest.policies import POLICIES
from tidewatt_simulation.backtest.replay import Run, replay
from tidewatt_simulation.backtest.settling import settle, settling_prices

HERE = Path(__file__).resolve().parent
REFERENCE = Path(os.environ.get("TIDEWATT_REFERENCE", HERE.parents[1] / "shared")).resolve()
YEAR_IN_FIRST_FORMAT = REFERENCE / "cases" / "arizona-texas-2022.toml"
MOST_RATIO = 6


def scenario_path(name, scratch):
    if name == "year":
        return REFERENCE / "cases" / "suite" / "year.toml"
    if name == "four-zones":
        (scratch / "data").symlink_to(REFERENCE / "data")
        return Path(shutil.copy(HERE / "four-zones.toml", scratch))
    return Path(name)


def measure(job, folder):
    """The result, its CPU minutes, and peak memory after a tenth of the run and at its end."""
    peaks = {}

    def note(share):
        peaks.setdefault(int(share * 10), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)

    folder.mkdir()
    began = time.process_time()
    result = replay(job, folder, note)
    return result, (time.process_time() - began) / 60, peaks[1], peaks[10]


def other_minutes(checkout, path, days):
    """The CPU time that another checkout's copy of this benchmark prints."""
    command = [checkout / ".venv/bin/python", checkout / "benchmarks/backtest.py", path]
    command += ["--days", str(days)] if days else []
    table = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return float(re.search(r"CPU time of tidewatt \| ([\d.]+) min", table)[1])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenario")
    parser.add_argument("--days", type=int)
    parser.add_argument("--against", type=Path, help="another checkout, with its own .venv")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        scratch = Path(folder)
        path = scenario_path(arguments.scenario, scratch)
        common = (path, read_toml(path), arguments.days)
        job = Run("tidewatt", POLICIES["tidewatt"], *common)
        ours, minutes, early_mb, late_mb = measure(job, scratch / "ours")
        foresight = Run("oracle", POLICIES["oracle"], *common, endings=ours.totals.endings)
        prices = settling_prices(job.inputs())
        totals, oracle = settle(ours.totals, prices), settle(measure(foresight, scratch / "oracle")[0].totals, prices)
        other_path = YEAR_IN_FIRST_FORMAT if arguments.scenario == "year" else path
        theirs = other_minutes(arguments.against, other_path, arguments.days) if arguments.against else None

    def gain(signal):
        return f"{statistics.mean(error.gain for error in ours.forecast_errors if error.signal == signal):.1%}"

    ours_t, oracle_t = totals.settled_total_kg / 1000, oracle.settled_total_kg / 1000
    rows = {
        "Settled carbon, tidewatt and oracle": f"{ours_t:,.1f} t, {oracle_t:,.1f} t",
        "Settled carbon over the oracle's": f"{ours_t / oracle_t - 1:.2%}",
        "Ticks that violate the SLA": f"{totals.sla_violation_tick_share:.3%} ({totals.sla_violation_ticks})",
        "Steps that violate it on their means": f"{totals.sla_violation_share:.3%} ({totals.sla_violations})",
        "Late batch": f"{totals.late_batch_share:.4%}",
        "Plans that fell short, steps in fallback": f"{totals.steps_short}, {totals.steps_in_fallback}",
        "Intensity forecast, error below yesterday's": gain("carbon_g_per_kwh"),
        "Demand forecast, error below yesterday's": gain("interactive_rps"),
        "CPU time of tidewatt": f"{minutes:.1f} min",
        "Peak memory at the end, over that after a tenth": f"{late_mb / early_mb:.2f} ({late_mb:.0f} MB)",
    }
    if theirs:
        rows["CPU time over the other checkout's"] = f"{minutes / theirs:.2f} ({theirs:.1f} min)"
    print(f"| Measure | {arguments.scenario} |\n|---|---|")
    print("\n".join(f"| {name} | {value} |" for name, value in rows.items()))
    return bool(theirs) and minutes > MOST_RATIO * theirs


if __name__ == "__main__":
    sys.exit(int(main()))
