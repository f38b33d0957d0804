"""How large the next forecast error is likely to be."""

from dataclasses import dataclass, field

import numpy as np

from tidewatt_models.base import Floats, Ints

_HOURLY_MEMORY_DAYS = 40
_TURBULENCE_MEMORY_DAYS = 3
_FIRST_GUESS = 0.1
_POOLED_ERRORS = 3  # each hour starts from this many errors of the size seen at all hours
_SMALLEST = 0.001
_OUTLIER = 10  # an error counts for at most this many usual ones
# How much of the scale follows the last days and the last steps; the rest is the hour's own.
_DAYS_SHARE = 0.25
_STEPS_SHARE = 0.2
_REBOUND = 0.2


@dataclass
class ErrorScale:
    """The mean absolute error of each hour of the day, and how recent errors compare with it."""

    totals: list[float] = field(default_factory=lambda: [0.0] * 24)
    counts: list[float] = field(default_factory=lambda: [0.0] * 24)
    last_days: float = 1.0
    last_steps: float = 1.0
    dip: float = 0.0

    def expected(self, hours: Ints) -> Floats:
        """The expected size of the error at each of `hours`. The first is the hour of the next step."""
        usual = self._by_hour()[hours]
        scales = usual * (1 + _DAYS_SHARE * (self.last_days - 1))
        # A dip pulls the next forecast down, and the load usually comes straight back.
        scales[:1] += usual[:1] * _STEPS_SHARE * (self.last_steps - 1) + _REBOUND * self.dip
        return scales

    def learn(self, hour: int, error: float, steps_per_hour: int) -> None:
        usual = float(self._by_hour()[hour])
        size = min(abs(error), _OUTLIER * usual)
        keep = 1 - 1 / (_HOURLY_MEMORY_DAYS * steps_per_hour)
        self.totals[hour] = keep * self.totals[hour] + size
        self.counts[hour] = keep * self.counts[hour] + 1
        self.last_days += (size / usual - self.last_days) / (_TURBULENCE_MEMORY_DAYS * 24 * steps_per_hour)
        self.last_steps += (size / usual - self.last_steps) / 2
        self.dip = max(-error - usual, 0.0)

    def _by_hour(self) -> Floats:
        overall = (sum(self.totals) + _FIRST_GUESS) / (sum(self.counts) + 1)
        totals, counts = (
            np.convolve([values[-1], *values, values[0]], [0.5, 1, 0.5], "valid")
            for values in (self.totals, self.counts)
        )
        means: Floats = np.maximum((totals + _POOLED_ERRORS * overall) / (counts + _POOLED_ERRORS), _SMALLEST)
        return means
