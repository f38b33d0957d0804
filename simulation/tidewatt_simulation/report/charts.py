"""The backtest's charts. `steps` holds rows of steps.csv."""

import textwrap
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator, PercentFormatter

from tidewatt_simulation.backtest.scores import ForecastError
from tidewatt_simulation.backtest.settling import SettledTotals
from tidewatt_simulation.backtest.summary import SweepPoint
from tidewatt_simulation.backtest.trade_off import TradeOff
from tidewatt_simulation.report.page import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    YELLOW,
    Chart,
    chart,
    counted,
    legend_beside,
    tonnes,
)

_BATCH, _SERVICE_COLOURS = "#a9c7e8", (BLUE, ORANGE, PURPLE, GREEN, RED, YELLOW)
_MOST_SITES_NAMED = 6  # in one legend: there are no more colours
_LEAST_DAYS_BY_DAY = 7  # a shorter run is drawn by the hour
_MOST_DAYS_UNSMOOTHED = 60
_LABEL_SHARES = np.array([0.12, 0.08])  # of a panel's width and height, that a point's label takes


def carbon_bars(runs: Mapping[str, SettledTotals]) -> Chart:
    with chart(1, 2, 0.9 + 0.3 * len(runs), sharey=True, width_ratios=[2, 1]) as drawing:
        panels = (
            ("settled_operating_kg", "Settled operating carbon, t", BLUE),
            ("settled_embodied_kg", "Settled embodied carbon, t", ORANGE),
        )
        for axes, (measure, title, colour) in zip(drawing.axes, panels, strict=True):
            kg = [getattr(totals, measure) for totals in runs.values()]
            bars = axes.barh(list(runs), np.divide(kg, 1000), color=colour)
            axes.bar_label(bars, [tonnes(value) for value in kg], padding=3)
            axes.set(title=title, xmargin=0.2)
        drawing.axes[0].invert_yaxis()
    return drawing


def difference_bars(base: SettledTotals, runs: Mapping[str, SettledTotals], title: str) -> Chart:
    with chart(height_inches=1.0 + 0.45 * len(runs)) as drawing:
        (axes,) = drawing.axes
        for offset, measure, colour in ((-0.2, "operating", BLUE), (0.2, "embodied", ORANGE)):
            key = f"settled_{measure}_kg"
            kg = [getattr(totals, key) - getattr(base, key) for totals in runs.values()]
            decimals = 2 if max(map(abs, kg)) >= 1000 else 3
            bars = axes.barh(np.arange(len(runs)) + offset, np.divide(kg, 1000), 0.38, color=colour, label=measure)
            axes.bar_label(bars, [f"{value / 1000:+z,.{decimals}f}" for value in kg], padding=3)
        axes.axvline(0, color="black", linewidth=0.8)
        axes.use_sticky_edges = False
        axes.xaxis.set_major_locator(MaxNLocator(3))
        labels = [textwrap.fill(label, 21) for label in runs]
        axes.set(title=title, xmargin=0.35, yticks=range(len(runs)), yticklabels=labels)
        axes.invert_yaxis()
        legend_beside(axes)
    return drawing


def dispatch(steps: pd.DataFrame, pools: Mapping[str, pd.DataFrame]) -> Chart:
    """One site's load, power and intensity. With services, `pools` has each pool's rows of services.csv by title."""
    steps = _to_the_end(steps)
    time, panels = steps["time"], len(pools) or 1
    with chart(panels + 2, 1, 5.4 + 2 * (panels - 1), sharex=True, height_ratios=[3] * panels + [3, 1.4]) as drawing:
        *loads, power, intensity = drawing.axes
        for axes, (title, users) in zip(loads, pools.items(), strict=False):
            _pool_load(axes, users, title)
        if not pools:
            _site_load(loads[0], steps)
        supply = (steps["grid_kw"], steps["pv_used_kw"], steps["discharge_kw"])
        power.stackplot(time, *supply, labels=["grid", "PV", "battery out"], colors=[GREY, YELLOW, GREEN], step="post")
        power.fill_between(time, -steps["charge_kw"], step="post", color="#9fd8bf", linewidth=0, label="battery in")
        power.set(title="Power, kW")
        intensity.step(time, steps["carbon_g_per_kwh"], where="post", color=RED)
        intensity.set(title="Grid intensity, g/kWh")
        _time_axis(intensity, time)
        for axes in (*loads, power):
            legend_beside(axes)
    return drawing


