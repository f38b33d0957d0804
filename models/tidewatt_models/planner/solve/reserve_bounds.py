"""Linear reserves that are never stricter than the exact one. A relaxation with one gives a true lower bound."""

import numpy as np
from scipy import special

from tidewatt_models.base import Floats
from tidewatt_models.physics.reserve import backups_needed
from tidewatt_models.window import SiteArrays

_SPLITS = 8


def generous_rps(site: SiteArrays) -> Floats:
    """The firm capacity that each server may be credited with, whichever servers are on.

    In `site` scope, split the clusters into n pools. If each pool loses some amount with a chance above the n-th root
    of the risk allowed, all do so together with a chance above that risk, and the reserve must cover the sum.
    """
    confidence, chance, available = site.reserve.confidence, site.failure_probability[:, 0], site.available[:, 0]
    capacity = site.capacity_rps[:, 0]
    if not site.pooled:
        return (capacity * (1 - _least_backup_share(available, chance, confidence)))[:, None]
    risky = (chance > 0) & (available > 0)
    options = [capacity]
    for labels in (np.zeros(len(risky)), capacity, np.arange(len(risky))):
        members = risky & (labels == np.unique(labels[risky])[:, None])  # [pool, cluster]
        if len(members):
            least_chance, least_rps = (np.where(members, each, np.inf).min(axis=1) for each in (chance, capacity))
            pool_confidence = 1 - (1 - confidence + 1e-9) ** (1 / len(members))
            share = _least_backup_share(members @ available, least_chance, pool_confidence)
            options.append(capacity - (share * least_rps) @ members)
    return min(options, key=lambda option: float(option @ available))[:, None]


def _least_backup_share(available: Floats, chance: Floats, confidence: float) -> Floats:
    """For each pool, a share just under the least of backups_needed(n) / n for n up to `available`.

    The need never falls as n rises, so its value at the start of a range of counts bounds the whole range. Only the
    ranges that might still hold the least are split further.
    """
    pool, first, last = np.arange(len(available)), np.ones(len(available)), np.maximum(available, 1)
    share = backups_needed(last, chance, confidence) / last * (1 - 1e-4)
    while len(pool):
        edges = np.floor(np.linspace(first, last + 1, _SPLITS + 1, axis=1))
        filled = edges[:, 1:] > edges[:, :-1]
        pool, first, last = np.repeat(pool, filled.sum(axis=1)), edges[:, :-1][filled], edges[:, 1:][filled] - 1
        needed = backups_needed(first, chance[pool], confidence)
        np.minimum.at(share, pool, needed / first * (1 - 1e-4))
        open_ended = needed / last < share[pool]
        pool, first, last = pool[open_ended], first[open_ended], last[open_ended]
    return share


def generous_near_rps(site: SiteArrays, active: Floats, otherwise: Floats) -> tuple[Floats, Floats]:
    """A pooled reserve's slopes and fixed margin, in the steps where they are tighter than `otherwise` at `active`.

    With p <= 1/4, the failures among n servers are stochastically at least min(n, Y - 1), where Y is normal with the
    same mean and variance (Slud's inequality above the mean, Zubkov and Serov's below). So the reserve must cover the
    mean loss plus z deviations, less one server of each cluster. A cluster that expects less than one failure is
    better taken not to fail.

    The deviation is concave and submodular in the counts. So it lies above the plane through the corners that raise
    one cluster after another from min_active to available, in any order. This takes the fullest of `active` first.
    """
    chance = np.minimum(site.failure_probability, 0.25)
    beyond_n = special.ndtr(-2 / np.sqrt(chance[chance > 0])).sum()  # at least the chance that any Y - 1 exceeds n
    deviations = special.ndtri(site.reserve.confidence - 1e-9 - beyond_n)
    if not deviations > 0:
        return otherwise, np.zeros(active.shape[1])
    chance = np.where(chance * active >= 1, chance, 0)
    span = np.maximum(site.available - site.min_active, 1)
    order = np.argsort((site.min_active - active) / span, axis=0, kind="stable")
    variance = site.capacity_rps**2 * chance * (1 - chance)
    least = (variance * site.min_active).sum(axis=0, keepdims=True)
    added = np.take_along_axis(variance * (site.available - site.min_active), order, axis=0)
    rise = np.empty_like(active)
    np.put_along_axis(rise, order, np.diff(np.sqrt(np.cumsum(np.vstack([least, added]), axis=0)), axis=0), axis=0)
    slope = site.capacity_rps * (1 - chance) - deviations * rise / span
    margin = deviations * (np.sqrt(least[0]) - (rise / span * site.min_active).sum(axis=0))
    margin -= site.capacity_rps[:, 0] @ (chance > 0)
    tighter = ((otherwise - slope) * active).sum(axis=0) + margin > 0
    return np.where(tighter, slope, otherwise), np.where(tighter, margin, 0.0)
