"""Perfect foresight: one optimisation over the whole period, replayed in the same world as every other policy."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from tidewatt_agents.actuators.protocols import BATTERY, batch_actuator
from tidewatt_agents.ports import CARBON, DEMAND, PRICE, PV
from tidewatt_models.formats.problem import BatchQueue, Battery, Period, Site
from tidewatt_models.physics.queue import deadline_steps
from tidewatt_models.planner import plan_period
from tidewatt_simulation.backtest.tally import Ending
from tidewatt_simulation.inputs import BATCH, Inputs, SiteInputs
from tidewatt_simulation.scenario import QUEUE
from tidewatt_simulation.world import World
from tidewatt_simulation.world.ticks import ServerCounts, Tick

_CONFIDENCE = 0.99
_NOTHING_RPS = 1e-6


def oracle_world(inputs: Inputs) -> World:
    """One program cannot follow a fleet that ages, so the oracle's clusters stay as they are on the first day."""
    first_day = World(inputs).sites
    sites = []
    for site in inputs.sites:
        fleet = first_day[site.spec.name].fleet
        may_not_stop = fleet.listed.by_cluster(~fleet.listed.stoppable)
        clusters = [one.replace(min_active=max(one.min_active, may_not_stop[one.name])) for one in fleet.clusters]
        sites.append(replace(site, inventory=None, spec=site.spec.replace(clusters=clusters)))
    return World(replace(inputs, sites=sites))


def replay_oracle(inputs: Inputs, world: World, endings: Mapping[str, Ending]) -> Iterator[dict[str, Tick]]:
    """It ends with the backlog and charge of `endings`. It keeps a reserve, but no failure is drawn against it.

    It plans on each step's means. Within the step its servers follow the load at once, and only a rise from one step
    to the next counts as starts.
    """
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
    planned_rps = {site.spec.name: site.truth[DEMAND] for site in inputs.sites}
    for link, rps in zip(scenario.links, schedule.flows_rps, strict=True):
        planned_rps[link.source] = planned_rps[link.source] - rps
        planned_rps[link.to] = planned_rps[link.to] + rps

    for step in range(scenario.steps):
        for link, rps in zip(scenario.links, schedule.flows_rps[:, step].tolist(), strict=True):
            source = world.sites[link.source]
            source.plant.shares[link.to] = rps / max(float(source.inputs.truth[DEMAND][step]), _NOTHING_RPS)
        for tick in range(scenario.ticks_per_step):
            ticks, landed_rps = {}, world.landed_rps()
            for planned in schedule.sites:
                site, active = world.sites[planned.name], planned.active[:, step]
                batch_rps = float(planned.batch_rps[:, step].sum())
                battery_kw = float(planned.discharge_kw[step] - planned.charge_kw[step])
                site.plant.dials = {batch_actuator(QUEUE): batch_rps, BATTERY: battery_kw}
                mean_rps = max(0.0, float(planned_rps[planned.name][step])) + batch_rps
                scale = (landed_rps[planned.name] + batch_rps) / mean_rps if mean_rps > _NOTHING_RPS else 1.0
                clusters = site.fleet.clusters
                least, most = ([getattr(one, name) for one in clusters] for name in ("min_active", "usable"))
                running = np.clip(active * scale, np.minimum(least, active), most).tolist()
                started = np.maximum(active - planned.active[:, max(0, step - 1)], 0) * (tick == 0)
                counts = ServerCounts(running, running, [0.0] * len(clusters), started.tolist())
                ticks[planned.name] = site.run_on(counts, landed_rps[planned.name])
            yield ticks


def _site(site: SiteInputs, world: World, ending: Ending, step_hours: float) -> Site:
    spec, settings = site.spec, site.spec.settings()
    batch, battery = [], None
    if BATCH in site.truth:
        released = np.cumsum(site.truth[BATCH]) * step_hours
        waiting_steps = deadline_steps(spec.batch_deadline_hours, step_hours) - 1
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
        **settings.planned_facts(),
        **series,
        clusters=world.sites[spec.name].fleet.clusters,
        batch=batch,
        battery=battery,
    )
