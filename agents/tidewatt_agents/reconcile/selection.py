"""From counts to named servers. Up is fast and staggered; down is slow and budgeted."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta

from tidewatt_agents.reconcile.fleet_state import Census, by_cluster
from tidewatt_agents.reconcile.memory import SteeringMemory, Stint
from tidewatt_agents.reconcile.ports import Server
from tidewatt_agents.reconcile.setpoints import server_budget_kw
from tidewatt_agents.reconcile.settings import ControlSettings
from tidewatt_agents.settings import SiteSettings
from tidewatt_models.physics.power import loaded_kw

TOLERANCE_RPS = 1e-6


@dataclass(frozen=True)
class Demand:
    counts: Mapping[str, int]  # by cluster, from the plan and the pins
    need_rps: float  # from the live load
    everything: bool = False  # that the grid limit allows

    def planned_rps(self, census: Census) -> float:
        return sum(cluster.capacity_rps * self.counts.get(name, 0) for name, cluster in census.clusters.items())

    def floor_rps(self, census: Census) -> float:
        """Where one cluster cannot meet its count, others make up the capacity."""
        return max(self.need_rps, self.planned_rps(census)) - TOLERANCE_RPS


class Staffing:
    """It only chooses. The lifecycle then makes it so."""

    def __init__(self, site: SiteSettings, settings: ControlSettings, memory: SteeringMemory) -> None:
        self._site = site
        self._settings = settings
        self._memory = memory

    def to_wake(self, census: Census, demand: Demand, now: datetime) -> list[str]:
        awake = census.serving + census.booting
        counts, racks = by_cluster(awake), Counter(server.rack for server in awake)
        each_kw = {name: loaded_kw(cluster, self._site) for name, cluster in census.clusters.items()}
        left_kw = server_budget_kw(self._site) - sum(each_kw[name] * count for name, count in counts.items())
        awake_rps, floor_rps = census.rps(awake), demand.floor_rps(census)
        chosen: dict[str, None] = {}

        def choose(server: Server) -> None:
            nonlocal awake_rps, left_kw
            chosen[server.name] = None
            counts[server.cluster] += 1
            racks[server.rack] += 1
            awake_rps += census.clusters[server.cluster].capacity_rps
            left_kw -= each_kw[server.cluster]

        # One that is still draining is back at once. Otherwise the least worn goes first.
        asleep = sorted(census.asleep, key=lambda one: (self._phase(one.name) == "off", one.wear_days, one.name))
        rested = [server for server in asleep if self._rested(server.name, now)]
        for server in rested:
            if counts[server.cluster] < demand.counts.get(server.cluster, 0) or not server.stoppable:
                choose(server)
        for server in rested:
            lacking = awake_rps < floor_rps or racks[server.rack] < self._settings.rack_floor
            if server.name not in chosen and lacking and each_kw[server.cluster] <= left_kw:
                choose(server)
        for server in asleep:
            urgent = demand.everything or awake_rps < demand.need_rps - TOLERANCE_RPS
            if server.name not in chosen and urgent and each_kw[server.cluster] <= left_kw:
                choose(server)
        return list(chosen)

    def wake(self, servers: Iterable[str], now: datetime) -> None:
        """As many as the stagger allows."""
        memory = self._memory
        memory.wakes = _recent(memory.wakes, now, timedelta(minutes=1))
        for name in servers:
            if self._phase(name) == "off":
                if len(memory.wakes) >= self._settings.wakes_per_minute:
                    continue
                memory.wakes.append(now)
            memory.servers[name] = Stint(phase="booting", since=now)

    def stop_surplus(self, census: Census, demand: Demand, now: datetime) -> None:
        """The most worn first, and only while what still serves carries both the plan and the load."""
        memory, settings = self._memory, self._settings
        memory.stops = _recent(memory.stops, now, timedelta(hours=1))
        draining = sum(stint.phase == "draining" for stint in memory.servers.values())
        allowed = min(settings.stops_per_hour - len(memory.stops), settings.drains_at_once - draining)
        counts, kept = by_cluster(census.serving), census.kept(settings, now)
        spare_rps = census.serving_rps - demand.floor_rps(census)
        for server in sorted(census.serving, key=lambda server: (-server.wear_days, server.name)):
            capacity_rps = census.clusters[server.cluster].capacity_rps
            # A cluster that the plan does not know is left as it is.
            surplus = counts[server.cluster] > demand.counts.get(server.cluster, counts[server.cluster])
            if allowed > 0 and surplus and server.name not in kept and capacity_rps <= spare_rps:
                memory.servers[server.name] = Stint(phase="draining", since=now)
                memory.stops.append(now)
                counts[server.cluster] -= 1
                spare_rps -= capacity_rps
                allowed -= 1

    def _phase(self, server: str) -> str:
        return self._memory.servers[server].phase

    def _rested(self, server: str, now: datetime) -> bool:
        stint = self._memory.servers[server]
        return stint.phase == "draining" or stint.since + self._settings.min_off <= now


def _recent(times: list[datetime], now: datetime, span: timedelta) -> list[datetime]:
    return [min(time, now) for time in times if now - time < span]
