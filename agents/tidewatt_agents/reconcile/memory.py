"""What control remembers. A change is written down before it is made, so that it can always be undone."""

from collections import Counter
from collections.abc import Collection
from datetime import datetime
from operator import not_
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from tidewatt_agents.actuators.protocols import routing_actuator
from tidewatt_agents.grid.book import GridMemory
from tidewatt_agents.plant.state import PlantState
from tidewatt_agents.reconcile.changes.tallies import ChangeMemory
from tidewatt_agents.reconcile.guard.memory import Change, GuardMemory
from tidewatt_agents.reconcile.phases import PhaseRecord, Phases
from tidewatt_models.base import MutableRecord, Time
from tidewatt_models.formats.heartbeat import Claim, Grant, Override, Peers
from tidewatt_models.formats.messages import Assignment
from tidewatt_models.formats.services import DEFAULT
from tidewatt_runtime.state_file import StateFile
from tidewatt_runtime.state_table import StateTable


def _counted(spent: Any) -> Any:
    """Format 1 lists a time for each server."""
    listed = isinstance(spent, list) and all(isinstance(time, str) for time in spent)
    return list(Counter(spent).items()) if listed else spent


Spent = Annotated[list[tuple[Time, int]], BeforeValidator(_counted)]  # of a budget: when, and how many servers


class TrafficMemory(MutableRecord):
    """One service's routing, claims and grants."""

    shares: dict[str, float] = Field(default_factory=dict)  # of its arrivals, as last asked of the router
    link_rps: dict[str, float] = Field(default_factory=dict)  # capacities, which outlast the plan that gave them
    reach: float = 1.0  # the share of arrivals that the router's weights act on, as last measured
    weight_scale: float = 1.0  # the share that a weight of 1 is taken to send
    claims: dict[str, Claim] = Field(default_factory=dict)
    grants: dict[str, Grant] = Field(default_factory=dict)
    peaks: dict[str, tuple[float, float]] = Field(default_factory=dict)  # of the grants of the last two serials
    peers: Peers = Peers()
    last_change: Change | None = None  # on its pool

    @property
    def hosts_guests(self) -> bool:
        return any(claim.sent_rps for claim in self.peers.claims.values())


class ReconcilerMemory(TrafficMemory):
    """The default service's traffic stands at the top, and the others' under `services`."""

    servers: dict[str, PhaseRecord] = Field(default_factory=dict, exclude=True)  # only in format 1
    wakes: Spent = Field(default_factory=list)
    stops: Spent = Field(default_factory=list)
    touched: set[str] = Field(default_factory=set)  # the other actuators that have yet to be restored
    acted_at: Time | None = None
    unheard_since: Time | None = None  # of the other sites' word
    services: dict[str, TrafficMemory] = Field(default_factory=dict, exclude_if=not_)

    def of(self, service: str) -> TrafficMemory:
        return self if service == DEFAULT else self.services.setdefault(service, TrafficMemory())

    @property
    def of_services(self) -> dict[str, TrafficMemory]:
        return {DEFAULT: self, **self.services}

    def forget_all_but(self, services: Collection[str]) -> None:
        """Drop the other services. One whose traffic is still away keeps its claims, so that its servers stay on."""
        for name, own in self.of_services.items():
            if name not in services:
                own.grants, own.peaks = {}, {}
                if not any(own.shares.values()):
                    own.claims = {}
                    self.touched.discard(routing_actuator(name))
                    if not own.hosts_guests:
                        self.services.pop(name, None)


class ShadowMemory(PlantState):
    """The state of the shadow's plant. Its servers are left out, since they follow from their phases."""

    steering: ReconcilerMemory = Field(default_factory=ReconcilerMemory)
    plans: list[Assignment] = Field(default_factory=list)
    until: Time | None = None  # of the last look


class ControlMemory(MutableRecord):
    format: Literal[1, 2] = 2
    real: ReconcilerMemory = Field(default_factory=ReconcilerMemory)
    shadow: ShadowMemory = Field(default_factory=ShadowMemory)
    changes: ChangeMemory = Field(default_factory=ChangeMemory)  # for the ledger
    guard: GuardMemory = Field(default_factory=GuardMemory)
    guards: dict[str, GuardMemory] = Field(default_factory=dict, exclude_if=not_)  # of all but the default service
    clock_origin: tuple[str, float] | None = None  # a boot, and the time at which its monotonic clock read zero
    overrides: list[Override] = Field(default_factory=list)  # they hold while the coordinator is away
    pause_made_at: Time | None = None  # of the local pause that is being obeyed
    unrestored: list[str] = Field(default_factory=list)  # what that pause has yet to undo

    def guard_of(self, service: str) -> GuardMemory:
        return self.guard if service == DEFAULT else self.guards.setdefault(service, GuardMemory())


def control_file(state_dir: Path) -> StateFile[ControlMemory]:
    return StateFile(state_dir / "control.json", ControlMemory)


class ControlState:
    """The memory and the servers' phases. Here they last as long as the process, which is enough for a backtest."""

    state_dir: Path | None = None

    def __init__(self) -> None:
        self.memory, self.grid = ControlMemory(), GridMemory()
        self.phases, self.shadow_phases = Phases(), Phases()

    def save(self) -> bool:
        """Store the state. Returns whether that succeeded."""
        return True

    def faults(self) -> list[str]:
        return []


class StoredControlState(ControlState):
    """The state in files. The phases have files of their own, since there are many and few change at a time."""

    def __init__(self, state_dir: Path) -> None:
        self.state_dir = state_dir
        self._file = control_file(state_dir)
        self._tables = [StateTable(state_dir / name, PhaseRecord) for name in ("servers.jsonl", "shadow-servers.jsonl")]
        self._saved: str | None = None
        self._grid_file = StateFile(state_dir / "grid.json", GridMemory)
        self.grid = self._grid_file.load() or GridMemory()
        self.memory = memory = self._file.load() or ControlMemory()
        real, shadow = (table.load() for table in self._tables)
        self._migrating = memory.format == 1
        if self._migrating:
            real, shadow, memory.format = memory.real.servers, memory.shadow.steering.servers, 2
        self.knows_servers = real is not None
        self.phases, self.shadow_phases = Phases(real), Phases(shadow)

    def assume_off(self, servers: Collection[str], now: datetime) -> None:
        """If the phases were lost, go by the servers that the fleet has as off on purpose."""
        if not self.knows_servers:
            self.phases = Phases(dict.fromkeys(servers, PhaseRecord(phase="off", since=now)))

    def save(self) -> bool:
        self.grid.unsaved = self.grid.unsaved and not self._grid_file.save(self.grid)
        pairs = zip(self._tables, (self.phases, self.shadow_phases), strict=True)
        real_saved, _ = [table.save(phases.take_changes(), phases.records) for table, phases in pairs]
        # A file of format 1 is the only record of the phases until their table is written.
        self._migrating &= not real_saved
        if not self._migrating and (text := self.memory.model_dump_json()) != self._saved:
            self._saved = text if self._file.save(self.memory) else None
        return real_saved and self._saved is not None

    def faults(self) -> list[str]:
        return (
            self._file.faults()
            + [fault for table in self._tables for fault in table.faults()]
            + self._grid_file.faults()
        )
