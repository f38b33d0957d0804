"""A real site's draw from the grid, by its readings alone: now, in each metering interval, and each month's peak."""

from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta
from statistics import fmean
from zoneinfo import ZoneInfo

from tidewatt_agents.telemetry.billing import metering_minutes
from tidewatt_agents.telemetry.settings import LiveSettings
from tidewatt_agents.telemetry.steps import Steps
from tidewatt_models.formats.billing import interval_starts
from tidewatt_models.physics.tariff import QUARTER, month_of


def meter_queries(live: LiveSettings) -> list[str]:
    """The names of the queries that together give the draw from the grid. The site may lack some of them."""
    if "grid_kw" in live.queries:
        return ["grid_kw"]
    return ["power_kw", *(["pv_kw"] if live.pv else []), *(["battery_kw"] if live.site.battery else [])]


def draw_kw(live: LiveSettings, readings: Mapping[str, float | None]) -> float | None:
    """The draw from the grid, or None if a reading that it needs is missing. An export counts as no draw."""
    values = [readings.get(name) for name in meter_queries(live)]
    known = [value for value in values if value is not None]
    return max(0.0, known[0] - sum(known[1:])) if len(known) == len(values) else None


def slot_length(live: LiveSettings) -> timedelta:
    """The length of a slot: a period that divides both metering intervals and steps, in every time zone."""
    return min(timedelta(minutes=metering_minutes(live.site)), QUARTER)


def has_demand_charges(live: LiveSettings) -> bool:
    return bool(live.site.tariff and live.site.tariff.demand_charges)


def month_start(live: LiveSettings, now: datetime) -> datetime:
    local = now.astimezone(ZoneInfo(live.site.timezone))
    return local.replace(day=1, hour=0, minute=0, second=0, microsecond=0).astimezone(UTC)


class IntervalMeter:
    def __init__(self, live: LiveSettings, slots: Mapping[str, Steps]) -> None:
        """`slots` are the queries' means over each finished slot."""
        self._live, self._slots, self._slot = live, slots, slot_length(live)

    def interval_kw(self, start: datetime, length: timedelta) -> float | None:
        times = (start + number * self._slot for number in range(length // self._slot))
        draws = [draw_kw(self._live, {name: own.get(time) for name, own in self._slots.items()}) for time in times]
        known = [kw for kw in draws if kw is not None]
        return fmean(known) if len(known) == len(draws) else None

    def this_month(self, now: datetime) -> Iterator[tuple[datetime, float | None]]:
        """The local start and the mean draw of each metering interval that has ended this month."""
        site, minutes = self._live.site, metering_minutes(self._live.site)
        zone, length = ZoneInfo(site.timezone), timedelta(minutes=minutes)
        for start in interval_starts(month_start(self._live, now), now, site.timezone, minutes):
            yield start.astimezone(zone), self.interval_kw(start, length)

    def peaks_kw(self, now: datetime) -> dict[str, dict[str, float]]:
        """This month's peak draw, by month and demand charge. A charge with no reading in its hours is left out."""
        peaks: dict[str, dict[str, float]] = {}
        charges = self._live.site.tariff.demand_charges if self._live.site.tariff else []
        for local, kw in self.this_month(now):
            own = peaks.setdefault(month_of(local), {})
            own |= {one.name: kw for one in charges if kw and kw > own.get(one.name, 0.0) and one.holds(local)}
        return peaks
