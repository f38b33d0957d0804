"""A tick by service and pool: where each service's requests land, and how much of them a full pool drops."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tidewatt_agents.plant.flows import Metered
from tidewatt_agents.services import ServiceSettings
from tidewatt_models.formats.messages import PoolUse, ServiceUse, WorkUnit
from tidewatt_models.physics.power_curve import PowerCurve
from tidewatt_simulation.inputs import mean_of

TOLERANCE_RPS = 1e-6

ByService = Mapping[str, float]


class Routed(NamedTuple):
    """One service at one site, in its own requests/s."""

    arrived_rps: float
    landed_rps: float
    sent_rps: dict[str, float]  # by destination


class ServiceFlows(NamedTuple):
    arrived_rps: float
    served_rps: float
    dropped_rps: float
    sent_rps: dict[str, float]


class PoolFlows(NamedTuple):
    capacity_rps: float
    firm_rps: float

    @property
    def sla_violated(self) -> bool:
        return self.firm_rps > self.capacity_rps + TOLERANCE_RPS


class Breakdown(NamedTuple):
    services: dict[str, ServiceFlows]
    pools: dict[str, PoolFlows]


def route(
    arrivals_rps: Mapping[str, ByService],
    shares: Mapping[str, Mapping[str, Mapping[str, float]]],
    capacity_rps: Mapping[tuple[str, str], float],
) -> dict[str, dict[str, Routed]]:
    """Where requests land, by site and service. `shares` is by site, service and destination.

    A full link cuts every service by the same share, and the rest stays at home, as does what is meant for a site that
    does not run the service. Like a real balancer, this knows nothing of latency limits or allowed sites.
    """
    landed_rps = {site: dict(rates) for site, rates in arrivals_rps.items()}
    sent_rps: dict[tuple[str, str], dict[str, float]] = {}
    for site, by_service in shares.items():
        wanted_rps: dict[str, dict[str, float]] = {}
        for service, legs in by_service.items():
            for to, share in legs.items():
                if share and service in arrivals_rps[to]:
                    wanted_rps.setdefault(to, {})[service] = share * arrivals_rps[site][service]
        for to, rates in wanted_rps.items():
            total_rps, most_rps = sum(rates.values()), capacity_rps.get((site, to), 0.0)
            for service, wish_rps in rates.items():
                rps = wish_rps * most_rps / total_rps if total_rps > most_rps else wish_rps
                sent_rps.setdefault((site, service), {})[to] = rps
                landed_rps[site][service] -= rps
                landed_rps[to][service] += rps
    return {
        site: {
            service: Routed(rps, max(0.0, landed_rps[site][service]), sent_rps.get((site, service), {}))
            for service, rps in rates.items()
        }
        for site, rates in arrivals_rps.items()
    }


def pool_work_rps(services: Sequence[ServiceSettings], routed: Mapping[str, Routed]) -> dict[str, float]:
    """The interactive load that lands on each pool, in its unit."""
    work_rps = dict.fromkeys((service.pool for service in services), 0.0)
    for service in services:
        work_rps[service.pool] += routed[service.name].landed_rps * service.work_per_request
    return work_rps


def break_down(
    services: Sequence[ServiceSettings],
    routed: Mapping[str, Routed],
    curves: Mapping[str, PowerCurve],
    metered: Metered,
) -> Breakdown:
    """A tick's figures by service and pool. A full pool drops the same share of each of its services."""
    work_rps, flows = pool_work_rps(services, routed), {}
    for service in services:
        arrived_rps, landed_rps, sent_rps = routed[service.name]
        asked_rps = work_rps[service.pool]
        served_rps = landed_rps * (metered.served_rps[service.pool] / asked_rps) if asked_rps else 0.0
        flows[service.name] = ServiceFlows(arrived_rps, served_rps, landed_rps - served_rps, sent_rps)
    pools = {pool: PoolFlows(curve.capacity_rps, metered.firm_rps[pool]) for pool, curve in curves.items()}
    return Breakdown(flows, pools)


def service_uses(services: Sequence[ServiceSettings], ticks: Sequence[Breakdown]) -> list[ServiceUse]:
    """The means of a step's ticks."""
    uses = []
    for service in services:
        flows = [tick.services[service.name] for tick in ticks]
        arrived_rps, served_rps, dropped_rps = mean_of(np.array([one[:3] for one in flows])).tolist()
        destinations = sorted({to for one in flows for to in one.sent_rps})
        uses.append(
            ServiceUse(
                name=service.name,
                pool=service.pool,
                work_per_request=service.work_per_request,
                arrived_rps=arrived_rps,
                served_rps=served_rps,
                dropped_rps=dropped_rps,
                sent_rps={to: sum(one.sent_rps.get(to, 0.0) for one in flows) / len(flows) for to in destinations},
            )
        )
    return uses


def pool_uses(work_units: Mapping[str, WorkUnit], ticks: Sequence[Breakdown]) -> list[PoolUse]:
    uses = []
    for pool, unit in work_units.items():
        capacity_rps, firm_rps = mean_of(np.array([tick.pools[pool] for tick in ticks])).tolist()
        uses.append(PoolUse(name=pool, work_unit=unit, capacity_rps=capacity_rps, firm_rps=firm_rps))
    return uses
