"""Embodied carbon of a cluster, by how much of it is used. Every function takes numbers or arrays."""

import numpy as np
from numpy.typing import ArrayLike

from tidewatt_models.base import Floats


def embodied_kg_per_day(
    mean_active: ArrayLike,
    servers: ArrayLike,
    embodied_kg: ArrayLike,
    calendar_age_days: ArrayLike,
    remaining_life_days: ArrayLike,
) -> Floats:
    """C X^2 / (calendar age X + remaining life N), for X of N servers active on average. It is convex in X."""
    active = np.asarray(mean_active, dtype=float)
    life_days = np.multiply(calendar_age_days, active) + np.multiply(remaining_life_days, servers)
    return np.asarray(np.multiply(embodied_kg, active**2) / np.where(life_days > 0, life_days, 1.0))


def marginal_kg_per_day(
    mean_active: ArrayLike,
    servers: ArrayLike,
    embodied_kg: ArrayLike,
    calendar_age_days: ArrayLike,
    remaining_life_days: ArrayLike,
) -> Floats:
    """The slope of `embodied_kg_per_day`: what one more server, active all day, adds."""
    active = np.asarray(mean_active, dtype=float)
    remaining_days = np.multiply(remaining_life_days, servers)
    life_days = np.multiply(calendar_age_days, active) + remaining_days
    rise = np.multiply(embodied_kg, active * (life_days + remaining_days))
    return np.asarray(rise / np.where(life_days > 0, life_days, 1.0) ** 2)
