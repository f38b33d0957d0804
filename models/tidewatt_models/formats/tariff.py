"""What a utility charges a site. Its hours are those of the site's own clock."""

from datetime import datetime
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, model_validator

from tidewatt_models.base import Count, NonNegative, Number, PlainName, Record, require_unique
from tidewatt_models.formats.billing import MAX_CHARGES
from tidewatt_models.formats.billing import USUAL_METERING_MINUTES as USUAL_METERING_MINUTES
from tidewatt_models.formats.ranges import RANGES

MAX_PERIODS = 200

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
QuarterHour = Annotated[str, Field(strict=True, pattern=r"^(([01]\d|2[0-3]):(00|15|30|45)|24:00)$")]
_WEEKDAYS = get_args(Weekday)
_UNSUPPORTED = {
    "tiers": "give the price of the tier that the site's month ends in",
    "ratchet": "each month is charged on its own peak",
    "holidays": "a holiday counts as the weekday that it falls on",
}


class Hours(Record):
    """Hours of the site's own clock. They wrap around midnight if they end before they start."""

    start: QuarterHour = "00:00"
    """The local time at which the hours begin, in quarter hours, such as `14:15`."""
    end: QuarterHour = "24:00"
    """The local time at which they end. If it is before `start`, the hours wrap around midnight."""
    days: Annotated[list[Weekday], Field(min_length=1)] | None = None
    """The weekdays on which the hours hold, by default all. Hours after midnight belong to the new day."""
    months: Annotated[list[Annotated[Count, Field(ge=1, le=12)]], Field(min_length=1)] | None = None
    """The months in which the hours hold, from 1 to 12. By default they hold all year."""

    @model_validator(mode="after")
    def _lasts(self) -> Self:
        if self.start == self.end:
            raise ValueError("start and end are the same; leave both out for the whole day")
        return self

    def holds(self, local: datetime) -> bool:
        clock = f"{local.hour:02}:{local.minute:02}"
        begun, unfinished = self.start <= clock, clock < self.end
        return (
            ((begun and unfinished) if self.start < self.end else (begun or unfinished))
            and (self.days is None or _WEEKDAYS[local.weekday()] in self.days)
            and (self.months is None or local.month in self.months)
        )


class TariffPeriod(Hours):
    """Hours of the site's own clock that have their own price of energy."""

    price_per_kwh: Number
    """The price of energy in these hours."""


class _Priced(Record):
    @model_validator(mode="before")
    @classmethod
    def _supported(cls, data: Any) -> Any:
        for key, advice in _UNSUPPORTED.items():
            if isinstance(data, dict) and key in data:
                raise ValueError(f"{key}: not supported; {advice}")
        return data


class MonthlyCharge(_Priced):
    """A demand charge: a price on each calendar month's highest metering interval within any of its periods."""

    name: PlainName
    """The charge's name, which is unique within the tariff."""
    price_per_kw: Annotated[NonNegative, Field(le=RANGES["price_per_kw"].most)]
    """The price of each kW of the month's peak."""
    periods: list[Hours] = Field(default=[Hours()], min_length=1, max_length=MAX_PERIODS)
    """The hours in which a peak counts, by default all. They must not cut a metering interval."""

    def holds(self, local: datetime) -> bool:
        return any(period.holds(local) for period in self.periods)

    def as_in(self, month: int) -> Self:
        """A copy that has the hours of `month` all year round. It has no periods if that month is not charged."""
        periods = [one.replace(months=None) for one in self.periods if one.months is None or month in one.months]
        return self.replace(periods=periods)


class Tariff(_Priced):
    """What the utility charges a site. `tiers`, `ratchet` and `holidays` are not supported."""

    currency: Annotated[str, Field(strict=True)]
    """A code of three capitals, such as `USD`. The site's price series and battery wear are taken to be in it."""
    price_per_kwh: Number | None = None
    """The price of energy outside all periods. Give either this or a price feed or series for the site."""
    periods: list[TariffPeriod] = Field(default_factory=list, max_length=MAX_PERIODS)
    """Up to 200 prices by time of use. The first period that holds a time gives its price."""
    demand_charges: list[MonthlyCharge] = Field(default_factory=list, max_length=MAX_CHARGES)
    """Up to 50 monthly charges on the peak draw. Charges that overlap are all paid."""
    metering_minutes: Literal[5, 15, 30, 60] = 15
    """The length of the intervals over which the utility averages the draw to find a peak."""
    fixed_per_month: NonNegative = 0.0
    """A monthly charge that does not depend on use."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        code = self.currency
        if not (len(code) == 3 and code.isascii() and code.isalpha() and code.isupper()):
            raise ValueError("currency should be a code of three capitals, such as USD")
        if self.periods and self.price_per_kwh is None:
            raise ValueError("periods need a price_per_kwh beside them, for the hours outside all periods")
        for price in (self.price_per_kwh or 0.0, *(period.price_per_kwh for period in self.periods)):
            if not RANGES["price_per_kwh"].holds(price):
                raise ValueError(f"price_per_kwh is {price:g}, but its range is {RANGES['price_per_kwh']}")
        require_unique((charge.name for charge in self.demand_charges), "demand charge")
        for charge in self.demand_charges:
            for clock in (clock for period in charge.periods for clock in (period.start, period.end)):
                if int(clock[-2:]) % self.metering_minutes:
                    raise ValueError(
                        f"demand charge {charge.name!r}: {clock} is inside a metering interval of "
                        f"{self.metering_minutes} minutes"
                    )
        return self

    def price_at(self, local: datetime) -> float | None:
        return next((period.price_per_kwh for period in self.periods if period.holds(local)), self.price_per_kwh)
