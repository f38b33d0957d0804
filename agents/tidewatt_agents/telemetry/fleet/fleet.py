"""A real site's servers: what the agent, its event routes and its actuators share."""

import threading
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from datetime import datetime
from pathlib import Path

import numpy as np

from tidewatt_agents.telemetry.fleet.names import ServerNames
from tidewatt_agents.telemetry.fleet.outages import Event, OutageMemory, Outages, Outcome
from tidewatt_agents.telemetry.fleet.roster import Roster, RosterMemory
from tidewatt_agents.telemetry.fleet.settings import FailureKind
from tidewatt_agents.telemetry.fleet.usage import Seen, StepUsage, Usage
from tidewatt_agents.telemetry.prometheus.client import TimeSeries
from tidewatt_agents.telemetry.settings import LiveSettings
from tidewatt_models.base import Floats
from tidewatt_models.errors import InputError
from tidewatt_models.fleet import Group, Inventory, describe_clusters, wear_per_day
from tidewatt_models.fleet.inventory import Flags
from tidewatt_models.formats.problem import Cluster
from tidewatt_runtime.clock import Clock
from tidewatt_runtime.files.inventory import read_inventory
from tidewatt_runtime.state_file import StateFile

_LONGEST_LOOK_SECONDS = 900  # one look says nothing of a longer gap before it
_MOST_LOST_SHARE = 0.1  # of the servers, in a nightly refresh
_SAVE_USAGE_SECONDS = 60


