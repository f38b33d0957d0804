"""Work and power at a plant during one tick, and what its meters then show."""

import math
from collections.abc import Mapping
from datetime import datetime
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from tidewatt_agents.actuators.protocols import BATTERY, batch_actuator
from tidewatt_agents.plant.state import PlantState
from tidewatt_agents.ports import Work
from tidewatt_agents.settings import QueueSettings, SiteSettings
from tidewatt_models.formats.timing import Timing
from tidewatt_models.physics.battery import possible_kw, soc_after
from tidewatt_models.physics.power_curve import PowerCurve
from tidewatt_models.physics.queue import deadline_steps, pour

_NOTHING_RPS_HOURS = 1e-6


class Conditions(NamedTuple):
    """What the world brings in one tick."""

    start: datetime
    hours: float
    interactive_rps: Mapping[str, float]  # after routing, by pool and in its unit
    batch_arrivals_rps: Mapping[str, float]  # by queue
    pv_kw: float


class Metered(NamedTuple):
    served_rps: dict[str, float]  # interactive, by pool; the rest was dropped
    batch_rps: dict[str, float]
    firm_rps: dict[str, float]  # the load that could not yield, by pool
    power_kw: float
    pv_used_kw: float
    battery_kw: float  # discharge is positive

    @property
    def grid_kw(self) -> float:
        return max(0.0, self.power_kw - self.battery_kw - self.pv_used_kw)


def run_tick(
    site: SiteSettings, timing: Timing, state: PlantState, curves: Mapping[str, PowerCurve], given: Conditions
) -> Metered:
    """Run the pools that `curves` describe on the set-points in `state`, and update its backlog and charge.

    A preemptible or released queue takes only what is left within the delay bound. Any other runs at its set rate.
    """
    firm_rps = {pool: given.interactive_rps.get(pool, 0.0) for pool in curves}
    served_rps = {pool: min(firm_rps[pool], curve.full_rate_rps) for pool, curve in curves.items()}
    load_rps, batch_rps = dict(served_rps), {}
    for queue in sorted(site.queues, key=lambda queue: queue.preemptible):
        rate_rps, curve = state.dials.get(batch_actuator(queue.name)), curves[queue.pool]
        yields = queue.preemptible or rate_rps is None
        most_rps = curve.capacity_rps if yields else curve.full_rate_rps
        if rate_rps is None and site.grid_limit_kw is not None:  # as the site must have done before tidewatt
            others_kw = sum(other.kw(load_rps[pool]) for pool, other in curves.items() if pool != queue.pool)
            most_rps = min(most_rps, curve.load_rps_within(site.grid_limit_kw + given.pv_kw - others_kw))
        most_rps = max(0.0, min(math.inf if rate_rps is None else rate_rps, most_rps - load_rps[queue.pool]))
        batch_rps[queue.name] = rps = _run_queue(queue, timing, state, given, most_rps)
        load_rps[queue.pool] += rps
        firm_rps[queue.pool] += 0.0 if yields else rps
    power_kw, battery_kw = sum(curve.kw(load_rps[pool]) for pool, curve in curves.items()), 0.0
    if site.battery and state.soc is not None:
        wanted_kw = min(state.dials.get(BATTERY, 0.0), power_kw)  # nothing is exported
        battery_kw = possible_kw(site.battery, state.soc, wanted_kw, given.hours)
        state.soc = soc_after(site.battery, state.soc, battery_kw, given.hours)
    return Metered(served_rps, batch_rps, firm_rps, power_kw, min(given.pv_kw, power_kw - battery_kw), battery_kw)


def _run_queue(queue: QueueSettings, timing: Timing, state: PlantState, given: Conditions, most_rps: float) -> float:
    """Add the tick's arrivals to the backlog, and run up to `most_rps` of it. Returns the rate at which it ran."""
    waiting = list(state.backlog.get(queue.name, []))
    if arrived := given.batch_arrivals_rps.get(queue.name, 0.0) * given.hours:
        deadline = timing.floor(given.start) + deadline_steps(queue.deadline_hours, timing.step_hours) * timing.step
        arrived += sum(work.rps_hours for work in waiting if work.deadline == deadline)
        waiting = [work for work in waiting if work.deadline != deadline] + [Work(deadline=deadline, rps_hours=arrived)]
    waiting.sort(key=attrgetter("deadline"))
    state.backlog[queue.name], done = run_backlog(waiting, most_rps * given.hours)
    return done / given.hours


def run_backlog(backlog: list[Work], rps_hours: float) -> tuple[list[Work], float]:
    """Run up to `rps_hours` from the front of the backlog. Returns the work that is left, and how much ran."""
    done = pour(rps_hours, np.array([work.rps_hours for work in backlog])).tolist()
    left = [
        work.replace(rps_hours=work.rps_hours - part) if part else work
        for work, part in zip(backlog, done, strict=True)
        if work.rps_hours - part > _NOTHING_RPS_HOURS
    ]
    return left, sum(done)
