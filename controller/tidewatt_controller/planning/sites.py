"""What the coordinator knows of each site."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from tidewatt_models.formats.messages import Assignment, Report, StepRecord

_STEP_REFUSAL_SHOWN_SECONDS = 2 * 3600  # an agent offers the step again whenever another has finished


class RefusedStep(NamedTuple):
    time: datetime
    cause: str
    refused_at: float  # on the monotonic clock


@dataclass
class SiteState:
    report: Report | None = None
    heard_at: float | None = None  # on the monotonic clock; none for a report from before a restart
    refusal: str | None = None  # why the site's latest message cannot be planned on
    assignment: Assignment | None = None
    assigned_at: float | None = None  # on the monotonic clock; none for a share from before a restart
    last_step: StepRecord | None = None
    refused_step: RefusedStep | None = None  # the latest
    heartbeat_refusal: str | None = None
    left_out: str | None = None  # why a usable report is not planned on
    unit_dispute: str | None = None  # a warning that it counts a pool in another unit than other sites

    def report_age_seconds(self, now: datetime, monotonic: float) -> float | None:
        if self.heard_at is not None:
            return monotonic - self.heard_at
        return None if self.report is None else max(0.0, (now - self.report.sent_at).total_seconds())

    def speaks(self, monotonic: float, silent_after_seconds: float) -> bool:
        return self.heard_at is not None and monotonic - self.heard_at <= silent_after_seconds

    def note_steps(self, booked: Sequence[StepRecord], refused: Mapping[datetime, str], monotonic: float) -> None:
        self.last_step = booked[-1] if booked else self.last_step
        if refused:
            self.refused_step = RefusedStep(min(refused), refused[min(refused)], monotonic)
        elif self.refused_step and any(step.time == self.refused_step.time for step in booked):
            self.refused_step = None

    def refusals(self, monotonic: float) -> list[str]:
        step = self.refused_step
        causes = {
            "its report was refused": self.refusal,
            "its heartbeat was refused": self.heartbeat_refusal,
            "some traffic cannot move": self.unit_dispute,
            "a row is missing from its ledger": step.cause
            if step and monotonic - step.refused_at < _STEP_REFUSAL_SHOWN_SECONDS
            else None,
        }
        return [f"{what}: {cause}" for what, cause in causes.items() if cause]

    def plannable(self, start: datetime) -> bool:
        return bool(self.report and self.report.outlook and self.report.start == start and self.refusal is None)
