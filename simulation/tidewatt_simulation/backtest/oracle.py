"""Perfect foresight: one optimisation over the whole period, replayed in the same world as every other policy."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from tidewatt_agents.actuators.protocols import BATTERY, batch_actuator
from tidewatt_agents.ports import CARBON, DEMAND, PRICE, PV, demand_signal
from tidewatt_models.base import Floats
from tidewatt_models.formats.problem import BatchQueue, Battery, Demand, DemandCharge, Period, Site
from tidewatt_models.physics.bill import month_share
from tidewatt_models.physics.queue import deadline_steps
from tidewatt_models.physics.tariff import QUARTER, local_steps, month_of, step_charges
from tidewatt_models.planner import PeriodSchedule, plan_period
from tidewatt_models.topology import Topology
from tidewatt_simulation.backtest.tally import Ending
from tidewatt_simulation.inputs import BATCH, Inputs, SiteInputs
from tidewatt_simulation.scenario import QUEUE, Scenario, ScenarioSite
from tidewatt_simulation.world import World
from tidewatt_simulation.world.ticks import ServerCounts, Tick

_CONFIDENCE = 0.99
_NOTHING_RPS = 1e-6


def oracle_world(inputs: Inputs) -> World:
    """A world whose clusters stay as on the first day, since one program cannot follow a fleet that ages."""
    first_day = World(inputs).sites
    sites = []
    for site in inputs.sites:
        fleet = first_day[site.spec.name].fleet
        may_not_stop = fleet.listed.by_cluster(~fleet.listed.stoppable)
        clusters = [one.replace(min_active=max(one.min_active, may_not_stop[one.name])) for one in fleet.clusters]
        sites.append(replace(site, inventory=None, spec=site.spec.replace(clusters=clusters)))
    return World(replace(inputs, sites=sites))


def replay_oracle(inputs: Inputs, world: World, endings: Mapping[str, Ending]) -> Iterator[dict[str, Tick]]:
    """The ticks of the oracle's run, which ends with the backlog and charge of `endings`.

    The oracle plans on each step's means, with no headroom. It keeps a reserve, but no failure is drawn against it, so
    its SLA figure says nothing. Within a step its servers follow the load at once, and only a rise from one step to the
    next counts as starts.
    """
    scenario = inputs.scenario
    period = Period(
        start=scenario.start,
        step_minutes=scenario.step_minutes,
        sites=[_site(site, scenario, world, endings[site.spec.name]) for site in inputs.sites],
        links=scenario.links,
        services=[service.planned() for service in scenario.all_services if scenario.services],
        costs=scenario.costs,
        reserve=scenario.reserve.replace(confidence=_CONFIDENCE),
    )
    schedule = plan_period(period)
    topology = Topology(period)
    routes = [
        (scenario.links[link], topology.streams[stream].service.name)
        for link, stream in zip(topology.route_link.tolist(), topology.route_stream.tolist(), strict=True)
    ]
    planned_rps = _planned_work_rps(period, topology, schedule)

    for step in range(scenario.steps):
        for (link, service), rps in zip(routes, schedule.flows_rps[:, step].tolist(), strict=True):
            source = world.sites[link.source]
            share = rps / max(float(source.inputs.truth[demand_signal(service)][step]), _NOTHING_RPS)
            source.plant.route(service, source.plant.shares_of(service) | {link.to: share})
        for tick in range(scenario.ticks_per_step):
            ticks, landings = {}, world.landings()
            for planned in schedule.sites:
                site, active = world.sites[planned.name], planned.active[:, step]
                batch_rps = float(planned.batch_rps[:, step].sum())
                battery_kw = float(planned.discharge_kw[step] - planned.charge_kw[step])
                site.plant.dials = {batch_actuator(QUEUE): batch_rps, BATTERY: battery_kw}
                scales, clusters = {}, site.fleet.clusters
                for pool, landed_rps in site.work_rps(landings[planned.name]).items():
                    own_batch_rps = batch_rps if pool == site.inputs.spec.batch_pool else 0.0
                    mean_rps = max(0.0, float(planned_rps[planned.name, pool][step])) + own_batch_rps
                    scales[pool] = (landed_rps + own_batch_rps) / mean_rps if mean_rps > _NOTHING_RPS else 1.0
                scale = [scales[one.pool] for one in clusters]
                least, most = ([getattr(one, name) for one in clusters] for name in ("min_active", "usable"))
                running = np.clip(active * scale, np.minimum(least, active), most).tolist()
                started = np.maximum(active - planned.active[:, max(0, step - 1)], 0) * (tick == 0)
                counts = ServerCounts(running, running, [0.0] * len(clusters), started.tolist())
                ticks[planned.name] = site.run_on(counts, landings[planned.name])
            yield ticks


def _planned_work_rps(period: Period, topology: Topology, schedule: PeriodSchedule) -> dict[tuple[str, str], Floats]:
    """By site and pool, each step's interactive load after routing."""
    work_rps = np.zeros((len(topology.pools), period.steps))
    for stream in topology.streams:
        work_rps[stream.pool] += np.multiply(stream.demand.rps, stream.service.work_per_request)
    for number, target, rps in zip(topology.route_stream, topology.route_target, schedule.flows_rps, strict=True):
        stream = topology.streams[number]
        work_rps[stream.pool] -= rps * stream.service.work_per_request
        work_rps[target] += rps * stream.service.work_per_request
    return {(period.sites[site].name, pool): rps for (site, pool), rps in zip(topology.pools, work_rps, strict=True)}


