"""Parses the sizes and times in a job's annotations or comment. A value that cannot be read counts as absent."""

from datetime import datetime

from tidewatt_models.base import LARGEST_NUMBER

_LONGEST_JOB_HOURS = 24 * 366


def amount(text: str | float | None, most: float = LARGEST_NUMBER) -> float | None:
    try:
        value = float(text or "")
    except ValueError:
        return None
    return value if 0 < value <= most else None


def duration_hours(text: str | float | None) -> float | None:
    return amount(text, _LONGEST_JOB_HOURS)


def moment(text: str | None) -> datetime | None:
    """The time in `text`, or None if it cannot be read or has no offset."""
    try:
        time = datetime.fromisoformat(text or "")
    except ValueError:
        return None
    return time if time.tzinfo and 1970 <= time.year <= 2200 else None


def deadline(text: str | None, submitted: datetime) -> datetime | None:
    """The job's deadline, if it has one. One that cannot be read may be near, so the job is then due at once."""
    return None if text is None else moment(text) or submitted
