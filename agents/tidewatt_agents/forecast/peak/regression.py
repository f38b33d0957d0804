"""A quantile regression that also penalises changes in its forecast, since every rise starts servers."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from tidewatt_models.base import Floats

_ROUNDS = 25
_RIDGE = 0.01
_SMOOTHING = 0.1  # of the usual error, within which the loss is a parabola


def fit_weights(terms: Floats, moves: Floats, peaks: Floats, quantile: float, start_slots: float) -> Floats:
    """The weight of each term, by reweighted least squares. None is negative, so more load never lowers the forecast.

    `moves` are the terms' changes from the slot before. A rise costs as much as holding it for `start_slots`.
    """
    unit = float(peaks.mean())
    if unit <= 0:
        return np.zeros(terms.shape[1])
    scale = np.sqrt(np.square(terms).mean(axis=0)) + 1e-9 * unit
    terms, moves, peaks = terms / scale, moves / scale, peaks / unit
    ridge = len(peaks) * np.eye(len(scale))
    weights = _solve(terms.T @ terms + 1e-6 * ridge, terms.T @ peaks)
    near = _SMOOTHING * np.abs(peaks - terms @ weights).mean() + 1e-6
    for _ in range(_ROUNDS):
        fits, moved = 1 / (np.abs(peaks - terms @ weights) + near), np.abs(moves @ weights)
        steadies = start_slots / (moved + _SMOOTHING * moved.mean() + 1e-6)
        normal = (terms.T * fits) @ terms + (1 - quantile) * ((moves.T * steadies) @ moves + _RIDGE * ridge)
        weights = _solve(normal, terms.T @ (fits * peaks + 2 * quantile - 1))
    return np.asarray(weights * unit / scale)


def _solve(normal: Floats, right: Floats) -> Floats:
    lower = np.linalg.cholesky(normal + 1e-10 * np.diag(np.diag(normal)))
    return np.asarray(nnls(lower.T, solve_triangular(lower, right, lower=True), maxiter=100 * len(right))[0])
