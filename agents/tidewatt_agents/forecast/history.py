"""The recent past of a site's signals, kept by the agent because sources forget sooner than forecasts do."""

import math
from collections.abc import Callable
from datetime import datetime, timedelta

import numpy as np

from tidewatt_agents.forecast import HISTORY_DAYS
from tidewatt_agents.ports import PRICE, Signals
from tidewatt_models.base import LARGEST_NUMBER, Floats, Record, Time
from tidewatt_models.formats.timing import stamp


class StoredHistory(Record):
    end: Time
    step_seconds: float
    signals: dict[str, list[float | None]]


def clean(signals: Signals, start: datetime, step: timedelta) -> tuple[dict[str, Floats], list[str]]:
    """The signals as arrays with NaN for gaps and impossible values, and a message for each signal that had one."""
    arrays, faults = {}, {}
    for name, values in signals.items():
        arrays[name] = np.full(len(values), np.nan)
        lowest = -LARGEST_NUMBER if name == PRICE else 0
        for index, value in enumerate(values):
            if isinstance(value, int | float) and not isinstance(value, bool) and lowest <= value <= LARGEST_NUMBER:
                arrays[name][index] = value
            elif value is not None and value == value:
                faults[name] = f"{name} at {stamp(start + index * step)} is {value!r:.40}, which was ignored"
    return arrays, list(faults.values())


class History:
    """Equally long arrays that end at `end`, with NaN in gaps."""

    def __init__(self, step: timedelta, stored: StoredHistory | None = None) -> None:
        self._step = step
        self._length = timedelta(days=HISTORY_DAYS) // step
        self.end: datetime | None = None
        self.signals: dict[str, Floats] = {}
        if stored and stored.step_seconds == step.total_seconds():
            self.write(stored.end, {name: np.array(values, dtype=float) for name, values in stored.signals.items()})

    def wanted_from(self, end: datetime, overlap: timedelta) -> datetime:
        """Where a read that ends at `end` must begin.

        The overlap picks up late data. A gap that reaches further back may be filled from anywhere, once a source
        has recovered or finished its back-fill.
        """
        oldest = end - self._length * self._step
        start = oldest if self.end is None else max(oldest, min(self.end, end) - overlap)
        return oldest if any(math.isnan(self.value_at(name, start)) for name in self.signals) else start

    def write(self, end: datetime, signals: dict[str, Floats]) -> None:
        """Move to `end`, and take in arrays that end there. A gap in them erases nothing."""
        shift = 0 if self.end is None else (end - self.end) // self._step
        self.end = end
        moved = {}
        for name, values in signals.items():
            moved[name] = self._shifted(name, shift)
            fresh = values[-self._length :]
            np.copyto(moved[name][self._length - len(fresh) :], fresh, where=~np.isnan(fresh))
        self.signals = moved | {name: self._shifted(name, shift) for name in self.signals if name not in moved}

    def revise(self, judge: Callable[[Signals, datetime], Signals]) -> None:
        """Replace the signals by what `judge` returns for them and their start time."""
        if self.end is not None:
            given = {name: values.tolist() for name, values in self.signals.items()}
            judged = judge(given, self.end - self._length * self._step)
            self.signals = {name: np.array(values, dtype=float) for name, values in judged.items()}

    def _shifted(self, name: str, steps: int) -> Floats:
        values = np.full(self._length, np.nan)
        kept = self._length - abs(steps)
        if name in self.signals and kept > 0:
            values[max(0, -steps) :][:kept] = self.signals[name][max(0, steps) :][:kept]
        return values

    def value_at(self, name: str, time: datetime) -> float:
        back = 0 if self.end is None else (self.end - time) // self._step
        return float(self.signals[name][-back]) if name in self.signals and 0 < back <= self._length else math.nan

    def stored(self) -> StoredHistory | None:
        if self.end is None:
            return None
        signals = {name: [None if math.isnan(v) else v for v in row.tolist()] for name, row in self.signals.items()}
        return StoredHistory(end=self.end, step_seconds=self._step.total_seconds(), signals=signals)
