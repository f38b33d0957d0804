"""Service life, wear and survival of one server. Every function takes numbers or arrays."""

import numpy as np
from numpy.typing import ArrayLike

from tidewatt_models.base import Floats

LEAST_SHARE_OF_LIFE = 0.1  # a server past its expected life still has some left


def life_days(utilization: ArrayLike, base_life_days: float, base_utilization: float, halving: float) -> Floats:
    """Expected life at a steady utilisation. It halves with each `halving` of utilisation above the base."""
    return np.asarray(base_life_days * 2.0 ** (np.subtract(base_utilization, utilization) / halving))


def remaining_life_days(life_days: ArrayLike, operating_age_days: ArrayLike) -> Floats:
    return np.asarray(
        np.maximum(np.subtract(life_days, operating_age_days), np.multiply(LEAST_SHARE_OF_LIFE, life_days))
    )


def hardware_survival(age_days: ArrayLike, wear_days: ArrayLike, shape: ArrayLike, scale_days: ArrayLike) -> Floats:
    """The Weibull chance of lasting `wear_days` more, having reached `age_days`: exp((t/s)^b - ((t + d)/s)^b)."""
    before = np.power(np.divide(age_days, scale_days), shape)
    after = np.power(np.add(age_days, wear_days) / scale_days, shape)
    return np.asarray(np.exp(before - after))


def software_survival(utilization: ArrayLike, base: float, sensitivity: float, base_utilization: float) -> Floats:
    """The chance of no software failure in a step: min(1, base exp(-lambda (u - u0)))."""
    return np.asarray(np.minimum(1.0, base * np.exp(-sensitivity * np.subtract(utilization, base_utilization))))
