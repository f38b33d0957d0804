"""How a site's load is spread over its servers. Load goes first where it draws least power.

Arrays are [cluster, step], and `kw_per_rps` is a column. `safe_rps` is the capacity that may carry load without
touching the reserve. `backup_rps` is the rest, which takes load only when nothing else can.
"""

import numpy as np

from tidewatt_models.base import Floats, Ints
from tidewatt_models.physics.queue import pour


def frugal_load_rps(served_rps: Floats, kw_per_rps: Floats, safe_rps: Floats, backup_rps: Floats) -> Floats:
    """The load of each cluster that draws least power."""
    order = _frugal_first(kw_per_rps)
    poured = pour(served_rps, np.concatenate([safe_rps[order], backup_rps[order]]))
    return _by_cluster(poured[: len(order)] + poured[len(order) :], order)


def load_drawing_rps(
    wanted_kw: Floats, served_rps: Floats, kw_per_rps: Floats, safe_rps: Floats, backup_rps: Floats
) -> Floats:
    """The load of each cluster whose dynamic power comes nearest `wanted_kw`: at a negative price, power earns."""
    frugal = frugal_load_rps(served_rps, kw_per_rps, safe_rps, backup_rps)
    if wanted_kw.max() <= 0:
        return frugal
    order = _frugal_first(kw_per_rps)[::-1]
    lavish = _by_cluster(pour(served_rps, safe_rps[order]), order)
    least_kw, range_kw = kw_per_rps[:, 0] @ frugal, kw_per_rps[:, 0] @ (lavish - frugal)
    free = (range_kw > 1e-9) & (served_rps <= safe_rps.sum(axis=0))
    share = np.where(free, np.clip((wanted_kw - least_kw) / np.where(free, range_kw, 1), 0, 1), 0)
    return np.asarray(frugal + share * (lavish - frugal))


def most_load_rps(dynamic_kw: Floats, kw_per_rps: Floats, safe_rps: Floats, backup_rps: Floats) -> Floats:
    """The most load that the servers can carry in each step on `dynamic_kw`, beyond their standing power."""
    order = _frugal_first(kw_per_rps)
    room_rps, each_kw = np.concatenate([safe_rps[order], backup_rps[order]]), np.concatenate([kw_per_rps[order]] * 2)
    draws = each_kw > 0
    powered_rps = np.where(draws, pour(dynamic_kw, room_rps * each_kw) / np.where(draws, each_kw, 1), room_rps)
    return np.asarray(powered_rps.sum(axis=0))


def _frugal_first(kw_per_rps: Floats) -> Ints:
    return kw_per_rps[:, 0].argsort(kind="stable")


def _by_cluster(ordered: Floats, order: Ints) -> Floats:
    load = np.empty_like(ordered)
    load[order] = ordered
    return load