def _to_the_end(steps: pd.DataFrame) -> pd.DataFrame:
    """`steps` with the last row repeated at its step's end, so that this step has a width in a chart."""
    return pd.concat([steps, steps.tail(1).assign(time=steps["time"].max() + steps["time"].diff().min())])


def _site_load(axes: Axes, steps: pd.DataFrame) -> None:
    time, served = steps["time"], (steps["interactive_served_rps"], steps["batch_served_rps"])
    axes.stackplot(time, *served, labels=["interactive served", "batch"], colors=[BLUE, _BATCH], step="post")
    axes.step(time, steps["interactive_arrived_rps"], where="post", color=ORANGE, label="interactive arrived")
    axes.step(time, steps["capacity_rps"], where="post", color="black", linewidth=0.8, label="capacity running")
    axes.set(title="Load, requests/s")


def _pool_load(axes: Axes, users: pd.DataFrame, title: str) -> None:
    pool = _to_the_end(users.drop_duplicates("time"))
    loads_rps, labels, colours = [], [], []
    for (kind, service), rows in users[users["kind"] != "idle"].groupby(["kind", "service"], sort=False, dropna=False):
        loads_rps.append(_to_the_end(rows)["load_rps"])
        labels.append(f" {service}" if kind == "service" else " (batch)")  # as in `sla_margin`
        colours.append(
            _SERVICE_COLOURS[rows["number"].iloc[0] % len(_SERVICE_COLOURS)] if kind == "service" else _BATCH
        )
    axes.stackplot(pool["time"], *loads_rps, labels=labels, colors=colours, step="post")
    axes.step(pool["time"], pool["pool_capacity_rps"], where="post", color="black", lw=0.8, label="capacity running")
    axes.set(title=title)


def sla_margin(steps: pd.DataFrame) -> Chart:
    """A chart of the column `margin`: the share of running capacity that the firm load left free."""
    with chart(1, 2, width_ratios=[2, 1], sharey=True) as drawing:
        by_time, by_share = drawing.axes
        period, length = _period(steps["time"])
        tightest_first = list(steps.groupby("site", sort=False)["margin"].min().sort_values(kind="stable").index)
        sites = dict(iter(steps.groupby("site", sort=False)))
        others = len(sites) - _MOST_SITES_NAMED
        for rank, site in enumerate(tightest_first):
            rows = sites[site]
            # The space keeps a name that begins with an underscore in the legend.
            style: dict[str, Any] = {"label": f" {site}"}
            if rank >= _MOST_SITES_NAMED:
                label = f" {counted(others, 'other site')}" if rank == _MOST_SITES_NAMED else None
                style = {"label": label, "color": GREY, "zorder": 1.9}
            lowest = rows.set_index("time")["margin"].resample(length, origin="start").min()
            by_time.plot(lowest.index, lowest, marker=".", markersize=4, linewidth=0.7, **style)
            margins = rows["margin"].dropna().sort_values()
            by_share.plot(np.arange(1, len(margins) + 1) / len(rows), margins, **style)
        for axes in drawing.axes:
            axes.axhline(0, color=RED, linewidth=0.8)
        by_time.set(title=f"Each {period}'s lowest margin; below zero is a violation")
        _time_axis(by_time, steps["time"])
        by_time.yaxis.set_major_formatter(PercentFormatter(1, 0))
        by_share.set(title="Share of steps at or below a margin", xscale="log")
        by_share.xaxis.set_major_formatter(lambda share, _: f"{share * 100:g}%")
        by_share.tick_params(which="minor", labelbottom=False)
        legend_beside(by_share)
    return drawing


def forecast_errors(errors: Sequence[ForecastError], step_hours: float) -> Chart:
    """A chart of the forecasts' errors, as means over the sites, and for arrivals over the services too."""
    errors = [error.replace(signal=error.signal.partition(":")[0]) for error in errors]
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
    return drawing


