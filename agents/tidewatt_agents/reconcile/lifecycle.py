"""A server's way out of service and back. Each step waits for the one before it to be read back.

serving -> draining -> stopping -> off -> booting -> serving, or failed
"""

from collections.abc import Container, Mapping
from datetime import datetime, timedelta
from functools import partial

from tidewatt_agents.actuators.protocols import Power, PowerState
from tidewatt_agents.reconcile.fleet_state import Duty
from tidewatt_agents.reconcile.journal import Journal
from tidewatt_agents.reconcile.memory import Phase, Stint
from tidewatt_agents.reconcile.settings import ControlSettings

_ASK_AGAIN = {True: timedelta(minutes=1), False: timedelta(minutes=5)}  # to start, and to shut down


class Lifecycle:
    def __init__(
        self, power: Power, settings: ControlSettings, boot: timedelta, stints: dict[str, Stint], journal: Journal
    ) -> None:
        self._power = power
        self._settings = settings
        self._boot = boot
        self._stints = stints
        self._journal = journal
        self._states: dict[str, PowerState] = {}
        self._opened: set[str] = set()
        self._polled: set[str] = set()  # in this cycle
        self._asked: dict[str, tuple[Stint, datetime]] = {}
        self._restarted = True

    def review(self, duties: Mapping[str, Duty] | None, now: datetime) -> dict[str, bool]:
        """Note what has happened. Gives the servers that failed to boot, or came up after all (False)."""
        known = duties or {}
        self._states, self._polled = {}, set()
        self._read_power(known)
        failures = {}
        for name, stint in list(self._stints.items()):
            # A kill may have come between writing down that a server is to start and telling it.
            untold = self._restarted and stint.phase == "booting" and not stint.started
            if untold or stint.since > now:
                self._stints[name] = stint = stint.replace(since=now)
            phase = self._next(name, stint, known.get(name), now - stint.since, readable=duties is not None)
            if phase is None:
                del self._stints[name]
            elif phase != stint.phase:
                self._stints[name] = Stint(phase=phase, since=now, started=stint.started and phase == "failed")
            elif phase in ("booting", "failed") and self._states.get(name) == "on":
                self._stints[name] = stint.replace(started=True)
            if (phase == "failed") != (stint.phase == "failed"):
                failures[name] = phase == "failed"
        self._restarted = False
        self._asked = {name: asked for name, asked in self._asked.items() if self._stints.get(name) == asked[0]}
        self._opened = {name for name, stint in self._stints.items() if stint.phase == "booting"} & self._opened
        return failures

    def _next(self, name: str, stint: Stint, duty: Duty | None, age: timedelta, readable: bool) -> Phase | None:
        """None once the server is no longer ours to watch."""
        power, overdue = self._states.get(name), age >= self._boot
        may_be_on = power not in ("off", "changing")
        match stint.phase:
            case "draining" if age >= timedelta(minutes=self._settings.drain_minutes):
                self._journal.fault("drain", f"gave up on {name!r}, which did not empty")
                return "booting"
            # Until its health checks notice, a server that is off could be taken for one that has booted.
            case "stopping" if power == "off" and (overdue or (readable and not (duty and duty.alive))):
                return "off"
            case "stopping" if overdue:
                self._journal.drift("power", f"{name!r} did not shut down, so it goes back into service")
                return "booting"
            case "off" if power == "on":
                self._journal.drift("power", f"{name!r} was started by somebody else, so it goes back into service")
                return "booting"
            case "booting" | "failed" if duty and may_be_on and (duty.serving or duty.held):
                return "serving"
            case "booting" if may_be_on and duty and duty.awaits_opening and name not in self._opened:
                return "booting"  # it is we who are late
            case "booting" if overdue and (readable or power == "off"):
                return "failed"
            case "serving" if age >= self._settings.min_on:
                return None
        return stint.phase

    def forget_failed(self, present: Container[str]) -> None:
        """One that is not `present` any more will never serve again."""
        for name, stint in list(self._stints.items()):
            if stint.phase == "failed" and name not in present:
                del self._stints[name]

    def release(self, duties: Mapping[str, Duty], stoppable: Container[str], now: datetime) -> None:
        """Let the servers stop that have emptied. While its controller is silent, one stays ready to come back."""
        for name, stint in self._stints.items():
            if stint.phase == "draining" and name in stoppable and name in self._states and duties[name].empty:
                self._stints[name] = Stint(phase="stopping", since=now)

    def push(
        self, duties: Mapping[str, Duty], stoppable: Container[str], closable: Container[Phase], now: datetime
    ) -> None:
        """Send what each phase still lacks. Only in a `closable` phase is a server taken out of service."""
        self._read_power(duties)
        for name, stint in self._stints.items():
            duty, power = duties.get(name), self._states.get(name)
            if stint.phase in ("booting", "failed"):
                if duty and not duty.held and power not in ("off", "changing"):
                    self._open(name, duty)
                # One that did start and then failed may be in a technician's hands.
                if power == "off" and (stint.phase == "booting" or not stint.started):
                    self._switch(name, True, now)
            elif stint.phase in closable and duty and not duty.held:
                self._close(name, duty, stint.phase)
                if stint.phase == "stopping" and name in stoppable and duty.empty and power == "on":
                    self._switch(name, False, now)

    def _read_power(self, duties: Mapping[str, Duty]) -> None:
        """Only a controller that has just answered is given a command, so none stops that could not be woken."""
        doubtful = {name for name, stint in self._stints.items() if _in_doubt(stint, duties.get(name))}
        if not (servers := sorted(doubtful - self._polled)):
            return
        self._polled.update(servers)
        self._states.update(self._journal.ask("power", partial(self._power.read, servers)) or {})
        if unknown := set(servers) - self._states.keys():
            self._journal.fault("power", f"does not know the state of {len(unknown)} servers, such as {min(unknown)!r}")

    def _open(self, name: str, duty: Duty) -> None:
        for drain, seen in duty.posts:
            closed = seen.healthy and not seen.open
            if closed and self._journal.do("drain", f"return {name!r} to service", partial(drain.restore, name)):
                self._opened.add(name)

    def _close(self, name: str, duty: Duty, phase: Phase) -> None:
        """One program after another, so that requests end before the pods behind them are evicted."""
        for drain, seen in duty.posts:
            if seen.open and phase == "off":
                self._journal.drift("drain", f"{name!r} is off, but was open for work")
            if seen.open or seen.busy:
                self._journal.do("drain", f"drain {name!r}", partial(drain.drain, name))
                if phase == "draining":
                    return

    def _switch(self, name: str, on: bool, now: datetime) -> None:
        stint, asked = self._stints[name], self._asked.get(name)
        if asked and asked[0] == stint and timedelta(0) <= now - asked[1] < _ASK_AGAIN[on]:
            return
        if self._journal.do("power", f"switch {name!r} {'on' if on else 'off'}", partial(self._power.switch, name, on)):
            if not on and not asked:  # or one that was told late could be given work while it shuts down
                self._stints[name] = stint = stint.replace(since=now)
            self._asked[name] = stint, now


def _in_doubt(stint: Stint, duty: Duty | None) -> bool:
    """Controllers are slow, so one is asked only about a server that is changing, or alive when it should not be."""
    if stint.phase == "off" or (stint.phase == "failed" and stint.started):
        return duty is not None and duty.alive
    if stint.phase == "draining":
        return duty is not None and duty.empty
    return stint.phase in ("stopping", "booting", "failed")
