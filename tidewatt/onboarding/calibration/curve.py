"""A server's power curve: measured at the loads that were seen, and cautious at the others.

A saving is the power of many lightly loaded servers less that of a few packed ones. So the cautious guess is a low
power below the loads seen, and a high one above them.
"""

import numpy as np

from tidewatt.onboarding.calibration.results import FittedCurve
from tidewatt_models.base import Floats

LOW_IDLE_SHARE = 0.1  # of peak power; few servers in SPECpower's results idle lower
LEAST_SPREAD = 0.05  # of utilisation
_POINTS = np.linspace(0, 1, 21)
_KNOT_SPACING = 0.1
_BINS = 200
_TAIL = 0.005  # of the samples at each end, which are too few to fit
_LEAST_SUPPORT = 5.0  # samples near a knot
_STEEPENING = 2.0  # of the slope, for each unit of utilisation beyond those seen
_STRAIGHT_ERROR = 0.005  # of peak power
_STRAIGHT_SPREAD = 0.4  # over less, any curve looks straight


def seen_range(utilization: Floats) -> tuple[float, float]:
    low, high = np.quantile(utilization, [_TAIL, 1 - _TAIL]).tolist()
    return low, high


def knots_for(utilization: Floats) -> Floats:
    """The curve's knots, evenly spaced over the range seen. One with hardly a sample nearby is left out."""
    low, high = seen_range(utilization)
    knots = np.linspace(low, high, max(1, round((high - low) / _KNOT_SPACING)) + 1)
    nearby, _ = np.histogram(utilization, np.r_[-np.inf, (knots[1:] + knots[:-1]) / 2, np.inf])
    return np.asarray(knots[(nearby >= _LEAST_SUPPORT) | (knots == low) | (knots == high)])


def knot_weights(utilization: Floats, knots: Floats) -> Floats:
    """[sample, knot]: times the values at the knots, it interpolates them, and extends the lines at both ends."""
    left = np.clip(np.searchsorted(knots, utilization) - 1, 0, len(knots) - 2)
    share = (utilization - knots[left]) / (knots[left + 1] - knots[left])
    weights, rows = np.zeros((len(utilization), len(knots))), np.arange(len(utilization))
    weights[rows, left], weights[rows, left + 1] = 1 - share, share
    return weights


def fit_curve(utilization: Floats, power_kw: Floats) -> FittedCurve | None:
    """A power curve, or None if the samples lie on a straight line or are too few to show one."""
    low, high = seen_range(utilization)
    if high - low < LEAST_SPREAD:
        return None
    knots = knots_for(utilization)
    knots_kw = _least_squares(utilization, power_kw, knots)
    line = np.polyfit(knots, knots_kw, 1)
    off_line_kw = np.abs(np.polyval(line, knots) - knots_kw).max()
    if high - low >= _STRAIGHT_SPREAD and off_line_kw <= _STRAIGHT_ERROR * np.polyval(line, 1):
        return None
    slope = max(0.0, (knots_kw[-1] - knots_kw[-2]) / (knots[-1] - knots[-2]))
    above = np.maximum(0, _POINTS - high)
    curve_kw = knot_weights(_POINTS, knots) @ knots_kw
    curve_kw = np.where(above > 0, knots_kw[-1] + slope * (above + _STEEPENING * above**2 / 2), curve_kw)
    below = low - _POINTS[1] >= _POINTS  # the point next to the range shapes the curve within it too
    from_low_idle_kw = np.interp(_POINTS, [0, low], [LOW_IDLE_SHARE * curve_kw[-1], knots_kw[0]])
    curve_kw = np.where(below, np.minimum(curve_kw, from_low_idle_kw), curve_kw)
    rising_kw = np.maximum.accumulate(np.maximum(0, curve_kw))
    return FittedCurve(power_kw=rising_kw.tolist(), utilization_range=(low, high))


def _least_squares(utilization: Floats, power_kw: Floats, knots: Floats) -> Floats:
    """The power at each knot. Samples are averaged in narrow bins first, as there may be millions."""
    bins = (utilization * _BINS).astype(int)
    counts = np.bincount(bins)
    used = counts > 0
    mean_utilization, mean_kw = (np.bincount(bins, values)[used] / counts[used] for values in (utilization, power_kw))
    weight = np.sqrt(counts[used])
    return np.linalg.lstsq(knot_weights(mean_utilization, knots) * weight[:, None], mean_kw * weight)[0].astype(float)
