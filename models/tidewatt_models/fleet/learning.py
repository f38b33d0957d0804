"""Failure rates from observed events: a censored Weibull for hardware, and a share of steps for software."""

from dataclasses import dataclass

import numpy as np

from tidewatt_models.base import LARGEST_NUMBER, Floats
from tidewatt_models.errors import InputError
from tidewatt_models.fleet.failures import software_failure_probability
from tidewatt_models.fleet.inventory import Flags
from tidewatt_models.fleet.settings import LEAST_SHAPE, MOST_SHAPE, FleetSettings, Weibull

# Standard deviations of the prior on (log shape, log scale). It weighs about as much as twenty failures.
_PRIOR_SPREAD = np.array([0.2, 0.25])
_PRIOR_SOFTWARE_STEPS = 2000.0  # twenty failures, at the default rate
_LEAST_FAILURE_AGE_DAYS = 1 / 24  # dead on arrival: a Weibull has no finite density at zero
_LOG_SHAPES = (float(np.log(LEAST_SHAPE)), float(np.log(MOST_SHAPE)))


@dataclass(frozen=True, eq=False)
class Lifetimes:
    """One entry per spell of observation, which ran from `entry_age_days` to `age_days`."""

    age_days: Floats
    failed: Flags  # False: still working when last seen
    entry_age_days: Floats | float = 0.0  # above zero for a server first seen mid-life


class _Likelihood:
    """Sum over failures of log hazard, less the hazard met by every server between its entry and its exit."""

    def __init__(self, lifetimes: Lifetimes) -> None:
        failed = np.asarray(lifetimes.failed, dtype=bool)
        entries = np.broadcast_to(lifetimes.entry_age_days, failed.shape)
        exits = np.where(failed, np.maximum(lifetimes.age_days, _LEAST_FAILURE_AGE_DAYS), lifetimes.age_days)
        self.failures = int(failed.sum())
        self.exposed = bool((exits > entries).any())
        self._log_failure_ages = float(np.log(exits[failed]).sum())
        self._oldest = float(exits.max(initial=1.0))  # ages are taken relative to it, so that no power overflows
        self._entries, self._exits = entries / self._oldest, exits / self._oldest

    def _log_exposure(self, shape: float) -> float:
        """log of the sum of exit^shape - entry^shape."""
        total = max((self._exits**shape - self._entries**shape).sum(), np.finfo(float).tiny)
        return float(np.log(total) + shape * np.log(self._oldest))

    def best_log_scale(self, shape: float) -> float:
        return (self._log_exposure(shape) - float(np.log(self.failures))) / shape

    def cost(self, log_shape: float, log_scale: float) -> float:
        """The negative log likelihood."""
        shape = float(np.exp(log_shape))
        log_hazards = self.failures * (log_shape - shape * log_scale) + (shape - 1) * self._log_failure_ages
        return float(np.exp(min(self._log_exposure(shape) - shape * log_scale, 700)) - log_hazards)


def fit_weibull(lifetimes: Lifetimes) -> Weibull:
    """The maximum-likelihood fit, or InputError if the data does not determine one."""
    from scipy.optimize import minimize_scalar  # slow to load, and most users of this package never fit

    likelihood = _Likelihood(lifetimes)
    if likelihood.failures < 2 or not likelihood.exposed:
        raise InputError("a fit needs at least two failures, and some time in service")

    def profile(log_shape: float) -> float:
        return likelihood.cost(log_shape, likelihood.best_log_scale(float(np.exp(log_shape))))

    log_shape = float(minimize_scalar(profile, bounds=_LOG_SHAPES, method="bounded", options={"xatol": 1e-9}).x)
    shape = float(np.exp(log_shape))
    log_scale = likelihood.best_log_scale(shape)
    if np.isclose(log_shape, _LOG_SHAPES, atol=1e-3).any() or abs(log_scale) > np.log(LARGEST_NUMBER):
        raise InputError(f"the failures fit no Weibull with a shape between {LEAST_SHAPE:g} and {MOST_SHAPE:g}")
    return Weibull(shape=shape, scale_days=float(np.exp(log_scale)))


def learn_weibull(lifetimes: Lifetimes, prior: Weibull) -> Weibull:
    """The most probable Weibull under a log-normal prior. Without any data it is the prior."""
    from scipy.optimize import minimize

    likelihood = _Likelihood(lifetimes)
    if not likelihood.exposed:
        return prior
    centre = np.log([prior.shape, prior.scale_days])

    def cost(logs: Floats) -> float:
        return likelihood.cost(*logs) + float((((logs - centre) / _PRIOR_SPREAD) ** 2).sum() / 2)

    bounds = [_LOG_SHAPES, (None, np.log(LARGEST_NUMBER) - 1)]
    start = centre + np.array([[0, 0], [0.1, 0], [0, 0.1]])
    options = {"initial_simplex": start, "xatol": 1e-6, "fatol": 1e-6}
    shape, scale_days = np.exp(minimize(cost, centre, method="Nelder-Mead", bounds=bounds, options=options).x)
    return Weibull(shape=float(np.clip(shape, LEAST_SHAPE, MOST_SHAPE)), scale_days=float(scale_days))


def learn_software_failure(events: float, server_steps: float, settings: FleetSettings) -> float:
    """The chance per active server and step, after `events` failures in `server_steps`: a beta posterior's mean."""
    utilization = settings.software_utilization if settings.utilization == "auto" else settings.utilization
    prior = float(software_failure_probability(utilization, settings))
    return (min(events, server_steps) + prior * _PRIOR_SOFTWARE_STEPS) / (server_steps + _PRIOR_SOFTWARE_STEPS)
