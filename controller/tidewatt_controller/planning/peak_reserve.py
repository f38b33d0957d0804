"""Keeping part of a battery out of the plan under a demand charge, where one uncovered interval sets a month's peak."""

from datetime import timedelta

import numpy as np

from tidewatt_models.formats.messages import Assignment, Report
from tidewatt_models.formats.problem import Battery, Costs
from tidewatt_models.formats.tariff import USUAL_METERING_MINUTES
from tidewatt_models.physics.battery import possible_kw, soc_after

_HOUR = timedelta(hours=1)
_MOST_SHARE = 0.25  # of the battery's band


def with_peak_reserve(report: Report, plan: Assignment | None, costs: Costs) -> Report:
    """The report with a higher `min_soc`, so that the agent has charge left to shave peaks.

    `plan` is the site's last.
    """
    site = report.outlook
    if not (site and site.battery and costs.energy_weight and any(one.price_per_kw for one in site.demand_charges)):
        return report
    battery = site.battery
    soc = _soc_at_start(battery, report, plan) if plan else battery.soc
    reserve_kwh = battery.power_kw * USUAL_METERING_MINUTES / 60 / battery.efficiency
    reserve = min(reserve_kwh / battery.capacity_kwh, _MOST_SHARE * (battery.max_soc - battery.min_soc))
    # What the fast cycle has used of the reserve is not asked back at once, which could itself set a peak.
    min_soc = max(battery.min_soc, min(soc, battery.min_soc + reserve))
    return report.replace(outlook=site.replace(battery=battery.replace(soc=soc, min_soc=min_soc)))


def _soc_at_start(battery: Battery, report: Report, plan: Assignment) -> float:
    """The battery's charge at the start of the report's window, if it follows `plan` between then and the report.

    That start may be past, since a plan made within a step counts the whole step.
    """
    if plan.shadow or report.paused or (step := plan.step_at(report.sent_at)) is None:
        return battery.soc
    battery_kw = plan.site.discharge_kw[step] - plan.site.charge_kw[step]
    hours = (report.start - report.sent_at) / _HOUR
    if hours > 0:
        battery_kw = possible_kw(battery, battery.soc, battery_kw, hours)
    soc = soc_after(battery, battery.soc, battery_kw, hours)
    return float(np.clip(soc, min(battery.soc, battery.min_soc), max(battery.soc, battery.max_soc)))
