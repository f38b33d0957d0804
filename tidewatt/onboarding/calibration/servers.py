"""A hardware model's rate and power, from its servers' own readings."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.stats import linregress

from tidewatt.onboarding.calibration.curve import LEAST_SPREAD, fit_curve
from tidewatt.onboarding.calibration.history import plausible_kw
from tidewatt.onboarding.calibration.results import Fit, FittedCurve, ModelFit
from tidewatt_models.base import Floats

LEAST_SAMPLES = 24
_LEAST_R_SQUARED = 0.5
_MOST_UTILIZATION = 1.05


class FittedLine(NamedTuple):
    fit: Fit
    at_idle: float | None = None
    at_full: float | None = None


def fit_model(model: str, tables: Mapping[str, Floats], listed_rate_rps: Floats) -> ModelFit:
    """Fit one model's rate and power to the `tables` of its servers.

    `listed_rate_rps` is each server's rate in the inventory, or NaN.
    """
    if "server_power_kw" in tables:
        tables = {**tables, "server_power_kw": plausible_kw(tables["server_power_kw"])}
    rate, power = (_line_of_query(name, tables) for name in ("server_load_rps", "server_power_kw"))
    curve = None
    if not power.fit.fault:
        utilization = tables["server_utilization"]
        if rate.at_full:  # the ledger knows a server's load, and not how busy its processors look
            rate_rps = np.where(np.isnan(listed_rate_rps), rate.at_full, listed_rate_rps)
            utilization = tables["server_load_rps"] / rate_rps[:, None]
        curve = curve_through(utilization, tables["server_power_kw"])
    return ModelFit(
        model=model,
        servers=len(listed_rate_rps),
        rate_rps=rate.at_full,
        idle_kw=power.at_idle,
        peak_kw=power.at_full,
        rate_fit=rate.fit,
        power_fit=power.fit,
        curve=curve,
    )


def _line_of_query(name: str, tables: Mapping[str, Floats]) -> FittedLine:
    for needed in (name, "server_utilization"):
        if needed not in tables:
            return FittedLine(Fit(samples=0, fault=f"there is no query {needed}"))
    return line_through(tables["server_utilization"], tables[name], name)


def line_through(utilization: Floats, values: Floats, name: str) -> FittedLine:
    """Fit a line against utilisation. It has an intercept, since an idle server still uses processor and power."""
    utilization, values = _usable(utilization, values)
    if len(values) < LEAST_SAMPLES:
        fault = f"{name} and utilisation (from 0 to 1) have too few samples of the same servers"
        return FittedLine(Fit(samples=len(values), fault=fault))
    low, high = np.quantile(utilization, [0.05, 0.95]).tolist()
    fit = Fit(samples=len(values), utilization_range=(low, high))
    if high - low < LEAST_SPREAD or np.ptp(values) == 0:
        return FittedLine(fit.replace(fault=f"utilisation or {name} hardly varied; try more days, or a load test"))
    line = linregress(utilization, values)
    fit = fit.replace(r_squared=float(line.rvalue**2))
    if line.slope <= 0 or line.rvalue**2 < _LEAST_R_SQUARED:
        return FittedLine(fit.replace(fault=f"{name} does not follow utilisation"))
    return FittedLine(fit, max(0.0, float(line.intercept)), float(line.intercept + line.slope))


def curve_through(utilization: Floats, power_kw: Floats) -> FittedCurve | None:
    utilization, power_kw = _usable(utilization, power_kw)
    return fit_curve(utilization, power_kw) if len(power_kw) >= LEAST_SAMPLES else None


def _usable(utilization: Floats, values: Floats) -> tuple[Floats, Floats]:
    usable = (utilization >= 0) & (utilization <= _MOST_UTILIZATION) & (values >= 0)
    return utilization[usable], values[usable]
