"""The clusters of a problem, from the servers in them."""

from collections.abc import Mapping
from math import fsum

from tidewatt_models.base import Floats
from tidewatt_models.fleet.failures import MINUTES_PER_DAY, software_failure_probability, wear_per_day
from tidewatt_models.fleet.groups import group_of
from tidewatt_models.fleet.inventory import Inventory, rows_by_value
from tidewatt_models.fleet.settings import HARDWARE_FIGURES, FleetSettings, Group, Learned
from tidewatt_models.fleet.utilization import allowed_utilizations, carbon_kg_per_rps_day
from tidewatt_models.formats.messages import PowerModel
from tidewatt_models.formats.problem import Cluster
from tidewatt_models.physics import reliability
from tidewatt_models.physics.power import Facility

_MOST_FAILURE_PROBABILITY = 0.999  # a problem admits no certain failure
_DIGITS = 12
USUAL_FACILITY = PowerModel(pue=1.3)


def describe_clusters(
    inventory: Inventory,
    assignment: Mapping[str, str],
    settings: FleetSettings,
    step_minutes: int = 60,
    learned: Mapping[Group, Learned] | None = None,
    *,
    facility: Facility = USUAL_FACILITY,
    carbon_g_per_kwh: float = 400,
    confidence: float = 0.99,
    scope: str = "site",
) -> list[Cluster]:
    """One Cluster for each name in `assignment`, in order of name, holding the means of its servers.

    The keywords matter only for `utilization = "auto"`, which gives each cluster its least carbon per unit of work.
    """
    columns = {name: inventory.hardware_values(name, settings) for name in HARDWARE_FIGURES}
    clusters = []
    for name, rows in rows_by_value([assignment[server] for server in inventory.names]).items():
        group = group_of(name)
        ages = inventory.operating_age_days[rows]
        known = (learned or {}).get(group, Learned())
        fields = {field: _mean(columns[field][rows]) for field in ("rate_rps", "idle_kw", "peak_kw")}
        fields["embodied_kg"] = _mean(columns["embodied_kg" if group == "replace" else "part_embodied_kg"][rows])
        fields["calendar_age_days"] = _mean(inventory.calendar_age_days[rows])
        candidates = [
            Cluster.parse(
                {"name": name, "servers": len(rows), "start_kg": settings.start_kg, "utilization": utilization}
                | fields
                | {"power_curve_kw": settings.hardware_of(inventory.models[rows[0]]).power_curve_kw}
                | _outlook(ages, utilization, group, settings, step_minutes, known),
                f"cluster {name!r}",
            )
            for utilization in allowed_utilizations(name, fields["rate_rps"], settings)
        ]
        pool = len(inventory) if scope == "site" else len(rows)
        costs = [carbon_kg_per_rps_day(option, pool, facility, carbon_g_per_kwh, confidence) for option in candidates]
        clusters.append(candidates[costs.index(min(costs))])
    return clusters


def _outlook(
    ages_days: Floats, utilization: float, group: Group, settings: FleetSettings, step_minutes: int, learned: Learned
) -> dict[str, float]:
    """The fields of a cluster that depend on its utilisation."""
    weibull = learned.weibull or settings.weibull_of(group)
    wear_days = wear_per_day(utilization, settings) * (1 if settings.whole_day_wear else step_minutes / MINUTES_PER_DAY)
    hardware_survival = _mean(reliability.hardware_survival(ages_days, wear_days, weibull.shape, weibull.scale_days))
    software = learned.software_failure_probability
    if software is None:
        software = float(software_failure_probability(utilization, settings))
    remaining = reliability.remaining_life_days(settings.life_days(utilization), _mean(ages_days))
    return {
        "remaining_life_days": float(remaining),
        "failure_probability": min(1 - hardware_survival * (1 - software), _MOST_FAILURE_PROBABILITY),
    }


def _mean(values: Floats) -> float:
    """The mean, rounded so that it does not depend on the order and equal values give exactly that value."""
    return float(f"{fsum(values.tolist()) / len(values):.{_DIGITS}g}")
