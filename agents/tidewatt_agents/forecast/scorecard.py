"""How the forecasts that steps were planned on have turned out."""

import math
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from typing import NamedTuple

from tidewatt_agents.forecast.history import History
from tidewatt_agents.ports import CARBON, DEMAND, PRICE, PV
from tidewatt_models.base import Floats

_SPAN = timedelta(hours=24)


class Score(NamedTuple):
    """A forecast's error and bias, each as a share of the summed actual values, so that zeros at night do no harm."""

    error: float
    bias: float  # positive when forecasts were too high


class Scorecard:
    """Keeps each step's first forecast in memory for a day, and compares it with the actual value."""

    def __init__(self, step: timedelta, demands: Iterable[str] = (DEMAND,)) -> None:
        self._scored = (*demands, CARBON, PV, PRICE)
        self._step = step
        self._forecasts: dict[datetime, dict[str, float]] = {}

    def note(self, start: datetime, signals: Mapping[str, Floats]) -> None:
        self._forecasts.setdefault(start, {name: float(signals[name][0]) for name in self._scored if name in signals})

    def scores(self, history: History, now: datetime) -> dict[str, Score]:
        """Each signal's score over the steps that ended within the last day and have a known value."""
        self._forecasts = {time: row for time, row in self._forecasts.items() if time + self._step > now - _SPAN}
        ended = {time: row for time, row in self._forecasts.items() if time + self._step <= now}
        scores = {}
        for name in self._scored:
            pairs = [(row[name], history.value_at(name, time)) for time, row in ended.items() if name in row]
            known = [(forecast - actual, abs(actual)) for forecast, actual in pairs if not math.isnan(actual)]
            if size := sum(actual for _, actual in known):
                errors = [error for error, _ in known]
                scores[name] = Score(sum(map(abs, errors)) / size, sum(errors) / size)
        return scores
