"""The agent's metrics, read from its state at each scrape, so what is unknown has no sample."""

from collections.abc import Callable, Iterator, Mapping
from datetime import datetime
from typing import get_args

from prometheus_client import CollectorRegistry

from tidewatt_agents.agent import Agent
from tidewatt_agents.ports import CARBON, DEMAND, PRICE, PV, demand_signal
from tidewatt_agents.reconcile.rules import Rules
from tidewatt_agents.reconcile.settings import GuardSettings
from tidewatt_agents.telemetry.fleet.fleet import LiveFleet
from tidewatt_agents.telemetry.fleet.outages import Outcome
from tidewatt_agents.telemetry.prometheus.gauges import Gauges, Readings
from tidewatt_agents.telemetry.records import pool_loads
from tidewatt_agents.telemetry.source import LiveSource
from tidewatt_models.formats.grid import Flexibility
from tidewatt_models.formats.messages import AgentState
from tidewatt_models.formats.services import DEFAULT
from tidewatt_runtime import guard_metrics
from tidewatt_runtime.clock import Clock
from tidewatt_runtime.metrics import Reading, Spec, StateCollector

PREFIX = "tidewatt_agent_"
SITE = ("site",)
SOURCE = ("site", "source")
SERIES = ("site", "series")
SERVICE = ("site", "service")
POOL = ("site", "pool")
GROUP = ("site", "group")
SPECS = {
    "state": Spec("1 for the state that the agent is in: waiting, following or fail_safe.", ("site", "state")),
    "degraded": Spec("1 while the site is degraded. The log and /v1/status say why.", SITE),
    "plan_id": Spec("The plan being followed.", SITE),
    "reload_failed": Spec("1 if the last reload was refused, and the old configuration kept.", SITE),
    "cycle_age_seconds": Spec("Time since the agent last finished a cycle, or started.", SITE),
    "outbox_steps": Spec("Finished steps that wait on disk for the coordinator to book them.", SITE),
    "source_age_seconds": Spec("The age of the data from prometheus, carbon, pv, price or the simulator.", SOURCE),
    "carbon_intensity_g_per_kwh": Spec(
        "Grid intensity that the window's first step is planned on.", ("site", "signal")
    ),
    "headroom_ratio": Spec(
        "The share above forecast arrivals that the window's first step must be able to carry.", SITE
    ),
    "peak_rps": Spec("The highest arrivals expected within one boot time. Absent while sized by the hour.", SITE),
    "grid_kw": Spec("The metered draw from the grid.", SITE),
    "grid_limit_kw": Spec("The lowest limit of the grid events that hold now. Absent if none does.", SITE),
    "forecast_error_ratio": Spec(
        "Absolute errors of the forecasts one step ahead, over the actual values, summed over the last day's steps "
        "since a start or reload. The series is demand, carbon, pv or price.",
        SERIES,
    ),
    "forecast_bias_ratio": Spec("As the forecast error, but with signs: above 0, forecasts were too high.", SERIES),
}
LIVE_SPECS = {
    "source_up": Spec("1 if the last read of prometheus, carbon, pv or price gave fresh data.", SOURCE),
    "estimated_steps": Spec("Steps of the window that a feed's provider did not give.", SOURCE),
    "arrivals_rps": Spec("Interactive load arriving now. With services, the sum of their requests.", SITE),
    "served_rps": Spec("Interactive load being served now, summed likewise.", SITE),
    "error_ratio": Spec("The share of requests that fail now, as the guard reads it.", SITE),
    "error_limit_ratio": Spec("The guard's limit on that share.", SITE),
    "latency_seconds": Spec("Latency now, as the guard reads it.", SITE),
    "latency_limit_seconds": Spec("The guard's limit on latency.", SITE),
    "unschedulable_pods": Spec("Pods that cannot be placed now, by the query of that name.", SITE),
    "unschedulable_pods_limit": Spec("The guard's limit on such pods.", SITE),
    "servers": Spec("Servers by state: failed, else up, else off on purpose, else down.", ("site", "cluster", "state")),
    "resting_address_info": Spec(
        "1 for a server that tidewatt has really taken out of service, if the inventory has an address_column.",
        ("site", "server", "address"),
    ),
    "failure_events_total": Spec(
        f"Alerts and events, by outcome: {', '.join(get_args(Outcome))}.", ("site", "outcome")
    ),
    "weibull_shape": Spec("Learned shape of the time to a hardware failure.", GROUP),
    "weibull_scale_seconds": Spec("Learned scale of the time to a hardware failure.", GROUP),
    "software_failure_ratio": Spec("Learned chance of a software failure, per server and step.", GROUP),
}
SERVICE_SPECS = {
    "service_info": Spec("1 for each service, with its pool and that pool's unit.", (*SERVICE, "pool", "work_unit")),
    "service_peak_rps": Spec("As `peak_rps`, which is only the default service's.", SERVICE),
    "service_headroom_ratio": Spec("As `headroom_ratio`, which is only the default service's.", SERVICE),
    "service_forecast_error_ratio": Spec("As `forecast_error_ratio`, of the service's arrivals.", SERVICE),
    "service_forecast_bias_ratio": Spec("As `forecast_bias_ratio`, of the service's arrivals.", SERVICE),
    "service_guard_tripped": Spec("1 while the service's guard is tripped, or in shadow would be.", (*SERVICE, "mode")),
    "service_guard_watching": Spec("1 if its guard has a value and a limit for any reading.", SERVICE),
    "service_source_up": Spec("1 if the last read of the service's arrivals gave fresh data.", SERVICE),
    "service_arrivals_rps": Spec("The service's requests arriving now.", SERVICE),
    "service_served_rps": Spec("The service's requests being served now.", SERVICE),
    "service_error_ratio": Spec("The share of its requests that fail now, as its guard reads it.", SERVICE),
    "service_error_limit_ratio": Spec("Its guard's limit on that share.", SERVICE),
    "service_latency_seconds": Spec("Its latency now, as its guard reads it.", SERVICE),
    "service_latency_limit_seconds": Spec("Its guard's limit on latency.", SERVICE),
    "service_unschedulable_pods": Spec("Its pods that cannot be placed now, by the query of that name.", SERVICE),
    "service_unschedulable_pods_limit": Spec("Its guard's limit on such pods.", SERVICE),
    "pool_servers": Spec("The pool's servers by state, as in `servers`.", (*POOL, "state")),
    "pool_load": Spec("The work that the pool's services give it now, in its own unit.", POOL),
    "unpooled_servers": Spec("Servers of the inventory that are in no pool.", SITE),
    "link_latency_seconds": Spec("The latency of the way to another site, by `link_latency_ms`.", ("site", "to")),
}
_SHORT_NAMES = {DEMAND: "demand", CARBON: "carbon", PV: "pv", PRICE: "price"}


