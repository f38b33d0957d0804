"""What happened at a site in one tick, and the record of a step as the mean of its ticks."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from tidewatt_agents.ports import CARBON, PRICE
from tidewatt_agents.settings import SiteSettings
from tidewatt_models.formats.messages import ClusterUse, QueueUse, StepRecord
from tidewatt_models.formats.problem import Cluster
from tidewatt_models.formats.timing import Timing
from tidewatt_simulation.inputs import SiteInputs, mean_of

_TOLERANCE_RPS = 1e-6


class Flows(NamedTuple):
    """The fields of a step's record, for one tick."""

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
        return self.firm_rps > self.capacity_rps + _TOLERANCE_RPS


class ServerCounts(NamedTuple):
    """By cluster. Only the oracle's are not whole."""

    powered: list[float]
    serving: list[float]
    crashed: list[float]  # powered, with their software down
    started: list[float]


class Tick(NamedTuple):
    flows: Flows
    servers: ServerCounts


def step_record(
    site: SiteInputs,
    settings: SiteSettings,
    timing: Timing,
    step: tuple[int, datetime],
    clusters: Sequence[Cluster],
    ticks: Sequence[Tick],
    late_rps_hours: float,
) -> StepRecord:
    """`step` is its number and its start."""
    number, time = step
    means = Flows(*mean_of(np.array([tick.flows for tick in ticks])).tolist())
    powered, _, crashed, started = np.sum([tick.servers for tick in ticks], axis=0)
    uses = zip(
        clusters, (powered / len(ticks)).tolist(), (crashed / len(ticks)).tolist(), started.tolist(), strict=True
    )
    rates = {"arrived_rps": means.batch_arrived_rps, "served_rps": means.batch_served_rps}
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
        queues=[QueueUse(name=queue.name, deadline_hours=queue.deadline_hours, **rates) for queue in settings.queues],
        work_unit="requests/s",
        power_model=settings.power_model.replace(failed_draw_power=True),
    )
