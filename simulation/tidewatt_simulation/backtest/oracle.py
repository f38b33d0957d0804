"""Perfect foresight: one optimisation over the whole period, replayed in the same world as every other policy."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from tidewatt_agents.ports import CARBON, DEMAND, PRICE, PV
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.formats.problem import BatchQueue, Battery, Period, Site
from tidewatt_models.formats.setpoint import Setpoint
from tidewatt_models.planner import plan_period
from tidewatt_simulation.backtest.tally import Ending
from tidewatt_simulation.inputs import BATCH, Inputs, SiteInputs
from tidewatt_simulation.scenario import QUEUE
from tidewatt_simulation.world import World

_CONFIDENCE = 0.99


def oracle_world(inputs: Inputs) -> World:
    """One program cannot follow a fleet that ages, so the oracle's clusters stay as they are on the first day."""
    first_day = World(inputs).sites
    sites = [
        replace(site, inventory=None, spec=site.spec.replace(clusters=first_day[site.spec.name].fleet.clusters))
        for site in inputs.sites
    ]
    return World(replace(inputs, sites=sites))


def replay_oracle(inputs: Inputs, world: World, endings: Mapping[str, Ending]) -> Iterator[dict[str, StepRecord]]:
    """It ends with the backlog and charge of `endings`. It keeps a reserve, but no failure is drawn against it."""
    scenario = inputs.scenario
    period = Period(
        start=scenario.start,
        step_minutes=scenario.step_minutes,
        sites=[_site(site, world, endings[site.spec.name], scenario.timing.step_hours) for site in inputs.sites],
        links=scenario.links,
        costs=scenario.costs,
        reserve=scenario.reserve.replace(confidence=_CONFIDENCE),
    )
    schedule = plan_period(period)
    landed_rps = {site.spec.name: site.truth[DEMAND] for site in inputs.sites}
    for link, rps in zip(scenario.links, schedule.flows_rps, strict=True):
        landed_rps[link.source] = landed_rps[link.source] - rps
        landed_rps[link.to] = landed_rps[link.to] + rps
    for step in range(scenario.steps):
        records = {}
        for planned in schedule.sites:
            site, active = world.sites[planned.name], planned.active[:, step]
            battery_kw = float(planned.discharge_kw[step] - planned.charge_kw[step])
            batch_rps = {QUEUE: float(planned.batch_rps[:, step].sum())}
            site.apply(Setpoint(time=site.now, active={}, batch_rps=batch_rps, battery_kw=battery_kw))
            load_rps = max(0.0, float(landed_rps[planned.name][step]))
            records[planned.name] = site.run_on(active, np.zeros_like(active), load_rps)
        yield records


def _site(site: SiteInputs, world: World, ending: Ending, step_hours: float) -> Site:
    spec, settings = site.spec, site.spec.settings()
    batch, battery = [], None
    if BATCH in site.truth:
        released = np.cumsum(site.truth[BATCH]) * step_hours
        waiting_steps = max(1, math.floor(spec.batch_deadline_hours / step_hours)) - 1
        due = np.r_[np.zeros(waiting_steps), released][: len(released)]
        done = max(0.0, released[-1] - ending.backlog_rps_hours)
        due[-1] = done
        released, due = np.minimum(released, done), np.minimum(due, done)
        batch = [
            BatchQueue(name=QUEUE, released=released.tolist(), due=due.tolist(), preemptible=spec.batch_preemptible)
        ]
    if settings.battery and spec.battery and ending.soc is not None:
        battery = Battery(**spec.battery.model_dump(), final_soc=min(max(0.0, ending.soc), spec.battery.max_soc))
    series = {name: site.truth[name].tolist() for name in (CARBON, DEMAND, PV, PRICE) if name in site.truth}
    return Site(
        **settings.model_dump(include={"name", "pue", "movable_share", "base_load_kw", "grid_limit_kw"}),
        **series,
        clusters=world.sites[spec.name].fleet.clusters,
        batch=batch,
        battery=battery,
    )
