"""Polling the server, beside the agent's cycle. Only a whole and sound answer can call an event off."""

from collections.abc import Iterator, Mapping
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from pydantic import Field

from tidewatt_agents.grid.openadr.client import Client
from tidewatt_agents.grid.openadr.messages import Described, Event
from tidewatt_agents.grid.openadr.settings import OpenAdrSettings
from tidewatt_agents.grid.openadr.signals import EMERGENCY, SIMPLE, TYPES, Signal, signal_of
from tidewatt_agents.grid.openadr.timeline import SOURCE, grid_events
from tidewatt_agents.grid.schedule import AHEAD, soonest
from tidewatt_agents.telemetry.poll import Poll
from tidewatt_models.base import Record
from tidewatt_models.errors import InputError
from tidewatt_models.formats.grid import GridEvent
from tidewatt_models.formats.timing import Timing
from tidewatt_runtime.clock import Clock
from tidewatt_runtime.state_file import StateFile

MAX_SPANS = 20_000  # of all events, with their repeats in the time ahead
_MOST_FAULTS = 5


class _Known(Record):
    """It is stored, so that a schedule runs on into its subscription while the server is away."""

    signals: dict[str, Signal] = Field(default_factory=dict)  # by the event's id
    events: list[GridEvent] = Field(default_factory=list)


class OpenAdr:
    """An `EventSource`. Without a `state_dir` it stores nothing."""

    name = SOURCE

    def __init__(
        self, settings: OpenAdrSettings, timing: Timing, clock: Clock, state_dir: Path | None, ahead: timedelta = AHEAD
    ) -> None:
        self._settings = settings
        self._ahead = ahead
        self._client = Client(settings)
        self._file = StateFile(state_dir / "openadr.json", _Known) if state_dir else None
        self._known = self._saved = self._file.load() if self._file else None
        self.poll = Poll(self._read, settings.poll_seconds, timing, clock)
        self.faults: list[str] = []  # of single events

    @property
    def degraded(self) -> list[str]:
        causes = [f"OpenADR cannot be read, so its last known events hold: {self.poll.fault}"] * bool(self.poll.fault)
        causes += self.faults[:_MOST_FAULTS]
        if more := len(self.faults[_MOST_FAULTS:]):
            causes.append(f"{more} more OpenADR events have faults")
        return causes + (self._file.faults() if self._file else [])

    def events(self, now: datetime) -> list[GridEvent] | None:
        self.poll.start_if_due(now)
        if (known := self._known) is None:
            return None
        if self._file and known is not self._saved and self._file.save(known):
            self._saved = known
        return soonest(known.events, now)

    def _read(self, now: datetime) -> None:
        signals = self._known.signals if self._known else None
        try:
            signals = self._signals(signals or {}, now)
        finally:
            if signals is not None:
                before = self._known.events if self._known else []
                known = _Known(signals=signals, events=grid_events(signals, before, self._settings, now, self._ahead))
                self._known = self._known if known == self._known else known

    def _signals(self, before: Mapping[str, Signal], now: datetime) -> dict[str, Signal]:
        programs = self._client.listed("/programs")
        query: dict[str, Any] = {"active": "true"}
        if wanted := self._settings.program:
            query["programID"] = _program_id(programs, wanted)
        listed = self._client.listed("/events", **query)
        if any(id_ not in listed and signal.end > now for id_, signal in before.items()):
            listed |= self._client.listed("/events", **query)  # a deletion between two pages hides another event
        signals, faults, spans = {}, [], 0
        for id_, raw in listed.items():
            if wanted and raw.get("programID", query["programID"]) != query["programID"]:
                continue
            try:
                signal = self._signal(raw, programs, before[id_].seen_at if id_ in before else now)
                size = max(len(signal.spans), sum(1 for _ in signal.between(now, now + self._ahead))) if signal else 0
                if spans + size > MAX_SPANS:
                    raise InputError(f"with it, the events have more than the limit of {MAX_SPANS} intervals")
                spans += size
            except InputError as error:
                outcome = "holds as it last was" if (signal := before.get(id_)) else "is not kept"
                faults.append(f"OpenADR event {id_!r} {outcome}: {str(error).splitlines()[0].removeprefix(': ')}")
            if signal:  # also one that is over, so that a "now" in it does not begin again
                signals[id_] = signal
                faults += [f"OpenADR event {id_!r} is not kept {why}" for why in self._unmapped(signal, now)]
        if any("id" not in raw for raw in listed.values()):  # it may be any of those that are missing
            signals |= {id_: signal for id_, signal in before.items() if id_ not in listed}
        self.faults = faults
        return signals

    def _signal(self, raw: dict[str, Any], programs: Mapping[str, Any], seen_at: datetime) -> Signal | None:
        if "id" in raw and _is_of_other_types(raw):
            return None
        event = Event.parse(raw, "", tolerant=True)
        if event.targets and not self._settings.targets:
            raise InputError("it has targets, and [grid.openadr] names none")
        if event.targets and not set(event.targets) & set(self._settings.targets):
            return None
        try:
            units = Described.parse(programs.get(str(raw.get("programID")), {}), "", tolerant=True).units
        except InputError:
            units = {}  # an event that needs them is then named
        return signal_of(event, units, self._settings, seen_at)

    def _unmapped(self, signal: Signal, now: datetime) -> Iterator[str]:
        spans = signal.between(now, now + self._ahead)
        asked = {(span.type, span.value) for span in spans if span.value and span.limit_kw(self._settings) is None}
        for kind, level in sorted(asked):
            if kind == SIMPLE:
                yield f"at level {level:g}, which simple_limits_kw lacks"
            elif kind == EMERGENCY:
                yield "as an emergency, since there is no emergency_limit_kw"


def _program_id(programs: Mapping[str, Mapping[str, Any]], wanted: str) -> str:
    named = [id_ for id_, program in programs.items() if program.get("programName") == wanted]
    if wanted in programs or len(named) == 1:
        return wanted if wanted in programs else named[0]
    if named:
        raise InputError(f"{len(named)} programs are named {wanted!r}; give the id of one, such as {named[0]!r}")
    others = ", ".join(repr(str(program.get("programName"))[:40]) for program in list(programs.values())[:5])
    raise InputError(f"there is no program {wanted!r}; the server shows {others or 'none'}")


def _is_of_other_types(raw: Mapping[str, Any]) -> bool:
    """Such as prices, whose faults are no concern of ours."""
    try:
        return not any(one["type"] in TYPES for interval in raw["intervals"] for one in interval["payloads"])
    except (KeyError, TypeError):
        return False
