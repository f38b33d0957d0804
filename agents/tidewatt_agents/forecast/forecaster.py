"""Forecasts of one series from its own past."""

from datetime import datetime
from typing import Literal

import numpy as np

from tidewatt_agents.forecast.clock import WallClock
from tidewatt_agents.forecast.episodes import without_episodes
from tidewatt_agents.forecast.features import Features, Rhythm, Sunlight
from tidewatt_agents.forecast.regression import fit_leads
from tidewatt_agents.forecast.smoothing import bridge_gaps, repeat_days
from tidewatt_models.base import Floats
from tidewatt_models.fleet.inventory import Flags

Kind = Literal["demand", "carbon", "pv", "price"]

HISTORY_DAYS = 120

_LONGEST_FIT_DAYS = 4
_REFIT_GROWTH = 0.15  # a short history is refitted whenever it has grown by this share
_QUIET_DEMAND = 0.01  # of the mean; keeps the logarithm of no demand finite


class Forecaster:
    """Forecasts one series. Keep one for each series: it holds on to its fit, and renews it when due."""

    def __init__(self, kind: Kind, step_minutes: int, timezone: str = "UTC") -> None:
        self._kind = kind
        # People follow the local clock. The sun does not, and it shapes a grid's intensity more than they do.
        self._clock = WallClock(step_minutes, timezone if kind in ("demand", "price") else "UTC")
        self._day = self._clock.steps_per_day
        self._weights: Floats | None = None
        self._fitted_end = 0
        self._fitted_count = 0

    def forecast(self, history: Floats, start: datetime, steps: int) -> Floats:
        """The `steps` values from `start`, given the steps that end at `start`, oldest first and NaN in gaps."""
        history = history[-HISTORY_DAYS * self._day :]
        known = np.isfinite(history)
        if not known.any():
            raise ValueError("a forecast needs at least one past value")
        if known[-self._day :].all() and len(history) >= self._day and not np.ptp(history[known]):
            return np.full(steps, history[-1] if self._kind == "price" else max(history[-1], 0.0))  # nothing to fit
        wall = self._clock.steps(start, -len(history), steps)
        past, wanted = wall[: len(history)][known], wall[len(history) :]
        first = int(past.min())
        values = np.full(past.max() - first + 1, np.nan)
        values[past - first] = history[known] if self._kind == "price" else np.maximum(history[known], 0)
        places = np.maximum(wanted - first, 0)
        return self._continued(values, first, int(places.max(initial=0)) + 1)[places]

    def _continued(self, values: Floats, first: int, length: int) -> Floats:
        """`values`, which begin at wall-clock step `first` and end in a known one, continued to `length` or more."""
        known = np.isfinite(values)
        if len(values) < self._day:
            return self._repeated(values, length)
        unit = float(np.abs(values[known]).mean())
        if not unit:
            return np.zeros(length)
        fill = repeat_days if self._kind == "pv" else bridge_gaps
        series = fill(self._encode(values / unit), self._day)
        if self._kind == "demand":
            series, episodes = without_episodes(series, self._day, first)
            for steps in episodes:
                known[steps] = False
        features = self._features(series, first)
        weights = self._fit(features, series, first, known)
        # A forecast may leave the range seen so far, but never run away.
        margin = 0.25 * np.ptp(series)
        low, high = series.min() - margin, series.max() + margin
        while True:
            rule, terms = features.rows(np.full(self._day, len(series) - 1), len(series) + np.arange(self._day))
            ahead = np.clip(rule + (terms * weights).sum(axis=1), low, high)
            series = np.concatenate([series, np.maximum(ahead, 0) if self._kind == "pv" else ahead])
            if len(series) >= length:
                return unit * self._decode(series)
            features = self._features(series, first)

    def _repeated(self, values: Floats, length: int) -> Floats:
        """The forecast from less than a day of history: the last value, or for PV the same time of day or else zero."""
        if self._kind != "pv":
            return np.full(length, values[-1])
        return repeat_days(np.pad(values, (0, length), constant_values=np.nan), self._day)

    def _fit(self, features: Features, series: Floats, first: int, known: Flags) -> Floats:
        end, count = first + len(series), int(np.count_nonzero(known))
        # A fit made later than now has seen the future.
        current = 0 <= end - self._fitted_end < _LONGEST_FIT_DAYS * self._day
        if self._weights is None or not current or abs(count - self._fitted_count) > _REFIT_GROWTH * count:
            self._weights = fit_leads(features, series, np.where(known, self._importance(series), 0), self._day)
            self._fitted_end, self._fitted_count = end, count
        return self._weights

    def _features(self, series: Floats, first: int) -> Features:
        if self._kind == "pv":
            return Sunlight(series, self._day)
        return Rhythm(series, self._day, first, human=self._kind == "demand")

    def _importance(self, series: Floats) -> Floats:
        """Each step's weight in the fit. Demand is fitted as a logarithm, so its errors are weighted by the demand."""
        return np.exp(series) if self._kind == "demand" else np.ones(len(series))

    def _encode(self, values: Floats) -> Floats:
        """The values as they are fitted: a logarithm for demand, and arcsinh for prices, which spike either way."""
        if self._kind == "demand":
            return np.log1p(values / _QUIET_DEMAND)
        return np.arcsinh(values) if self._kind == "price" else values

    def _decode(self, series: Floats) -> Floats:
        if self._kind == "price":
            return np.sinh(series)
        if self._kind == "demand":
            series = _QUIET_DEMAND * np.expm1(series)
        return np.maximum(series, 0)
