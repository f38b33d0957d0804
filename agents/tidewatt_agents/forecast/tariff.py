"""A site's tariff in its outlook: prices by step, and each month's demand charges with the peak that is paid for."""

import math
from collections.abc import Mapping
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from tidewatt_agents.forecast.likely_peak import likely_peak_kw, needs_kw
from tidewatt_agents.ports import MeteringSource, Source
from tidewatt_agents.reconcile.rules import Rules
from tidewatt_agents.state import Memory
from tidewatt_models.formats.problem import DemandCharge, Site
from tidewatt_models.formats.ranges import SITE_KW
from tidewatt_models.formats.tariff import Tariff
from tidewatt_models.formats.timing import Timing
from tidewatt_models.physics.bill import Meter
from tidewatt_models.physics.tariff import charges_in, local_steps, month_of, step_charges, step_prices

_DAY = timedelta(days=1)
_PAST_DAYS = 28
_MONTHS_KEPT = 3  # so that a clock that jumps does not cost the month its peak


class SiteTariff:
    def __init__(self, tariff: Tariff, rules: Rules, timing: Timing, source: Source, memory: Memory) -> None:
        self._tariff, self._rules, self._timing, self._source, self._memory = tariff, rules, timing, source, memory
        self._timezone = rules.site.timezone
        self._meter = Meter(tariff, self._timezone)
        self._source_peaks_kw = source.peaks_kw if isinstance(source, MeteringSource) else None
        self._read_at: datetime | None = None
        self._start: datetime | None = None  # of the window that the next two are for
        self._prices: list[float] | None = None
        self._charges: dict[tuple[str, str], DemandCharge] = {}
        self._likely_kw: dict[tuple[str, str], float] = {}
        self._estimated_at: datetime | None = None

    def read(self, grid_kw: float | None, now: datetime) -> list[str]:
        """Take the mean draw since the last cycle, and store any new peak. Says what is wrong."""
        for month, peaks_kw in self._source_peaks_kw(now).items() if self._source_peaks_kw else ():
            self._raise_peaks(month, peaks_kw)
        start = now - self._rules.cycle
        start, first, self._read_at = max(start, self._read_at or start), self._read_at in (None, now), now
        if grid_kw is None or not SITE_KW.holds(grid_kw):
            unread = self._tariff.demand_charges and not first  # no meter has a mean before its first cycle
            return ["the draw from the grid is unknown, so the month's peak may be too low"] if unread else []
        self._meter.add(start, now - start, grid_kw)
        month = month_of(start.astimezone(ZoneInfo(self._timezone)))
        self._raise_peaks(month, self._meter.charged_peaks_kw(month))
        return []

    def _raise_peaks(self, month: str, metered_kw: Mapping[str, float]) -> None:
        stored = self._memory.state.peaks_kw
        known_kw = stored.get(month, {})
        if risen := {name: kw for name, kw in metered_kw.items() if kw > known_kw.get(name, 0)}:
            others = [item for item in stored.items() if item[0] != month][1 - _MONTHS_KEPT :]
            self._memory.remember(peaks_kw=dict(others) | {month: known_kw | risen})

    def estimate_peaks(self, outlook: Site, start: datetime) -> None:
        """Once a day, and when the window reaches a new month."""
        self._move_to(start)
        fresh = self._estimated_at is not None and abs(start - self._estimated_at) < _DAY
        if not self._charges or (fresh and self._charges.keys() <= self._likely_kw.keys()):
            return
        step, end = self._timing.step, start - self._timing.step
        first, steps = end - _PAST_DAYS * _DAY, _PAST_DAYS * _DAY // step
        needs = needs_kw(outlook, self._rules, self._source.history(first, end), steps).reshape(2, _PAST_DAYS, -1)
        past = local_steps(first, steps, step, self._timezone)
        likely_kw = {}
        for month, name in self._charges:
            charge = charges_in(self._tariff, month)[name]
            applies = [any(map(charge.holds, quarters)) for quarters in past]
            likely_kw[month, name] = likely_peak_kw(needs, applies, self._rules.site.battery)
        self._likely_kw, self._estimated_at = likely_kw, start

    def paid_peak_kw(self, now: datetime) -> float:
        """The lowest among the demand charges that apply at `now`. Without one it is infinite."""
        local = now.astimezone(ZoneInfo(self._timezone))
        month, charges = month_of(local), self._tariff.demand_charges
        return min(
            (self._paid_kw(month, one.name) for one in charges if one.price_per_kw and one.holds(local)),
            default=math.inf,
        )

    def _paid_kw(self, month: str, name: str) -> float:
        return max(self._memory.state.peaks_kw.get(month, {}).get(name, 0.0), self._likely_kw.get((month, name), 0.0))

    def priced(self, outlook: Site, start: datetime) -> Site:
        self._move_to(start)
        charges = [charge.replace(peak_so_far_kw=self._paid_kw(*key)) for key, charge in self._charges.items()]
        return outlook.replace(price_per_kwh=self._prices or outlook.price_per_kwh, demand_charges=charges)

    def _move_to(self, start: datetime) -> None:
        if start != self._start:
            steps = local_steps(start, self._timing.steps, self._timing.step, self._timezone)
            self._prices, self._charges = step_prices(self._tariff, steps), step_charges(self._tariff, steps)
            self._start = start