def _site(site: SiteInputs, scenario: Scenario, world: World, ending: Ending) -> Site:
    spec, settings, step_hours = site.spec, site.spec.settings(), scenario.timing.step_hours
    batch, battery = [], None
    if BATCH in site.truth:
        released = np.cumsum(site.truth[BATCH]) * step_hours
        waiting_steps = deadline_steps(spec.batch_deadline_hours, step_hours) - 1
        due = np.r_[np.zeros(waiting_steps), released][: len(released)]
        done = max(0.0, released[-1] - ending.backlog_rps_hours)
        due[-1] = done
        released, due = np.minimum(released, done), np.minimum(due, done)
        kind = settings.queues[0].model_dump(include={"name", "preemptible", "pool"})
        batch = [BatchQueue(**kind, released=released.tolist(), due=due.tolist())]
    if settings.battery and spec.battery and ending.soc is not None:
        battery = Battery(**spec.battery.model_dump(), final_soc=min(max(0.0, ending.soc), spec.battery.max_soc))
    series = {name: site.truth[name].tolist() for name in (CARBON, DEMAND, PV, PRICE) if name in site.truth}
    facts = settings.planned_facts() | series
    if scenario.services:
        rules = scenario.rules(spec)
        demand = {
            one.name: Demand(rps=site.truth[demand_signal(one.name)].tolist(), movable_share=rules.movable_share(one))
            for one in rules.all_services
        }
        facts |= {"demand": demand, DEMAND: [], "movable_share": 1.0, "takes_unlisted": False}
    planned = Site(**facts, clusters=world.sites[spec.name].fleet.clusters, batch=batch, battery=battery)
    return planned.replace(demand_charges=_demand_charges(spec, scenario))  # years have more than a window may


def _demand_charges(spec: ScenarioSite, scenario: Scenario) -> list[DemandCharge]:
    """Each month's demand charges, at the share of their price that the run is billed."""
    if not (spec.tariff and scenario.costs.energy_weight):
        return []
    steps = local_steps(scenario.start, scenario.steps, scenario.timing.step, spec.timezone)
    quarters = Counter(month_of(local) for step in steps for local in step)
    shares = {
        month: month_share(month, count * QUARTER.total_seconds(), spec.timezone) for month, count in quarters.items()
    }
    return [
        charge.replace(price_per_kw=shares[month] * charge.price_per_kw)
        for (month, _), charge in step_charges(spec.tariff, steps).items()
    ]
