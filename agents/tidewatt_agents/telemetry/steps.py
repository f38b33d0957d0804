"""Checks values over intervals, and averages them over the steps of a plan."""

import math
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import NamedTuple

from tidewatt_models.base import LARGEST_NUMBER
from tidewatt_models.formats.timing import Timing, stamp
from tidewatt_runtime.files.slots import slot_means

Steps = Mapping[datetime, float]
"""By the start of each step, in UTC. A gap has no entry."""


class Interval(NamedTuple):
    start: datetime
    end: datetime
    value: float | None


class Bounds(NamedTuple):
    least: float = 0.0
    most: float = LARGEST_NUMBER

    def hold(self, value: float) -> bool:
        return self.least <= value <= self.most


SIGNED = Bounds(-LARGEST_NUMBER)


def possible(intervals: Iterable[Interval], bounds: Bounds) -> tuple[list[Interval], str | None]:
    """The intervals whose value is within `bounds`, and a message about the last one that is not."""
    kept, fault = [], None
    for interval in intervals:
        if interval.value is None or math.isnan(interval.value):
            continue
        if bounds.hold(interval.value):
            kept.append(interval)
        else:
            fault = f"{interval.value:,.7g} at {stamp(interval.start)} is impossible, and was ignored; check the unit"
    return kept, fault


def step_means(intervals: list[Interval], timing: Timing) -> dict[datetime, float]:
    if not intervals:
        return {}
    starts, ends, values = zip(*intervals, strict=True)
    means = slot_means(starts, ends, values, timing.step_minutes).dropna()
    return {time.to_pydatetime(): mean for time, mean in zip(means.index, means.tolist(), strict=True)}


def step_starts(start: datetime, end: datetime, timing: Timing) -> list[datetime]:
    return [start + index * timing.step for index in range((end - start) // timing.step)]


def since(steps: Steps, oldest: datetime) -> dict[datetime, float]:
    return {time: value for time, value in steps.items() if time >= oldest}
