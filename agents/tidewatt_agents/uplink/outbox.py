"""Finished steps on their way to the ledger. Each stays on disk until the coordinator has booked it."""

import logging
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from itertools import accumulate

from tidewatt_agents.ports import Uplink
from tidewatt_agents.state import Memory
from tidewatt_models.errors import InputError
from tidewatt_models.formats.messages import MAX_STEPS_PER_REPORT, Report, StepRecord
from tidewatt_models.formats.timing import Timing, stamp

logger = logging.getLogger(__name__)

KEPT = timedelta(days=31)  # the outbox holds this much, and the source is asked as far back
_CLUSTERS_AT_ONCE = 10_000  # in all the steps of a report, which keeps it near 2 MB


class Outbox:
    """A step that cannot be sent as it is becomes *withheld*, and is looked at again whenever another has finished."""

    def __init__(
        self, memory: Memory, read: Callable[[datetime, datetime], list[StepRecord]], uplink: Uplink, timing: Timing
    ) -> None:
        self._memory = memory
        self._read = read
        self._uplink = uplink
        self._timing = timing
        self._most = KEPT // timing.step
        self._at_once = MAX_STEPS_PER_REPORT
        self._refusals: dict[datetime, str] = {}
        self._loss: str | None = None

    def __len__(self) -> int:
        return len({*self._refusals, *(record.time for record in self._memory.state.outbox)})

    @property
    def degraded(self) -> list[str]:
        causes = [f"the step at {stamp(time)} was refused: {why}" for time, why in [*self._refusals.items()][:1]]
        if len(self._memory.state.outbox) >= self._most:
            causes.append(f"{KEPT.days} days of steps wait to be sent, so later ones are left with their source")
        return [*causes, self._loss] if self._loss else causes

    def record(self, now: datetime) -> None:
        self.rewind(now)
        state, end = self._memory.state, self._timing.floor(now)
        if state.recorded_until is None:
            self._memory.remember(recorded_until=end)
        elif state.recorded_until < end and len(state.outbox) < self._most:
            start = self._timing.floor(max(state.recorded_until, end - KEPT))
            fresh = [_checked(record) for record in self._read(start, end)]
            if start > state.recorded_until:
                self._lose(f"the steps from {stamp(state.recorded_until)} to {stamp(start)} are too old to be read")
            # What the source holds back is asked for again, so that a kill does not lose it.
            until = max([start, *(record.end for record in fresh)])
            if fresh or until > state.recorded_until:
                due = [record for record in state.withheld if record.time < until]
                outbox = sorted(_best([*state.outbox, *due, *fresh]), key=lambda one: one.time in self._refusals)
                self._memory.remember(outbox=outbox, withheld=state.withheld[len(due) :], recorded_until=until)

    def rewind(self, now: datetime) -> None:
        """Withhold the steps recorded beyond `now`, after the clock went back.

        They are false if the clock was ahead, and true if it is now behind. So they are kept, and read again when their
        time comes.
        """
        state, end = self._memory.state, self._timing.floor(now)
        if state.recorded_until is not None and state.recorded_until > end:
            self._withhold([record for record in state.outbox if record.time >= end], recorded_until=end)
            self._refusals = {time: why for time, why in self._refusals.items() if time < end}

    def send(self, report: Report) -> None:
        """Send `report` with the oldest steps. If the coordinator refuses either, the other still gets through."""
        steps = self._batch()
        if not steps:
            self._uplink.send(report)
        elif (refusal := self._deliver(report, steps)) is not None:
            try:
                self._uplink.send(report)  # first, since a report without its outlook takes the site out of the plan
            except InputError:
                bare = report.replace(outlook=None, shadow=None)
                if (refusal := self._deliver(bare, steps)) is not None:
                    self._uplink.send(bare)  # if this is refused too, the steps are not to blame
                    self._narrow(steps, refusal, report.sent_at)
                self._uplink.send(report)
            else:
                self._narrow(steps, refusal, report.sent_at)

    def _batch(self) -> list[StepRecord]:
        steps = self._memory.state.outbox[: self._at_once]
        sizes = accumulate(len(record.clusters) for record in steps)
        return [record for record, clusters in zip(steps, sizes, strict=True) if clusters <= _CLUSTERS_AT_ONCE]

    def _deliver(self, report: Report, steps: list[StepRecord]) -> str | None:
        """Send the report with `steps`. Returns the reason if it was refused."""
        try:
            self._uplink.send(report.replace(steps=steps))
        except InputError as error:
            return str(error)
        except Exception:  # too many steps may show as a timeout, a proxy's error or a cut connection
            self._at_once = max(1, len(steps) // 2)
            raise
        self._memory.remember(outbox=self._memory.state.outbox[len(steps) :])
        for record in steps:
            self._refusals.pop(record.time, None)
        self._at_once = min(2 * self._at_once, MAX_STEPS_PER_REPORT)
        return None

    def _narrow(self, steps: list[StepRecord], refusal: str, now: datetime) -> None:
        """After a refusal, halve the batch. A single refused step is withheld, or dropped once it is too old."""
        self._at_once = max(1, len(steps) // 2)
        if len(steps) > 1:
            return
        [record] = steps
        if record.end > now - KEPT:
            self._refusals[record.time] = refusal
            self._withhold(steps)
        else:
            logger.error("gave up on the step %s", record.model_dump_json(exclude_none=True))
            self._lose(f"the step at {stamp(record.time)} is still refused after {KEPT.days} days")
            self._refusals.pop(record.time, None)
            self._memory.remember(outbox=self._memory.state.outbox[1:])

    def _withhold(self, records: list[StepRecord], **changes: object) -> None:
        state, times = self._memory.state, {record.time for record in records}
        withheld = _best([*state.withheld, *records])
        if beyond := withheld[self._most :]:
            logger.warning("dropped %d withheld steps from %s on", len(beyond), stamp(beyond[0].time))
        outbox = [record for record in state.outbox if record.time not in times]
        self._memory.remember(outbox=outbox, withheld=withheld[: self._most], **changes)

    def _lose(self, cause: str) -> None:
        self._loss = f"{cause}, so the ledger has a gap; reload the agent once you have looked"
        logger.error(self._loss)


def _checked(record: StepRecord) -> StepRecord:
    """`record`, or an unmeasured step if it has an impossible reading, which would make the state file unreadable."""
    try:
        return StepRecord.parse(record.model_dump(warnings=False), f"the step at {stamp(record.time)}")
    except InputError as error:
        logger.warning("booked as unmeasured: %s", error)
        return StepRecord(time=record.time, step_minutes=record.step_minutes, carbon_signal=record.carbon_signal)


def _best(records: Iterable[StepRecord]) -> list[StepRecord]:
    """One record for each step, oldest first. Of two, the one with more readings wins, or else the later."""
    best: dict[datetime, StepRecord] = {}
    for record in records:
        if record.time not in best or _readings(record) >= _readings(best[record.time]):
            best[record.time] = record
    return [best[time] for time in sorted(best)]


def _readings(record: StepRecord) -> int:
    return sum(value not in (None, []) for _, value in record)
