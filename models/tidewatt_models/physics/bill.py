"""A site's bill by calendar month, from its draw from the grid."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from tidewatt_models.base import Record
from tidewatt_models.formats.tariff import USUAL_METERING_MINUTES, Tariff
from tidewatt_models.physics.tariff import QUARTER, month_of


class MonthBill(Record):
    """One calendar month's bill. A part of a month pays that share of the fixed charge and the demand charges."""

    share: float
    """The share of the month's time that was metered."""
    grid_kwh: float
    """The energy drawn from the grid."""
    peak_kw: float
    """The highest mean draw over a metering interval."""
    charged_peaks_kw: dict[str, float]
    """The peak of each demand charge that applied, by its name."""
    energy_cost: float | None
    """The cost of the energy. It is null if some energy had no price."""
    demand_cost: float
    """The demand charges on those peaks, times `share`."""
    fixed_cost: float
    """The fixed charge, times `share`."""


@dataclass(slots=True)
class _Month:
    seconds: float = 0.0
    grid_kwh: float = 0.0
    energy_cost: float | None = 0.0
    peak_kw: float = 0.0
    charged_peaks_kw: dict[str, float] = field(default_factory=dict)


def month_share(month: str, seconds: float, timezone: str) -> float:
    """The share of `month` that `seconds` are. A month in which the clocks change is an hour longer or shorter."""
    first = datetime(int(month[:4]), int(month[-2:]), 1, tzinfo=ZoneInfo(timezone))
    return seconds / ((first + timedelta(days=32)).replace(day=1).timestamp() - first.timestamp())


class Meter:
    """Takes readings in order of time, and keeps only each month's sums.

    A peak is a metering interval's energy over its whole length. So one that was read in part is never overstated.
    """

    def __init__(self, tariff: Tariff | None, timezone: str) -> None:
        self._tariff, self._zone = tariff, ZoneInfo(timezone)
        self._interval_seconds = 60 * (tariff.metering_minutes if tariff else USUAL_METERING_MINUTES)
        self._slot_seconds = min(self._interval_seconds, QUARTER.seconds)  # nothing changes within a slot
        self._months: dict[str, _Month] = {}
        self._slot = self._interval = -1.0
        self._interval_kw = 0.0
        self._month = _Month()
        self._price_per_kwh: float | None = None
        self._charged: list[str] = []

    def add(self, start: datetime, length: timedelta, grid_kw: float, price_per_kwh: float | None = None) -> None:
        """Count a mean draw of `grid_kw` over `length`, at `price_per_kwh` unless the tariff has its own prices."""
        now, grid_kw = start.timestamp(), max(0.0, grid_kw)  # an export earns nothing
        end = now + length.total_seconds()
        while now < end:
            if (slot := now - now % self._slot_seconds) != self._slot:
                self._enter(slot)
            until = min(end, slot + self._slot_seconds)
            self._count(until - now, grid_kw, price_per_kwh if self._price_per_kwh is None else self._price_per_kwh)
            now = until

    def _enter(self, slot: float) -> None:
        local = datetime.fromtimestamp(slot, self._zone)
        interval = slot - 60 * local.minute % self._interval_seconds
        if interval != self._interval:
            self._interval, self._interval_kw = interval, 0.0
        self._slot, self._month = slot, self._months.setdefault(month_of(local), _Month())
        if self._tariff:
            self._price_per_kwh = self._tariff.price_at(local)
            self._charged = [charge.name for charge in self._tariff.demand_charges if charge.holds(local)]

    def _count(self, seconds: float, grid_kw: float, price_per_kwh: float | None) -> None:
        month, kwh = self._month, grid_kw * seconds / 3600
        month.seconds += seconds
        month.grid_kwh += kwh
        if month.energy_cost is not None:
            month.energy_cost = None if price_per_kwh is None else month.energy_cost + price_per_kwh * kwh
        self._interval_kw += grid_kw * seconds / self._interval_seconds
        month.peak_kw = max(month.peak_kw, self._interval_kw)
        for name in self._charged:
            month.charged_peaks_kw[name] = max(month.charged_peaks_kw.get(name, 0.0), self._interval_kw)

    def charged_peaks_kw(self, month: str) -> dict[str, float]:
        return dict(self._months[month].charged_peaks_kw) if month in self._months else {}

    def bills(self) -> dict[str, MonthBill]:
        """Each month's bill, by a name such as 2026-03."""
        return {name: self._bill(name, month) for name, month in self._months.items()}

    def _bill(self, name: str, month: _Month) -> MonthBill:
        share, tariff = month_share(name, month.seconds, self._zone.key), self._tariff
        prices = {charge.name: charge.price_per_kw for charge in tariff.demand_charges} if tariff else {}
        return MonthBill(
            share=share,
            grid_kwh=month.grid_kwh,
            peak_kw=month.peak_kw,
            charged_peaks_kw=month.charged_peaks_kw,
            energy_cost=month.energy_cost,
            demand_cost=share * sum(prices[charge] * kw for charge, kw in month.charged_peaks_kw.items()),
            fixed_cost=share * tariff.fixed_per_month if tariff else 0.0,
        )


def monthly_bills(
    tariff: Tariff, timezone: str, start: datetime, spacing: timedelta, grid_kw: Iterable[float]
) -> dict[str, MonthBill]:
    """Each month's bill for evenly spaced readings, under a tariff with prices of its own."""
    meter, first = Meter(tariff, timezone), start.astimezone(UTC)
    for number, kw in enumerate(grid_kw):
        meter.add(first + number * spacing, spacing, kw)
    return meter.bills()
