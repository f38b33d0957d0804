"""One series' samples, judged one by one and then averaged into steps."""

from collections.abc import Callable, Mapping
from datetime import UTC, datetime, timedelta

import numpy as np

from tidewatt_agents.telemetry.gate.limits import Range
from tidewatt_agents.telemetry.gate.surges import LASTING_SECONDS, believed
from tidewatt_agents.telemetry.steps import since
from tidewatt_models.base import Floats
from tidewatt_models.formats.timing import Timing, stamp

_LEAST_COVERAGE = 0.5
_KEPT_SECONDS = 3 * 3600  # the longest step, with the late samples and a surge's beginning before it


class Samples:
    """One series' samples and step means. A sample at the boundary of two steps belongs to the earlier one."""

    def __init__(self, timing: Timing, slot: timedelta | None = None) -> None:
        """With a `slot`, it also keeps the means over each such part of a step that has ended."""
        self._timing, self._slot = timing, slot
        self.slots: dict[datetime, float] = {}
        self._values: dict[float, float] = {}  # by Unix time
        self.steps: dict[datetime, float] = {}
        self.spoiled: dict[datetime, float] = {}  # the count of samples in each step that has too few good ones

    def add(self, values: Mapping[float, float]) -> None:
        self._values |= {seconds: value for seconds, value in values.items() if not np.isnan(value)}

    def average(
        self,
        start: datetime,
        end: datetime,
        allowed: Callable[[datetime], Range],
        spacing: Callable[[datetime], timedelta],
    ) -> str | None:
        """Recompute the means of the steps from `start`. Return a message about the last refused sample, if any."""
        seconds = np.array(sorted(time for time in self._values if time > start.timestamp() - 2 * LASTING_SECONDS))
        values = np.array([self._values[time] for time in seconds.tolist()])
        lasted = believed(seconds, values, allowed(end)._replace(least=-np.inf))
        objection, step = None, self._timing.step
        for time in (start + number * step for number in range(-((start - end) // step))):
            part = slice(*np.searchsorted(seconds, [time.timestamp(), (time + step).timestamp()], side="right"))
            good = lasted[part] & (values[part] >= allowed(time).least)
            if not good.all():
                last = part.start + np.flatnonzero(~good)[-1]
                at = stamp(datetime.fromtimestamp(seconds[last], UTC))
                objection = f"at {at}, {allowed(time).objection(values[last])}"
            self.steps.pop(time, None)  # its mean so far must not pass for the whole step's
            self.spoiled.pop(time, None)
            if len(kept := values[part][good]) >= max(1, _LEAST_COVERAGE * (min(end - time, step) // spacing(time))):
                self.steps[time] = float(np.clip(kept.mean(), kept.min(), kept.max()))  # against rounding
            elif len(good):
                self.spoiled[time] = len(good)
            if self._slot:
                self._average_slots(time, end, seconds[part][good], kept, self._slot, spacing(time))
        return objection

    def _average_slots(
        self, step: datetime, end: datetime, seconds: Floats, values: Floats, slot: timedelta, spacing: timedelta
    ) -> None:
        places = np.ceil((seconds - step.timestamp()) / slot.total_seconds()).astype(int) - 1
        counts, sums = (np.bincount(places, weights, self._timing.step // slot).tolist() for weights in (None, values))
        for place, (count, total) in enumerate(zip(counts, sums, strict=True)):
            time = step + place * slot
            if time + slot <= end and count >= max(1, _LEAST_COVERAGE * (slot // spacing)):
                self.slots[time] = total / count
            else:
                self.slots.pop(time, None)

    def difference(self, start: datetime, end: datetime, allowed: Range) -> None:
        """Instead of a mean, give each step from `start` the change over it, or over its part until `end`."""
        seconds = np.array(sorted(self._values))
        step = self._timing.step
        for time in (start + number * step for number in range(-((start - end) // step))):
            first, last = np.searchsorted(seconds, [time.timestamp(), (time + step).timestamp() + 1])
            ends = [self._values[seconds[index]] for index in (first, last - 1)] if first < last else []
            if ends and all(allowed.least <= value <= allowed.most for value in ends):
                self.steps[time] = ends[1] - ends[0]

    def forget(self, oldest: datetime, now: datetime) -> None:
        self.steps, self.spoiled = since(self.steps, oldest), since(self.spoiled, oldest)
        self.slots = since(self.slots, oldest)
        kept_from = now.timestamp() - _KEPT_SECONDS
        self._values = {time: value for time, value in self._values.items() if kept_from < time <= now.timestamp()}
