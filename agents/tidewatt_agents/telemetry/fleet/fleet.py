"""The state of a real site's servers, which the agent's cycle, failure routes and actuators share."""

import threading
from collections import Counter
from collections.abc import Collection, Mapping
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tidewatt_agents.telemetry.fleet.membership import Membership, membership
from tidewatt_agents.telemetry.fleet.names import ServerNames, carried_over
from tidewatt_agents.telemetry.fleet.outage_files import OutageFiles
from tidewatt_agents.telemetry.fleet.outages import Event, Outages, Outcome
from tidewatt_agents.telemetry.fleet.roster import Roster, RosterMemory
from tidewatt_agents.telemetry.fleet.settings import FailureKind
from tidewatt_agents.telemetry.fleet.usage import Seen, StepUsage, Usage
from tidewatt_agents.telemetry.gate.limits import SLACK, Limits
from tidewatt_agents.telemetry.prometheus.client import ServerSamples
from tidewatt_agents.telemetry.settings import LiveSettings
from tidewatt_models.base import Floats
from tidewatt_models.errors import InputError
from tidewatt_models.fleet import Group, Inventory, wear_per_day
from tidewatt_models.fleet.inventory import Flags, is_assumed
from tidewatt_models.fleet.pools import describe_pools, hardware_values
from tidewatt_models.formats.problem import Cluster
from tidewatt_models.wording import counted
from tidewatt_runtime.clock import Clock
from tidewatt_runtime.files.inventory import read_inventory
from tidewatt_runtime.state_file import StateFile

_LONGEST_LOOK_SECONDS = 900  # one look says nothing of a longer gap before it
_MOST_LOST_SHARE = 0.1  # of the servers, in a nightly refresh
_SAVE_USAGE_SECONDS = 60
_FEWEST_KEPT = timedelta(days=1)
_SAVE_WEAR_EVERY = timedelta(hours=1)  # it changes for every running server, so the whole file is written


class ServerFlags(NamedTuple):
    """Each array has an entry for each server, in the inventory's order, and is never changed afterwards."""

    up: Flags | None  # None while unknown
    failed: Flags
    off: Flags  # on purpose


def read_members(live: LiveSettings, clock: Clock) -> Membership:
    listed = read_inventory(live.inventory, Path(), clock.now().date())
    pools = {name: (pool.servers, pool.fleet) for name, pool in live.all_pools.items()}
    return membership(listed, pools, live.inventory.file)


