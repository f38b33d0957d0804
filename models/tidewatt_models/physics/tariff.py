"""A tariff by step, as a problem needs it."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from statistics import fmean
from zoneinfo import ZoneInfo

from tidewatt_models.formats.problem import DemandCharge
from tidewatt_models.formats.tariff import MonthlyCharge, Tariff

QUARTER = timedelta(minutes=15)  # periods begin on these, and every time zone is a whole number of them from UTC

LocalSteps = Sequence[Sequence[datetime]]


def local_steps(start: datetime, steps: int, step: timedelta, timezone: str) -> LocalSteps:
    """Each step's quarter hours, on the site's clock."""
    zone, first = ZoneInfo(timezone), start.astimezone(UTC)
    return [
        [(first + number * step + part * QUARTER).astimezone(zone) for part in range(step // QUARTER)]
        for number in range(steps)
    ]


def month_of(local: datetime) -> str:
    return f"{local.year}-{local.month:02}"


def step_prices(tariff: Tariff, steps: LocalSteps) -> list[float] | None:
    """Each step's mean price, or None if the tariff leaves that to the site's series."""
    if tariff.price_per_kwh is None:
        return None
    return [fmean(tariff.price_at(local) or 0.0 for local in step) for step in steps]


def step_charges(tariff: Tariff, steps: LocalSteps) -> dict[tuple[str, str], DemandCharge]:
    """The demand charges by month and name. A charge applies in a step if it does in any part of that step."""
    months: dict[str, dict[int, list[datetime]]] = {}
    for number, step in enumerate(steps):
        for local in step:
            months.setdefault(month_of(local), {}).setdefault(number, []).append(local)
    return {
        (month, charge.name): DemandCharge(
            name=f"{charge.name}, {month}",
            price_per_kw=charge.price_per_kw,
            applies=[number in own and any(map(charge.holds, own[number])) for number in range(len(steps))],
        )
        for month, own in months.items()
        for charge in charges_in(tariff, month).values()
    }


def charges_in(tariff: Tariff, month: str) -> dict[str, MonthlyCharge]:
    """The demand charges of `month` by name, each with that month's hours all year round."""
    charges = (charge.as_in(int(month[-2:])) for charge in tariff.demand_charges)
    return {charge.name: charge for charge in charges if charge.periods}