def build_registry(
    agent: Agent, source: LiveSource | None, clock: Clock, reload_failed: Callable[[], bool]
) -> CollectorRegistry:
    def read() -> Iterator[Reading]:
        readings = [("reload_failed", (), reload_failed()), *_agent(agent, clock)]
        if source:
            readings += [*_sources(source, clock.now()), *_fleet(source.fleet)]
            readings += _resting_addresses(agent, source.fleet.names.addresses)
            readings += _services(source, agent.control.rules) if source.settings.services else []
            readings += (
                [] if source.settings.services else _guarded(source.readings, agent.control.rules.settings.guard)
            )
        elif agent.observed_at is not None:
            readings.append(("source_age_seconds", ("simulator",), clock.monotonic() - agent.observed_at))
        for name, labels, value in readings:
            yield name, (agent.settings.name, *labels), value
        yield from guard_metrics.guard_readings(agent.settings.name, agent.control.guard, agent.control.levers)

    registry = CollectorRegistry()
    registry.register(StateCollector(PREFIX, SPECS | LIVE_SPECS | SERVICE_SPECS | guard_metrics.SPECS, read))
    return registry


def _agent(agent: Agent, clock: Clock) -> Iterator[Reading]:
    for state in get_args(AgentState):
        yield "state", (state,), agent.state == state
    yield "degraded", (), bool(agent.degraded)
    yield "plan_id", (), agent.plan_id
    yield "cycle_age_seconds", (), agent.cycle_age_seconds
    yield "outbox_steps", (), agent.unsent_steps
    yield "peak_rps", (), agent.peak_rps
    grid = agent.control.grid.report(Flexibility(), clock.now())
    yield "grid_kw", (), grid.grid_kw
    yield "grid_limit_kw", (), grid.limit_kw
    yield from _service_states(agent)
    if prediction := agent.prediction:
        if DEFAULT in prediction.headrooms:
            yield "headroom_ratio", (), prediction.headrooms[DEFAULT][0]
        for signal, score in prediction.scores.items():
            if signal not in _SHORT_NAMES:
                continue
            yield "forecast_error_ratio", (_SHORT_NAMES[signal],), score.error
            yield "forecast_bias_ratio", (_SHORT_NAMES[signal],), score.bias
    if (outlook := agent.outlook) and (seen := agent.observation):
        yield "carbon_intensity_g_per_kwh", (seen.carbon_signal,), outlook.carbon_g_per_kwh[0]


