"""Charts of the paper's studies, laid out like its figures. Profiles are means over the days."""

import warnings
from collections.abc import Mapping

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_simulation.report.page import BLUE, ORANGE, RED, Chart, chart, legend_beside, tonnes
from tidewatt_simulation.study.days import Days
from tidewatt_simulation.study.delays import Delays

_SITES_DRAWN = 2
_HOUR = "hour of the planned day"


def _profile(values: Floats, step_hours: float) -> tuple[Floats, Floats]:
    """The hours of a day, and the mean at each of the sums of `values`[cluster, step]."""
    hours = np.arange(0.0, 24.0, step_hours)
    return hours, values.sum(axis=0).reshape(-1, len(hours)).mean(axis=0)


def _sites(runs: Mapping[str, Days]) -> list[str]:
    return list(next(iter(runs.values())).sites)[:_SITES_DRAWN]


def carbon(runs: Mapping[str, Days]) -> Chart:
    with chart(height_inches=1.8) as drawing:
        (axes,) = drawing.axes
        operating_kg, embodied_kg = np.array([(run.operating_kg, run.embodied_kg) for run in runs.values()]).T
        axes.barh(list(runs), operating_kg / 1000, color=BLUE, label="operating")
        bars = axes.barh(list(runs), embodied_kg / 1000, left=operating_kg / 1000, color=ORANGE, label="embodied")
        axes.bar_label(bars, [tonnes(kg) for kg in operating_kg + embodied_kg], padding=3)
        axes.set(title="Carbon, t", xlim=(0, 1.12 * axes.get_xlim()[1]))
        axes.invert_yaxis()
        legend_beside(axes)
    return drawing


def load_profiles(runs: Mapping[str, Days], step_hours: float) -> Chart:
    with chart(1, len(_sites(runs)), sharey=True) as drawing:
        for axes, site in zip(drawing.axes, _sites(runs), strict=True):
            for name, run in runs.items():
                axes.plot(*_profile(run.sites[site].load_rps, step_hours), label=name)
            axes.set(title=f"{site}: load, requests/s", xlabel=_HOUR)
        legend_beside(drawing.axes[-1])
    return drawing


def cluster_hours(runs: Mapping[str, Days]) -> Chart:
    with chart(1, len(_sites(runs)), sharey=True) as drawing:
        for axes, site in zip(drawing.axes, _sites(runs), strict=True):
            for index, (name, run) in enumerate(runs.items()):
                clusters = run.sites[site].clusters
                hours = 24 * run.sites[site].active.mean(axis=1) / [max(1, cluster.servers) for cluster in clusters]
                axes.bar(np.arange(len(clusters)) + (index - 1) * 0.27, hours, 0.25, label=name)
            axes.set_xticks(range(len(clusters)), [cluster.name for cluster in clusters], rotation=20)
            axes.set(title=f"{site}: hours a day that a server runs")
        legend_beside(drawing.axes[-1])
    return drawing


def delays(runs: Mapping[str, Delays], step_hours: float) -> Chart:
    sites = list(next(iter(runs.values())).ratios)[:_SITES_DRAWN]
    hours = np.arange(0.0, 24.0, step_hours)
    with chart(1, len(sites), sharey=True) as drawing, warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # an hour with no load has no delay
        for axes, site in zip(drawing.axes, sites, strict=True):
            for name, run in runs.items():
                by_hour = np.minimum(run.ratios[site].reshape(-1, len(hours)), 5)
                low, middle, high = np.nanquantile(by_hour, [0.01, 0.5, 0.99], axis=0)
                axes.plot(hours, middle, label=name)
                axes.fill_between(hours, low, high, alpha=0.2)
            axes.axhline(1, color=RED, linewidth=0.8, label="the bound")
            axes.set(title=f"{site}: delay over its bound (median, 1-99%)", xlabel=_HOUR, ylim=(0, 4))
        legend_beside(drawing.axes[-1])
    return drawing


def backups(run: Days, step_hours: float) -> Chart:
    sites = list(run.sites.items())[:_SITES_DRAWN]
    with chart(1, len(sites), sharey=True) as drawing:
        for axes, (name, site) in zip(drawing.axes, sites, strict=True):
            hours, primary = _profile(site.primary, step_hours)
            axes.bar(hours, primary, 0.8 * step_hours, label="primary")
            backup = _profile(site.active - site.primary, step_hours)[1]
            axes.bar(hours, backup, 0.8 * step_hours, bottom=primary, label="backup")
            axes.set(title=f"{name}: servers", xlabel=_HOUR)
        legend_beside(drawing.axes[-1])
    return drawing


def active_servers(runs: Mapping[str, Days], step_hours: float) -> Chart:
    with chart() as drawing:
        (axes,) = drawing.axes
        for name, run in runs.items():
            axes.plot(
                *_profile(np.vstack([site.active for site in run.sites.values()]), step_hours), label=f"u = {name}"
            )
        axes.set(title="Active servers, all sites", xlabel=_HOUR)
        axes.set_ylim(bottom=0)
        legend_beside(axes)
    return drawing
