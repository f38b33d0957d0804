"""How long a plan may still be followed. It is counted on the monotonic clock, which nobody can set back."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from tidewatt_agents.state import Memory, PlanLease
from tidewatt_models.formats.messages import CLOCK_TOLERANCE, Assignment
from tidewatt_runtime.clock import Clock

_JITTER_SECONDS = 1.0  # a lease that would be shortened by less is not worth a write


@dataclass(frozen=True)
class Moment:
    time: datetime
    monotonic: float

    @classmethod
    def of(cls, clock: Clock) -> "Moment":
        return cls(clock.now(), clock.monotonic())

    def monotonic_at(self, time: datetime) -> float:
        return self.monotonic + (time - self.time).total_seconds()


class Leases:
    def __init__(self, memory: Memory, clock: Clock) -> None:
        self._memory = memory
        self._clock = clock
        self._answer: Moment | None = None  # the coordinator's time, in this cycle
        self._issued: dict[tuple[int, int], Moment] = {}  # when the plan that it last gave was made
        self._ahead = timedelta(0)  # of the coordinator, when that last answered
        self._faults: list[str] = []

    @property
    def clocks_disagree(self) -> bool:
        return abs(self._ahead) > CLOCK_TOLERANCE

    @property
    def degraded(self) -> list[str]:
        if not self.clocks_disagree:
            return self._faults
        minutes, way = abs(self._ahead) / timedelta(minutes=1), "ahead of" if self._ahead.days >= 0 else "behind"
        return [f"its clock is {minutes:.0f} minutes {way} the coordinator's, so no plan is followed"]

    def hear(self, plan: Assignment, asked: Moment) -> None:
        """Compare clocks with the coordinator's answer, and note the plan's age unless a newer plan is known."""
        now, served_at = self._clock.now(), plan.served_at or asked.time
        self._ahead = min(max(served_at, asked.time), now) - served_at
        self._answer = Moment(served_at, asked.monotonic)
        if plan.age_seconds is not None and plan.rank >= self._memory.state.highest_rank:
            self._issued = {plan.rank: Moment(plan.issued_at, asked.monotonic - plan.age_seconds)}

    def hear_no_time(self) -> None:
        """Forget any clock difference, since the coordinator makes no plan for a site that withholds its forecast."""
        self._ahead = timedelta(0)

    def running(self) -> list[Assignment]:
        """The plans that may be followed now, newest first. Call it once a cycle."""
        now, answer, self._answer = Moment.of(self._clock), self._answer, None
        stored = self._memory.state
        known = {lease.rank: lease for lease in stored.leases if lease.boot == self._clock.boot}
        leases, running, faults = [], [], []
        superseded = False  # by a newer plan that has begun, even if that may not be followed
        for plan in stored.assignments:
            lease = self._shortened(known.get(plan.rank), plan, now, answer)
            leases += [lease] if lease else []
            passed_over, superseded = superseded, superseded or plan.start <= now.time
            if passed_over or plan.expires_at <= now.time:
                continue
            if lease is None:
                faults.append(
                    "its stored plan's age is unknown after a restart, so it waits for the coordinator's word"
                )
            elif not answer and now.monotonic_at(plan.expires_at) - lease.ends_at > CLOCK_TOLERANCE.total_seconds():
                faults.append("its clock has gone back, so its stored plan is not followed")
            elif now.monotonic < lease.ends_at:
                running.append(plan)
        if leases != stored.leases:
            self._memory.remember(leases=leases)
        self._faults = [] if running else faults[:1]
        return [] if self.clocks_disagree else running

    def _shortened(
        self, lease: PlanLease | None, plan: Assignment, now: Moment, answer: Moment | None
    ) -> PlanLease | None:
        """The plan's lease, ending at the earliest expiry by any clock. None if the plan's age is unknown."""
        issued = self._issued.get(plan.rank)
        if lease is None and issued is None:
            return None
        ends_at = min(moment.monotonic_at(plan.expires_at) for moment in (now, issued, answer) if moment)
        if lease and (ends_at > lease.ends_at - _JITTER_SECONDS or lease.ends_at <= now.monotonic):
            return lease
        return PlanLease(rank=plan.rank, boot=self._clock.boot, ends_at=ends_at)
