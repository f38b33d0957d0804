"""Days planned as the paper plans them: once each, on known series, with no headroom and batch that never yields."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from tidewatt_agents.ports import CARBON, DEMAND, PV
from tidewatt_models.base import Floats
from tidewatt_models.fleet import FleetSettings, group_of, software_failure_probability, wear_per_day
from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import BatchQueue, Battery, Cluster, Costs, Problem, Reserve, Site
from tidewatt_models.physics import reliability
from tidewatt_models.physics.embodied import embodied_kg_per_day
from tidewatt_models.planner import RollingPlanner
from tidewatt_simulation.backtest.blind import alike, merged
from tidewatt_simulation.inputs import BATCH, Inputs, SiteInputs
from tidewatt_simulation.scenario import QUEUE
from tidewatt_simulation.world import World

# Fitted so that the paper's 21% of backups come out at u = 0.7. Agreement there is therefore no evidence.
FITTED = FleetSettings(software_lambda=1.9, software_utilization=0.6)


@dataclass(frozen=True)
class Method:
    migrates: bool = True
    sees_age: bool = True
    backups: bool = False
    utilization: float = 0.7


@dataclass(frozen=True)
class SiteDays:
    """Arrays are [cluster, step], over all days."""

    clusters: list[Cluster]  # with the chance of failure in one step
    primary: Floats
    active: Floats
    load_rps: Floats


@dataclass(frozen=True)
class Days:
    operating_kg: float
    embodied_kg: float
    days_short: int
    sites: dict[str, SiteDays]


def plan_days(inputs: Inputs, method: Method) -> Days:
    scenario, planner = inputs.scenario, RollingPlanner(keep_models=True)
    steps = timedelta(days=1) // scenario.timing.step
    fleets = {name: site.fleet.clusters for name, site in World(inputs).sites.items()}
    # The paper plans every hour for a whole day's wear. Failures are drawn from one step's.
    real = {name: [_at(cluster, method.utilization, 1 / steps) for cluster in fleet] for name, fleet in fleets.items()}
    planned = {name: [_at(cluster, method.utilization, 1) for cluster in fleet] for name, fleet in fleets.items()}
    if not method.backups:
        planned = {name: [c.replace(failure_probability=0.0) for c in fleet] for name, fleet in planned.items()}
    if not method.sees_age:
        planned = {name: [merged(group) for group in alike(fleet)] for name, fleet in planned.items()}
    plans = [
        planner.plan(
            Problem(
                start=scenario.start + timedelta(days=day),
                step_minutes=scenario.step_minutes,
                sites=[
                    _site(site, planned[site.spec.name], slice(day * steps, (day + 1) * steps), method)
                    for site in inputs.sites
                ],
                links=scenario.links if method.migrates else [],
                costs=Costs(embodied_weight=float(method.sees_age)),
                reserve=Reserve(scope="cluster"),
            )
        )
        for day in range(scenario.days)
    ]
    sites = {name: _site_days(plans, index, fleet, method) for index, (name, fleet) in enumerate(real.items())}
    embodied_kg = sum(
        embodied_kg_per_day(daily, c.servers, c.embodied_kg, c.calendar_age_days, c.remaining_life_days).sum()
        for site in sites.values()
        for c, daily in zip(site.clusters, site.active.reshape(len(site.clusters), -1, steps).mean(axis=2), strict=True)
    )
    short = sum(plan.status == "short" for plan in plans)
    return Days(sum(plan.operating_kg for plan in plans), float(embodied_kg), short, sites)


def _at(cluster: Cluster, utilization: float, days_at_risk: float) -> Cluster:
    """The cluster when run at `utilization`."""
    operating_age_days = max(0.0, float(FITTED.life_days(cluster.utilization)) - cluster.remaining_life_days)
    weibull = FITTED.weibull_of(group_of(cluster.name))
    wear_days = wear_per_day(utilization, FITTED) * days_at_risk
    survival = reliability.hardware_survival(operating_age_days, wear_days, weibull.shape, weibull.scale_days)
    return cluster.replace(
        utilization=utilization,
        remaining_life_days=float(reliability.remaining_life_days(FITTED.life_days(utilization), operating_age_days)),
        failure_probability=float(1 - survival * (1 - software_failure_probability(utilization, FITTED))),
        start_kg=0.0,
    )


def _site(site: SiteInputs, clusters: list[Cluster], day: slice, method: Method) -> Site:
    settings, batch = site.spec.settings(), []
    if BATCH in site.truth:
        arrived = np.cumsum(site.truth[BATCH][day]) * 24 / (day.stop - day.start)
        released, due = arrived.tolist(), arrived.tolist()
        if method.migrates:  # the paper lets a day's batch run at any hour of that day
            released, due = [due[-1]] * len(due), [0.0] * (len(due) - 1) + due[-1:]
        batch = [BatchQueue(name=QUEUE, released=released, due=due)]
    return Site(
        **settings.planned_facts(),
        **{name: site.truth[name][day].tolist() for name in (CARBON, DEMAND, PV) if name in site.truth},
        clusters=clusters,
        batch=batch,
        battery=Battery(**site.spec.battery.model_dump()) if settings.battery and site.spec.battery else None,
    )


def _site_days(plans: list[Plan], index: int, clusters: list[Cluster], method: Method) -> SiteDays:
    """A merged cluster's servers and load are spread evenly over its real ones."""
    groups = [[cluster] for cluster in clusters] if method.sees_age else alike(clusters)
    shares = np.array([[cluster.servers * (cluster in group) for group in groups] for cluster in clusters])
    shares = shares / np.maximum(shares.sum(axis=0), 1)

    def joined(field: str) -> Floats:
        days = [[getattr(row, field) for row in plan.sites[index].clusters] for plan in plans]
        return np.asarray(shares @ np.hstack(days))

    return SiteDays(clusters, joined("primary"), joined("primary") + joined("backup"), joined("load_rps"))
