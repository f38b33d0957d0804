"""Cover for the loss of a whole site. Arrays are [site, step], in expected capacity."""

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.physics.queue import pour


def uncovered_rps(running_rps: Floats, cover_rps: Floats) -> Floats:
    """What the other sites lack if each site is lost."""
    return np.asarray(np.maximum(cover_rps - (running_rps.sum(axis=0) - running_rps), 0))


def spread_cover(running_rps: Floats, most_rps: Floats, cost_per_rps: Floats, cover_rps: Floats) -> Floats:
    """What each site should run, adding at the cheapest sites first.

    If no site runs more than some level, the sites must together run that level plus the cover. This takes the lowest
    level at which they can.
    """
    ranked = -np.sort(-most_rps, axis=0)
    smaller_sites_rps = (ranked.sum(axis=0) - np.cumsum(ranked, axis=0))[1:]
    levels = (cover_rps - smaller_sites_rps) / np.arange(1, len(ranked))[:, None]
    level = np.concatenate([levels, running_rps]).max(axis=0)
    order = np.argsort(cost_per_rps, axis=0, kind="stable")
    room = np.take_along_axis(np.maximum(np.minimum(most_rps, level) - running_rps, 0), order, axis=0)
    added = np.empty_like(room)
    np.put_along_axis(added, order, pour(cover_rps + level - running_rps.sum(axis=0), room), axis=0)
    return np.asarray(running_rps + added)