def server_starts(steps: pd.DataFrame) -> Chart:
    with chart() as drawing:
        (axes,) = drawing.axes
        period, length = _period(steps["time"])
        weekly = steps["time"].max() - steps["time"].min() > timedelta(days=_MOST_DAYS_UNSMOOTHED)
        for policy, rows in steps.groupby("policy", sort=False):
            starts = rows.set_index("time")["server_starts"].resample(length, origin="start").sum()
            smooth = starts.rolling(7 if weekly else 1, min_periods=1, center=True).mean()
            axes.plot(starts.index, smooth, marker=None if weekly else ".", label=str(policy))
        axes.set(title=f"Server starts per {period}, all sites" + (" (weekly mean)" if weekly else ""))
        _time_axis(axes, steps["time"])
        axes.set_ylim(bottom=0)
        legend_beside(axes)
    return drawing


def sweep(points: Sequence[SweepPoint]) -> Chart:
    """A chart of the points of one key's sweep."""
    panels = {
        "settled_operating_kg": ("Settled operating, t", 1e-3),
        "settled_embodied_kg": ("Settled embodied, t", 1e-3),
    }
    if all(totals.settled_cost is not None for point in points for totals in point.policies.values()):
        panels["settled_cost"] = ("Settled cost", 1)
    panels["sla_violation_tick_share"] = ("SLA violations, % of ticks", 100)
    with chart(1, len(panels)) as drawing:
        for axes, (measure, (title, scale)) in zip(drawing.axes, panels.items(), strict=True):
            for policy in points[0].policies:
                values = [getattr(point.policies[policy], measure) * scale for point in points]
                axes.plot([str(point.value) for point in points], values, marker="o", label=policy)
            # At least a tenth of the value, so that a trifle does not look like a trend.
            low, high = axes.get_ylim()
            low = min(low, 0.9 * high) if axes.dataLim.ymin else 0.0
            axes.set(title=title, ylim=(low, high + 0.01 * abs(high)))
        legend_beside(drawing.axes[-1])
    return drawing


def carbon_against_cost(trade_off: TradeOff) -> Chart:
    panels = {"settled_operating_kg": "Settled operating carbon, t", "settled_total_kg": "Settled total carbon, t"}
    with chart(1, 2, 3.4) as drawing:
        for axes, (measure, title) in zip(drawing.axes, panels.items(), strict=True):
            places = [(one.totals.settled_cost or 0.0, getattr(one.totals, measure) / 1000) for one in trade_off.points]
            axes.plot(*zip(*places, strict=True), marker="o", color=BLUE, label="tidewatt, by carbon price")
            for (name, run), marker, colour in zip(trade_off.rivals.items(), "s^", (ORANGE, GREEN), strict=True):
                axes.plot(run.settled_cost or 0.0, getattr(run, measure) / 1000, marker, color=colour, label=name)
            currency = f", {trade_off.currency}" if trade_off.currency else ""
            axes.set(title=title, xlabel=f"settled cost{currency}", xmargin=0.15, ymargin=0.2)
            axes.xaxis.set_major_locator(MaxNLocator(4))
            axes.xaxis.set_major_formatter("{x:,.10g}")
            axes.ticklabel_format(axis="y", useOffset=False)
            _label_prices(axes, places, [point.carbon_per_kg for point in trade_off.points])
        legend_beside(drawing.axes[-1])
    return drawing


def _label_prices(axes: Axes, places: Sequence[tuple[float, float]], prices: Sequence[float]) -> None:
    """Label the points with their prices. Points that are too close share a label, such as "0 to 0.2"."""
    spans = np.ptp([axes.get_xlim(), axes.get_ylim()], axis=1)
    groups: dict[tuple[float, float], list[float]] = {}
    for place, price in zip(places, prices, strict=True):
        near = (other for other in groups if (abs(np.subtract(place, other)) < _LABEL_SHARES * spans).all())
        groups.setdefault(next(near, place), []).append(price)
    for place, own in groups.items():
        label = f"{own[0]:g}" if len(own) == 1 else f"{own[0]:g} to {own[-1]:g}"
        axes.annotate(label, place, xytext=(4, 5), textcoords="offset points", color=BLUE)


def _period(time: "pd.Series[pd.Timestamp]") -> tuple[str, str]:
    """The period that one point stands for: its name, and its length as pandas writes it."""
    by_day = time.max() - time.min() >= timedelta(days=_LEAST_DAYS_BY_DAY - 1)
    return ("day", "24h") if by_day else ("hour", "1h")


def _time_axis(axes: Axes, time: "pd.Series[pd.Timestamp]") -> None:
    """Span the run and no more, with few enough labels for a phone."""
    locator = AutoDateLocator(minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    axes.set(xlim=(time.min(), time.max()))
