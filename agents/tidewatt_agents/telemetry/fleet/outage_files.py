"""What is known of each server's outages, and the files that keep it across a restart."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from pydantic import Field

from tidewatt_agents.telemetry.fleet.settings import FailureKind
from tidewatt_models.base import Record, Time
from tidewatt_models.fleet import Group
from tidewatt_runtime.state_file import StateFile
from tidewatt_runtime.state_table import StateTable


class Alarm(Record):
    kind: FailureKind
    since: Time
    heard_at: Time
    open: bool = True
    seen_down: bool = False
    counted: bool = False  # as a software failure


@dataclass(slots=True)
class ServerOutages:
    """One server's row. An alarm and the failure that it counts share a write, so a crash cannot part them."""

    off: bool = False  # on purpose
    woken_at: Time | None = None
    alarms: dict[str, Alarm] = field(default_factory=dict)  # by cause
    hardware_failures: tuple[tuple[Group, float], ...] = ()  # each at its operating age
    software_failures: dict[Group, int] = field(default_factory=dict)


class _SiteOutages(Record):
    """`failures.json`. Format 1 held everything. Format 2 keeps only the failures that were counted under format 1."""

    format: Literal[1, 2] = 2
    alarms: dict[str, dict[str, Alarm]] = Field(default_factory=dict)
    off: set[str] = Field(default_factory=set)
    woken_at: dict[str, Time] = Field(default_factory=dict)
    hardware_failures: list[tuple[Group, float]] = Field(default_factory=list)
    software_failures: dict[Group, int] = Field(default_factory=dict)

    def by_server(self) -> dict[str, ServerOutages]:
        return {
            name: ServerOutages(name in self.off, self.woken_at.get(name), self.alarms.get(name, {}))
            for name in sorted({*self.off, *self.woken_at, *self.alarms})
        }


class OutageFiles:
    """The rows of `failures.jsonl`. Change them in place, and name the changed ones to `save`."""

    def __init__(self, state_dir: Path) -> None:
        self._site_file = StateFile(state_dir / "failures.json", _SiteOutages)
        self._table = StateTable(state_dir / "failures.jsonl", ServerOutages)
        stored = self._site_file.load()
        rows, site = self._table.load(), stored or _SiteOutages()
        rows = site.by_server() if site.format == 1 else rows
        self.found = rows is not None
        self.servers = defaultdict(ServerOutages, rows or {})
        self._site = _SiteOutages(hardware_failures=site.hardware_failures, software_failures=site.software_failures)
        self._site_saved = stored is not None and stored.format == 2

    def save(self, changed: set[str]) -> bool:
        """Whether every row is now on disk."""
        if not self._table.save({name: self.servers[name] for name in changed}, lambda: self.servers):
            return False
        # Only after the table: while this file has format 1, a restart reads the rows from it.
        self._site_saved = self._site_saved or self._site_file.save(self._site)
        return self._site_saved

    def hardware_failures(self) -> list[tuple[Group, float]]:
        """The group and operating age of every hardware failure so far."""
        return self._site.hardware_failures + [one for row in self.servers.values() for one in row.hardware_failures]

    def software_failures(self) -> dict[Group, int]:
        """How many software failures each group has had."""
        counts = Counter(self._site.software_failures)
        for row in self.servers.values():
            if row.software_failures:
                counts.update(row.software_failures)
        return dict(+counts)

    def faults(self) -> list[str]:
        return self._site_file.faults() + self._table.faults()