def _service_states(agent: Agent) -> Iterator[Reading]:
    rules, prediction = agent.control.rules, agent.prediction
    guards = agent.control.guards if rules.services else {}
    for service in rules.services:
        name, labels = service.name, (service.name,)
        yield "service_info", (name, service.pool, rules.work_units.get(service.pool, "requests/s")), 1
        yield "service_peak_rps", labels, agent.peaks_rps.get(name)
        yield "service_guard_tripped", (name, "shadow" if guards[name].in_shadow else "control"), guards[name].tripped
        yield "service_guard_watching", labels, bool(guards[name].watches)
        if prediction:
            yield "service_headroom_ratio", labels, prediction.headrooms[name][0]
            if score := prediction.scores.get(demand_signal(name)):
                yield "service_forecast_error_ratio", labels, score.error
                yield "service_forecast_bias_ratio", labels, score.bias


def _sources(source: LiveSource, now: datetime) -> Iterator[Reading]:
    services = [reader.gauges for reader in source.readers.services.values()]
    yield "source_up", ("prometheus",), all(map(_is_fresh, services)) and not source.gauges.poll.fault
    yield "source_age_seconds", ("prometheus",), source.gauges.age_seconds()
    for name in ("arrivals_rps", "served_rps"):
        rates = [getattr(gauges.readings(), name) for gauges in services]
        yield name, (), None if None in rates else sum(rates)
    for to, ms in (source.readings.link_latency_ms or {}).items():
        yield "link_latency_seconds", (to,), ms / 1000
    estimated = source.estimated_steps()
    for signal, feed in source.feeds.items():
        labels, age_seconds = (_SHORT_NAMES[signal],), feed.age_seconds(now)
        yield "source_up", labels, age_seconds is not None and not feed.poll.fault
        yield "source_age_seconds", labels, age_seconds
        yield "estimated_steps", labels, estimated.get(signal)


def _resting_addresses(agent: Agent, addresses: Mapping[str, str]) -> Iterator[Reading]:
    for server in agent.control.real.phases.resting() if addresses else ():
        if server in addresses:
            yield "resting_address_info", (server, addresses[server]), 1


def _is_fresh(gauges: Gauges) -> bool:
    return gauges.readings().arrivals_rps is not None and not gauges.poll.fault


def _services(source: LiveSource, rules: Rules) -> Iterator[Reading]:
    """A reload replaces the source's settings before the rules, so only services that both have are given."""
    readers, served_rps = source.readers, {}
    for service in rules.all_services:
        if reader := readers.services.get(service.name):
            labels, readings = (service.name,), reader.gauges.readings()
            yield "service_source_up", labels, _is_fresh(reader.gauges)
            yield "service_arrivals_rps", labels, readings.arrivals_rps
            yield "service_served_rps", labels, readings.served_rps
            yield from ((f"service_{name}", labels, value) for name, _, value in _guarded(readings, service.guard))
            served_rps[service.name] = readings.served_rps
    for pool, rps in pool_loads(readers.site.view, served_rps).items():
        yield "pool_load", (pool,), rps
    yield from _pools(source.fleet)


def _pools(fleet: LiveFleet) -> Iterator[Reading]:
    (clusters, _), states = fleet.clusters(), fleet.counts_by_state()
    for pool in dict.fromkeys(cluster.pool for cluster in clusters):
        own = [cluster for cluster in clusters if cluster.pool == pool]
        for state, counts in states.items():
            yield "pool_servers", (pool, state), sum(counts.get(cluster.name, 0) for cluster in own)
    yield "unpooled_servers", (), len(fleet.unpooled)


def _guarded(readings: Readings, limits: GuardSettings) -> Iterator[Reading]:
    yield "error_ratio", (), readings.error_share
    yield "error_limit_ratio", (), limits.error_share
    yield "unschedulable_pods", (), readings.unschedulable_pods
    yield "unschedulable_pods_limit", (), limits.unschedulable_pods
    for name, ms in (("latency_seconds", readings.latency_ms), ("latency_limit_seconds", limits.latency_ms)):
        yield name, (), None if ms is None else ms / 1000


def _fleet(fleet: LiveFleet) -> Iterator[Reading]:
    for state, counts in fleet.counts_by_state().items():
        for cluster, count in counts.items():
            yield "servers", (cluster, state), count
    for outcome in get_args(Outcome):
        yield "failure_events_total", (outcome,), fleet.outcomes[outcome]
    for group, learned in fleet.learned.items():
        yield "weibull_shape", (group,), learned.weibull.shape if learned.weibull else None
        yield "weibull_scale_seconds", (group,), learned.weibull.scale_days * 86_400 if learned.weibull else None
        yield "software_failure_ratio", (group,), learned.software_failure_probability
