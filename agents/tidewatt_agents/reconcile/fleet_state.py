"""What each server of the site's list is really doing."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from functools import cached_property

import numpy as np

from tidewatt_agents.reconcile.node_status import NodeStatus
from tidewatt_agents.reconcile.phases import BOOTING, DRAINING, OFF, SERVING, STOPPING, UNTOUCHED, Phases
from tidewatt_agents.reconcile.settings import ControlSettings
from tidewatt_agents.servers import Servers, count_by_group, first_of_each
from tidewatt_models.base import Ints
from tidewatt_models.fleet.inventory import Flags
from tidewatt_models.formats.problem import Cluster


class FleetState:
    """The servers in groups such as serving, booting and off, as of one look.

    A server is in no group if it has failed, somebody else holds it, or its cluster is unknown. The `strangers`, which
    no program that hands out work knows, never count as serving.
    """

    def __init__(
        self,
        servers: Servers,
        clusters: Iterable[Cluster],
        status: NodeStatus,
        phases: Phases,
        strangers: Flags | None = None,
    ) -> None:
        listed, size = servers.listed, len(servers.listed.index)
        self.strangers = np.zeros(size, dtype=bool) if strangers is None else strangers
        self.servers, self.listed, self.status = servers, listed, status
        self.clusters = {cluster.name: cluster for cluster in clusters}
        self.each_rps = np.array(
            [self.clusters[name].capacity_rps if name in self.clusters else 0.0 for name in listed.cluster_names]
        )
        known, phase = status.known[:size], phases.phase[:size]
        self.blind = not status.complete or (servers.up is None and not (known | self.strangers).all())
        counted = (self.each_rps > 0)[listed.cluster] & ~(servers.failed | status.held[:size])
        up = np.ones(size, dtype=bool) if servers.up is None else servers.up
        in_service = counted & ~self.strangers & ((phase == UNTOUCHED) | (phase == SERVING))
        self.serving = in_service & (status.serving[:size] | (up & ~known))
        self.booting = counted & (phase == BOOTING)
        self.stopping = counted & (phase == STOPPING)
        self.off = counted & (phase == OFF)
        self.asleep = self.off | (counted & (phase == DRAINING))  # free to be woken
        self.since = phases.since[:size]  # a view, so that it follows a step of the clock
        self.down = in_service & ~(self.serving | up)  # not yet known to have failed; the reserve covers them
        self.unhealthy = in_service & ~self.serving  # with those that are up, but fail their drain's health check
        self._phase, self._woken = phase, phase == SERVING  # the first is a view too
        self._stoppable = listed.stoppable & known & ~status.protected[:size]
        self.serving_counts = self.counts(self.serving)
        self.serving_rps = float(self.each_rps @ self.serving_counts)

    def counts(self, chosen: Flags | Ints) -> Ints:
        """How many `chosen` servers each cluster has, in the order of the list's `cluster_names`."""
        return count_by_group(self.listed.cluster, len(self.each_rps), chosen)

    @cached_property
    def wakeable(self) -> Mapping[str, int]:
        """By cluster, the servers that serve or could be made to."""
        return self.listed.by_cluster(self.serving | self.booting | self.asleep | self.stopping)

    @property
    def wakeable_rps(self) -> float:
        return sum(cluster.capacity_rps * self.wakeable.get(name, 0) for name, cluster in self.clusters.items())

    def kept(self, settings: ControlSettings, time: datetime | None) -> Flags:
        """The serving servers that may not stop at `time`. Without one, it does not matter how long they have run."""
        listed = self.listed
        too_young = time is not None and self._woken & (time.timestamp() < self.since + settings.min_on.total_seconds())
        kept: Flags = self.serving & (too_young | ~self._stoppable)
        lacking = settings.rack_floor - listed.by_rack(kept)
        if (lacking > 0).any() or not kept.any():
            free = listed.least_worn_first[(self.serving & ~kept)[listed.least_worn_first]]
            kept[free[first_of_each(free, listed.rack, lacking)]] = True
            kept[free[:1]] |= not kept.any()  # the last server stays, for the load balancer to fall back on
        return kept

    def least_servers(self, settings: ControlSettings) -> Mapping[str, int]:
        """By cluster, the servers that stay on however short power is."""
        kept = self.listed.by_cluster(self.kept(settings, None))
        return {name: max(kept[name], min(one.min_active, self.wakeable[name])) for name, one in self.clusters.items()}

    def idling(self) -> Flags:
        """The servers that draw power and do not serve, with those that have been woken since the look."""
        idling: Flags = (self.down | self.booting | self.stopping | self.asleep) & (self._phase != OFF)
        return idling

    def leaving(self) -> Flags:
        """The servers that are out of service and still allowed to stop, over all rows of the phases."""
        leaving = np.zeros(len(self.status.known), dtype=bool)
        leaving[: len(self.asleep)] = (self.asleep | self.stopping) & self._stoppable
        return leaving

    def for_planning(self, settings: ControlSettings, start: datetime | None, switchable: bool) -> list[Cluster]:
        """The clusters as they really are, so that a plan from `start` asks only for what can be done."""
        by_cluster, awake = self.listed.by_cluster, self.serving | self.booting
        usable = by_cluster(awake | self.down | (self.asleep | self.stopping if switchable else False))
        running = by_cluster(awake)
        floor = self.kept(settings, start) | self.booting if switchable else self.booting
        least = running if self.blind else by_cluster(floor)
        return [
            cluster.replace(
                available=min(cluster.usable, usable[name]),
                active_now=min(cluster.servers, running[name]),
                min_active=min(cluster.servers, max(cluster.min_active, least[name])),
            )
            for name, cluster in self.clusters.items()
        ]
