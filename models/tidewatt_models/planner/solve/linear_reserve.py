"""Linear stand-ins for the exact reserve: the firm capacity that each active server adds, [cluster, step]."""

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.window import SiteArrays


def fitted_rps(site: SiteArrays, active: Floats, firm_rps: Floats, otherwise: Floats) -> Floats:
    """A linear reserve that is exact at the whole counts `active`, whose firm capacity is `firm_rps`.

    Where nothing is on, it is `otherwise`. It has no intercept, which would keep servers on at an emptied site. Half of
    the margin follows its gradient, and so falls on the servers that add most variance. The other half is spread
    evenly.
    """
    if not site.pooled:
        return np.where(active > 0, site.capacity_rps * site.safe_primaries(active) / np.maximum(active, 1), otherwise)
    variance = site.capacity_rps * site.expected_rps * site.failure_probability
    expected_rps = site.expected_rps[:, 0] @ active
    shares = _ratio(variance, variance[:, 0] @ active) + _ratio(site.expected_rps, expected_rps)
    shaped = np.clip(
        site.expected_rps - (expected_rps - firm_rps) * shares / 2, site.expected_rps / 4, site.capacity_rps
    )
    return np.where(expected_rps > 0, shaped * _ratio(firm_rps, (shaped * active).sum(axis=0)), otherwise)


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), 0)


def fitted_when_full_rps(site: SiteArrays) -> Floats:
    """A linear reserve that is exact with every available server on, where the margin's share is about least."""
    return fitted_rps(site, site.available, site.firm_rps(site.available), site.expected_rps)


def tangent_rps(site: SiteArrays, active: Floats, fitted: Floats) -> tuple[Floats, Floats]:
    """The slopes and the fixed margin of a tangent to the firm capacity at `active`, where `fitted` is exact.

    A pool's margin grows with the square root of its size, so one more server adds only half of the mean margin. Only
    a tangent shows the solver that a few large pools need fewer spare servers than many small ones.
    """
    expected_rps, margin_rps = site.expected_rps * active, (site.expected_rps - fitted) * active
    if site.pooled:
        expected_rps, margin_rps = expected_rps.sum(axis=0), margin_rps.sum(axis=0)
    half_rps = np.maximum(margin_rps, 0) / 2
    return fitted + site.expected_rps * _ratio(half_rps, expected_rps), half_rps
