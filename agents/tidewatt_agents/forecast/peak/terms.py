"""The features of the peak forecast. Each is a load, and is computed from past readings only."""

import math
from array import array
from statistics import median

import numpy as np

from tidewatt_models.base import Floats

KEPT_DAYS = 28
LEVEL, SHARP = 0, 1  # the columns of the reading itself, and of the last slot's own load

_DAMPING = 0.97  # of the inverse of a moving mean, which would otherwise ring for ever
_MEAN_MINUTES = (10, 40, 240)
_HIGHEST_MINUTES = (30, 120)
_FADING_MINUTES = (100, 500)
_CHANGE_MINUTES = (15, 60, 300)
_CHANGE_OVER_MINUTES = 5
_LIKE_DAYS = 14
_USUAL_DAYS = 7
_QUIET = 0.05  # of the mean load; keeps a ratio to no load finite
_COLLAPSE = 0.25  # of both the recent and the usual load
_RECOVERY_MINUTES = 30
_LONGEST_OUTAGE_MINUTES = 1440  # after which the low load is taken to be the new one
WIDTH = 11 + len(_MEAN_MINUTES + _HIGHEST_MINUTES + _FADING_MINUTES) + 2 * len(_CHANGE_MINUTES)
_JITTER, _SLOW_CHANGE = 5, WIDTH - len(_CHANGE_MINUTES) - 1  # columns
_NOISE_IN_CHANGE = 0.4  # of the jitter, in a mean over five slots


def swing(rows: Floats) -> Floats:
    """By how much the load has lately changed within minutes, less what mere noise in single slots explains."""
    return np.asarray(np.maximum(rows[..., _SLOW_CHANGE] - _NOISE_IN_CHANGE * rows[..., _JITTER], 0))