class LiveFleet:
    """The site's servers, for any thread. It outlives a reload, so that no event falls between two copies."""

    def __init__(self, live: LiveSettings, state_dir: Path, clock: Clock) -> None:
        self._clock = clock
        self._lock = threading.RLock()
        self._roster_file = StateFile(state_dir / "fleet.json", RosterMemory)
        self._outage_files = OutageFiles(state_dir)
        self._outages = Outages(self._outage_files.servers, self._condition)
        self._usage = Usage(state_dir)
        self._wear_saved_at: datetime | None = None
        self._looked_at: float | None = None
        self._unsaved_seconds = 0.0  # of usage
        self._step: datetime | None = None
        self._rows: Mapping[str, int] = {}  # of the servers in each array
        self._ran = np.zeros(0, dtype=bool)  # at some time in this step
        self._inventory_fault: str | None = None
        self._up_fault: str | None = None
        self._fewest: dict[datetime, int] = {}  # by step; replaced whole, because another thread reads it
        self.up_flags: Flags | None = None  # None while unknown
        self.outcomes: Counter[Outcome] = Counter()
        self._adopt(live, read_members(live, self._clock), self._roster_file.load() or RosterMemory())

    @property
    def inventory(self) -> Inventory:
        """The servers that are in a pool, with the ages that have accrued."""
        return self._roster.inventory

    @property
    def assignment(self) -> Mapping[str, str]:
        """The cluster of each server."""
        return self._roster.assignment

    def flags(self) -> ServerFlags:
        with self._lock:
            return ServerFlags(self.up_flags, self._outages.failed_flags(), self._outages.off_flags())

    @property
    def up(self) -> frozenset[str] | None:
        """The names of the servers that are up, or None while that is unknown."""
        with self._lock:
            return None if self.up_flags is None else self._named(self.up_flags)

    @property
    def failed(self) -> frozenset[str]:
        """The names of the servers that wait for a repair, or have stayed down for no known reason."""
        with self._lock:
            return self._named(self._outages.failed_flags())

    @property
    def off(self) -> frozenset[str]:
        """The names of the servers that are off on purpose, even if the inventory no longer lists them."""
        with self._lock:
            return frozenset(self._outages.off)

    def _named(self, flags: Flags) -> frozenset[str]:
        return frozenset(self.inventory.names[flags].tolist())

    def set_off(self, servers: Collection[str]) -> bool:
        """Name all servers that are off on purpose, before any of them stops. One that leaves the set may boot.

        Returns whether the set is on disk. If it is not, a restart would take those servers for failed.
        """
        with self._lock:
            self._outages.set_off(servers, self._clock.now())
            return self.save_failures()

    def report(self, server: str | None, cause: str, kind: FailureKind, *, over: bool = False) -> Outcome:
        """Take a failure or repair that has no time of its own. It is not on disk until `save_failures`."""
        with self._lock:
            if server is None or server not in self.assignment:
                return self.ignore("unknown_server")
            outcome = self._outages.report(server, cause, kind, self._clock.now(), over=over)
            self.outcomes[outcome] += 1
            return outcome

    def take(self, event: Event) -> Outcome:
        """Take an alert. It is not on disk until `save_failures`."""
        with self._lock:
            if event.server not in self.assignment:
                return self.ignore("unknown_server")
            outcome = self._outages.take(event, self._clock.now())
            self.outcomes[outcome] += 1
            return outcome

    def ignore(self, outcome: Outcome) -> Outcome:
        with self._lock:
            self.outcomes[outcome] += 1
        return outcome

    def save_failures(self) -> bool:
        """Write what has changed, and return whether all of it is on disk."""
        with self._lock:
            if self._outages.unsaved and self._outage_files.save(self._outages.unsaved):
                self._outages.unsaved.clear()
            return not self._outages.unsaved

    def save(self) -> None:
        with self._lock:
            self.save_failures()
            self._usage.save()
            self._roster_file.save(self._roster.memory())

    def reconfigure(self, live: LiveSettings) -> None:
        """Read the inventory again. If this raises, nothing has changed."""
        listed = read_members(live, self._clock)
        with self._lock:
            self._adopt(live, listed, self._roster.memory())

    def _adopt(self, live: LiveSettings, members: Membership, before: RosterMemory) -> None:
        listed, pools, unpooled = members
        names = ServerNames(listed, live.inventory, unpooled)
        roster = Roster(members, before, self._clock.now())
        failures = self._outage_files.hardware_failures(), self._outage_files.software_failures()
        learned = {name: roster.learned(*failures, live.timing.step_hours, own.settings) for name, own in pools.items()}
        self._clusters = describe_pools(
            roster.inventory, roster.assignment, pools, live.timing.step_minutes, learned, live.site
        )
        self._live, self._roster, self.names, self.pools, self.unpooled = live, roster, names, pools, unpooled
        self.unpooled_names = frozenset(unpooled.names.tolist())
        self.learned = next(iter(learned.values()))  # only their priors differ
        parts = [(unpooled, live.fleet), *((listed.take(rows), settings) for rows, settings in pools.values())]
        assumed = any(is_assumed(*part, model, "peak_kw") for part in parts for model in part[0].rows_by_model)
        self.limits = Limits(
            live.site,
            self._clusters,
            live.pv_capacity_kw,
            power_assumed=assumed and not live.site.calibration,
            services=[service.settings for service in live.services.values()],
            unpooled_kw=float(unpooled.hardware_values("peak_kw", live.fleet).sum()),
        )
        self._rate_rps = hardware_values(listed, pools, "rate_rps")
        # A slice is quicker, and a site may have very many servers.
        self._parts = {name: slice(None) if len(pools) == 1 else pool.rows for name, pool in pools.items()}
        self._outages.adopt(names.rows, live.failures)
        self._ran = carried_over(self._ran, self._rows, names.rows, False)
        if self.up_flags is not None:
            self.up_flags = carried_over(self.up_flags, self._rows, names.rows, False)
        self._rows = names.rows
        self._utilization: dict[str, tuple[ServerSamples, Floats]] = {}  # a pool's last reply, and its servers' values
        self._utilization_faults: dict[str, str] = {}
        self._wear_saved_at = None
        self._inventory_fault = None

    def _condition(self, server: str) -> tuple[Group, float]:
        return self._roster.condition(server)

    def look(
        self,
        now: datetime,
        up: ServerSamples | None,
        utilization: Mapping[str, ServerSamples],
        load_rps: Mapping[str, float],
    ) -> None:
        """Take in one cycle's readings. Utilisation and served load are by pool, where they are known."""
        if (step := self._live.timing.floor(now)) != self._step:
            self._begin(step, now)
        with self._lock:
            monotonic = self._clock.monotonic()
            before, running = self.up_flags, self._running(up, load_rps)
            self._outages.reconcile(running, now, monotonic)
            self.save_failures()
            self.up_flags = running
            seconds = 0.0 if self._looked_at is None else min(monotonic - self._looked_at, _LONGEST_LOOK_SECONDS)
            self._looked_at = monotonic
            if running is not None:
                self._roster.use(running, self._wear_per_day(running, utilization, load_rps), seconds)
                self._tally(step, seconds, running, running if before is None else before)
                self._note_fewest(step, running)

    def _note_fewest(self, step: datetime, running: Flags) -> None:
        count = int(np.count_nonzero(running & ~self._outages.off_flags()))  # `up` lags behind a stop
        kept = {time: fewest for time, fewest in self._fewest.items() if abs(step - time) <= _FEWEST_KEPT}
        self._fewest = kept | {step: min(count, kept.get(step, count))}

    def fewest_running(self, step: datetime) -> int:
        """The fewest servers seen running in a step or, as a meter may lag, the one before. One if none was watched."""
        fewest = self._fewest
        return min((fewest[time] for time in (step - self._live.timing.step, step) if time in fewest), default=1)

    def _begin(self, step: datetime, now: datetime) -> None:
        """Begin a step. The clusters are refreshed only on a new day, so all of a day's steps have the same."""
        self._step = step
        self._ran = np.zeros(len(self._rows), dtype=bool) if self.up_flags is None else self.up_flags
        if now.date() != self._roster.read_at.date():
            try:
                self._refresh()
            except InputError as error:
                self._inventory_fault = f"kept the last inventory that could be read: {error}"
        with self._lock:
            self._usage.save()
            if self._wear_saved_at is None or abs(step - self._wear_saved_at) >= _SAVE_WEAR_EVERY:
                self._wear_saved_at = step if self._roster_file.save(self._roster.memory()) else None

    def _refresh(self) -> None:
        """Read the inventory again, but refuse one that looks cut short: it would lose servers' wear and capacity."""
        listed, known = read_members(self._live, self._clock), self.assignment.keys()
        if (lost := len(known - set(listed.pooled.names.tolist()))) > max(1, _MOST_LOST_SHARE * len(known)):
            raise InputError(
                f"{self._live.inventory.file}: now lacks {lost:,} of its {len(known):,} servers; if that is right, "
                "reload the agent"
            )
        with self._lock:
            self._adopt(self._live, listed, self._roster.memory())

    def _running(self, up: ServerSamples | None, load_rps: Mapping[str, float]) -> Flags | None:
        """True for the servers that are up, or None if the reading is missing or cannot be believed."""
        self._up_fault = None
        if up is None:
            return None
        values = self.names.values(up)
        running, unseen = values > 0, np.isnan(values)
        if unseen.all():
            self._up_fault = (
                f"the query up names no server of the inventory: it has {up.labels[0] or None!r}, and the "
                f"inventory {next(iter(self.assignment))!r}; see server_labels and address_column in [inventory]"
            )
            return None
        for pool, rows in self._parts.items():
            if load_rps.get(pool) and not running[rows].any():
                whose = f" of the pool {pool!r}" if self._live.pools else ""
                self._up_fault = (
                    f"the query up has every server{whose} down, yet load is being served; check its scrapes"
                )
                return None
        if len(lacking := self.inventory.names[unseen & ~self._outages.off_flags()]):
            self._up_fault = (
                f"the query up lacks {len(lacking):,} servers, such as {lacking.min()!r}: they count as down"
            )
        return running

    def _wear_per_day(
        self, running: Flags, utilization: Mapping[str, ServerSamples], load_rps: Mapping[str, float]
    ) -> Floats:
        """Each server's rate of wear: from its own utilisation, or else its pool's, or else the base utilisation."""
        wear = np.empty(len(running))
        for pool, rows in self._parts.items():
            settings, rate_rps = self.pools[pool].settings, self._rate_rps[rows][running[rows]].sum()
            usual = load_rps[pool] / rate_rps if pool in load_rps and rate_rps else settings.base_utilization
            shares: Floats | float = usual
            if (samples := utilization.get(pool)) is None:
                self._utilization_faults.pop(pool, None)
            else:
                if pool not in self._utilization or self._utilization[pool][0] is not samples:
                    self._utilization[pool] = samples, self._possible_shares(pool, self.names.values(samples)[rows])
                shares = np.where(np.isnan(own := self._utilization[pool][1]), usual, own)
            wear[rows] = wear_per_day(np.clip(shares, 0, 1), settings)
        return wear

    def _possible_shares(self, pool: str, shares: Floats) -> Floats:
        """With NaN for the impossible. A rate over a short window overshoots a little either way."""
        wrong = (shares < 1 - SLACK) | (shares > SLACK)
        self._utilization_faults.pop(pool, None)
        if wrong.any():
            server = self.inventory.names[self._parts[pool]][wrong][0]
            self._utilization_faults[pool] = (
                f"the query server_utilization gives {shares[wrong][0]:,.7g} for {str(server)!r}, which is "
                "impossible; it must lie between 0 and 1"
            )
        return np.where(wrong, np.nan, shares)

    def _tally(self, step: datetime, seconds: float, up: Flags, before: Flags) -> None:
        self._ran = up | (self._ran & ~self._outages.off_flags())
        running, down, started = map(self._roster.count, (up, self._ran & ~up, up & ~before))
        seen = {name: Seen(running[name], down[name], started[name]) for name in running}
        self._usage.add(step, seconds, self._clusters, seen)
        self._unsaved_seconds += seconds
        if self._unsaved_seconds >= _SAVE_USAGE_SECONDS:  # or a crash would cost the step its embodied carbon
            self._usage.save()
            self._unsaved_seconds = 0.0

    def clusters(self) -> tuple[list[Cluster], dict[str, int]]:
        """The clusters, with `active_now` if it is known, and the count of failed servers in each that has any."""
        with self._lock:
            up, failed, _ = self.flags()
            running = None if up is None else self._roster.count(up & ~failed)
            clusters = [
                cluster if running is None else cluster.replace(active_now=running[cluster.name])
                for cluster in self._clusters
            ]
            return clusters, {name: count for name, count in self._roster.count(failed).items() if count}

    def counts_by_state(self) -> dict[str, dict[str, int]]:
        """The number of servers by state and cluster. Each has the first that applies of failed, up, off and down.

        While the query `up` is unknown, the states up and down are left out.
        """
        with self._lock:
            up, failed, off = self.flags()
            states = {"failed": failed, "off": off & ~failed}
            if up is not None:
                states |= {"up": up & ~failed, "off": off & ~failed & ~up, "down": ~(failed | up | off)}
            return {state: self._roster.count(flags) for state, flags in states.items()}

    def usage(self, step: datetime) -> StepUsage | None:
        return self._usage.of(step, self._live.timing)

    def faults(self) -> list[str]:
        own = [fault for fault in (self._inventory_fault, self._up_fault, *self._utilization_faults.values()) if fault]
        with self._lock:
            strays = self._outages.off & self.unpooled_names
        if strays:
            some = f"{counted(len(strays), 'server')} in no pool, such as {min(strays)!r}"
            own.append(f"{some}, had been switched off and must be woken")
        return own + self._roster_file.faults() + self._outage_files.faults() + self._usage.faults()
