"""Plausibility checks on the means of past steps, for when their single samples are not available."""

from collections.abc import Callable, Mapping
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from tidewatt_agents.ports import CARBON, PV, Signals, batch_signal, demand_signal
from tidewatt_agents.telemetry.gate.limits import SLACK, Limits, queue_quantity, service_quantity
from tidewatt_agents.telemetry.gate.surges import believed
from tidewatt_models.base import LARGEST_NUMBER
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.formats.timing import stamp

_GRID = ("grid_kw", "pv_used_kw")
_FIELDS = {  # of a record: the one that holds a query's mean, and then those that may be worked out from it
    "arrivals_rps": ("interactive_arrived_rps", "interactive_dropped_rps"),
    "served_rps": ("interactive_served_rps", "interactive_dropped_rps", "firm_rps", "sla_violated"),
    "power_kw": ("power_kw", *_GRID),
    "grid_kw": ("grid_kw",),
    "pv_kw": ("pv_kw", *_GRID),
    CARBON: (CARBON,),
}
_OTHER_FIELDS = {"battery_kw": ("charge_kw", "discharge_kw", *_GRID), "sent_rps": ("sent_rps",)}
_SERVICE_FIELDS = {
    "arrivals_rps": ("arrived_rps", "dropped_rps"),
    "served_rps": ("served_rps", "dropped_rps"),
    "sent_rps": ("sent_rps",),
}


def judge_signals(
    signals: Signals, start: datetime, step: timedelta, limits: Limits, seen_rps: Callable[[str, datetime], float]
) -> tuple[Signals, dict[str, str]]:
    """The signals with gaps for what is too high, and the objections, by query.

    One step's mean cannot show that a surge lasted. Three in a row do, and so does `seen_rps`: a service's highest
    arrivals that were believed as they came in that step. What is no number is left for the forecasts to refuse.
    """
    services = {demand_signal(service): service for service in limits.prefixes}
    queries = {signal: limits.prefixes[service] + "arrivals_rps" for signal, service in services.items()}
    queries |= {CARBON: CARBON, PV: "pv_kw"}
    queries |= {batch_signal(queue.name): queue_quantity(queue.name, "arrivals_rps") for queue in limits.site.queues}
    judged, objections = dict(signals), {}
    for signal in queries.keys() & signals.keys():
        allowed = limits.of(queries[signal], hours=step / timedelta(hours=1))
        numbers = {
            index: value
            for index, value in enumerate(signals[signal])
            if isinstance(value, int | float) and allowed.least <= value <= LARGEST_NUMBER
        }
        if not numbers or (min(numbers.values()) >= 0 and max(numbers.values()) <= allowed.usual):
            continue
        judged[signal] = values = list(signals[signal])
        seconds = np.array(list(numbers)) * step.total_seconds()
        for (index, value), kept in zip(
            numbers.items(), believed(seconds, np.array(list(numbers.values())), allowed), strict=True
        ):
            time = start + index * step
            if kept or value <= min(
                allowed.most, SLACK * seen_rps(services[signal], time) if signal in services else 0.0
            ):
                values[index] = max(0.0, value)
            else:
                values[index] = None
                objections[queries[signal]] = f"in the step at {stamp(time)} {allowed.objection(value)}"
    return judged, objections


def means_of(record: StepRecord) -> dict[str, float]:
    """The record's known means, by the name of their query."""
    means = {name: getattr(record, fields[0]) for name, fields in _FIELDS.items()}
    for service in record.services:
        means["arrivals_rps"] = means["served_rps"] = None  # these are only sums
        means[service_quantity(service.name, "arrivals_rps")] = service.arrived_rps
        means[service_quantity(service.name, "served_rps")] = service.served_rps
    if record.charge_kw is not None and record.discharge_kw is not None:
        means["battery_kw"] = record.discharge_kw - record.charge_kw
    for queue in record.queues:
        means[queue_quantity(queue.name, "arrivals_rps")] = queue.arrived_rps
        means[queue_quantity(queue.name, "served_rps")] = queue.served_rps
    return {name: value for name, value in means.items() if value is not None}


def without(record: StepRecord, queries: Mapping[str, str]) -> StepRecord:
    """`record` with the means of these queries unknown, and all that may rest on them."""
    changes: dict[str, Any] = {field: None for name in queries for field in (_FIELDS | _OTHER_FIELDS).get(name, ())}
    queues, services = list(record.queues), list(record.services)
    for name, fields in _SERVICE_FIELDS.items():
        for index, service in enumerate(services):
            if service_quantity(service.name, name) in queries:
                services[index] = service.replace(**dict.fromkeys(fields))
                changes |= dict.fromkeys((_FIELDS | _OTHER_FIELDS)[name])
    unknown = {one.pool for one in services if service_quantity(one.name, "served_rps") in queries}
    pools = [pool.replace(firm_rps=None) if pool.name in unknown else pool for pool in record.pools]
    for name, field in (("arrivals_rps", "arrived_rps"), ("served_rps", "served_rps")):
        for index, queue in enumerate(queues):
            if queue_quantity(queue.name, name) in queries:
                queues[index], changes[f"batch_{field}"] = queue.replace(**{field: None}), None
    if record.billing and "grid_kw" in changes:
        changes["billing"] = record.billing.replace(interval_kw=[None] * len(record.billing.interval_kw))
    metered = record.metered and "power_kw" not in queries
    return record.replace(**changes, queues=queues, services=services, pools=pools, metered=metered)
