"""The backtest's report, drawn from the same files that a reader can check."""

from collections import defaultdict
from datetime import timedelta
from itertools import islice
from pathlib import Path

import pandas as pd

from tidewatt_models.formats.tariff import USUAL_METERING_MINUTES
from tidewatt_runtime.spreadsheet import cell
from tidewatt_simulation.backtest.policies import FIRM_BATCH, POLICIES
from tidewatt_simulation.backtest.summary import Summary
from tidewatt_simulation.backtest.tables import SERVICES, read_rows
from tidewatt_simulation.backtest.variants import BASE, Variant, variants_of
from tidewatt_simulation.inputs import Inputs
from tidewatt_simulation.report import charts, money
from tidewatt_simulation.report.page import IDLE_POWER, Chart, render

MOST_SITES_DRAWN = 24  # each with a chart of its own; the report says when there are more
_FOCUS_ORDER = ("tidewatt", "greedy", "paper", "shift", "static", "autoscaler", "always-on", "oracle")


def backtest_report(summary: Summary, inputs: Inputs, folder: Path) -> str:
    scenario = inputs.scenario
    focus = next(name for name in _FOCUS_ORDER if name in summary.policies)
    steps = read_rows(folder)
    sites = {cell(site.name): site for site in scenario.sites}
    drawn = dict(islice(sites.items(), MOST_SITES_DRAWN))
    own = steps[steps["policy"] == focus]
    week_start = scenario.start + timedelta(days=max(0, scenario.days - 7) // 2)
    week = own[own["time"].between(week_start, week_start + timedelta(days=7), inclusive="left")]

    never_yields = FIRM_BATCH.items() <= POLICIES[focus].overrides.items()
    firm = [name for name, site in sites.items() if never_yields or not site.batch_preemptible]
    firm_rps = own["interactive_served_rps"] + own["interactive_dropped_rps"]
    firm_rps += own["batch_served_rps"] * (own["site"].isin(firm) & (focus != "always-on"))

    margins = own.assign(margin=_margin(firm_rps, own["capacity_rps"]))
    pools: dict[str, dict[str, pd.DataFrame]] = {name: {} for name in drawn}  # by site, then by the panel's title
    if scenario.services:
        users = read_rows(folder, SERVICES)
        users = users[users["policy"] == focus]
        margins = users.drop_duplicates(["time", "site", "pool"])
        margins = margins.assign(
            site=margins["site"] + "/" + margins["pool"],
            margin=_margin(margins["pool_firm_rps"], margins["pool_capacity_rps"]),
        )
        users = users.assign(number=users["service"].factorize()[0])[users["time"].isin(week["time"])]
        for name, site in drawn.items():
            for pool, unit in scenario.work_units_at(site).items():
                rows = users[(users["site"] == name) & (users["pool"] == cell(pool))]
                pools[name][f"Load served by the pool {pool}, {unit}"] = rows

    variants: defaultdict[str, list[Variant]] = defaultdict(list)
    for variant in variants_of(scenario) if summary.variants else ():
        variants[variant.question].append(variant)
    sweeps = defaultdict(list)
    for point in summary.sweep:
        sweeps[point.key].append(point)

    def differences(question: str, title: str) -> Chart | None:
        runs = {variant.label: summary.variants[variant.label] for variant in variants[question]}
        return charts.difference_bars(summary.variants[BASE], runs, title) if runs else None

    metering_minutes = [one.tariff.metering_minutes if one.tariff else USUAL_METERING_MINUTES for one in sites.values()]
    errors = summary.forecast_errors
    return render(
        "backtest.html",
        summary=summary,
        scenario=scenario,
        inputs=inputs,
        policies=POLICIES,
        focus=focus,
        variants=variants,
        base=summary.variants.get(BASE),
        carbon_chart=charts.carbon_bars(summary.policies),
        lever_chart=differences("lever", "Extra settled carbon when one lever is taken away, t"),
        site_loss_chart=differences("site_loss", "Settled carbon against the scenario as it is set, t"),
        embodied_chart=differences("embodied", "Settled carbon against the scenario as it is set, t"),
        dispatch_charts={
            site.name: charts.dispatch(week[week["site"] == name], pools[name]) for name, site in drawn.items()
        },
        margin_chart=charts.sla_margin(margins),
        money=money,
        coarse_ticks=scenario.tick_minutes > min(metering_minutes),
        with_cost=any(run.settled_cost is not None for run in summary.runs.values()),
        trade_off_chart=charts.carbon_against_cost(summary.trade_off) if summary.trade_off else None,
        idle_power=IDLE_POWER,
        forecast_chart=charts.forecast_errors(errors, scenario.timing.step_hours) if errors else None,
        starts_chart=charts.server_starts(steps),
        sweeps={key: (points, charts.sweep(points)) for key, points in sweeps.items()},
    )


def _margin(load_rps: "pd.Series[float]", capacity_rps: "pd.Series[float]") -> "pd.Series[float]":
    """The share of capacity left free, between -1 and 1. NaN at a site with neither load nor servers on."""
    return (capacity_rps - load_rps) / capacity_rps.combine(load_rps, max).where(lambda larger: larger > 0.01)
