"""A calendar month's bill on three published tariffs: tidewatt planned for money, its rivals and the oracle.

Both sites of the reference `year` pay the tariff, on Arizona's clock. It takes about 30 minutes of CPU time.
"""

import argparse
import os
import sys
from calendar import monthrange
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from zoneinfo import ZoneInfo

sys.path.pop(0)  # this folder, whose names would clash
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import pandas as pd

from support.tariffs import published
from tidewatt_models.physics.bill import monthly_bills
from tidewatt_runtime.files.documents import read_toml
from tidewatt_simulation.backtest.policies import POLICIES
from tidewatt_simulation.backtest.replay import Run, replay
from tidewatt_simulation.backtest.settling import SettledTotals, settle, settling_prices
from tidewatt_simulation.backtest.tables import COLUMNS, TICKS
from tidewatt_simulation.backtest.tally import RunTotals
from tidewatt_simulation.overrides import with_overrides
from tidewatt_simulation.scenario import Scenario

REFERENCE = Path(os.environ.get("TIDEWATT_REFERENCE", Path(__file__).resolve().parents[2] / "shared"))
SCENARIO = REFERENCE / "cases/suite/year.toml"
UTILITIES = ("Pacific Gas and Electric", "Con Edison", "Salt River Project")
YEAR, TIMEZONE = 2022, "America/Phoenix"


def document_of(utility: str, month: int) -> dict[str, Any]:
    changes = {
        "start": datetime(YEAR, month, 1, tzinfo=ZoneInfo(TIMEZONE)).astimezone(UTC),
        "days": monthrange(YEAR, month)[1],
        "costs.energy_weight": 1,
        "costs.carbon_per_kg": 0,
        "sites.*.timezone": TIMEZONE,
        "sites.*.tariff": published(REFERENCE, utility).model_dump(exclude_none=True),
    }
    return with_overrides(read_toml(SCENARIO), changes)


def replayed(run: Run) -> tuple[RunTotals, pd.DataFrame]:
    with TemporaryDirectory() as folder:
        totals = replay(replace(run, ticks=True), Path(folder)).totals
        return totals, pd.read_csv(Path(folder, TICKS), names=COLUMNS[TICKS])


def billed_again(totals: RunTotals, ticks: pd.DataFrame, scenario: Scenario) -> RunTotals:
    """A run that ignores prices, on the tariffs of `scenario`."""
    bills = {}
    for site in scenario.sites:
        grid_kw = ticks["grid_kw"][ticks["site"] == site.name]
        months = monthly_bills(site.tariff, site.timezone, scenario.start, scenario.tick, grid_kw)
        [month] = months.values()
        costs = month.model_dump(include={"energy_cost", "demand_cost", "fixed_cost"})
        bills[site.name] = totals.bills[site.name].replace(**costs, months=months)
    sums = {kind: sum(getattr(bill, kind) for bill in bills.values()) for kind in ("energy_cost", "demand_cost")}
    return totals.replace(bills=bills, **sums)


def show(utility: str, runs: dict[str, SettledTotals]) -> None:
    for name, run in runs.items():
        peaks = " and ".join(f"{kw:,.0f}" for kw in run.peak_kw.values())
        print(
            f"| {utility} | {name} | {run.grid_kwh:,.0f} | {peaks} | {run.energy_cost:,.0f} | {run.demand_cost:,.0f} "
            f"| {run.settled_cost:,.0f} | {run.settled_cost / runs['oracle'].settled_cost - 1:+.1%} "
            f"| {run.settled_operating_kg / 1000:.1f} | {run.sla_violation_tick_share:.3%} "
            f"| {run.late_batch_share:.3%} |",
            flush=True,
        )


def main(month: int, utilities: list[str]) -> None:
    print(
        "| Tariff | Policy | kWh | Peaks, kW | Energy, USD | Demand, USD | Settled bill, USD | Over the oracle ", end=""
    )
    print("| Operating t | SLA violations | Late batch |\n|---|---|" + "--:|" * 9)
    autoscaler = replayed(Run("autoscaler", POLICIES["autoscaler"], SCENARIO, document_of(utilities[0], month)))
    for utility in utilities:
        document = document_of(utility, month)
        runs = {name: Run(name, POLICIES[name], SCENARIO, document) for name in ("greedy", "tidewatt", "oracle")}
        inputs = runs["tidewatt"].inputs()
        totals = {"autoscaler": billed_again(*autoscaler, inputs.scenario)}
        for name, run in runs.items():  # greedy follows the prices of energy, so it runs for each tariff
            totals[name] = replayed(replace(run, endings=totals["tidewatt"].endings) if name == "oracle" else run)[0]
        prices = settling_prices(inputs)
        show(utility, {name: settle(run, prices) for name, run in totals.items()})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--month", type=int, choices=range(2, 12), default=7)
    parser.add_argument("--utility", choices=UTILITIES, action="append")
    options = parser.parse_args()
    if not SCENARIO.is_file():
        sys.exit("Set TIDEWATT_REFERENCE to the folder of the reference data.")
    main(options.month, options.utility or list(UTILITIES))
