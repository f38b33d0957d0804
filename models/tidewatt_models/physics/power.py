"""What a server costs its site in power, and its delay. Quantities are numbers or arrays."""

from collections.abc import Iterable
from typing import Protocol, TypeVar

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.formats.problem import BatterySpec, Cluster, Overhead, Site

Quantity = TypeVar("Quantity", float, Floats)


class Facility(Protocol):
    """What a site draws beside its servers. A problem's site, an agent's settings and a ledger row all say it."""

    @property
    def pue(self) -> float: ...

    @property
    def overhead(self) -> Overhead: ...

    @property
    def base_load_kw(self) -> float: ...


def with_overhead_kw(it_kw: Quantity, peak_kw: Quantity | float, facility: Facility) -> Quantity:
    """`it_kw` plus its cooling and losses, for powered servers that would draw `peak_kw` at their full rate."""
    if facility.overhead == "it":
        return facility.pue * it_kw
    return it_kw + (facility.pue - 1) * peak_kw


def standing_kw(idle_kw: Quantity, peak_kw: Quantity, facility: Facility) -> Quantity:
    """What one powered server costs the site before any load."""
    return with_overhead_kw(idle_kw, peak_kw, facility)


def dynamic_kw_per_rps(idle_kw: Quantity, peak_kw: Quantity, rate_rps: Quantity, facility: Facility) -> Quantity:
    """The power that each request/s adds to the site."""
    return with_overhead_kw(peak_kw - idle_kw, 0.0, facility) / rate_rps


def loaded_kw(cluster: Cluster, facility: Facility, load_rps: float | None = None) -> float:
    """What one server costs the site at `load_rps`, or else when it carries all that it may."""
    kw_per_rps = dynamic_kw_per_rps(cluster.idle_kw, cluster.peak_kw, cluster.rate_rps, facility)
    load_rps = cluster.capacity_rps if load_rps is None else load_rps
    return standing_kw(cluster.idle_kw, cluster.peak_kw, facility) + kw_per_rps * load_rps


def delay_seconds(rate_rps: float, utilization: float) -> float:
    """Mean time in an M/M/1 queue."""
    return 1 / ((1 - utilization) * rate_rps)


def kw_per_rps(site: Site, pool: str) -> float:
    """The power for each request/s on the pool's average server, when that server is full."""
    clusters = [cluster for cluster in site.clusters if cluster.pool == pool]
    each = [loaded_kw(cluster, site) / cluster.capacity_rps for cluster in clusters]
    return float(np.average(each, weights=[max(1, cluster.servers) * cluster.capacity_rps for cluster in clusters]))


def most_kw(clusters: Iterable[Cluster], facility: Facility, battery: BatterySpec | None) -> float:
    """What a site draws with every server at its full rate and the battery charging."""
    all_kw = sum(one.servers * loaded_kw(one, facility, one.rate_rps) for one in clusters)
    return facility.base_load_kw + all_kw + (battery.power_kw if battery else 0.0)


def servers_kw(counts: Iterable[tuple[Cluster, float]], load_rps: float, facility: Facility) -> float:
    """What so many servers of each cluster draw when `load_rps` is spread over them by their rates."""
    unloaded_kw = range_kw = full_rps = 0.0
    for one, count in counts:
        unloaded_kw += count * standing_kw(one.idle_kw, one.peak_kw, facility)
        range_kw += count * with_overhead_kw(one.peak_kw - one.idle_kw, 0.0, facility)
        full_rps += count * one.rate_rps
    return unloaded_kw + (range_kw * min(1.0, load_rps / full_rps) if full_rps else 0.0)
