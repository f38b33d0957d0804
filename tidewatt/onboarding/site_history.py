"""All that is known of a site's past: from its sources, and from what its agent has kept."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from tidewatt.onboarding.configs import UNHURRIED_SECONDS, copy_of_state
from tidewatt_agents.config import AgentConfig
from tidewatt_agents.ports import DEMAND, batch_signal, demand_signal
from tidewatt_agents.settings import QueueSettings
from tidewatt_agents.state import memory_file
from tidewatt_agents.telemetry.meanings import forget_other_loads
from tidewatt_agents.telemetry.prometheus.client import Prometheus
from tidewatt_agents.telemetry.prometheus.per_server import per_server
from tidewatt_agents.telemetry.prometheus.quantities import Quantity, queue_quantities, queue_quantity, site_quantities
from tidewatt_agents.telemetry.prometheus.recorder import SPACING
from tidewatt_agents.telemetry.prometheus.site_samples import site_samples
from tidewatt_agents.telemetry.settings import LiveSettings
from tidewatt_agents.telemetry.signal import forget_other_signal
from tidewatt_agents.telemetry.site_inventory import stoppable
from tidewatt_agents.telemetry.source import LiveSource
from tidewatt_agents.telemetry.steps import Steps, step_starts
from tidewatt_models.errors import InputError
from tidewatt_models.fleet import Inventory, assumed_hardware
from tidewatt_models.fleet.pools import Pool
from tidewatt_runtime.http.client import CallError
from tidewatt_simulation.inputs import AS_RUN

TOTAL, BATCH = "demand_rps", "batch_rps"


@dataclass(frozen=True)
class SiteHistory:
    config: AgentConfig
    read_at: datetime
    series: dict[str, Steps]  # by their names in a scenario, or a service's signal
    loads_rps: dict[str, Steps]  # the loads among them again, for each sample of Prometheus
    queues: list[QueueSettings]  # those that the simulated site's one queue stands for
    batch_share: float
    inventory: Inventory
    pools: Mapping[str, Pool]
    link_latency_ms: Mapping[str, float]  # as measured now
    may_stop: set[str]
    notes: list[str]

    @property
    def name(self) -> str:
        return self.config.site.name


def read_history(config: AgentConfig, days: int) -> SiteHistory:
    live, clock = replace(config.live(), backfill=timedelta(days=days)), config.clock()
    now = clock.now()
    times = step_starts(live.timing.floor(now) - live.backfill, live.timing.floor(now), live.timing)
    with copy_of_state(config) as state_dir:
        forget_other_signal(state_dir, live.carbon.signal)
        forget_other_loads(state_dir, live)
        source = LiveSource(live, state_dir, clock, UNHURRIED_SECONDS)
        notes, fleet = source.observe(now).degraded, source.fleet
        for rows, settings in fleet.pools.values():
            notes += assumed_hardware(fleet.inventory.take(rows), settings)
        kept = _kept_by_agent(state_dir, live.timing.step)
    series: dict[str, Steps] = {}
    for name, past in source.pasts().items():
        known = {**kept.get(name, {}), **past}
        series[name] = {time: known[time] for time in times if time in known}
    queues = [queue for queue in live.site.queues if queue.pool == live.site.queues[0].pool]
    notes += [
        f"left out the queue {one.name!r}: only one pool can have batch"
        for one in live.site.queues
        if one not in queues
    ]
    arrivals = {name: series.pop(name) for name in _arrivals(live, live.site.queues)}
    quantities, loads = _arrivals(live, queues), _loads(live, queues)
    totals = {name: _sum([arrivals[signal] for signal in signals]) for name, signals in loads.items()}
    batch_share = 0.0
    if any((total := totals.get(TOTAL, {})).values()):
        batch_share = 1 - sum(arrivals[DEMAND][time] for time in total) / sum(total.values())
    try:
        if len(fleet.pools) == 1:
            series[AS_RUN] = _servers_up(source, times)
        else:
            notes.append(f"left out {AS_RUN}: one count cannot stand for several pools")
    except (CallError, InputError) as error:
        notes.append(f"left out {AS_RUN}: {error}")
    try:
        span = times[0], times[-1] + live.timing.step
        sampled = {name: _sampled_rps(live, [quantities[one] for one in own], *span) for name, own in loads.items()}
    except (CallError, InputError) as error:
        sampled = {name: {} for name in loads}
        notes.append(f"load is level within each step: {error}")
    parts = [part * SPACING for part in range(live.timing.step // SPACING)]
    return SiteHistory(
        config=config,
        read_at=now,
        series=totals | series,
        loads_rps={
            name: {time + part: sampled[name].get(time + part, rps) for time, rps in total.items() for part in parts}
            for name, total in totals.items()
        },
        queues=queues,
        batch_share=batch_share,
        inventory=fleet.inventory,
        pools=fleet.pools,
        link_latency_ms=source.load().link_latency_ms or {},
        may_stop=stoppable(fleet, config.control, config.vital_hosts()),
        notes=notes,
    )


def _arrivals(live: LiveSettings, queues: Sequence[QueueSettings]) -> dict[str, Quantity]:
    """By signal, the queries of each service's arrivals, and of the queues that have one."""
    batch = queue_quantities(live)
    names = {batch_signal(queue.name): queue_quantity(queue.name, "arrivals_rps") for queue in queues}
    services = {demand_signal(name): site_quantities(view)["arrivals_rps"] for name, view in live.views.items()}
    return services | {signal: batch[name] for signal, name in names.items() if name in batch}


