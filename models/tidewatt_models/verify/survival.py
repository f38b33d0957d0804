"""The chance that the servers which do not fail are enough."""

import math
from fractions import Fraction

import numpy as np
from scipy import special

from tidewatt_models.base import Floats

_MOST_CELLS = 16_384
_DEVIATIONS = 8  # with _SERVERS more, this holds all but about 1e-12 of a binomial sum
_SERVERS = 16
_SMOOTH_SERVERS = 60  # a loss whose deviation is this many servers is all but normal, and too wide for a transform
_SMOOTH_SLACK = 1.5  # servers
_VALUES_AT_ONCE = 2**19


def chance_of_few_failures(active: Floats, chance: Floats, allowed: Floats) -> Floats:
    """P(Binomial(active, chance) <= allowed)."""
    return np.where(allowed >= active, 1.0, special.betaincc(allowed + 1, np.maximum(active - allowed, 1), chance))


def most_failures(active: Floats, chance: Floats, confidence: float) -> Floats:
    """The number of failures that is not exceeded with `confidence`, found one binary digit at a time."""
    exceeded = np.full_like(active, -1)
    for digit in reversed(range(int(active.max() + 1).bit_length())):
        trial = exceeded + 2**digit
        exceeded = np.where(chance_of_few_failures(active, chance, trial) < confidence, trial, exceeded)
    return exceeded + 1


def chance_of_loss_within(active: Floats, chance: Floats, capacity: Floats, spare: Floats) -> Floats:
    """P(the capacity that fails <= spare) in each step. `chance` and `capacity` have one value per cluster.

    Capacities with no common measure are rounded down to a fine grid, so a sound plan is never refused.
    For the same reason, the normal curve that stands in for a very wide distribution is given a little slack.
    """
    mean = (chance * capacity) @ active
    deviation = np.sqrt((chance * (1 - chance) * capacity**2) @ active)
    largest = capacity[chance > 0].max(initial=0)
    width = _DEVIATIONS * deviation + _SERVERS * largest
    result = (spare >= np.minimum(mean + width, (capacity * (chance > 0)) @ active)).astype(float)
    doubtful = (result == 0) & (spare >= np.maximum(mean - width, 0))
    if (smooth := doubtful & (deviation > _SMOOTH_SERVERS * largest)).any():
        skew = (chance * (1 - chance) * (1 - 2 * chance) * capacity**3) @ active[:, smooth] / deviation[smooth] ** 3
        score = (spare + _SMOOTH_SLACK * largest - mean)[smooth] / deviation[smooth]
        result[smooth] = special.ndtr(score - skew * (score**2 - 1) / 6)
        doubtful &= ~smooth
    if doubtful.any():
        fails = chance > 0
        counts = active[fails][:, doubtful]
        result[doubtful] = _by_transform(counts, chance[fails], capacity[fails], spare[doubtful], width[doubtful].max())
    return np.asarray(result)


def _by_transform(active: Floats, chance: Floats, capacity: Floats, spare: Floats, width: float) -> Floats:
    """Evaluate the generating function of the loss on the unit circle, and invert it."""
    finest = max(int(_MOST_CELLS * capacity.max() / (2 * width)), 64)
    shares = [Fraction(share).limit_denominator(finest) for share in set((capacity / capacity.max()).tolist())]
    parts = math.lcm(*(share.denominator for share in shares))
    scaled = capacity / capacity.max() * min(parts, finest)
    cell = capacity.max() / (parts if parts <= finest and np.abs(scaled - scaled.round()).max() < 1e-8 else finest)
    cells_each = np.floor(capacity / cell + 1e-8)

    failing = chance[:, None] * active
    certain = np.maximum(failing - _DEVIATIONS * np.sqrt(failing) - _SERVERS, 0)
    spare = spare - np.maximum(capacity - cells_each * cell, 0) @ certain  # some of what rounding down hides
    lowest = np.maximum(np.floor(cells_each @ failing - width / cell), 0).astype(int)
    length = 2 ** math.ceil(math.log2((cells_each @ failing + width / cell - lowest).max() + 2))
    modulus, angle = np.empty((2, len(chance), length // 2 + 1))
    for rows in _blocks(len(chance), length):
        circle = np.exp(np.outer(cells_each[rows], np.fft.rfftfreq(length)) * -2j * np.pi)
        factor = 1 + chance[rows, None] * (circle - 1)
        modulus[rows], angle[rows] = np.log(np.maximum(np.abs(factor), 1e-300)), np.angle(factor)
    within = np.empty(len(spare))
    for steps in _blocks(len(spare), length):
        wrapped = np.fft.irfft(np.exp(active.T[steps] @ modulus + 1j * (active.T[steps] @ angle)), length)
        loss = lowest[steps, None] + (np.arange(length) - lowest[steps, None]) % length
        within[steps] = (wrapped * (loss * cell <= spare[steps, None])).sum(axis=1)
    return within


def _blocks(rows: int, length: int) -> list[slice]:
    """Slices of the rows, each small enough to keep its arrays in little memory."""
    each = max(1, _VALUES_AT_ONCE // length)
    return [slice(first, first + each) for first in range(0, rows, each)]