class Terms:
    """One row for each slot. Readings are means over `window` slots, and a peak is the highest of `horizon` slots."""

    def __init__(self, slot_minutes: float, window: int, horizon: int) -> None:
        self.day, self.horizon = round(1440 / slot_minutes), horizon
        self._slot_minutes = slot_minutes
        self._inverse = [_DAMPING**back for back in range(window - 1, 0, -1)]
        self._rates = {minutes: 1 - math.exp(-slot_minutes / minutes) for minutes in (*range(1, 501), 7 * 1440)}
        self._rows, self._true = array("d"), array("b")
        self._levels: list[float] = []
        self._sharp: list[float] = []
        self._rises: list[float] = []  # the peak after each slot over its reading, as far as it is known
        self._means: list[float] = []
        self._fading = [0.0] * len(_FADING_MINUTES)
        self._changes = [0.0] * len(_CHANGE_MINUTES)
        self._mean = self._jitter = 0.0
        self._seen = self._outage = self._recovery = 0  # slots

    def __len__(self) -> int:
        return len(self._levels)

    @property
    def last(self) -> Floats:
        return np.array(self._rows[-WIDTH:])

    def table(self) -> tuple[Floats, Floats]:
        """Every row, and each slot's own load, which is NaN in gaps and outages."""
        rows = np.array(self._rows).reshape(-1, WIDTH)
        return rows, np.where(np.array(self._true), rows[:, SHARP], np.nan)

    def add(self, reading: float) -> bool:
        """Add a slot, with NaN for a gap. Return False in a gap or an outage, where other values stand in for it."""
        levels = self._levels
        if math.isnan(reading):
            if levels:
                self._append(self._rows[-WIDTH:].tolist(), true=False)
            return False
        usual = median(self._days_ago(levels, _USUAL_DAYS) or [reading])
        true = not self._in_outage(reading, usual)
        self._append(self._row(reading if true else max(reading, usual), usual), true)
        return true

    def _slots(self, minutes: float) -> int:
        return max(1, round(minutes / self._slot_minutes))

    def _days_ago(self, series: list[float], days: int, ahead: int = 0) -> list[float]:
        """The values of `series` at this time on earlier days, newest first."""
        newest = len(self._levels) + ahead - self.day
        return series[newest :: -self.day][:days] if 0 <= newest < len(series) else []

    def _in_outage(self, reading: float, usual: float) -> bool:
        """Whether load has collapsed or is just recovering. Users come back faster than servers boot."""
        recent = math.inf if self._recovery else self._means[1] if self._means else 0.0
        if reading < _COLLAPSE * min(recent, usual) and self._outage < self._slots(_LONGEST_OUTAGE_MINUTES):
            self._outage, self._recovery = self._outage + 1, self._slots(_RECOVERY_MINUTES)
        elif self._recovery:
            self._recovery -= 1
        elif reading >= _COLLAPSE * usual:
            self._outage = 0
        return self._recovery > 0

    def _row(self, level: float, usual: float) -> list[float]:
        levels, rates = self._levels, self._rates
        sharp = self._sharpened(level)
        lately = levels[-self._slots(max(_HIGHEST_MINUTES)) :] or [level]
        change = abs(level - lately[-min(len(lately), self._slots(_CHANGE_OVER_MINUTES))])
        self._seen += 1
        self._mean += (level - self._mean) * max(1 / self._seen, rates[7 * 1440])
        self._jitter += (abs(sharp - (self._sharp[-1] if levels else sharp)) - self._jitter) * rates[60]
        means = zip(self._means or [level] * len(_MEAN_MINUTES), _MEAN_MINUTES, strict=True)
        self._means = [mean + (level - mean) * rates[minutes] for mean, minutes in means]
        changes = zip(self._changes, _CHANGE_MINUTES, strict=True)
        self._changes = [mean + (change - mean) * rates[minutes] for mean, minutes in changes]
        fading = zip(self._fading, _FADING_MINUTES, strict=True)
        self._fading = [max(sharp, most * (1 - rates[minutes])) for most, minutes in fading]

        rises = self._days_ago(self._rises, _LIKE_DAYS) or [1.0]
        rise = median(rises)
        coming = median(self._days_ago(levels, _USUAL_DAYS, self.horizon) or [usual])
        return [
            level,
            sharp,
            max(0.0, sharp - level),
            max([sharp, *self._sharp[-self._slots(10) :][1:]]),
            self._mean,
            self._jitter,
            level * rise,
            level * sum([min(abs(one - rise), 0.5) for one in rises]) / len(rises),
            level * max(0.0, min(rises[6], 2 * rise) - rise) if len(rises) > 6 else 0.0,
            coming,
            max(0.0, coming - level),
            *self._means,
            *[max([level, *lately[-self._slots(minutes) :]]) for minutes in _HIGHEST_MINUTES],
            *self._fading,
            *self._changes,
            *[math.sqrt(mean * self._mean) for mean in self._changes],
        ]

    def _sharpened(self, reading: float) -> float:
        """The last slot's own load: what the reading leaves once the slots before it are taken out.

        The SLA counts single minutes, which swing further than their mean.
        """
        before = self._sharp[len(self._sharp) - len(self._inverse) :]
        if len(self._sharp) < len(self._inverse) or not (self._true and self._true[-1]):
            return reading
        return max(0.0, reading + sum([w * (reading - one) for w, one in zip(self._inverse, before, strict=True)]))

    def _append(self, row: list[float], true: bool) -> None:
        self._rows.extend(row)
        self._true.append(true)
        self._levels.append(row[LEVEL])
        self._sharp.append(row[SHARP])
        if len(self._levels) > self.horizon:
            quiet = _QUIET * self._mean + 1e-12
            self._rises.append((max(self._sharp[-self.horizon :]) + quiet) / (self._levels[-self.horizon - 1] + quiet))
        if len(self._levels) >= (KEPT_DAYS + 1) * self.day:
            del self._rows[: self.day * WIDTH]
            for series in (self._true, self._levels, self._sharp, self._rises):
                del series[: self.day]