def _loads(live: LiveSettings, queues: Sequence[QueueSettings]) -> dict[str, list[str]]:
    """The scenario's series of load, each with the signals that add up to it."""
    signals = list(_arrivals(live, queues))
    if not live.services:
        return {TOTAL: signals}
    loads = {demand_signal(name): [demand_signal(name)] for name in live.services}
    batch = [signal for signal in signals if signal not in loads]
    return loads | ({BATCH: batch} if batch else {})


def _sum(parts: Sequence[Steps]) -> Steps:
    return {time: sum(part[time] for part in parts) for time in parts[0] if all(time in part for part in parts)}


def _sampled_rps(live: LiveSettings, quantities: Sequence[Quantity], start: datetime, end: datetime) -> Steps:
    """The sum of the queries' samples, keyed by the start of the time that each stands for."""
    prometheus, count = Prometheus(live.prometheus), (end - start) // SPACING
    total_rps = np.sum([site_samples(prometheus, one, start + SPACING, count, SPACING) for one in quantities], axis=0)
    return {start + index * SPACING: rps for index, rps in enumerate(total_rps.tolist()) if not np.isnan(rps)}


def _kept_by_agent(state_dir: Path, step: timedelta) -> dict[str, Steps]:
    """The history in the agent's state, which may reach further back than Prometheus or a feed does."""
    memory = memory_file(state_dir).load()
    history = memory.predictor.history if memory else None
    if history is None or history.step_seconds != step.total_seconds():
        return {}
    return {
        name: {
            history.end - back * step: value for back, value in enumerate(values[::-1], start=1) if value is not None
        }
        for name, values in history.signals.items()
    }


def _servers_up(source: LiveSource, times: list[datetime]) -> Steps:
    """The number of servers that were up in the middle of each step."""
    live, step = source.settings, source.settings.timing.step
    tables = per_server(
        Prometheus(live.prometheus), live.queries["up"], source.fleet.names, times[0] + step / 2, len(times), step
    )
    counts = np.concatenate([np.where(np.isnan(up).all(axis=0), np.nan, (up > 0).sum(axis=0)) for up in tables])
    return {time: count for time, count in zip(times, counts.tolist(), strict=True) if not np.isnan(count)}
