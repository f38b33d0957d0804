"""What a finished step says for the bill and for an auditor. Each row states its own terms."""

from datetime import datetime, timedelta
from operator import not_
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field

from tidewatt_models.base import Count, Name, NonNegative, PlainName, Record

MAX_CHARGES = 50
USUAL_METERING_MINUTES = 15
_MOST_INTERVALS = 12  # of five minutes, in an hour

EmissionFactors = Literal["lifecycle", "direct"]


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError("should be an IANA time zone, such as Europe/Berlin") from None
    return name


Timezone = Annotated[Name, AfterValidator(_known_zone)]


class FactorSource(Record):
    """Where a step's carbon intensity came from."""

    name: Annotated[str, Field(strict=True, max_length=300)]
    emission_factors: EmissionFactors | None = None  # none if the source does not say


class StepCharge(Record):
    """A demand charge that applied in a step."""

    name: PlainName
    price_per_kw: NonNegative
    # The places in `interval_kw` of those that it applied in. None if it applied in all.
    intervals: Annotated[list[Count], Field(max_length=_MOST_INTERVALS)] | None = None


class StepBilling(Record):
    """The site's tariff in one step, and the draw in each metering interval that ended in it."""

    currency: Annotated[str, Field(strict=True, pattern=r"^[A-Z]{3}$")] | None = None  # none without a tariff
    timezone: Timezone = "UTC"
    metering_minutes: Literal[5, 15, 30, 60] = 15
    interval_kw: list[NonNegative | None] = Field(default_factory=list, max_length=_MOST_INTERVALS)
    charges: list[StepCharge] = Field(default_factory=list, max_length=MAX_CHARGES, exclude_if=not_)
    fixed_per_month: NonNegative = Field(default=0.0, exclude_if=not_)
    wear_cost_per_kwh: NonNegative = Field(default=0.0, exclude_if=not_)

    @property
    def peak_kw(self) -> float | None:
        """The highest of the intervals that were read, or None if none was."""
        return max((kw for kw in self.interval_kw if kw is not None), default=None)


def interval_starts(
    start: datetime, end: datetime, timezone: str, minutes: int = USUAL_METERING_MINUTES
) -> list[datetime]:
    """The starts of the metering intervals that end after `start` and by `end`. They follow the site's clock."""
    zone, length = ZoneInfo(timezone), timedelta(minutes=minutes)
    first = start - timedelta(minutes=start.astimezone(zone).minute % minutes)
    return [first + number * length for number in range((end - first) // length)]
