"""The exact reserve: what is left of some servers when each fails on its own, with a given confidence."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from tidewatt_models.base import Floats

_ROUND_OFF = 1e-11  # a chance this close to the confidence meets it
_CELLS = 2048  # of the grid on which lost capacity is counted, where no coarser one is exact
_FEWEST_CELLS_PER_SERVER = 8


def backups_needed(active: ArrayLike, failure_probability: ArrayLike, confidence: ArrayLike) -> Floats:
    """The least b with P(Binomial(active, failure_probability) <= b) >= confidence."""
    count, chance, wanted = np.broadcast_arrays(np.asarray(active, dtype=float), failure_probability, confidence)
    mean = count * chance
    reach = _reach(np.sqrt(mean * (1 - chance)), 1.0)
    too_few, enough = np.maximum(np.floor(mean - reach), 0) - 1, np.minimum(np.ceil(mean + reach), count)
    enough = np.where(chance > 0, enough, 0.0)
    while (unsettled := enough - too_few > 1).any():
        middle = np.floor((too_few + enough) / 2)
        holds = special.betainc(count - middle, middle + 1, 1 - chance) >= wanted - _ROUND_OFF
        too_few, enough = np.where(unsettled & ~holds, middle, too_few), np.where(unsettled & holds, middle, enough)
    return enough


def lost_capacity_rps(active: Floats, failure_probability: Floats, capacity_rps: Floats, confidence: float) -> Floats:
    """The capacity that failures stay within, with chance `confidence`, for whole counts `active`[cluster, step].

    The distribution comes from its characteristic function. It is exact where the servers' capacities share a unit.
    Otherwise each is rounded up to a fine grid, which can only overstate the loss.
    """
    risky = (failure_probability > 0) & active.any(axis=1)
    if not risky.any():
        return np.zeros(active.shape[1])
    active, chance, capacity = active[risky], failure_probability[risky], capacity_rps[risky]
    variance = (chance * (1 - chance))[:, None] * active
    unit = _unit_rps(capacity, 2 * _reach(np.sqrt(capacity**2 @ variance).max(), capacity.max()))
    size = np.ceil(capacity / unit - 1e-9)

    reach = _reach(np.sqrt(size**2 @ variance).max(), size.max())
    first = np.maximum(np.floor((size * chance) @ active - reach), 0)
    last = np.minimum(np.ceil((size * chance) @ active + reach), size @ active)
    cells = 1 << int((last - first).max()).bit_length()
    turn = -2j * np.pi / cells * np.arange(cells // 2 + 1)
    one_server = np.log(1 - chance[:, None] + chance[:, None] * np.exp(size[:, None] * turn) + 1e-300)
    mass = np.fft.irfft(np.exp(active.T @ one_server - first[:, None] % cells * turn), cells)
    quantile = first + (np.cumsum(mass, axis=1) < confidence - _ROUND_OFF).sum(axis=1)

    surely_failed = np.maximum(chance[:, None] * active - _reach(np.sqrt(variance), 1.0), 0)
    overstated_rps = np.maximum(size * unit - capacity, 0) @ surely_failed
    return np.asarray(np.minimum(quantile * unit - overstated_rps, capacity @ active))


def _reach(deviation: ArrayLike, largest_step: float) -> Floats:
    """A distance from the mean that a sum of bounded terms passes with a chance under 1e-12, by Bernstein's bound."""
    linear = 9.3 * largest_step
    return np.asarray(linear + np.sqrt(linear**2 + 56 * np.square(deviation)))


def _unit_rps(capacity_rps: Floats, span_rps: Floats) -> float:
    """The largest unit that divides every capacity, unless that makes too fine a grid over `span_rps`."""
    largest = float(capacity_rps.max())
    most = max(int(_CELLS * largest / float(span_rps)), _FEWEST_CELLS_PER_SERVER)
    multiples = np.arange(1, 4 * most + 1)[:, None] * (capacity_rps / largest)
    misfit = (np.ceil(multiples - 1e-9) - multiples).max(axis=1)
    exact = np.flatnonzero(misfit < 1e-9)
    if exact.size:
        return largest / (int(exact[0]) + 1)
    return largest / (int(np.argmin(misfit[:most] / np.arange(1, most + 1))) + 1)
