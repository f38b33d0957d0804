"""Grid events in a site's outlook. The plan gets a margin on each, since it knows only means and forecasts."""

import math
from collections.abc import Sequence
from datetime import datetime
from statistics import fmean
from typing import NamedTuple

import numpy as np

from tidewatt_agents.grid.book import lowest_event
from tidewatt_agents.grid.ceilings import recovery_kw
from tidewatt_agents.grid.settings import GridSettings
from tidewatt_agents.services import ServiceSettings
from tidewatt_models.formats.grid import Flexibility, Settlement
from tidewatt_models.formats.problem import Site
from tidewatt_models.formats.timing import Timing
from tidewatt_models.physics.power import most_kw
from tidewatt_models.physics.risk import PLANNED_SHARE, SPARE_CHARGE, load_risk_kw

_RAMP_SAMPLES = 12  # in a step


class _Limits(NamedTuple):
    """By step."""

    in_event: list[bool]
    voluntary_kw: list[float | None]
    firm_kw: list[float] | None
    held_back_kwh: float  # the part of the margins that a limit near zero has no room for


class LimitedOutlook:
    """Each change of a limit brings a new plan, so the margins are fixed until the window or an event changes."""

    def __init__(self, settings: GridSettings, timing: Timing, services: Sequence[ServiceSettings]) -> None:
        self._settings, self._timing = settings, timing
        self._pools = {one.name: (one.pool, one.work_per_request) for one in services}
        self._last: tuple[object, _Limits] | None = None

    def of(self, site: Site, events: Sequence[Settlement], start: datetime, known: Flexibility) -> Site:
        if not events:
            return site
        terms = start, [(one.start, one.end, one.limit_kw, one.firm_kw, one.return_kw is None) for one in events]
        if self._last is None or self._last[0] != terms:
            self._last = terms, self._limits(site, events, start, known)
        limits = self._last[1]
        site = site.replace(voluntary_limit_kw=limits.voluntary_kw, grid_limit_kw=limits.firm_kw or site.grid_limit_kw)
        if site.pv_kw and known.sure_pv_kw:
            site = site.replace(pv_kw=np.where(limits.in_event, known.sure_pv_kw, site.pv_kw).tolist())
        if (battery := site.battery) and any(limits.in_event):
            least_soc = battery.min_soc + limits.held_back_kwh / battery.efficiency / battery.capacity_kwh
            least_soc += SPARE_CHARGE * (battery.max_soc - battery.min_soc)
            power_kw = PLANNED_SHARE * battery.power_kw
            site = site.replace(battery=battery.replace(min_soc=min(battery.max_soc, least_soc), power_kw=power_kw))
        return site

    def _limits(self, site: Site, events: Sequence[Settlement], start: datetime, known: Flexibility) -> _Limits:
        step, margins_kw = self._timing.step, load_risk_kw(site, self._pools) + max(0.0, known.unexplained_kw)
        usual_kw = site.grid_limit_kw
        if not isinstance(usual_kw, float):  # a list has no gaps, so the other steps get more than the site can draw
            usual_kw = most_kw(site.clusters, site, site.battery) + 1
        voluntary_kw: list[float | None] = []
        in_event, firm_kw, held_back_kwh = [], [], 0.0
        for number, margin_kw in enumerate(margins_kw.tolist()):
            begins, ends = start + number * step, start + (number + 1) * step
            times = (begins + step * (part + 0.5) / _RAMP_SAMPLES for part in range(_RAMP_SAMPLES))
            limit_kw = fmean(min(recovery_kw(events, self._settings, time)) for time in times)
            if lowest := lowest_event(events, begins, ends):
                limit_kw = min(limit_kw, max(0.0, PLANNED_SHARE * lowest.limit_kw - margin_kw))
                held_back_kwh += max(0.0, margin_kw - lowest.limit_kw) * self._timing.step_hours
            in_event.append(bool(lowest and lowest.cuts))
            voluntary_kw.append(limit_kw if limit_kw < math.inf else None)
            firm = [one.firm_kw for one in events if one.firm_kw is not None and one.holds(begins, ends)]
            firm_kw.append(min([usual_kw, *firm]))
        return _Limits(in_event, voluntary_kw, firm_kw if min(firm_kw) < usual_kw else None, held_back_kwh)
