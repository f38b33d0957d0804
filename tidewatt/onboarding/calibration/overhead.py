"""A site's meter as a fixed load plus a multiple of its servers' power. Any doubt goes to the fixed load."""

import numpy as np

from tidewatt.onboarding.calibration.results import OverheadFit
from tidewatt.onboarding.calibration.servers import LEAST_SAMPLES
from tidewatt_models.base import Floats

MOST_DOUBT = 0.1  # as a share of the saving
_BLOCKS = 7
_STANDARD_ERRORS = 2
_LEAST_VARIATION = 0.05  # of the servers' mean power
_SENSOR_ERROR = 0.03
_MOST_PUE = 10
_SMALLER_SAVING = "This claims the smaller saving, and counts the rest as base load."


def first_coefficient(design: Floats, values: Floats) -> tuple[float, float]:
    """The first coefficient of a least-squares fit, and its margin of error.

    The margin comes from leaving out one stretch of time after another, as neighbouring readings err alike.
    """
    block = np.arange(len(values)) * _BLOCKS // len(values)
    partial = [np.linalg.lstsq(design[block != out], values[block != out])[0][0] for out in range(_BLOCKS)]
    whole = float(np.linalg.lstsq(design, values)[0][0])
    return whole, _STANDARD_ERRORS * float(np.std(partial) * np.sqrt(_BLOCKS - 1))


def varies(values: Floats, by: float) -> bool:
    """Whether nine in ten of `values` span at least `by`."""
    return bool(np.ptp(np.quantile(values, [0.05, 0.95])) >= by)


def fit_overhead(days: Floats, meter_kw: Floats, servers_kw: Floats, doubt: str | None = None) -> OverheadFit:
    """Fit the PUE and base load. `doubt`, if given, says why `servers_kw` cannot be trusted to give a slope."""
    known = (meter_kw > 0) & (servers_kw > 0)
    days, meter_kw, servers_kw = days[known], meter_kw[known], servers_kw[known]
    fit = OverheadFit(samples=len(meter_kw))
    if len(meter_kw) < LEAST_SAMPLES:
        return fit.replace(fault="the site's meter and its servers have too few readings of the same times")
    ratio = float(meter_kw.mean() / servers_kw.mean())
    if ratio < 1 - _SENSOR_ERROR:
        return fit.replace(
            fault=f"the meter reads {meter_kw.mean():,.4g} kW, but the servers alone draw {servers_kw.mean():,.4g} kW; "
            "check the units, and that it covers them all"
        )
    if doubt is None and not varies(servers_kw, _LEAST_VARIATION * servers_kw.mean()):
        doubt = "the servers' power hardly varied"
    pue, note = 1.0, ""
    if doubt is None:
        slope, margin = _slope(days, meter_kw, servers_kw)
        note = f"It rose by {slope:.3f} kW, give or take {margin:.3f}, for each kW of the servers"
        if slope - margin > _MOST_PUE:
            return fit.replace(fault=f"the meter rose by {slope:,.0f} kW for each kW of the servers; check the units")
        if slope + margin < 1 - _SENSOR_ERROR:
            note += ", so their sensors may read high, and even this pue may claim too much"
            doubt = "the meter moved less than the servers' power"
        elif margin > MOST_DOUBT * slope:
            doubt = "the meter follows the servers' power too loosely"
        pue, note = max(1.0, min(slope - margin, ratio)), f"{note}. "  # above the ratio, the base would be negative
    if doubt:
        note += f"The history cannot tell fixed overhead from that which falls with the servers: {doubt}. "
    return fit.replace(
        pue=pue,
        base_load_kw=max(0.0, float(meter_kw.mean() - pue * servers_kw.mean())),
        told_apart=doubt is None,
        note=note + (_SMALLER_SAVING if doubt else "pue is the low end of that."),
    )


def _slope(days: Floats, meter_kw: Floats, servers_kw: Floats) -> tuple[float, float]:
    """The slope of the meter against the servers' power, and its margin of error.

    Warm afternoons raise the meter when load is high too, so a second fit allows for the hour of the day.
    """
    daily = np.column_stack([np.ones(len(days)), np.sin(2 * np.pi * days), np.cos(2 * np.pi * days)])
    plain = first_coefficient(np.column_stack([servers_kw, daily[:, 0]]), meter_kw)
    unusual_kw = servers_kw - daily @ np.linalg.lstsq(daily, servers_kw)[0]
    if not varies(unusual_kw, _LEAST_VARIATION * servers_kw.mean()):
        return plain
    by_hour = first_coefficient(np.column_stack([servers_kw, daily]), meter_kw)
    return by_hour if sum(by_hour) < plain[0] else plain
