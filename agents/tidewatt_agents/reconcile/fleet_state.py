"""What each server is really doing."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial

from tidewatt_agents.actuators.protocols import Drain, PartlyReadError, Presence
from tidewatt_agents.reconcile.journal import Journal
from tidewatt_agents.reconcile.memory import Stint
from tidewatt_agents.reconcile.ports import Server
from tidewatt_agents.reconcile.settings import ControlSettings
from tidewatt_models.formats.problem import Cluster


@dataclass(frozen=True)
class Duty:
    """A server in each of the programs that give it work."""

    posts: list[tuple[Drain, Presence]]

    @property
    def serving(self) -> bool:
        return all(seen.open and seen.healthy and not seen.held for _, seen in self.posts)

    @property
    def empty(self) -> bool:
        return not any(seen.open or seen.busy for _, seen in self.posts)

    @property
    def awaits_opening(self) -> bool:
        return any(seen.healthy and not seen.open for _, seen in self.posts)

    @property
    def alive(self) -> bool:
        return any(seen.healthy for _, seen in self.posts)

    @property
    def held(self) -> bool:
        return any(seen.held for _, seen in self.posts)

    @property
    def protected(self) -> bool:
        return any(seen.protected for _, seen in self.posts)


def read_duties(drains: Sequence[Drain], journal: Journal) -> tuple[dict[str, Duty], bool]:
    """What could be read, and whether that is all."""
    posts, whole = defaultdict(list), True
    for drain in drains:
        servers, complete = journal.ask("drain", partial(_read, drain, journal)) or ({}, False)
        whole &= complete
        for name, presence in servers.items():
            posts[name].append((drain, presence))
    return {name: Duty(own) for name, own in posts.items()}, whole


def _read(drain: Drain, journal: Journal) -> tuple[Mapping[str, Presence], bool]:
    try:
        return drain.read(), True
    except PartlyReadError as error:
        journal.fault("drain", f"cannot be read: {error}")
        return error.servers, False


class Census:
    def __init__(
        self,
        servers: Iterable[Server],
        clusters: Iterable[Cluster],
        duties: Mapping[str, Duty] | None,
        stints: Mapping[str, Stint],
    ) -> None:
        self.clusters = {cluster.name: cluster for cluster in clusters}
        self.duties = duties or {}
        self.blind = duties is None
        self.serving: list[Server] = []
        self.booting: list[Server] = []
        self.stopping: list[Server] = []
        self.asleep: list[Server] = []  # off or still draining, and free to be woken
        self._down: list[Server] = []  # not yet known to have failed; until then the reserve covers them
        self._stints = stints
        for server in servers:
            self.blind |= server.up is None and server.name not in self.duties
            if server.cluster in self.clusters and not server.failed:
                self._count(server)
        self.serving_rps = self.rps(self.serving)

    def _count(self, server: Server) -> None:
        stint, duty = self._stints.get(server.name), self.duties.get(server.name)
        phase = stint.phase if stint else "serving"
        if duty and duty.held:
            return
        if phase == "serving" and (duty.serving if duty else server.up is not False):
            self.serving.append(server)
        elif phase == "serving" and server.up is False:
            self._down.append(server)
        elif phase == "booting":
            self.booting.append(server)
        elif phase == "stopping":
            self.stopping.append(server)
        elif phase in ("draining", "off"):
            self.asleep.append(server)

    def rps(self, servers: Iterable[Server]) -> float:
        return sum(self.clusters[name].capacity_rps * count for name, count in by_cluster(servers).items())

    def kept(self, settings: ControlSettings, time: datetime) -> set[str]:
        """The serving servers that may not stop at `time`."""
        kept = {server.name for server in self.serving if not self._may_stop(server, settings, time)}
        racks = Counter(server.rack for server in self.serving if server.name in kept)
        for server in sorted(self.serving, key=lambda server: (server.wear_days, server.name)):
            # The last server stays too, for the load balancer to fall back on.
            if server.name not in kept and (racks[server.rack] < settings.rack_floor or not kept):
                kept.add(server.name)
                racks[server.rack] += 1
        return kept

    def leaving(self) -> set[str]:
        """The servers that are out of service, and still allowed to stop."""
        return {server.name for server in self.asleep + self.stopping if self._stoppable(server)}

    def _may_stop(self, server: Server, settings: ControlSettings, time: datetime) -> bool:
        stint = self._stints.get(server.name)
        return self._stoppable(server) and (stint is None or time >= stint.since + settings.min_on)

    def _stoppable(self, server: Server) -> bool:
        duty = self.duties.get(server.name)
        return server.stoppable and duty is not None and not duty.protected

    def for_planning(self, settings: ControlSettings, start: datetime, switchable: bool) -> list[Cluster]:
        """The clusters as they really are, so that a plan from `start` asks only for what can be done."""
        awake = by_cluster(self.serving + self.booting)
        usable = awake + by_cluster(self._down) + by_cluster(self.asleep + self.stopping if switchable else [])
        kept = self.kept(settings, start) if switchable else set()
        floor = by_cluster([server for server in self.serving if server.name in kept] + self.booting)
        return [
            cluster.replace(
                available=min(cluster.usable, usable[name]),
                active_now=min(cluster.servers, awake[name]),
                min_active=min(cluster.servers, max(cluster.min_active, (awake if self.blind else floor)[name])),
            )
            for name, cluster in self.clusters.items()
        ]


def by_cluster(servers: Iterable[Server]) -> Counter[str]:
    return Counter(server.cluster for server in servers)
