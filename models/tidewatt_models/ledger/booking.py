"""Realised carbon of a finished step. The ledger and the backtest both book with these."""

from collections.abc import Mapping, Sequence
from math import fsum, isfinite, ulp
from operator import add

import numpy as np

from tidewatt_models.formats.messages import ClusterUse, StepRecord
from tidewatt_models.ledger.modelled_power import clusters_by_pool
from tidewatt_models.physics.embodied import embodied_kg_per_day


def operating_kg(record: StepRecord) -> float | None:
    if record.grid_kw is None or record.carbon_g_per_kwh is None:
        return None
    return record.grid_kw * record.step_minutes / 60 * record.carbon_g_per_kwh / 1000


def server_days(record: StepRecord, earlier: Mapping[str, float]) -> dict[str, float]:
    """Each cluster's use in the UTC day, given its use in the day's `earlier` steps."""
    used = dict(earlier)
    for cluster in record.clusters:
        used[cluster.name] = used.get(cluster.name, 0.0) + cluster.active * record.step_minutes / 1440
    return used


def embodied_kg(record: StepRecord, earlier: Mapping[str, float]) -> float | None:
    """What this step adds to its UTC day's embodied carbon, given each cluster's server-days in `earlier` steps.

    The formula is for a whole day. Booking the increase keeps every row final, and a day's rows add up to it.
    """
    if not record.clusters:
        return None
    used = server_days(record, earlier)
    days = [[use.get(cluster.name, 0.0) for cluster in record.clusters] for use in (earlier, used)]
    starts_kg = [cluster.starts * cluster.start_kg for cluster in record.clusters]
    return sum(map(add, added_kg_per_day(record.clusters, *days), starts_kg))


def pool_embodied_kg(record: StepRecord, earlier: Mapping[str, float]) -> dict[str, float] | None:
    """The step's embodied carbon, by the pool that each cluster belongs to."""
    if (whole_kg := embodied_kg(record, earlier)) is None or not isfinite(whole_kg):
        return None
    pools = clusters_by_pool(record)
    parts_kg = [embodied_kg(record.replace(clusters=clusters), earlier) or 0.0 for clusters in pools.values()]
    return dict(zip(pools, split(whole_kg, parts_kg), strict=True))


def split(whole: float, weights: Sequence[float]) -> list[float]:
    """`whole` in parts that follow `weights`, or are even if all are zero. They add up exactly, in any order."""
    weights = weights if any(weights) else [1.0] * len(weights)
    step, scale = ulp(whole), fsum(weights)  # sums of multiples of that step are not rounded
    parts = [round(whole * (weight / scale) / step) * step for weight in weights]
    largest = weights.index(max(weights))
    parts[largest] = whole - fsum(parts[:largest] + parts[largest + 1 :])
    return parts


def added_kg_per_day(clusters: Sequence[ClusterUse], before: Sequence[float], after: Sequence[float]) -> list[float]:
    """Each cluster's rise in a day's embodied carbon, between two counts of active servers. It may not be finite."""
    facts = [(one.servers, one.embodied_kg, one.calendar_age_days, one.remaining_life_days) for one in clusters]
    with np.errstate(all="ignore"):
        before_kg, after_kg = embodied_kg_per_day([before, after], *np.array(facts).T)
        return list(map(float, after_kg - before_kg))
