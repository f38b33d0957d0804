"""A site as a controller sees it that cannot tell old servers from new."""

from collections import defaultdict
from datetime import datetime

import numpy as np

from tidewatt_agents.ports import Observation
from tidewatt_agents.servers import ServerList, Servers
from tidewatt_models.base import Floats
from tidewatt_models.formats.problem import Cluster
from tidewatt_simulation.inputs import Inputs
from tidewatt_simulation.world import SimulatedSite, SiteTelemetry
from tidewatt_simulation.world.hardware import SimulatedFleet

_AVERAGED = ("embodied_kg", "calendar_age_days", "remaining_life_days", "failure_probability", "start_kg")


class AgeBlindTelemetry(SiteTelemetry):
    """Telemetry that merges clusters of like hardware, and spreads the running servers evenly over them."""

    def __init__(self, site: SimulatedSite, inputs: Inputs) -> None:
        super().__init__(site, inputs)
        self._merged: tuple[list[Cluster], list[Cluster], ServerList] | None = None  # the first is what was merged

    def _view(self) -> tuple[list[Cluster], ServerList]:
        fleet = self.site.fleet
        if self._merged is None or self._merged[0] is not fleet.clusters:
            groups, real = alike(fleet.clusters), fleet.listed
            names = {cluster.name: group[0].name for group in groups for cluster in group}
            clusters = [names[fleet.clusters[place].name] for place in fleet.cluster.tolist()]
            racks = list(map(str, real.rack.tolist()))
            listed = ServerList(real.index, clusters, racks, even_order(fleet), real.stoppable)
            self._merged = fleet.clusters, [merged(group) for group in groups], listed
        return self._merged[1:]

    def observe(self, now: datetime) -> Observation:
        failed = self._view()[1].by_cluster(self.servers().failed)
        return super().observe(now).replace(clusters=self._view()[0], failed=dict(failed))

    def servers(self) -> Servers:
        return super().servers()._replace(listed=self._view()[1])


def even_order(fleet: SimulatedFleet) -> Floats:
    """A rank from 0 to 1 for each server. Those below any rank are the same share of every cluster."""
    ranks = np.empty(len(fleet.cluster))
    for place, cluster in enumerate(fleet.clusters):
        ranks[fleet.cluster == place] = (np.arange(cluster.servers) + 0.5) / max(cluster.servers, 1)
    return ranks


def alike(clusters: list[Cluster]) -> list[list[Cluster]]:
    """The clusters, grouped by what can be seen of them without knowing their age."""
    groups = defaultdict(list)
    for cluster in clusters:
        groups[cluster.pool, cluster.rate_rps, cluster.idle_kw, cluster.peak_kw, cluster.utilization].append(cluster)
    return list(groups.values())


def merged(group: list[Cluster]) -> Cluster:
    servers = [cluster.servers for cluster in group]
    weights = servers if any(servers) else None
    means = {key: float(np.average([getattr(cluster, key) for cluster in group], weights=weights)) for key in _AVERAGED}
    known = [cluster.active_now for cluster in group if cluster.active_now is not None]
    return group[0].replace(
        **means,
        servers=sum(servers),
        available=sum(cluster.usable for cluster in group),
        min_active=sum(cluster.min_active for cluster in group),
        active_now=sum(known) if len(known) == len(group) else None,
    )
