"""Which series each chart of the page shows."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from tidewatt_controller.overview.past import Key
from tidewatt_controller.overview.plots import Line, PageChart, plot
from tidewatt_controller.overview.timeline import Timeline
from tidewatt_controller.overview.units import Units
from tidewatt_models.base import Floats
from tidewatt_models.formats.services import DEFAULT


class _Sums:
    """Series and charts that are summed over some sites."""

    def __init__(self, timeline: Timeline, sites: Sequence[str]) -> None:
        self._timeline, self._sites = timeline, sites

    def __call__(self, *key: str) -> Floats:
        return self._timeline.summed(self._sites, key)[0]

    def chart(self, title: Sequence[str], unit: str, main: Key, *series: Line, least_top: float = 0.0) -> PageChart:
        """A chart of the `series`. If `main` is unknown at some sites, the legend says how many are in the sum."""
        counts = self._timeline.summed(self._sites, main)[1]
        partly = ((counts > 0) & (counts < len(self._sites))).any()
        counted = [Line("Sites in the sum", "", counts, "legend")] if partly else []
        return plot(self._timeline, title, unit, [*series, *counted], self("short"), least_top)


def site_charts(timeline: Timeline, units: Units, sites: Sequence[str], most_g_per_kwh: float = 0.0) -> list[PageChart]:
    """The charts of one site, or of the sum of several. `most_g_per_kwh` gives sites' intensities one scale."""
    of, pools = _Sums(timeline, sites), defaultdict(list)
    for site in sites:
        for pool in sorted(key[1] for key in timeline.of(site) if key[0] == "served") or [DEFAULT]:
            pools[pool, units.of_pool(site, pool)].append(site)
    charts = [_load(_Sums(timeline, own), pool, unit) for (pool, unit), own in pools.items()]
    servers = (
        Line("On", "own", of("on")),
        Line("Planned backups", "", of("backup"), "legend"),
        Line("Available to the plan", "limit", of("available"), "line"),
    )
    charts.append(of.chart(["Servers"], "", ("on",), *servers))
    if len(sites) == 1:
        intensity = Line("Intensity", "carbon", of("intensity"), "line")
        charts.append(of.chart(["Grid carbon"], "g/kWh", ("intensity",), intensity, least_top=most_g_per_kwh))
    elif units.share_a_signal(sites):
        charts.append(of.chart(["Operating carbon"], "kg/h", ("emitted",), Line("Emitted", "grid", of("emitted"))))
    power = [
        Line("Grid", "grid", of("grid")),
        Line("PV", "pv", of("pv")),
        Line("From battery", "battery", of("discharge")),
        Line("To battery", "received", of("charge"), "below"),
        *([Line("Grid limit", "cap", of("limit"), "line")] if len(sites) == 1 else []),
    ]
    return [*charts, of.chart(["Power"], "kW", ("grid",), *power)]


def most_g_per_kwh(timeline: Timeline, sites: Sequence[str]) -> float:
    return max((float(np.nan_to_num(timeline.of(site)["intensity",]).max()) for site in sites), default=0.0)


def _load(of: _Sums, pool: str, unit: str) -> PageChart:
    return of.chart(
        ["Load"] if pool == DEFAULT else ["Load of pool", pool],
        unit,
        ("served", pool),
        Line("Served", "own", of("served", pool)),
        Line("Batch", "batch", of("batch", pool)),
        Line("Sent away", "sent", of("sent", pool), "below"),
        Line("Arrived", "carbon", of("arrived", pool), "line"),
    )


def service_chart(timeline: Timeline, title: str, unit: str, service: str, sites: Sequence[str]) -> PageChart:
    of = _Sums(timeline, sites)
    return of.chart(
        [title],
        unit,
        ("service served", service),
        Line("Served", "own", of("service served", service)),
        Line("Sent away", "sent", of("service sent", service), "below"),
        Line("Arrived", "carbon", of("service arrived", service), "line"),
    )


def flow_chart(timeline: Timeline, units: Units, service: str, source: str, to: str) -> PageChart:
    """The chart of one flow. Its title has no arrow, which right-to-left names would turn around."""
    title = [*(["From"] if service == DEFAULT else [service, "from"]), source, "to", to]
    moved = Line("Moved", "own", timeline.flow(service, source, to))
    return plot(timeline, title, units.of_service(source, service), [moved])
