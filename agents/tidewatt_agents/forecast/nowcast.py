"""A window's forecast, revised by what its first step has shown so far."""

import math

import numpy as np

from tidewatt_models.base import Floats

_FADE_HOURS = 3
_LEAST_DEMAND_SHARE = 0.5  # of the forecast; traffic that has vanished may be back at any moment


def revised(forecast: Floats, before: float, so_far: float, elapsed_share: float, step_hours: float) -> Floats:
    """The forecast, corrected by the mean that its first step has had so far.

    `before` is the mean of the previous step, and `so_far` that of the first step's `elapsed_share`. NaN is unknown.
    The early part of a step lies nearer to the previous step than its mean does, as with PV at dawn, so only the rest
    of the difference counts. The correction fades with the lead, and shrinks with the forecast, so that PV stays zero
    at night.
    """
    first = float(forecast[0])
    on_the_ramp = first if math.isnan(before) else first + (before - first) * (1 - elapsed_share) / 2
    low, high = sorted((first, on_the_ramp))
    if math.isnan(so_far) or low <= so_far <= high:
        return forecast
    departure = so_far - (high if so_far > high else low)
    leads = np.arange(len(forecast))
    size = np.minimum(forecast / first, 1) if first > 0 else leads == 0
    values: Floats = np.maximum(forecast + departure * size * np.exp(-leads * step_hours / _FADE_HOURS), 0)
    return values


def with_surge_kept(forecast_rps: Floats, headroom: Floats, revised_rps: Floats) -> tuple[Floats, Floats]:
    """The demand and headroom to plan on. If demand was revised down, headroom rises to keep the same capacity."""
    rps = np.maximum(revised_rps, _LEAST_DEMAND_SHARE * forecast_rps)
    fall = np.divide(forecast_rps, rps, out=np.ones(len(rps)), where=rps < forecast_rps)
    return rps, np.where(fall > 1, (1 + headroom) * fall - 1, headroom)
