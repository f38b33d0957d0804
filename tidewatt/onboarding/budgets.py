"""Stop and wake budgets that suit a fleet, and whether a site's own would throttle its plans."""

import math
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from tidewatt.onboarding.findings import CheckResult
from tidewatt_agents.reconcile.settings import ControlSettings
from tidewatt_agents.telemetry.steps import Steps

BUDGETS = ("stops_per_hour", "drains_at_once", "wakes_per_minute")
_HOUR = timedelta(hours=1)
_SWITCHED_SHARE = 0.5  # of a fleet in an hour, where there is no history to go by
_DRAIN = timedelta(minutes=6)  # allowed for a drain and shutdown
_WAKE_SHARE = 0.2  # of an hour's servers in a minute, so that all are booting within five
_BUSY_HOURS = 0.95  # the quantile of hours that a budget should cover
_ROOM = 1.25


class HourlySwing(NamedTuple):
    """How far the load, or the number of servers that it needs, falls and rises within a busy hour."""

    fall: float
    rise: float


def _budgets_for(servers: HourlySwing, least: ControlSettings, cycle: timedelta = timedelta(0)) -> dict[str, int]:
    """The budgets that let so many servers stop and wake in an hour. None is below that of `least`."""
    needed = servers.fall, servers.fall * (max(_DRAIN, cycle) / _HOUR), servers.rise * max(_WAKE_SHARE, cycle / _HOUR)
    return {
        name: max(getattr(least, name), math.ceil(round(count, 6))) for name, count in zip(BUDGETS, needed, strict=True)
    }


def proposed_budgets(servers: int) -> dict[str, int]:
    """Stop and wake budgets for a fleet of this size. A small fleet keeps the defaults."""
    return _budgets_for(HourlySwing(_SWITCHED_SHARE * servers, _SWITCHED_SHARE * servers), ControlSettings())


def load_swing_rps(most_rps: Steps, least_rps: Steps) -> HourlySwing | None:
    """How far a plan may move the load in a busy hour, if it can put each step anywhere between least and most.

    None if no two steps are an hour apart.
    """
    pairs = [(time, time + _HOUR) for time in most_rps if time + _HOUR in most_rps]
    if not pairs:
        return None
    falls = [most_rps[before] - least_rps[after] for before, after in pairs]
    rises = [most_rps[after] - least_rps[before] for before, after in pairs]
    return HourlySwing(*(max(0.0, float(np.quantile(changes, _BUSY_HOURS))) for changes in (falls, rises)))


def budget_finding(servers: HourlySwing, control: ControlSettings, cycle: timedelta) -> CheckResult:
    stops, wakes = control.most_stops_per_hour(cycle), control.most_wakes_per_hour(cycle)
    text = (
        f"in a busy hour, a plan may stop {math.ceil(servers.fall):,} servers or wake {math.ceil(servers.rise):,}, "
        f"and [control] allows {stops:,.0f} and {wakes:,.0f}"
    )
    if servers.fall <= stops and servers.rise <= wakes:
        return CheckResult("ok", "budgets", text)
    enough = _budgets_for(HourlySwing(_ROOM * servers.fall, _ROOM * servers.rise), control, cycle)
    values = ", ".join(f"{name} = {count}" for name, count in enough.items() if count > getattr(control, name))
    return CheckResult("warn", "budgets", f"{text}, which would throttle the plan; set {values}")
