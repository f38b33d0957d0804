"""What the known events allow a site to draw, now and in each step of its outlook."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from tidewatt_agents.grid.book import TOLERANCE_KW, lowest_event
from tidewatt_agents.grid.settings import GridSettings
from tidewatt_models.formats.grid import Settlement
from tidewatt_models.formats.messages import Assignment
from tidewatt_models.formats.problem import BatterySpec
from tidewatt_models.physics.risk import SPARE_CHARGE

_HOUR = timedelta(hours=1)
_SPARE_SHARE = 0.5  # of the charge; if the rest of an event needs more, the battery charges where it can
_FILL_MARGIN = 1.5  # on the time that a charge takes, since the earlier peak may slow it


class Ceilings(NamedTuple):
    """On the draw from the grid in one cycle. The default is none at all."""

    limit_kw: float = math.inf  # of the events that hold
    firm_kw: float = math.inf  # the part of it that outranks service
    aim_kw: float = math.inf  # for servers, traffic and batch: also of an event about to begin, or the ramp after one
    aim_hours: float = 0.0  # until that ends
    tight: bool = False  # the aim lies below the site's earlier peak
    peak_kw: float = math.inf  # for a metering interval's mean; only the battery and batch that can wait keep it
    rest_kw: float = math.inf  # what that leaves for the rest of the present interval, within any ramp
    keep_charge: bool = False  # the battery gives only what the limit needs
    fill_battery: bool = False  # it also charges, as far as the other ceilings allow
    new_step: bool = False  # the last readings are of the step before

    @property
    def bind(self) -> bool:
        return self.fill_battery or min(self.aim_kw, self.rest_kw) < math.inf


def recovery_kw(events: Sequence[Settlement], settings: GridSettings, time: datetime) -> tuple[float, float]:
    """The ramp after an event, and the earlier peak that holds for a while on both sides of one."""
    ramp_kw = peak_kw = math.inf
    ramp, recovery = timedelta(minutes=settings.ramp_minutes), timedelta(hours=settings.recovery_hours)
    for one in events:
        if one.return_kw is not None and one.cuts:
            if one.end <= time < one.end + ramp:
                ramp_kw = min(ramp_kw, one.limit_kw + (one.return_kw - one.limit_kw) * ((time - one.end) / ramp))
            if one.start - recovery <= time < one.end + recovery:
                peak_kw = min(peak_kw, one.return_kw)
    return ramp_kw, peak_kw


def event_ceilings(
    events: Sequence[Settlement], settings: GridSettings, now: datetime, cycle: timedelta, lead: timedelta
) -> Ceilings:
    """The ceilings that the events alone set. `lead` is the time that traffic and servers take to get ready."""
    holding = [one for one in events if one.holds(now, now + cycle)]
    ramp_kw, peak_kw = recovery_kw(events, settings, now)
    aim_kw, aim_hours = ramp_kw, settings.ramp_minutes / 60
    if (coming := lowest_event(events, now, now + max(cycle, lead))) and coming.limit_kw <= ramp_kw:
        aim_kw, aim_hours = coming.limit_kw, (coming.end - max(now, coming.start)) / _HOUR
    return Ceilings(
        limit_kw=min((one.limit_kw for one in holding), default=math.inf),
        firm_kw=min((one.firm_kw for one in holding if one.firm_kw is not None), default=math.inf),
        aim_kw=aim_kw,
        aim_hours=aim_hours,
        tight=ramp_kw < math.inf or bool(coming and coming.cuts),
        peak_kw=peak_kw,
        rest_kw=ramp_kw,
    )


def battery_duties(
    events: Sequence[Settlement],
    battery: BatterySpec,
    soc: float,
    plan: Assignment | None,
    now: datetime,
    step: timedelta,
) -> tuple[bool, bool]:
    """Whether the battery must keep its charge for an event that holds, and whether it must charge for any.

    A limit that goes on for more than a day is left to the plan, which shares the charge out over the day.
    """
    band_kwh = battery.capacity_kwh * (battery.max_soc - battery.min_soc)
    hours = _FILL_MARGIN * band_kwh / battery.efficiency / max(battery.power_kw, 1e-9)
    stored_kwh = max(0.0, soc - battery.min_soc) * battery.capacity_kwh * battery.efficiency
    keep = fill = False
    for one in events:
        near = now < one.end and (one.start - now - step) / _HOUR <= hours
        if near and one.cuts and (now < one.start or one.end - now <= 24 * _HOUR):
            needed_kwh = math.inf if plan is None else _above_limit_kwh(one, plan, now, step)
            keep |= one.start <= now
            fill |= needed_kwh > (_SPARE_SHARE * stored_kwh if one.start <= now else 0.0)
            fill |= stored_kwh < SPARE_CHARGE * band_kwh * battery.efficiency
    return keep, fill


def _above_limit_kwh(event: Settlement, plan: Assignment, now: datetime, step: timedelta) -> float:
    """What the plan has yet to take from the battery to keep it, or fails to shed."""
    total_kw = 0.0
    for number, (grid_kw, discharge_kw) in enumerate(zip(plan.site.grid_kw, plan.site.discharge_kw, strict=True)):
        begins = plan.start + number * step
        if now < begins + step and event.holds(begins, begins + step):
            total_kw += max(0.0, grid_kw + discharge_kw - event.limit_kw - TOLERANCE_KW)
    return total_kw * (step / _HOUR)
