"""Linked sites of very different scale, in groups that are then planned apart.

One gap, one set of units and one choice among candidates would serve only the largest group. So the joint plan decides
only the traffic between groups, and each group is planned again with that traffic fixed.
"""

from typing import NamedTuple

import numpy as np

from tidewatt_models.base import Floats, Ints
from tidewatt_models.formats.problem import Problem
from tidewatt_models.physics.embodied import embodied_kg_per_day
from tidewatt_models.rules.candidate import Relaxation
from tidewatt_models.window import FixedTraffic, Window

_WIDEST_COST_RATIO = 10  # within a group, whose sites share a gap
_WIDEST_UNIT_RATIO = 1000  # and the solver's tolerances


class Group(NamedTuple):
    """Indices into a window: some of its sites, and the links and routes between them."""

    sites: Ints
    links: Ints
    routes: Ints

    def problem(self, window: Window) -> Problem:
        whole = window.problem
        return whole.replace(sites=[whole.sites[i] for i in self.sites], links=[whole.links[i] for i in self.links])

    def fixed_traffic(self, window: Window, whole: Relaxation) -> FixedTraffic:
        """What `whole` sends between these sites and the others."""
        outside = np.array([whole.flows_rps, whole.surge_rps])
        outside[:, self.routes] = 0
        sent, gained = (np.array([total(rps) for rps in outside]) for total in (window.sent, window.gained))
        streams, pools = (
            np.isin(sites, self.sites) for sites in (window.topology.stream_site, window.topology.pool_site)
        )
        return FixedTraffic(sent[:, streams], gained[:, pools])

    def taken_from(self, whole: Relaxation) -> Relaxation:
        assert whole.active is not None
        return Relaxation(
            flows_rps=whole.flows_rps[self.routes],
            surge_rps=whole.surge_rps[self.routes],
            batch_rps=[whole.batch_rps[i] for i in self.sites],
            battery_kw=whole.battery_kw[self.sites],
            active=[whole.active[i] for i in self.sites],
        )

    def put_into(self, whole: Relaxation, own: Relaxation) -> None:
        assert whole.active is not None
        assert own.active is not None
        whole.flows_rps[self.routes], whole.surge_rps[self.routes] = own.flows_rps, own.surge_rps
        whole.battery_kw[self.sites] = own.battery_kw
        for row, site in enumerate(self.sites):
            whole.batch_rps[site], whole.active[site] = own.batch_rps[row], own.active[row]


def groups_by_scale(window: Window) -> list[Group]:
    """The sites in groups of like size, with the smallest first. Sites that cover each other's loss are one group."""
    scales = np.array([_scales(window, site) for site in range(len(window.sites))])
    scales *= not window.problem.reserve.site_loss_share
    widest = [_WIDEST_COST_RATIO] + [_WIDEST_UNIT_RATIO] * (scales.shape[1] - 1)
    bands = np.column_stack([_bands(column, ratio) for column, ratio in zip(scales.T, widest, strict=True)])
    group_of = np.unique(bands, axis=0, return_inverse=True)[1].ravel()
    inside = np.where(group_of[window.link_source] == group_of[window.link_target], group_of[window.link_source], -1)
    owners = group_of, inside, inside[window.topology.route_link]
    groups = [Group(*(np.flatnonzero(owner == n) for owner in owners)) for n in range(group_of.max() + 1)]
    return sorted(groups, key=lambda group: len(group.sites))


def _scales(window: Window, index: int) -> list[float]:
    """The most that the site could cost, and then the sizes of its other numbers. Failed servers change none."""
    site, own = window.sites[index], window.site_pools[index]
    servers, battery = site.life[0], site.spec.battery
    kw = site.spec.base_load_kw + (battery.power_kw if battery else 0) + float((site.full_kw * servers).sum())
    wear_kg = embodied_kg_per_day(servers, *site.life) * site.spec.steps * site.hours / 24 + site.start_kg * servers
    cost = kw * np.abs(site.grid_cost_per_kw).sum() + site.embodied_cost_per_kg * wear_kg.sum()
    cost += kw * site.peak_cost_per_kw
    cost += site.backlog_cost @ site.released[:, -1]
    cost += battery.stored_value_per_kwh * battery.capacity_kwh if battery else 0
    pools = [(pool.arrays, weight) for pool, weight in zip(window.pools[own], window.pool_weight[own, 0], strict=True)]
    load_rps = sum(
        w * ((p.arrivals_rps + p.surge_rps + p.pinned_rps).max() + p.released[:, -1].sum()) for p, w in pools
    )
    capacity_rps = np.concatenate([weight * pool.capacity_rps for pool, weight in pools])
    size_rps = max(load_rps, (capacity_rps * servers).sum())
    return [cost, cost / max(servers.sum(), 1), kw, size_rps, capacity_rps.min(), capacity_rps.max()]


def _bands(values: Floats, widest_ratio: float) -> Ints:
    """A band number for each value, from the smallest up. Values in one band are within the ratio of each other."""
    bands, band, least = np.zeros(len(values), dtype=np.int64), 0, values.min()
    for index in np.argsort(values):
        if not values[index] <= widest_ratio * least:
            band, least = band + 1, values[index]
        bands[index] = band
    return bands
