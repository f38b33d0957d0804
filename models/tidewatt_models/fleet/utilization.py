"""Which utilisation a cluster may run at, and what each costs in carbon."""

from math import sqrt
from statistics import NormalDist

from tidewatt_models.errors import InputError
from tidewatt_models.fleet.settings import PAPER_UTILIZATION, FleetSettings
from tidewatt_models.formats.problem import Cluster
from tidewatt_models.physics.embodied import embodied_kg_per_day
from tidewatt_models.physics.power import Facility, delay_seconds, loaded_kw

_CANDIDATES = [percent / 100 for percent in range(10, 95, 5)]
_ROUNDING = 1e-9  # a delay exactly at the bound is within it
_LEAST_WORKING_SHARE = 0.01  # in a tiny pool the margin can exceed the pool


def allowed_utilizations(cluster: str, rate_rps: float, settings: FleetSettings) -> list[float]:
    """The values to choose from, lowest first. Without a delay bound, "auto" never goes above the default."""
    asked = _CANDIDATES if settings.utilization == "auto" else [settings.utilization]
    bound = settings.delay_bound_seconds
    if bound is None:
        return [u for u in asked if u <= PAPER_UTILIZATION or settings.utilization != "auto"]
    allowed = [u for u in asked if delay_seconds(rate_rps, u) <= bound * (1 + _ROUNDING)]
    if not allowed:
        raise InputError(
            f"cluster {cluster!r}: at utilization {asked[0]:g} and rate_rps {rate_rps:g} the delay is "
            f"{delay_seconds(rate_rps, asked[0]):.4g} s, above delay_bound_seconds ({bound:g}); lower the utilization "
            "or raise the bound, or leave the bound out if load is not counted in requests per second"
        )
    return allowed


def carbon_kg_per_rps_day(
    cluster: Cluster, pool_servers: int, facility: Facility, carbon_g_per_kwh: float, confidence: float
) -> float:
    """Operating and embodied carbon of a day's work when the whole cluster is on, its backups included.

    `pool_servers` share their backups. The normal approximation serves here, where it only ranks candidates.
    """
    chance = cluster.failure_probability
    margin = NormalDist().inv_cdf(confidence) * sqrt(chance * (1 - chance) / pool_servers)
    load_rps = cluster.capacity_rps * min(1.0, max(1 - chance - margin, _LEAST_WORKING_SHARE))
    power_kw = loaded_kw(cluster, facility, load_rps)
    embodied_kg = embodied_kg_per_day(1, 1, cluster.embodied_kg, cluster.calendar_age_days, cluster.remaining_life_days)
    return (24 * power_kw * carbon_g_per_kwh / 1000 + float(embodied_kg)) / load_rps
