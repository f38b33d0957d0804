"""A site as a controller sees it that cannot tell old servers from new."""

from collections import defaultdict
from collections.abc import Mapping
from datetime import datetime

import numpy as np

from tidewatt_agents.ports import Observation, Signals
from tidewatt_models.base import Ints
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.formats.problem import Cluster
from tidewatt_models.formats.setpoint import Setpoint
from tidewatt_simulation.world import SimulatedSite

_AVERAGED = ("embodied_kg", "calendar_age_days", "remaining_life_days", "failure_probability", "start_kg")


class AgeBlindSite:
    """Clusters of like hardware look like one, and the servers that are on are spread evenly over them."""

    def __init__(self, site: SimulatedSite) -> None:
        self._site = site
        self._working: dict[str, dict[str, int]] = {}  # by merged cluster, then by real one

    def observe(self, now: datetime) -> Observation:
        seen = self._site.observe(now)
        groups = alike(seen.clusters)
        self._working = {
            group[0].name: {cluster.name: cluster.working(seen.failed[cluster.name]) for cluster in group}
            for group in groups
        }
        return seen.replace(clusters=[merged(group, seen.failed) for group in groups], failed={})

    def history(self, start: datetime, end: datetime) -> Signals:
        return self._site.history(start, end)

    def forecasts(self, start: datetime, steps: int) -> Signals:
        return self._site.forecasts(start, steps)

    def records(self, start: datetime, end: datetime) -> list[StepRecord]:
        return self._site.records(start, end)

    def apply(self, setpoint: Setpoint) -> None:
        active: dict[str, int] = {}
        for name, count in setpoint.active.items():
            active |= spread(count, self._working[name])
        self._site.apply(setpoint.replace(active=active))


def alike(clusters: list[Cluster]) -> list[list[Cluster]]:
    """The clusters, grouped by what can be seen of them without knowing their age."""
    groups = defaultdict(list)
    for cluster in clusters:
        groups[cluster.rate_rps, cluster.idle_kw, cluster.peak_kw, cluster.utilization].append(cluster)
    return list(groups.values())


def merged(group: list[Cluster], failed: Mapping[str, int]) -> Cluster:
    servers = [cluster.servers for cluster in group]
    weights = servers if any(servers) else None
    means = {key: float(np.average([getattr(cluster, key) for cluster in group], weights=weights)) for key in _AVERAGED}
    known = [cluster.active_now for cluster in group if cluster.active_now is not None]
    return group[0].replace(
        **means,
        servers=sum(servers),
        available=sum(cluster.working(failed.get(cluster.name, 0)) for cluster in group),
        min_active=sum(cluster.min_active for cluster in group),
        active_now=sum(known) if len(known) == len(group) else None,
    )


def spread(count: int, sizes: dict[str, int]) -> dict[str, int]:
    """`count`, or as many as there are, in proportion to `sizes`."""
    edges: Ints = np.cumsum([0, *sizes.values()])
    taken = edges * min(count, edges[-1]) // max(1, edges[-1])
    return dict(zip(sizes, np.diff(taken).tolist(), strict=True))
