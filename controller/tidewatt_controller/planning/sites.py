"""What the coordinator knows of each site."""

from dataclasses import dataclass
from datetime import datetime

from tidewatt_models.formats.messages import Assignment, Report, StepRecord


@dataclass
class SiteState:
    report: Report | None = None
    heard_at: float | None = None  # on the monotonic clock; none for a report from before a restart
    refusal: str | None = None  # why the site's latest message cannot be planned on
    assignment: Assignment | None = None
    assigned_at: float | None = None  # likewise
    last_step: StepRecord | None = None

    def report_age_seconds(self, now: datetime, monotonic: float) -> float | None:
        if self.heard_at is not None:
            return monotonic - self.heard_at
        return None if self.report is None else max(0.0, (now - self.report.sent_at).total_seconds())

    def speaks(self, monotonic: float, silent_after_seconds: float) -> bool:
        return self.heard_at is not None and monotonic - self.heard_at <= silent_after_seconds

    def plannable(self, start: datetime) -> bool:
        return bool(self.report and self.report.outlook and self.report.start == start and self.refusal is None)
