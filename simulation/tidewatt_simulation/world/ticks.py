"""What happened at a site in one tick, and the record of a step as the mean of its ticks."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from statistics import fmean
from typing import NamedTuple

import numpy as np

from tidewatt_agents.ports import CARBON, PRICE
from tidewatt_agents.services import ServiceSettings
from tidewatt_agents.settings import SiteSettings
from tidewatt_agents.telemetry.billing import step_billing
from tidewatt_models.formats.billing import FactorSource
from tidewatt_models.formats.messages import ClusterUse, QueueUse, StepRecord, WorkUnit
from tidewatt_models.formats.problem import Cluster
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.formats.timing import Timing
from tidewatt_simulation.inputs import SiteInputs, mean_of
from tidewatt_simulation.world.services import Breakdown, PoolFlows, pool_uses, service_uses

_MINUTE = timedelta(minutes=1)
_SIMULATED = FactorSource(name="a simulation")


class Flows(NamedTuple):
    """The fields of a step's record, for one tick. With services, rates are sums over the services or pools."""

    interactive_arrived_rps: float
    interactive_served_rps: float
    interactive_dropped_rps: float
    batch_arrived_rps: float
    batch_served_rps: float
    capacity_rps: float
    firm_rps: float
    power_kw: float
    pv_kw: float
    pv_used_kw: float
    charge_kw: float
    discharge_kw: float
    grid_kw: float

    @property
    def sla_violated(self) -> bool:
        """Whether the tick violates the SLA. This holds only at a site with one pool."""
        return PoolFlows(self.capacity_rps, self.firm_rps).sla_violated


class ServerCounts(NamedTuple):
    """The servers of each cluster in one tick. Only the oracle's counts are not whole."""

    powered: list[float]
    serving: list[float]
    crashed: list[float]  # powered, with their software down
    started: list[float]


class Tick(NamedTuple):
    flows: Flows
    servers: ServerCounts
    breakdown: Breakdown | None = None  # in a scenario with services

    @property
    def violated_pools(self) -> list[str]:
        if self.breakdown is None:
            return [DEFAULT] if self.flows.sla_violated else []
        return [name for name, pool in self.breakdown.pools.items() if pool.sla_violated]


def step_record(
    site: SiteInputs,
    settings: SiteSettings,
    timing: Timing,
    step: tuple[int, datetime],
    clusters: Sequence[Cluster],
    ticks: Sequence[Tick],
    late_rps_hours: float,
) -> StepRecord:
    """A finished step's record, from the means of its ticks. `step` is its number and its start."""
    number, time = step
    means = Flows(*mean_of(np.array([tick.flows for tick in ticks])).tolist())
    powered, _, crashed, started = np.sum([tick.servers for tick in ticks], axis=0)
    uses = zip(
        clusters, (powered / len(ticks)).tolist(), (crashed / len(ticks)).tolist(), started.tolist(), strict=True
    )
    rates = {"arrived_rps": means.batch_arrived_rps, "served_rps": means.batch_served_rps}
    minutes_kw = [tick.flows.grid_kw for tick in ticks for _ in range(timing.step_minutes // len(ticks))]

    def interval_kw(start: datetime, length: timedelta) -> float | None:
        first = (start - time) // _MINUTE
        return fmean(minutes_kw[first : first + length // _MINUTE]) if first >= 0 else None

    return StepRecord(
        time=time,
        step_minutes=timing.step_minutes,
        carbon_g_per_kwh=float(site.truth[CARBON][number]),
        carbon_signal=site.carbon_signal,
        price_per_kwh=float(site.truth[PRICE][number]) if PRICE in site.truth else None,
        **means._asdict(),
        batch_late_rps=late_rps_hours / timing.step_hours,
        sla_violated=means.sla_violated,
        metered=True,
        clusters=[ClusterUse.of(one, active=on, failed=down, starts=starts) for one, on, down, starts in uses],
        queues=[
            QueueUse(name=one.name, deadline_hours=one.deadline_hours, pool=one.pool, **rates)
            for one in settings.queues
        ],
        work_unit="requests/s",
        power_model=settings.power_model.replace(failed_draw_power=True),
        billing=step_billing(settings, time, time + timing.step, interval_kw),
        grid_metered=True,
        carbon_source=_SIMULATED,
    )


def with_services(
    record: StepRecord, services: Sequence[ServiceSettings], work_units: Mapping[str, WorkUnit], ticks: Sequence[Tick]
) -> StepRecord:
    """The record of a site with services. Capacity and firm load are then each pool's, since their units differ."""
    breakdowns = [tick.breakdown for tick in ticks if tick.breakdown]
    pools = pool_uses(work_units, breakdowns)
    return record.replace(
        services=service_uses(services, breakdowns),
        pools=pools,
        capacity_rps=None,
        firm_rps=None,
        work_unit=None,
        sla_violated=any(PoolFlows(pool.capacity_rps or 0.0, pool.firm_rps or 0.0).sla_violated for pool in pools),
    )
