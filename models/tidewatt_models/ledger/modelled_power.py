"""A finished step's power by the power model that its row states."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from tidewatt_models.formats.messages import ClusterUse, PowerModel, ServiceUse, StepRecord
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.physics.power_curve import PowerCurve, ServerModels, frugal_power_curve, power_curve

_DEFAULT_SERVICE = ServiceUse(name=DEFAULT)
_server_models = lru_cache(maxsize=64)(ServerModels.of)  # a step needs its hardware several times


def step_curve(
    model: PowerModel | None, clusters: Sequence[ClusterUse], more: Mapping[str, float] | None = None
) -> PowerCurve | None:
    """One pool's power curve, with `more` servers running by cluster. None if the model or hardware is unknown."""
    if model is None or not clusters:
        return None
    rate_rps, utilization, curves_kw = [], [], []
    for cluster in clusters:
        if None in (cluster.idle_kw, cluster.peak_kw) or cluster.rate_rps is None or cluster.utilization is None:
            return None
        rate_rps.append(cluster.rate_rps)
        utilization.append(cluster.utilization)
        curves_kw.append(cluster.power_curve_kw or (cluster.idle_kw or 0.0, cluster.peak_kw or 0.0))
    active = np.array([cluster.active + (more or {}).get(cluster.name, 0.0) for cluster in clusters], dtype=float)
    serving = np.maximum(active - [cluster.failed for cluster in clusters], 0)
    curve = frugal_power_curve if model.frugal_first else power_curve
    models = _server_models(tuple(rate_rps), tuple(utilization), tuple(map(tuple, curves_kw)))
    return curve(model, models, active if model.failed_draw_power else serving, serving)


def step_curves(
    record: StepRecord, more: Mapping[str, float] | None = None, *, base_load: bool = True
) -> dict[str, PowerCurve] | None:
    """Each pool's power curve. The first holds the base load, so that they add up to the site's power."""
    model = record.power_model
    curves: dict[str, PowerCurve] = {}
    for pool, clusters in clusters_by_pool(record).items():
        if model and (curves or not base_load):
            model = model.replace(base_load_kw=0.0)
        if (curve := step_curve(model, clusters, more)) is None:
            return None
        curves[pool] = curve
    return curves


def services_of(record: StepRecord) -> list[ServiceUse]:
    """The step's services. A site without services runs the default one."""
    if record.services:
        return record.services
    figures = {name: getattr(record, f"interactive_{name}") for name in ("arrived_rps", "served_rps", "dropped_rps")}
    return [_DEFAULT_SERVICE.replace(sent_rps=record.sent_rps, **figures)]


def clusters_by_pool(record: StepRecord) -> dict[str, list[ClusterUse]]:
    """The clusters of every pool that the row names. Without services, a site is one pool."""
    if not record.services:
        return {DEFAULT: record.clusters}
    pools: dict[str, list[ClusterUse]] = {}
    for cluster in record.clusters:
        pools.setdefault(cluster.pool, []).append(cluster)
    for pool in [service.pool for service in record.services] + [queue.pool for queue in record.queues]:
        pools.setdefault(pool, [])
    return pools


def batch_rps(record: StepRecord, pool: str) -> float | None:
    """The batch work that a pool did, in its unit."""
    if not record.services:
        return record.batch_served_rps
    if record.batch_served_rps and not record.queues:  # nothing says where it ran
        return None
    return total([queue.served_rps for queue in record.queues if queue.pool == pool])


def pool_loads(record: StepRecord) -> dict[str, float] | None:
    """All the work that each pool's servers did, in its own unit. None if a reading is missing."""
    if not record.services:
        return None if (rps := load_rps(record)) is None else {DEFAULT: rps}
    loads = {}
    for pool in clusters_by_pool(record):
        if (rps := batch_rps(record, pool)) is None:
            return None
        loads[pool] = rps
    for service in record.services:
        if service.served_rps is None:
            return None
        loads[service.pool] += service.served_rps * service.work_per_request
    return loads


def load_rps(record: StepRecord) -> float | None:
    """All the work that the site's servers did. None with services, since their units do not add."""
    if record.services or record.interactive_served_rps is None or record.batch_served_rps is None:
        return None
    return record.interactive_served_rps + record.batch_served_rps


def site_kw(curves: Mapping[str, PowerCurve], loads_rps: Mapping[str, float]) -> float:
    return sum(curve.kw(loads_rps[pool]) for pool, curve in curves.items())


def site_utilization(curves: Mapping[str, PowerCurve], loads_rps: Mapping[str, float]) -> float | None:
    """Load over the full rate. Each pool counts by the power that load can add to it. None if no server serves."""
    serving = {pool: curve for pool, curve in curves.items() if curve.full_rate_rps}
    parts = in_proportion({pool: float(curve.power_kw[-1] - curve.power_kw[0]) for pool, curve in serving.items()})
    return (
        sum(parts[pool] * loads_rps[pool] / curve.full_rate_rps for pool, curve in serving.items()) if parts else None
    )


def in_proportion(weights: Mapping[str, float]) -> dict[str, float]:
    """`weights` scaled to add up to 1. They are even if no weight is above zero."""
    whole = sum(max(0.0, weight) for weight in weights.values())
    return {name: max(0.0, weight) / whole if whole else 1 / len(weights) for name, weight in weights.items()}


def modelled_kw(record: StepRecord) -> float | None:
    curves, loads_rps = step_curves(record), pool_loads(record)
    return None if curves is None or loads_rps is None else site_kw(curves, loads_rps)


def total(parts: Sequence[float | None]) -> float | None:
    """The sum of `parts`, or None if any is unknown."""
    known = [part for part in parts if part is not None]
    return float(sum(known)) if len(known) == len(parts) else None
