"""The phase of each server that tidewatt has taken out of service, or has lately brought back."""

from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import Literal, get_args

import numpy as np

from tidewatt_agents.servers import ServerIndex, rows_of
from tidewatt_models.base import Ints, Record, Time
from tidewatt_models.fleet.inventory import Flags

Phase = Literal["serving", "failed", "draining", "stopping", "off", "booting"]

UNTOUCHED, SERVING, FAILED, DRAINING, STOPPING, OFF, BOOTING = range(7)  # from DRAINING on, a server rests
_PHASES: tuple[Phase, ...] = get_args(Phase)


class PhaseRecord(Record):
    phase: Phase
    since: Time
    started: bool = False  # while booting or failed: its power has been seen on


class Phases:
    """One row for each server of the site's list, followed by any unlisted server that still has a phase."""

    def __init__(self, records: Mapping[str, PhaseRecord] | None = None) -> None:
        self._listed = ServerIndex([])
        self._unsaved: set[str] = set()
        self._lay_out(records or {})

    def _lay_out(self, records: Mapping[str, PhaseRecord]) -> None:
        unlisted = [name for name in records if name not in self._listed.rows]
        index = ServerIndex([*self._listed.names, *unlisted]) if unlisted else self._listed
        size, rows = len(index), [index.rows[name] for name in records]
        phase, since, started = np.zeros(size, dtype=np.int8), np.zeros(size), np.zeros(size, dtype=bool)
        phase[rows] = [_PHASES.index(record.phase) + 1 for record in records.values()]
        since[rows] = [record.since.timestamp() for record in records.values()]
        started[rows] = [record.started for record in records.values()]
        self.index, self.phase, self.since, self.started = index, phase, since, started  # times are Unix seconds
        self._view = index, phase  # replaced in one step, for another thread
        # What was asked in the present phase. A restart may forget it, and then asks again.
        self.switched_at = np.full(size, np.nan)
        self.opened = np.zeros(size, dtype=bool)

    def align(self, listed: ServerIndex) -> None:
        changed, self._listed = not listed.matches(self._listed), listed
        if changed:
            self._lay_out(self.records())
        elif len(self.index) == len(listed):
            self.index = listed

    def enter(self, chosen: Flags | Ints, phase: int, now: datetime) -> None:
        if len(rows := rows_of(chosen)):
            self.phase[rows] = phase
            self.started[rows] &= phase == FAILED
            self.opened[rows] = False
            self.restart(rows, now)

    def restart(self, rows: Ints, now: datetime) -> None:
        """Count their time in the present phase from `now`."""
        if len(rows):
            self.since[rows], self.switched_at[rows] = now.timestamp(), np.nan
            self._unsaved.update(self.index.named(rows))

    def note_started(self, rows: Ints) -> None:
        self.started[rows] = True
        self._unsaved.update(self.index.named(rows))

    def move(self, seconds: float) -> None:
        """Shift all times after a step of the clock."""
        self.since += seconds
        self.switched_at[:] = np.nan
        self._unsaved.update(self.index.named(self.phase != UNTOUCHED))

    def named(self, chosen: Flags) -> dict[str, Phase]:
        codes = self.phase[chosen].tolist()
        return {name: _PHASES[code - 1] for name, code in zip(self.index.named(chosen), codes, strict=True)}

    def switched_off(self) -> Flags:
        """Flags the servers that are off on purpose, or may be at any moment."""
        off: Flags = (self.phase == STOPPING) | (self.phase == OFF)
        return off

    def resting(self) -> dict[str, Phase]:
        """The servers that are out of service on purpose. It is safe to call from any thread."""
        index, phase = self._view
        rows = np.flatnonzero(phase >= DRAINING)
        codes = zip(index.named(rows), phase[rows].tolist(), strict=True)
        return {name: _PHASES[code - 1] for name, code in codes if code >= DRAINING}

    def failed(self) -> list[str]:
        """The servers that did not boot. It is safe to call from any thread."""
        index, phase = self._view
        return index.named(phase == FAILED)

    def records(self) -> dict[str, PhaseRecord]:
        return self._records(self.index.named(self.phase != UNTOUCHED))

    def take_changes(self) -> dict[str, PhaseRecord | None]:
        """The rows that have changed since the last call. None stands for a server that has no phase any more."""
        names, self._unsaved = self._unsaved, set()
        return dict.fromkeys(names) | self._records(name for name in names if name in self.index.rows)

    def _records(self, names: Iterable[str]) -> dict[str, PhaseRecord]:
        return {
            name: PhaseRecord.model_construct(
                phase=_PHASES[self.phase[row] - 1],
                since=datetime.fromtimestamp(self.since[row], UTC),
                started=bool(self.started[row]),
            )
            for name in names
            if self.phase[row := self.index.rows[name]] != UNTOUCHED
        }
