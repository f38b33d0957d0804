"""A site's part of the next problem, from what it observes and predicts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tidewatt_agents.forecast.headroom import LARGEST_SHARE
from tidewatt_agents.forecast.peak.forecaster import PeakForecaster
from tidewatt_agents.forecast.predictor import Prediction
from tidewatt_agents.forecast.queues import planned_queues
from tidewatt_agents.ports import CARBON, PRICE, PV, Observation, batch_signal, demand_signal
from tidewatt_agents.reconcile.rules import Rules
from tidewatt_agents.services import ServiceSettings
from tidewatt_agents.settings import SiteSettings
from tidewatt_models.formats.messages import Assignment
from tidewatt_models.formats.plan import SitePlan
from tidewatt_models.formats.problem import BatchQueue, Battery, Demand, Site
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.formats.timing import Timing

_SOC_TOLERANCE = 0.02  # a gauge may overshoot a little at either end


def site_forecast(
    rules: Rules,
    timing: Timing,
    observation: Observation,
    prediction: Prediction,
    peaks: Mapping[str, PeakForecaster],
    *,
    in_event: bool = False,
) -> tuple[Site | None, list[str]]:
    """The site as the planner needs it, or None if too little is known, and the reasons why it is degraded.

    If all of a pool's services have `peaks`, the agent sizes that pool each minute. Its planned headroom is then only
    the usual margin of those forecasts.
    """
    settings = rules.site
    signals = {name: values.tolist() for name, values in prediction.signals.items()}
    unknown = [service for service in rules.all_services if demand_signal(service.name) not in signals]
    lacking = [demand_signal(service.name) for service in unknown] if unknown == rules.all_services else []
    if lacking := lacking + ([] if CARBON in signals else [CARBON]):
        return None, [f"cannot be planned without {' and '.join(lacking)}"]
    battery, degraded = _battery(settings, observation.soc)
    batch: list[BatchQueue] = []
    blind = {service.pool for service in rules.all_services if service.name in prediction.blind}
    for queue in settings.queues:
        arrivals_rps = prediction.signals.get(batch_signal(queue.name), np.zeros(timing.steps))
        backlog = observation.backlog.get(queue.name, [])
        parts = planned_queues(
            queue, backlog, arrivals_rps, prediction.start, timing, prediction.elapsed_share, may_be_late=in_event
        )
        batch += [part if part.pool == queue.pool else part.replace(pool=queue.pool) for part in parts]
        if queue.name not in observation.backlog:
            degraded.append(f"the backlog of queue {queue.name!r} is unknown, so no server will stop")
            blind.add(queue.pool)
    clusters = [cluster.held() if cluster.pool in blind else cluster for cluster in observation.clusters]
    for service in unknown:
        degraded.append(f"there is no forecast for {service.name!r} yet, so every server of its pool stays on")
        clusters = [one.replace(min_active=one.servers) if one.pool == service.pool else one for one in clusters]
    hourly = blind | {service.pool for service in rules.all_services if service.name not in peaks}
    demands = {
        one.name: _demand(rules, one, prediction, None if one.pool in hourly else peaks[one.name])
        for one in rules.all_services
    }
    if rules.services:
        load: dict[str, Any] = {"demand": {name: Demand(**own) for name, own in demands.items()}, "movable_share": 1.0}
    else:
        load = demands[DEFAULT] | {"interactive_rps": demands[DEFAULT]["rps"]}
        del load["rps"]
    site = Site(
        **settings.planned_facts() | load,
        **rules.budgets,
        boot_minutes=settings.boot_minutes,
        clusters=clusters,
        carbon_g_per_kwh=signals[CARBON],
        pv_kw=signals.get(PV),
        price_per_kwh=signals.get(PRICE),
        batch=batch,
        battery=battery,
    )
    return site, degraded


def _demand(
    rules: Rules, service: ServiceSettings, prediction: Prediction, peaks: PeakForecaster | None
) -> dict[str, Any]:
    """The fields of a `Demand`."""
    rps, headroom = prediction.signals.get(demand_signal(service.name)), prediction.headrooms[service.name]
    if rps is None:
        return {"rps": [0.0] * len(headroom), "movable_share": 0.0}
    fields = {"rps": rps.tolist(), "headroom": headroom.tolist(), "movable_share": rules.movable_share(service)}
    if peaks is None:
        return fields
    usual = np.clip(peaks.usual_margin_rps(rps) / np.maximum(rps, 1e-9), rules.settings.margin, LARGEST_SHARE)
    return fields | {"headroom": usual.tolist(), "wake_headroom": np.maximum(headroom, usual).tolist()}


def planned_rooms_rps(assignment: Assignment, outlook: Site, services: Sequence[ServiceSettings]) -> dict[str, float]:
    """Each service's spare capacity in a plan's first step: its pool's, divided by the services' planned surges."""
    shares, rooms_rps = assignment.shares, {}
    for service in services:
        surges = {
            one.name: one.work_per_request * shares[one.name].surge_rps[0]
            for one in services
            if one.pool == service.pool
        }
        part = surges[service.name] / total if (total := sum(surges.values())) else 1 / len(surges)
        rooms_rps[service.name] = part * _room_rps(assignment.site, outlook, service.pool) / service.work_per_request
    return rooms_rps


def _room_rps(site: SitePlan, outlook: Site, pool: str) -> float:
    """A pool's expected capacity, less its load that cannot yield."""
    clusters = [cluster for cluster in outlook.clusters if cluster.pool == pool]
    each_rps = {cluster.name: cluster.capacity_rps * (1 - cluster.failure_probability) for cluster in clusters}
    rows = [row for row in site.clusters if row.name in each_rps]
    yielding = [queue.name for queue in outlook.batch if queue.preemptible and queue.pool == pool]
    spare_rps = sum(row.active(0) * each_rps[row.name] - row.load_rps[0] for row in rows)
    return spare_rps + sum(site.batch_rps.get(name, [0.0])[0] for name in yielding)


def _battery(settings: SiteSettings, soc: float | None) -> tuple[Battery | None, list[str]]:
    """The battery to plan with, and any fault. One whose charge is unknown is left out, and so stays idle."""
    if settings.battery is None:
        return None, []
    if soc is None:
        return None, ["the battery is idle: its charge is unknown"]
    if not -_SOC_TOLERANCE <= soc <= 1 + _SOC_TOLERANCE:
        return None, [f"the battery is idle: its charge reads {soc:.0%}"]
    return Battery(**vars(settings.battery), soc=min(1.0, max(0.0, soc))), []
