"""The controller in closed loop, as a Markdown table: carbon, service, forecasts, time and memory.

    python benchmarks/backtest.py arizona-texas|four-zones|SCENARIO.toml [--days N]

Time is the CPU time of one process, and memory its peak after a tenth of the days and at the end.
"""

import argparse
import os
import resource
import shutil
import statistics
import tempfile
import time
from pathlib import Path

from threadpoolctl import threadpool_limits

from tidewatt_runtime.files.documents import read_toml
from tidewatt_simulation.backtest.policies import POLICIES
from tidewatt_simulation.backtest.replay import Run, replay

HERE = Path(__file__).resolve().parent
REFERENCE = Path(os.environ.get("TIDEWATT_REFERENCE", HERE.parents[1] / "shared")).resolve()


def scenario_path(name, scratch):
    if name == "arizona-texas":
        return REFERENCE / "cases" / "arizona-texas-2022.toml"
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario")
    parser.add_argument("--days", type=int)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        scratch = Path(folder)
        path = scenario_path(arguments.scenario, scratch)
        common = (path, read_toml(path), arguments.days)
        ours, minutes, early_mb, late_mb = measure(Run("tidewatt", POLICIES["tidewatt"], *common), scratch / "ours")
        totals = ours.totals
        oracle = measure(Run("oracle", POLICIES["oracle"], *common, endings=totals.endings), scratch / "oracle")[
            0
        ].totals

    def gain(signal):
        return f"{statistics.mean(error.gain for error in ours.forecast_errors if error.signal == signal):.1%}"

    rows = {
        "Total carbon, tidewatt and oracle": f"{totals.total_kg / 1000:,.1f} t, {oracle.total_kg / 1000:,.1f} t",
        "Total carbon over the oracle's": f"{totals.total_kg / oracle.total_kg - 1:.2%}",
        "SLA violations": f"{totals.sla_violation_share:.3%} ({totals.sla_violations})",
        "Late batch": f"{totals.late_batch_share:.4%}",
        "Plans that fell short, steps in fallback": f"{totals.steps_short}, {totals.steps_in_fallback}",
        "Intensity forecast, error below yesterday's": gain("carbon_g_per_kwh"),
        "Demand forecast, error below yesterday's": gain("interactive_rps"),
        "CPU time of tidewatt": f"{minutes:.1f} min",
        "Peak memory at the end, over that after a tenth": f"{late_mb / early_mb:.2f} ({late_mb:.0f} MB)",
    }
    print(f"| Measure | {arguments.scenario} |\n|---|---|")
    print("\n".join(f"| {name} | {value} |" for name, value in rows.items()))


if __name__ == "__main__":
    main()
