"""Wear and chances of failure under a fleet's settings."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from tidewatt_models.base import Floats
from tidewatt_models.fleet.groups import group_of
from tidewatt_models.fleet.inventory import Inventory, Texts
from tidewatt_models.fleet.settings import FleetSettings
from tidewatt_models.physics import reliability

MINUTES_PER_DAY = 24 * 60


def wear_per_day(utilization: ArrayLike, settings: FleetSettings) -> Floats:
    """The days of operating age that one day at `utilization` adds."""
    return np.asarray(settings.base_life_days / settings.life_days(utilization))


def software_failure_probability(utilization: ArrayLike, settings: FleetSettings) -> Floats:
    """The chance that software keeps an active server down for one step, whatever the step's length."""
    survival = reliability.software_survival(
        utilization, settings.software_survival, settings.software_lambda, settings.software_utilization
    )
    return np.asarray(1 - survival)


def hardware_failure_probability(
    inventory: Inventory,
    groups: Mapping[str, str] | Texts,
    utilization: ArrayLike,
    settings: FleetSettings,
    step_minutes: int = 60,
) -> Floats:
    """Each server's chance of breaking during one active step. `whole_day_wear` has no effect here.

    `groups` is the result of `assign_clusters` or of `server_groups`. `utilization` is one number, or one per server.
    """
    if isinstance(groups, Mapping):
        group_by_cluster = {cluster: group_of(cluster) for cluster in set(groups.values())}
        groups = np.array([group_by_cluster[groups[name]] for name in inventory.names], dtype=object)
    shape = np.where(groups == "replace", settings.replace_shape, settings.repair_shape)
    wear_days = wear_per_day(utilization, settings) * step_minutes / MINUTES_PER_DAY
    return 1 - reliability.hardware_survival(inventory.operating_age_days, wear_days, shape, settings.base_life_days)
