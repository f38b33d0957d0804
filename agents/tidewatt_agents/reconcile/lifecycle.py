"""A server's way out of service and back. Each step waits for the one before it to be read back.

serving -> draining -> stopping -> off -> booting -> serving, or failed
"""

from datetime import datetime, timedelta
from functools import partial

import numpy as np

from tidewatt_agents.actuators.protocols import Drain, NoRoomError, Power
from tidewatt_agents.actuators.switching import switcher
from tidewatt_agents.reconcile.journal import Journal
from tidewatt_agents.reconcile.node_status import NodeStatus
from tidewatt_agents.reconcile.phases import BOOTING, DRAINING, FAILED, OFF, SERVING, STOPPING, UNTOUCHED, Phases
from tidewatt_agents.reconcile.settings import ControlSettings
from tidewatt_agents.servers import rows_of
from tidewatt_models.fleet.inventory import Flags

_ASK_AGAIN_SECONDS = {True: 60.0, False: 300.0}  # to start, and to shut down
_UNASKED, _SILENT, _IS_ON, _IS_OFF, _CHANGING = range(5)  # what a server's controller has said in this cycle
_POWER = {"on": _IS_ON, "off": _IS_OFF, "changing": _CHANGING}


class Lifecycle:
    def __init__(
        self, power: Power, settings: ControlSettings, boot: timedelta, phases: Phases, journal: Journal
    ) -> None:
        self._driver = power
        self._settings = settings
        self._boot_seconds = boot.total_seconds()
        self._phases = phases
        self._journal = journal
        self._power = np.zeros(0, dtype=np.int8)
        self._restarted = True

    def review(self, status: NodeStatus, now: datetime) -> dict[str, bool]:
        """Advance the phases by what was read. Returns True for each failed boot, and False if it came up later."""
        phases, settings, named = self._phases, self._settings, self._phases.index.named
        self._power = np.zeros(len(phases.index), dtype=np.int8)
        self._read_power(status)
        serving, failed, draining, stopping, off, booting = (phases.phase == one for one in range(SERVING, BOOTING + 1))
        # A kill may have come between writing down that a server is to start and telling it.
        untold = booting & ~phases.started & self._restarted
        phases.restart(rows_of(untold | ((phases.since > now.timestamp()) & (phases.phase != UNTOUCHED))), now)
        self._restarted = False

        age_seconds = now.timestamp() - phases.since
        overdue = age_seconds >= self._boot_seconds
        is_on, is_off, may_be_on = self._power == _IS_ON, self._power == _IS_OFF, self._power < _IS_OFF
        undrained = draining & (age_seconds >= 60 * settings.drain_minutes)
        # Until its health checks notice, a server that is off could be taken for one that has booted.
        stopped = stopping & is_off & (overdue | (~status.alive & status.complete))
        unstopped = stopping & overdue & ~stopped
        revived = off & is_on
        back = (booting | failed) & may_be_on & (status.serving | status.held)
        we_are_late = may_be_on & status.awaits_opening & ~phases.opened
        unbooted = booting & overdue & ~(back | we_are_late) & (is_off | status.complete)

        for name in named(undrained):
            self._journal.fault("drain", f"gave up on {name!r}, which did not empty")
        for name in named(unstopped):
            self._journal.drift("power", f"{name!r} did not shut down, so it goes back into service")
        for name in named(revived):
            self._journal.drift("power", f"{name!r} was started by somebody else, so it goes back into service")
        phases.note_started(rows_of((booting | failed) & is_on & ~(phases.started | back | unbooted)))
        phases.enter(undrained | unstopped | revived, BOOTING, now)
        phases.enter(stopped, OFF, now)
        phases.enter(back, SERVING, now)
        phases.enter(unbooted, FAILED, now)
        phases.enter(serving & (age_seconds >= settings.min_on.total_seconds()), UNTOUCHED, now)
        if status.schedulers and status.unschedulable_pods:  # no waking helps a pod that only a failed server suits
            status.unschedulable_pods = status.schedulers.unschedulable(phases.phase != FAILED)
        return dict.fromkeys(named(unbooted), True) | dict.fromkeys(named(back & failed), False)

    def forget_failed(self, status: NodeStatus, listed: int, now: datetime) -> None:
        """Forget the failed servers that are neither among the first `listed` rows nor known to a drain."""
        if listed and listed < len(status.known) and status.known.any():
            gone = (self._phases.phase == FAILED) & ~status.known
            gone[:listed] = False
            self._phases.enter(gone, UNTOUCHED, now)

    def release(self, status: NodeStatus, stoppable: Flags, now: datetime) -> None:
        """Let emptied servers stop. One whose power controller does not answer stays drained and on."""
        emptied = (self._phases.phase == DRAINING) & stoppable & status.empty & (self._power > _SILENT)
        self._phases.enter(emptied, STOPPING, now)

    def push(self, status: NodeStatus, stoppable: Flags, closable: Flags, now: datetime) -> None:
        """Send the commands that each phase still needs. Only a `closable` server is taken out of service."""
        self._read_power(status)
        phase, power, ours = self._phases.phase, self._power, status.known & ~status.held
        booting, failed = phase == BOOTING, phase == FAILED
        self._open(status, (booting | failed) & ours & (power < _IS_OFF))
        # One that did start and then failed may be in a technician's hands.
        self._switch((booting | (failed & ~self._phases.started)) & (power == _IS_OFF), True, now)
        closing = ours & closable
        self._close(status, closing, now)
        self._switch(closing & (phase == STOPPING) & stoppable & status.empty & (power == _IS_ON), False, now)

    def _read_power(self, status: NodeStatus) -> None:
        """Read power states. Commands go only to controllers that answer, so no server stops that cannot be woken.

        Controllers are slow, so one is asked only about a server that is changing, or alive when it should not be.
        """
        phases, phase = self._phases, self._phases.phase
        failed = phase == FAILED
        changing = (phase == STOPPING) | (phase == BOOTING) | (failed & ~phases.started)
        doubtful = changing | (((phase == OFF) | failed) & status.alive) | ((phase == DRAINING) & status.empty)
        rows = rows_of(doubtful & (self._power == _UNASKED))
        if not len(rows):
            return
        names = phases.index.named(rows)
        states = self._journal.ask("power", partial(self._driver.read, sorted(names))) or {}
        self._power[rows] = [_POWER.get(states.get(name, ""), _SILENT) for name in names]
        if unknown := phases.index.named(rows[self._power[rows] == _SILENT]):
            self._journal.fault("power", f"does not know the state of {len(unknown)} servers, such as {min(unknown)!r}")

    def _open(self, status: NodeStatus, chosen: Flags) -> None:
        for drain, seen in status.answers:
            for row in rows_of(chosen & seen.healthy & ~seen.open).tolist():
                name = self._phases.index.names[row]
                if self._journal.do("drain", f"return {name!r} to service", partial(drain.restore, name)):
                    self._phases.opened[row] = True

    def _close(self, status: NodeStatus, chosen: Flags, now: datetime) -> None:
        """Drain servers from one program after another, so that requests end before their pods are evicted."""
        phase, named = self._phases.phase, self._phases.index.named
        if status.schedulers and self._journal.mode == "control":  # the shadow asks the real ones, but only for room
            status.schedulers.close(chosen)
        for drain, seen in status.answers:
            in_use = chosen & (seen.open | seen.busy)
            for name in named(in_use & seen.open & (phase == OFF)):
                self._journal.drift("drain", f"{name!r} is off, but was open for work")
            for name in named(in_use):
                self._journal.do("drain", f"drain {name!r}", partial(self._drain, drain, name, now))
            chosen = chosen & ~(in_use & ((phase == DRAINING) | (phase == BOOTING)))

    def _drain(self, drain: Drain, name: str, now: datetime) -> None:
        try:
            drain.drain(name)
        except NoRoomError as error:
            row = self._phases.index.rows[name]
            if self._phases.phase[row] != DRAINING:  # it may be shutting down
                raise
            self._phases.enter(np.array([row]), BOOTING, now)
            raise NoRoomError(f"{error}, so it goes back into service") from None

    def _switch(self, chosen: Flags, on: bool, now: datetime) -> None:
        phases, rows = self._phases, rows_of(chosen)
        if not len(rows):
            return
        waited_seconds = now.timestamp() - phases.switched_at[rows]
        rows = rows[~((waited_seconds >= 0) & (waited_seconds < _ASK_AGAIN_SECONDS[on]))]
        names = phases.index.named(rows)
        switch = switcher(self._driver, names, on)
        verb = "on" if on else "off"
        told = [self._journal.do("power", f"switch {name!r} {verb}", partial(switch, name)) for name in names]
        rows = rows[np.array(told, dtype=bool)]
        if not on:  # or one that was told late could be given work while it shuts down
            phases.restart(rows[np.isnan(phases.switched_at[rows])], now)
        phases.switched_at[rows] = now.timestamp()
