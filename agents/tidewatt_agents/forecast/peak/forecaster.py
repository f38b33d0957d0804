"""Forecasts the peak load of the next minutes: a smoothed regression, plus a margin that meets the SLA."""

import math
from collections import deque
from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tidewatt_agents.forecast.peak.regression import fit_weights
from tidewatt_agents.forecast.peak.terms import LEVEL, SHARP, Terms, swing
from tidewatt_models.base import Floats, Ints

_LEAST_DAYS = 2  # of readings, before there is a forecast
_REFIT_DAYS = 0.5
_REFIT_GROWTH = 0.05  # a long history changes slowly
_FITTED_ROWS = 4000
_QUANTILE = 0.98  # higher ones have too few examples, so they are reached from this one
_START_MINUTES = 20.0  # what a start is taken to cost, in a server's running time
_BAND = 4.75  # swings of the load, by which the forecast may fall before servers stop
_AIM = 0.5  # of the rate that is allowed, since misses come in runs, and traffic changes its ways
_FREAK = 2.0  # how far beyond an exponential tail the past may push the margin
_CAUTION_MINUTES = 20.0  # of misses at a rate of 0.1%, for which the level of the quantile falls e-fold
_MOST_CAUTION = 3.0


class PeakForecaster:
    """Forecasts the highest arrivals within one boot time. A slot is the time between two readings.

    Arrivals should exceed the lowest of the last `horizon` forecasts in at most `violation_share` of the slots.
    """

    def __init__(self, violation_share: float, slot_minutes: float, window: int, horizon: int) -> None:
        """A reading is a mean over `window` slots. A server woken now serves in the last of `horizon` slots."""
        self._terms = Terms(slot_minutes, window, horizon)
        self._slot_minutes = slot_minutes
        self._aim = _AIM * violation_share
        self._reaction = slot_minutes / (_CAUTION_MINUTES * math.sqrt(violation_share / 0.001))
        self._weights: Floats | None = None
        self._held_rps = self._offset = self._tail = self._caution = 0.0
        self._refit_in = 0  # slots
        self._recent: deque[float] = deque(maxlen=horizon)
        self._usual = 0.0, 0.0  # the load, and the margin above it

    def learn(self, readings: Iterable[float]) -> None:
        """Add past readings without forecasting. They are oldest first, with NaN in gaps."""
        for reading in readings:
            self._terms.add(reading)
            self._refit_in -= 1
            self._recent.clear()

    def observe(self, reading: float) -> float | None:
        """Add the latest slot's reading. Return the peak to be ready for, or None if the history is too short."""
        true = self._terms.add(reading)
        self._refit_in -= 1
        if self._refit_in <= 0:
            self._refit()
        if self._weights is None:
            return None
        row = self._terms.last
        if true and len(self._recent) == self._recent.maxlen:
            missed = row[SHARP] > min(self._recent)
            self._caution = min(max(self._caution + (missed - self._aim) * self._reaction, 0.0), _MOST_CAUTION)
        self._held_rps = held = _hold(self._held_rps, float(row @ self._weights), float(swing(row)))
        self._recent.append(max(held + (self._offset + self._tail * self._caution) * math.sqrt(held), row[LEVEL]))
        return float(self._recent[-1])

    def usual_margin_rps(self, load_rps: Floats) -> Floats:
        """By how much the forecast is likely to lie above such loads."""
        usual_rps, margin_rps = self._usual
        return np.asarray(margin_rps * np.sqrt(load_rps / usual_rps) if usual_rps else 0 * load_rps)

    def _refit(self) -> None:
        terms, horizon, day = self._terms, self._terms.horizon, self._terms.day
        self._refit_in = max(1, day // 24)
        if len(terms) < _LEAST_DAYS * day:
            return
        rows, loads = terms.table()
        peaks = sliding_window_view(loads[1:], horizon).max(axis=1)
        known = np.flatnonzero(~np.isnan(peaks + loads[: len(peaks)]))
        known = known[known >= day // 4]  # the slow terms have yet to settle
        if len(known) < (_LEAST_DAYS - 0.5) * day or not loads[known].any():
            self._weights = None
            return
        self._refit_in = round(max(_REFIT_DAYS * day, _REFIT_GROWTH * len(known)))
        # Spread by the golden ratio, so that no minute of the hour is favoured.
        places = np.arange(_FITTED_ROWS) * (math.sqrt(5) - 1) / 2 % 1
        some = known[np.unique((places * len(known)).astype(int))] if len(known) > _FITTED_ROWS else known
        quantile, start_slots = min(_QUANTILE, 1 - self._aim), _START_MINUTES / self._slot_minutes
        self._weights = fit_weights(rows[some], rows[some] - rows[some - 1], peaks[some], quantile, start_slots)
        self._calibrate(rows, rows @ self._weights, loads, known)

    def _calibrate(self, rows: Floats, fitted: Floats, loads: Floats, known: Ints) -> None:
        """Replay the past, and find the offset at which it would have missed as rarely as is aimed for."""
        horizon, levels, last = self._terms.horizon, rows[:, LEVEL], 0.0
        held = np.array([last := _hold(last, *now) for now in zip(fitted.tolist(), swing(rows).tolist(), strict=True)])
        self._held_rps = float(held[-2])
        serving = sliding_window_view(held, horizon).min(axis=1)[known] + 1e-3 * levels[known].mean()
        scores = (loads[known + horizon] - serving) / np.sqrt(serving)
        begins = float(np.quantile(scores, _QUANTILE))
        self._tail = float(scores[scores >= begins].mean()) - begins
        farthest = begins + _FREAK * self._tail * max(0.0, math.log((1 - _QUANTILE) / self._aim))
        self._offset = min(float(np.quantile(scores, 1 - self._aim)), farthest)
        lately = known[-2 * self._terms.day :]
        margins = held[lately] + self._offset * np.sqrt(held[lately]) - levels[lately]
        self._usual = float(levels[lately].mean()), max(0.0, float(margins.mean()))


def _hold(held_rps: float, fitted_rps: float, swing_rps: float) -> float:
    """The smoothed forecast. It rises with the fit at once, and falls only when it is more than a band above it."""
    return fitted_rps if fitted_rps > held_rps else min(held_rps, fitted_rps + _BAND * swing_rps)
