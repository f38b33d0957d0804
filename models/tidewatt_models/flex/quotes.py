"""A quote, and what keeping it would cost."""

import math
from collections.abc import Callable
from datetime import datetime, timedelta

import numpy as np

from tidewatt_models.errors import InputError
from tidewatt_models.flex.draw import least_draw
from tidewatt_models.flex.limit import batch_energy_kwh, lowest_limit_kw
from tidewatt_models.flex.slots import slots_of
from tidewatt_models.formats.grid import Flexibility, Quote, ready_time
from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import Problem, Site
from tidewatt_models.formats.timing import stamp
from tidewatt_models.physics.demand_charge import added_cost

_HOUR = timedelta(hours=1)
_USUAL_CYCLE = timedelta(seconds=10)
_SURE_PV_SHARE = 0.25  # of the forecast, where the site has not said what it is sure of


def quote(
    problem: Problem,
    plan: Plan,
    site: str,
    now: datetime,
    notice: timedelta,
    duration: timedelta,
    flexibility: Flexibility | None = None,
) -> Quote:
    """`problem` should hold the sites as they are `now`. `plan` is the newest, and gives the baseline."""
    spec = next((one for one in problem.sites if one.name == site), None)
    planned = next((one for one in plan.sites if one.name == site), None)
    if spec is None or planned is None:
        raise InputError(f"the newest plan has no site {site!r}")
    start, end = now + notice, now + notice + duration
    if notice < timedelta(0) or duration <= timedelta(0):
        raise InputError("the notice may not be negative, and the event must last")
    step_length = timedelta(minutes=problem.step_minutes)
    if end > (last := min(problem.time_of(problem.steps), plan.start + len(planned.grid_kw) * step_length)):
        raise InputError(f"the event would end at {stamp(end)}, but the forecasts end at {stamp(last)}")
    known = flexibility or Flexibility()
    slowest = ready_time(max(one.boot_minutes for one in problem.sites), _USUAL_CYCLE)
    slots = slots_of(problem, now, start, end, max(slowest, timedelta(minutes=known.ready_minutes or 0)))
    draw = least_draw(problem, plan, spec, known, slots)
    sure_kw = known.sure_pv_kw or [_SURE_PV_SHARE * kw for kw in spec.pv_kw or [0.0] * spec.steps]
    pv_kw = np.array(sure_kw)[np.minimum(slots.step, len(sure_kw) - 1)]
    peak_kw = max(known.peak_kw or 0.0, *planned.grid_kw)
    batch_kwh = batch_energy_kwh(problem, spec, (now - problem.start) / _HOUR, slots)
    if known.battery_blocks_export:
        draw = draw._replace(margin_kw=np.zeros_like(pv_kw))
    limit_kw = math.ceil(10 * lowest_limit_kw(spec, slots, draw, pv_kw, batch_kwh, peak_kw) - 1e-6) / 10
    plan_steps = np.maximum(((now - plan.start) / _HOUR + slots.begins_hours + 1e-9) // problem.step_hours, 0)
    baseline_kw, weights = np.array(planned.grid_kw)[plan_steps.astype(int)], slots.hours * slots.in_event
    return Quote(
        site=site,
        start=start,
        end=end,
        limit_kw=limit_kw,
        baseline_kw=float(np.average(baseline_kw, weights=weights)),
        shed_kw=float(np.average(np.maximum(baseline_kw - limit_kw, 0), weights=weights)),
    )


def priced(quoted: Quote, problem: Problem, solve: Callable[[Problem], Plan]) -> Quote:
    """With what keeping it would add to the plan's carbon and to the bill. Plans count whole steps."""
    held = [
        quoted.start < problem.time_of(step + 1) and problem.time_of(step) < quoted.end for step in range(problem.steps)
    ]

    def limited(site: Site) -> Site:
        before = site.voluntary_limit_kw or [None] * site.steps
        lower = [quoted.limit_kw if kw is None else min(kw, quoted.limit_kw) for kw in before]
        return site.replace(
            voluntary_limit_kw=[new if on else kw for on, new, kw in zip(held, lower, before, strict=True)]
        )

    under_limit = problem.replace(sites=[limited(one) if one.name == quoted.site else one for one in problem.sites])
    without, within = solve(problem), solve(under_limit)
    carbon_kg = within.operating_kg + within.embodied_kg - without.operating_kg - without.embodied_kg
    priced_everywhere = all(site.price_per_kwh for site in problem.sites)
    money = _bill(problem, within) - _bill(problem, without) if priced_everywhere else None
    return quoted.replace(carbon_kg=carbon_kg, money=money)


def _bill(problem: Problem, plan: Plan) -> float:
    total, planned = 0.0, {site.name: site for site in plan.sites}
    for site in problem.sites:
        own = planned[site.name]
        wear = site.battery.wear_cost_per_kwh * sum(own.discharge_kw) if site.battery else 0.0
        total += (float(np.dot(site.price_per_kwh or [], own.grid_kw)) + wear) * problem.step_hours
        total += sum(added_cost(charge, own.grid_kw) for charge in site.demand_charges)
    return total
