"""Batch on the capacity that interactive load leaves: nearest deadline first."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial

from tidewatt_agents.actuators.protocols import Dial, Job, JobGate, StrayFinder, batch_actuator
from tidewatt_agents.ports import Work
from tidewatt_agents.reconcile.journal import Journal
from tidewatt_agents.reconcile.setpoint_actuator import SetpointActuator
from tidewatt_agents.settings import QueueSettings

_HOUR = timedelta(hours=1)


@dataclass
class Room:
    """What interactive load and running jobs leave. The queues take from it in turn."""

    rps: float  # below zero, batch must yield
    margin_rps: float  # nothing new starts within this of the edge, so that it need not yield again at once
    lent: bool = False  # but a rate that yields by itself may use the margin
    most_rps: float = math.inf  # with every working server on, no other batch and no limit on power

    @property
    def free_rps(self) -> float:
        return max(0.0, self.rps - self.margin_rps)


class RateQueue:
    holds_work = False

    def __init__(
        self, queue: QueueSettings, dial: Dial, unit: str, touched: set[str], journal: Journal, save: Callable[[], bool]
    ) -> None:
        self._preemptible = queue.preemptible
        self._actuator = SetpointActuator(batch_actuator(queue.name), dial, unit, touched, journal, save)
        self.running_rps = self.firm_rps = self.unyielding_rps = 0.0  # a rate can be lowered, so it holds no capacity
        self.rate_rps: float | None = None

    def look(self, now: datetime, pool_rps: float) -> None:
        self._actuator.look()

    def steer(self, rate_rps: float, fills: bool, room: Room, now: datetime) -> None:
        free_rps = max(0.0, room.rps) if room.lent and self._preemptible else room.free_rps
        self.rate_rps = min(math.inf if fills and self._preemptible else rate_rps, free_rps)
        room.rps -= self.rate_rps
        self._actuator.turn(self.rate_rps, now)

    def restore(self) -> None:
        self.rate_rps = None
        self._actuator.restore()


class JobQueue:
    def __init__(self, queue: QueueSettings, gate: JobGate, touched: set[str], journal: Journal) -> None:
        self._touched = touched
        self._queue = queue
        self._gate = gate
        self._journal = journal
        self._actuator = batch_actuator(queue.name)
        self.jobs: Sequence[Job] | None = None  # nearest deadline first; none while they cannot be read
        self._strays: list[Job] = []  # they count for nothing, and are admitted only when the queue is restored
        self._overdue: set[str] = set()  # the ids of jobs that were due, and for which no room could be made
        self.running_rps = 0.0
        self.firm_rps = 0.0  # of the jobs that cannot yield, or cannot wait
        self.unyielding_rps = 0.0  # the part of that which cannot be interrupted
        self.rate_rps: float | None = None

    def look(self, now: datetime, pool_rps: float) -> None:
        """Read the jobs. `pool_rps` is the capacity of all the pool's servers, or zero if that is unknown."""
        jobs = self._journal.ask(self._actuator, self._gate.read)
        self.jobs = None if jobs is None else sorted(jobs, key=lambda job: (self._deadline(job), job.id))
        self._strays = []
        if self.jobs is None:
            return  # what ran before may still run
        if isinstance(self._gate, StrayFinder):
            self._note_strays(self._journal.ask(self._actuator, self._gate.strays) or {})
        if unsized := [job.id for job in self.jobs if not _sized(job)]:
            cause = f"{len(unsized)} jobs, such as {unsized[0]!r}, do not say their size, and are not held back"
            self._journal.fault(self._actuator, cause)
        self.jobs = self._without_impossible_sizes(self.jobs, pool_rps)
        self.running_rps = sum(job.rps or 0.0 for job in self.jobs if job.admitted)
        firm = [job for job in self.jobs if self._urgent(job, now) or (job.admitted and not job.interruptible)]
        self.firm_rps = sum(job.rps or 0.0 for job in firm)
        self.unyielding_rps = sum(job.rps or 0.0 for job in firm if not job.interruptible)

    def _without_impossible_sizes(self, jobs: Sequence[Job], pool_rps: float) -> Sequence[Job]:
        """`jobs`, with no size on those that request more than their pool has, which would otherwise wait for ever."""
        self._overdue &= {job.id for job in jobs}
        large = self._overdue | {job.id for job in jobs if job.estimated and 0 < pool_rps < (job.rps or 0.0)}
        if not large:
            return jobs
        cause = f"{len(large)} jobs, such as {min(large)!r}, request more than their pool has for batch"
        self._journal.fault(self._actuator, f"{cause}, and are not held back")
        return [replace(job, rps=None) if job.id in large else job for job in jobs]

    def _note_strays(self, strays: Mapping[str, Sequence[Job]]) -> None:
        for queue, jobs in sorted(strays.items()):
            self._strays += jobs
            cause = f"{len(jobs)} jobs, such as {jobs[0].id!r}, wait for the queue {queue[:80]!r}"
            self._journal.fault(self._actuator, f"{cause}, which has no actuator for them")

    def backlog(self, now: datetime) -> list[Work] | None:
        if self.jobs is None:
            return None
        work = []
        for job in filter(_sized, self.jobs):
            hours, deadline = _hours_left(job, now), self._deadline(job)
            if job.admitted and not job.interruptible:
                deadline = min(deadline, now + (hours + self._queue.slack_hours) * _HOUR)  # plans end by the slack
            work.append(Work(deadline=deadline, rps_hours=(job.rps or 0.0) * hours))
        return work

    def steer(self, rate_rps: float, fills: bool, room: Room, now: datetime) -> None:
        """Interrupt and admit jobs to fit `room`, which is updated.

        Jobs start by nearest deadline up to `rate_rps`. With `fills`, interruptible jobs may start beyond that rate. An
        urgent job starts as soon as it fits. Interruptible jobs yield by latest deadline.
        """
        self._touched.add(self._actuator)
        jobs, running_rps = self.jobs or [], self.running_rps
        self.rate_rps = min(math.inf if fills and self._queue.preemptible else rate_rps, running_rps + room.free_rps)
        waiting = [job for job in jobs if not job.admitted]
        # Work that could wait also yields to work that cannot.
        awaited_rps = sum(job.rps or 0.0 for job in waiting if self._urgent(job, now))
        for job in reversed(jobs):
            short = room.rps < (0.0 if self._urgent(job, now) else awaited_rps)
            if short and job.admitted and job.interruptible and job.rps and self._tell("interrupt", job):
                room.rps += job.rps
                running_rps -= job.rps
        for job in sorted(waiting, key=lambda job: not self._urgent(job, now)):
            rps = job.rps or 0.0
            if self._urgent(job, now):
                fits = rps <= room.rps
            else:  # the last job may overshoot the rate, or one larger than the rate would never start
                fits = rps <= room.free_rps and (running_rps < rate_rps or (fills and job.interruptible))
            if (fits or not _sized(job)) and self._tell("admit", job):
                room.rps -= rps
                running_rps += rps
            elif self._urgent(job, now):
                if not fits:
                    self._journal.fault(self._actuator, f"job {job.id!r} should start, but there is no room for it")
                if job.estimated and rps > room.most_rps and now >= self._deadline(job):
                    self._overdue.add(job.id)
                room.margin_rps += rps  # the room that comes next is kept for it

    @property
    def holds_work(self) -> bool:
        return self.jobs is None or bool(self._strays) or not all(job.admitted for job in self.jobs)

    def restore(self) -> None:
        self.rate_rps = None
        for job in [*(self.jobs or []), *self._strays]:
            if not job.admitted:
                self._tell("admit", job)
        if not self.holds_work:
            self._touched.discard(self._actuator)

    def _tell(self, verb: str, job: Job) -> bool:
        return self._journal.do(self._actuator, f"{verb} job {job.id!r}", partial(getattr(self._gate, verb), job))

    def _deadline(self, job: Job) -> datetime:
        return job.deadline or job.submitted + self._queue.deadline_hours * _HOUR

    def _urgent(self, job: Job, now: datetime) -> bool:
        """Whether the job must start now to end `slack_hours` before its deadline."""
        return _sized(job) and now + ((job.hours or 0.0) + self._queue.slack_hours) * _HOUR >= self._deadline(job)


def _sized(job: Job) -> bool:
    return job.rps is not None and job.hours is not None


def _hours_left(job: Job, now: datetime) -> float:
    return max(0.0, (job.hours or 0.0) - (max(0.0, (now - job.started) / _HOUR) if job.started else 0.0))