class LiveFleet:
    """Any thread may call it. It outlives a reload, so that no event falls between two copies."""

    def __init__(self, live: LiveSettings, state_dir: Path, clock: Clock) -> None:
        self._clock = clock
        self._lock = threading.RLock()
        self._roster_file = StateFile(state_dir / "fleet.json", RosterMemory)
        self._outage_file = StateFile(state_dir / "failures.json", OutageMemory)
        self._usage_file = StateFile(state_dir / "usage.json", Usage)
        self._usage = self._usage_file.load() or Usage()
        self._outages = Outages(self._outage_file.load() or OutageMemory(), live.failures, self._condition)
        self._looked_at: float | None = None
        self._unsaved_seconds = 0.0  # of usage
        self._step: datetime | None = None
        self._ran: frozenset[str] = frozenset()  # at some time in this step
        self._inventory_fault: str | None = None
        self._up_fault: str | None = None
        self.up: frozenset[str] | None = None  # None while unknown
        self.outcomes: Counter[Outcome] = Counter()
        self._adopt(live, self._read(live), self._roster_file.load() or RosterMemory())

    @property
    def inventory(self) -> Inventory:
        """With the ages that have accrued."""
        return self._roster.inventory

    @property
    def assignment(self) -> Mapping[str, str]:
        """The cluster of each server."""
        return self._roster.assignment

    @property
    def failed(self) -> frozenset[str]:
        """Servers that wait for a repair, or have stayed down for no known reason."""
        with self._lock:
            return frozenset(self._outages.failed() & self.assignment.keys())

    @property
    def off(self) -> frozenset[str]:
        with self._lock:
            return frozenset(self._outages.memory.off)

    def set_off(self, servers: Collection[str]) -> bool:
        """Name all servers that are off on purpose, before any of them stops. One that leaves the set may boot.

        Whether that is on disk. If not, a restart would take them for failed.
        """
        with self._lock:
            self._outages.set_off(servers, self._clock.now())
            return self.save_failures()

    def report(self, server: str | None, cause: str, kind: FailureKind, *, over: bool = False) -> Outcome:
        """Not on disk until `save_failures`."""
        with self._lock:
            if server is None or server not in self.assignment:
                return self.ignore("unknown_server")
            outcome = self._outages.report(server, cause, kind, self._clock.now(), over=over)
            self.outcomes[outcome] += 1
            return outcome

    def take(self, event: Event) -> Outcome:
        """Not on disk until `save_failures`."""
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
        with self._lock:
            self._outages.unsaved = self._outages.unsaved and not self._outage_file.save(self._outages.memory)
            return not self._outages.unsaved

    def save(self) -> None:
        with self._lock:
            self.save_failures()
            self._roster_file.save(self._roster.memory())
            self._usage_file.save(self._usage)

    def reconfigure(self, live: LiveSettings) -> None:
        """Read the inventory again. If this raises, nothing has changed."""
        listed = self._read(live)
        with self._lock:
            self._adopt(live, listed, self._roster.memory())

    def _read(self, live: LiveSettings) -> Inventory:
        return read_inventory(live.inventory, Path(), self._clock.now().date())

    def _adopt(self, live: LiveSettings, listed: Inventory, before: RosterMemory) -> None:
        names = ServerNames(listed, live.inventory)
        roster = Roster(listed, before, live.fleet, self._clock.now())
        failures = self._outages.memory
        learned = roster.learned(failures.hardware_failures, failures.software_failures, live.timing.step_hours)
        self._clusters = describe_clusters(
            roster.inventory, roster.assignment, live.fleet, live.timing.step_minutes, learned, facility=live.site
        )
        self._live, self._roster, self.names, self.learned = live, roster, names, learned
        self._rate_rps = listed.hardware_values("rate_rps", live.fleet)
        self._outages.settings = live.failures
        self._inventory_fault = None

    def _condition(self, server: str) -> tuple[Group, float]:
        return self._roster.condition(server)

    def look(
        self, now: datetime, up: list[TimeSeries] | None, utilization: list[TimeSeries], load_rps: float | None
    ) -> None:
        """Take in one cycle's readings."""
        if (step := self._live.timing.floor(now)) != self._step:
            self._begin(step, now)
        with self._lock:
            monotonic = self._clock.monotonic()
            states = self._states(up, load_rps)
            self._outages.reconcile(states, now, monotonic)
            self.save_failures()
            before, self.up = self.up, frozenset(name for name in states if states[name]) if states else None
            seconds = 0.0 if self._looked_at is None else min(monotonic - self._looked_at, _LONGEST_LOOK_SECONDS)
            self._looked_at = monotonic
            if self.up is not None:
                running = self._flags(self.up)
                self._roster.use(running, self._wear_per_day(running, utilization, load_rps), seconds)
                self._tally(step, seconds, self.up, self.up if before is None else before)

    def _begin(self, step: datetime, now: datetime) -> None:
        """A new step. A new day refreshes the clusters, so that they are the same for all of a day's steps."""
        self._step, self._ran = step, self.up or frozenset()
        if now.date() != self._roster.read_at.date():
            try:
                self._refresh()
            except InputError as error:
                self._inventory_fault = f"kept the last inventory that could be read: {error}"
        self.save()

    def _refresh(self) -> None:
        """Nobody is watching, and an export that was cut short would lose its servers' wear and capacity."""
        listed, known = self._read(self._live), self.assignment.keys()
        if (lost := len(known - set(listed.names.tolist()))) > max(1, _MOST_LOST_SHARE * len(known)):
            raise InputError(
                f"{self._live.inventory.file}: now lacks {lost:,} of its {len(known):,} servers; if that is right, "
                "reload the agent"
            )
        with self._lock:
            self._adopt(self._live, listed, self._roster.memory())

    def _states(self, up: list[TimeSeries] | None, load_rps: float | None) -> dict[str, bool] | None:
        values = self.names.values(up or [])
        self._up_fault = None
        if up and not values:
            self._up_fault = (
                f"the query up names no server of the inventory: it has {self.names.label_of(up[0].labels)!r}, and the "
                f"inventory {next(iter(self.assignment))!r}; see server_labels and address_column in [inventory]"
            )
        elif values and load_rps and not any(value > 0 for value in values.values()):
            self._up_fault = "the query up has every server down, yet load is being served; check its scrapes"
            return None
        elif values and (unseen := self.assignment.keys() - values.keys() - self._outages.memory.off):
            self._up_fault = f"the query up lacks {len(unseen):,} servers, such as {min(unseen)!r}: they count as down"
        return {name: values.get(name, 0) > 0 for name in self.assignment} if values else None

    def _flags(self, servers: Iterable[str]) -> Flags:
        flags = np.zeros(len(self._roster.rows), dtype=bool)
        flags[[self._roster.rows[name] for name in servers if name in self._roster.rows]] = True
        return flags

    def _counts(self, servers: Iterable[str]) -> Counter[str]:
        return Counter(self.assignment[name] for name in servers if name in self.assignment)

    def _wear_per_day(self, running: Flags, utilization: list[TimeSeries], load_rps: float | None) -> Floats:
        """From a server's own utilisation, or else the site's, or else the base."""
        rate_rps = self._rate_rps[running].sum()
        usual = load_rps / rate_rps if load_rps is not None and rate_rps else self._live.fleet.base_utilization
        own = self.names.values(utilization)
        return wear_per_day(np.clip([own.get(name, usual) for name in self._roster.rows], 0, 1), self._live.fleet)

    def _tally(self, step: datetime, seconds: float, up: frozenset[str], before: frozenset[str]) -> None:
        self._ran = (self._ran | up) - (self.off - up)
        running, down, started = (self._counts(servers) for servers in (up, self._ran - up, up - before))
        seen = {name: Seen(running[name], down[name], started[name]) for name in self._roster.rows_by_cluster}
        self._usage.add(step, seconds, self._clusters, seen)
        self._unsaved_seconds += seconds
        if self._unsaved_seconds >= _SAVE_USAGE_SECONDS:  # or a crash would cost the step its embodied carbon
            self._usage_file.save(self._usage)
            self._unsaved_seconds = 0.0

    def clusters(self) -> tuple[list[Cluster], dict[str, int]]:
        """With the servers that are up, and how many of each have failed."""
        with self._lock:
            failed = self.failed
            running = None if self.up is None else self._counts(self.up - failed)
            clusters = [
                cluster if running is None else cluster.replace(active_now=running[cluster.name])
                for cluster in self._clusters
            ]
            return clusters, dict(self._counts(failed))

    def usage(self, step: datetime) -> StepUsage | None:
        return self._usage.of(step, self._live.timing)

    def faults(self) -> list[str]:
        files = (self._roster_file, self._outage_file, self._usage_file)
        own = [fault for fault in (self._inventory_fault, self._up_fault) if fault]
        return own + [fault for file in files for fault in file.faults()]
