"""Symmetry breaking: each step's servers are shared evenly among clusters of the same hardware.

Embodied carbon depends only on a cluster's mean over the window, so the solver is free to run one cluster in the
morning and its twin at night. Only a plan's first step is ever carried out, though. An arbitrary mix there starts and
stops servers for nothing, and the day's means miss the planned ones.
"""

from collections import defaultdict

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.window import SiteArrays

_FITS = 40
_NEVER_ZERO = 1e-9


def evened_out(site: SiteArrays, active: Floats) -> Floats:
    """Whole counts with the same total in each step, and nearly the same mean for each cluster."""
    twins = defaultdict(list)
    for row, hardware in enumerate(np.hstack([site.capacity_rps, site.standing_kw, site.dynamic_kw_per_rps])):
        twins[tuple(hardware)].append(row)
    counts = active.copy()
    for rows in twins.values():
        if len(rows) > 1 and site.pooled:  # backups that are kept by cluster reward a few large ones
            floor = site.min_active[rows]
            counts[rows] = floor + _even(np.maximum(active[rows] - floor, 0), site.available[rows] - floor)
    return counts


def _even(counts: Floats, most: Floats) -> Floats:
    """Iterative proportional fitting to the sums of `counts`, from a start that is the same in every step."""
    by_cluster, by_step = counts.sum(axis=1, keepdims=True), counts.sum(axis=0)
    wanted = np.ones_like(counts)  # not cut off at `most`, so that a full cluster keeps its pull
    for _ in range(_FITS):
        wanted *= by_cluster / (np.minimum(wanted, most).sum(axis=1, keepdims=True) + _NEVER_ZERO)
        wanted *= by_step / (np.minimum(wanted, most).sum(axis=0) + _NEVER_ZERO)
    even = np.minimum(wanted, most)
    # A step that is still off its total moves towards the solver's own counts, which have it.
    missing = by_step - even.sum(axis=0)
    leeway = np.maximum((counts - even) * np.sign(missing), 0)
    even += leeway * missing / (leeway.sum(axis=0) + _NEVER_ZERO)
    return np.asarray(np.diff(np.floor(np.cumsum(even, axis=0) + 0.5), axis=0, prepend=0.0))
