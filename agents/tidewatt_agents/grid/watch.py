"""A site's grid events as control and the agent use them in each cycle."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta

from tidewatt_agents.grid.book import EventBook, GridMemory, lowest_event
from tidewatt_agents.grid.ceilings import Ceilings, battery_duties, event_ceilings
from tidewatt_agents.grid.settings import GridSettings
from tidewatt_agents.grid.sources import EventSource
from tidewatt_agents.settings import SiteSettings
from tidewatt_models.formats.grid import Flexibility, GridReport, ready_time
from tidewatt_models.formats.messages import Assignment
from tidewatt_models.formats.tariff import USUAL_METERING_MINUTES
from tidewatt_models.formats.timing import Timing


class GridWatch:
    def __init__(
        self,
        site: SiteSettings,
        settings: GridSettings,
        timing: Timing,
        cycle: timedelta,
        memory: GridMemory,
        sources: Sequence[EventSource],
    ) -> None:
        self._site, self._settings, self._timing, self._cycle = site, settings, timing, cycle
        interval = timedelta(minutes=site.tariff.metering_minutes if site.tariff else USUAL_METERING_MINUTES)
        self.book = EventBook(settings, memory, sources, interval, cycle)
        self.ready = ready_time(site.boot_minutes, cycle)
        self.paid_peak_kw = math.inf  # the lowest among the demand charges that apply now

    def holds(self, start: datetime, end: datetime | None = None) -> bool:
        """Whether an event cuts the draw at `start`, or at any time from then to `end`."""
        return any(one.cuts and one.holds(start, end) for one in self.book.events)

    def ceilings(
        self, plan: Assignment | None, planned_kw: float | None, soc: float | None, now: datetime, *, metered: bool
    ) -> Ceilings:
        """`plan` is the newest, and `planned_kw` its draw now. A peak that a plan chose to pay for is not fought."""
        events, battery, step = self.book.events, self._site.battery, self._timing.floor(now)
        peak_kw = math.inf if planned_kw is None else max(self.paid_peak_kw, planned_kw)
        if not events and peak_kw == math.inf:
            return Ceilings()
        ceilings = event_ceilings(events, self._settings, now, self._cycle, self.ready)
        duties = (
            battery_duties(events, battery, soc or 0.0, plan, now, self._timing.step) if battery else (False, False)
        )
        if planned_kw is not None or any(duties):  # otherwise the fail-safe idles the battery
            peak_kw = min(peak_kw, ceilings.peak_kw)
        rest_kw = self.book.meter.allowed_kw(peak_kw, now) if metered and peak_kw < math.inf else peak_kw
        return ceilings._replace(
            peak_kw=peak_kw,
            rest_kw=min(rest_kw, ceilings.rest_kw),
            keep_charge=duties[0],
            fill_battery=duties[1],
            new_step=now - step < self._cycle,
        )

    def report(self, flexibility: Flexibility, now: datetime) -> GridReport:
        events = self.book.events
        lowest = lowest_event(events, now)
        return GridReport(
            grid_kw=self.book.grid_kw,
            limit_kw=lowest.limit_kw if lowest else None,
            kind=lowest and ("firm" if lowest.firm_kw == lowest.limit_kw else "voluntary"),
            firm_floor_kw=self._settings.firm_floor_kw,
            events=events,
            flexibility=flexibility,
        )
