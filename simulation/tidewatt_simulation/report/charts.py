"""The backtest's charts. Each gives a data URI. `steps` holds rows of steps.csv."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.ticker import PercentFormatter

from tidewatt_simulation.backtest.scores import ForecastError
from tidewatt_simulation.backtest.settling import SettledTotals
from tidewatt_simulation.backtest.summary import SweepPoint
from tidewatt_simulation.report.page import BLUE, GREEN, GREY, ORANGE, RED, YELLOW, chart, legend_beside, tonnes


def carbon_bars(runs: Mapping[str, SettledTotals]) -> str:
    with chart(1, 2, 0.9 + 0.3 * len(runs), sharey=True, width_ratios=[2, 1]) as drawing:
        panels = (("operating_kg", "Operating carbon, t", BLUE), ("embodied_kg", "Embodied carbon, t", ORANGE))
        for axes, (measure, title, colour) in zip(drawing.axes, panels, strict=True):
            kg = [getattr(totals, measure) for totals in runs.values()]
            bars = axes.barh(list(runs), np.divide(kg, 1000), color=colour)
            axes.bar_label(bars, [tonnes(value) for value in kg], padding=3)
            axes.set(title=title, xmargin=0.2)
        drawing.axes[0].invert_yaxis()
    return drawing.uri


def difference_bars(base: SettledTotals, runs: Mapping[str, SettledTotals], title: str) -> str:
    with chart(height_inches=1.0 + 0.45 * len(runs)) as drawing:
        (axes,) = drawing.axes
        for offset, measure, colour in ((-0.2, "operating", BLUE), (0.2, "embodied", ORANGE)):
            kg = [getattr(totals, f"{measure}_kg") - getattr(base, f"{measure}_kg") for totals in runs.values()]
            bars = axes.barh(np.arange(len(runs)) + offset, np.divide(kg, 1000), 0.38, color=colour, label=measure)
            axes.bar_label(bars, [f"{value / 1000:+z,.2f}" for value in kg], padding=3)
        axes.axvline(0, color="black", linewidth=0.8)
        axes.use_sticky_edges = False
        axes.set(title=title, xmargin=0.12, yticks=range(len(runs)), yticklabels=list(runs))
        axes.invert_yaxis()
        legend_beside(axes)
    return drawing.uri


def dispatch(steps: pd.DataFrame) -> str:
    """One site's load, power and intensity."""
    time = steps["time"]
    with chart(3, 1, 5.4, sharex=True, height_ratios=[3, 3, 1.4]) as drawing:
        load, power, intensity = drawing.axes
        served = (steps["interactive_served_rps"], steps["batch_served_rps"])
        load.stackplot(time, *served, labels=["interactive served", "batch"], colors=[BLUE, "#a9c7e8"], step="post")
        load.step(time, steps["interactive_arrived_rps"], where="post", color=ORANGE, label="interactive arrived")
        load.step(time, steps["capacity_rps"], where="post", color="black", linewidth=0.8, label="capacity running")
        load.set(title="Load, requests/s")
        supply = (steps["grid_kw"], steps["pv_used_kw"], steps["discharge_kw"])
        power.stackplot(time, *supply, labels=["grid", "PV", "battery out"], colors=[GREY, YELLOW, GREEN], step="post")
        power.fill_between(time, -steps["charge_kw"], step="post", color="#9fd8bf", linewidth=0, label="battery in")
        power.set(title="Power, kW")
        intensity.step(time, steps["carbon_g_per_kwh"], where="post", color=RED)
        intensity.set(title="Grid intensity, g/kWh", xmargin=0)
        legend_beside(load)
        legend_beside(power)
    return drawing.uri


def sla_margin(steps: pd.DataFrame) -> str:
    """`steps` has a column `margin`: the share of running capacity that load which cannot yield left free."""
    with chart(1, 2, width_ratios=[2, 1], sharey=True) as drawing:
        by_day, by_share = drawing.axes
        for site, rows in steps.groupby("site", sort=False):
            lowest = rows.set_index("time")["margin"].resample("D").min()
            by_day.plot(lowest.index, lowest, marker=".", markersize=4, linewidth=0.7)
            margins = rows["margin"].dropna().sort_values()
            by_share.plot(np.arange(1, len(margins) + 1) / len(rows), margins, label=f" {site}")
        for axes in drawing.axes:
            axes.axhline(0, color=RED, linewidth=0.8)
        by_day.set(title="Each day's lowest margin; below zero is a violation")
        by_day.yaxis.set_major_formatter(PercentFormatter(1, 0))
        by_share.set(title="Share of steps at or below a margin", xscale="log")
        by_share.xaxis.set_major_formatter(lambda share, _: f"{share * 100:g}%")
        by_share.tick_params(which="minor", labelbottom=False)
        legend_beside(by_share)
    return drawing.uri


def forecast_errors(errors: Sequence[ForecastError], step_hours: float) -> str:
    signals = list(dict.fromkeys(error.signal for error in errors))
    with chart(1, len(signals)) as drawing:
        for axes, signal in zip(drawing.axes, signals, strict=True):
            mine = [error for error in errors if error.signal == signal]
            leads = min(len(error.ours) for error in mine)
            hours = step_hours * np.arange(1, leads + 1)
            axes.plot(hours, np.mean([error.ours[:leads] for error in mine], axis=0), label="ours")
            yesterday = np.mean([error.yesterday[:leads] for error in mine], axis=0)
            axes.plot(hours, yesterday, "--", color=GREY, label="same hour yesterday")
            axes.set(title=signal, xlabel="hours ahead", ylim=(0, 1.15 * axes.get_ylim()[1]))
        drawing.axes[0].set(ylabel="mean absolute error")
        legend_beside(drawing.axes[-1])
    return drawing.uri


def starts_per_day(steps: pd.DataFrame) -> str:
    with chart() as drawing:
        (axes,) = drawing.axes
        for policy, rows in steps.groupby("policy", sort=False):
            daily = rows.set_index("time")["server_starts"].resample("D").sum()
            smooth = daily.rolling(7 if len(daily) > 60 else 1, min_periods=1, center=True).mean()
            axes.plot(daily.index, smooth, marker="." if len(daily) <= 60 else None, label=str(policy))
        axes.set(title="Server starts per day, all sites" + (" (weekly mean)" if len(daily) > 60 else ""))
        axes.set_ylim(bottom=0)
        legend_beside(axes)
    return drawing.uri


def sweep(points: Sequence[SweepPoint]) -> str:
    """The points of one key."""
    panels = {"operating_kg": ("Operating carbon, t", 1e-3), "embodied_kg": ("Embodied carbon, t", 1e-3)}
    if all(totals.energy_cost is not None for point in points for totals in point.policies.values()):
        panels["energy_cost"] = ("Energy cost", 1)
    panels["sla_violation_share"] = ("SLA violations, % of steps", 100)
    with chart(1, len(panels)) as drawing:
        for axes, (measure, (title, scale)) in zip(drawing.axes, panels.items(), strict=True):
            for policy in points[0].policies:
                values = [getattr(point.policies[policy], measure) * scale for point in points]
                axes.plot([str(point.value) for point in points], values, marker="o", label=policy)
            # At least a tenth of the value, so that a trifle does not look like a trend.
            low, high = axes.get_ylim()
            axes.set(title=title, ylim=(max(0.0, low) if high < 1 else min(low, 0.9 * high), high + 0.01 * abs(high)))
        legend_beside(drawing.axes[-1])
    return drawing.uri
