"""The fit: one ridge regression per lead, reweighted so that it minimises absolute error."""

import numpy as np
from scipy.linalg.lapack import dposv

from tidewatt_agents.forecast.features import Features
from tidewatt_models.base import Floats

_MEMORY_DAYS = 60
_NEAR_LEADS = 2
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_NEAR_PRIOR_SHARE = 0.4  # errors at near leads are almost independent, so a day of them says more
_REWEIGHTINGS = 3
_SMALL_ERROR = 0.3  # of the mean error; smaller ones get no more weight
_LEAST_SIZE = 0.25  # of what is to be explained


def fit_leads(features: Features, series: Floats, importance: Floats, day: int) -> Floats:
    """The weights of the correcting terms, one row for each lead up to a day.

    `importance` is what an error costs at each step, and zero in gaps.
    """
    steps = np.arange(len(series))
    fading = importance * np.exp((steps - len(series)) / (_MEMORY_DAYS * day))
    # At long leads neighbouring rows say the same, so a sample will do. The golden ratio favours no time of day.
    share = min(1.0, features.far_rows / len(series))
    sample = np.flatnonzero(steps * _GOLDEN_RATIO % 1 < share)
    fitted = []
    for lead in range(1, day + 1):
        near = lead <= _NEAR_LEADS
        target = steps if near else sample
        target = target[target >= day + lead]  # the first day has no earlier one to be forecast from
        target = target[(importance[target] > 0) & (importance[target - lead] > 0)]
        rule, terms = features.rows(target - lead, target)
        prior_rows = features.prior_days * day * (_NEAR_PRIOR_SHARE if near else share)
        fitted.append(_robust_ridge(terms, series[target] - rule, fading[target], prior_rows))
    return np.array(fitted)


def _robust_ridge(terms: Floats, wanted: Floats, importance: Floats, prior_rows: float) -> Floats:
    solution: Floats = np.zeros(terms.shape[1])
    if not wanted.any():
        return solution
    # Each term is penalised by its own size. One that has been small so far, as the weekly ones are early in the second
    # week, must not get a weight that runs away once it grows.
    squares = np.square(terms)
    for _ in range(_REWEIGHTINGS):
        errors = np.abs(wanted - terms @ solution)
        weights = importance / np.maximum(errors, _SMALL_ERROR * errors.mean() + 1e-12)
        weights /= weights.sum()
        mean_squares = np.maximum(weights @ squares, _LEAST_SIZE**2 * (weights @ wanted**2))
        sizes = np.sqrt(prior_rows * mean_squares + 1e-6)
        roots = np.sqrt(weights * len(wanted))
        weighted = terms * roots[:, None]
        weighted /= sizes
        solution = _ridge(weighted, wanted * roots) / sizes
    return solution


def _ridge(terms: Floats, wanted: Floats) -> Floats:
    """With a penalty of one. A fit takes hundreds of these, and a library's checks would cost more than the solve."""
    normal = terms.T @ terms + np.eye(terms.shape[1])
    _, solution, failed = dposv(normal, terms.T @ wanted)
    if failed or not np.isfinite(solution).all():
        raise ValueError("the regression's terms are not all finite")
    return np.asarray(solution)
