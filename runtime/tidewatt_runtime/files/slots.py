"""Values over any intervals, as means over the regular steps of a plan."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tidewatt_models.base import Ints
from tidewatt_models.errors import InputError

Instants = Sequence[datetime] | pd.DatetimeIndex

MAX_STEPS = 1_200_000  # over thirty years of quarter hours
MICROSECONDS_PER_MINUTE = 60_000_000


def slot_means(starts: Instants, ends: Instants, values: ArrayLike, step_minutes: int) -> "pd.Series[float]":
    """The time-weighted mean of the intervals in each step, indexed by its start in UTC.

    The intervals may come in any order. Those with no value (NaN or None) carry no weight, and a step that no value
    touches is NaN. Steps run from the first interval's to the last one's.
    """
    step = step_minutes * MICROSECONDS_PER_MINUTE
    begin, end, numbers = microseconds(starts), microseconds(ends), np.asarray(values, dtype=float)
    if (end <= begin).any():
        raise InputError("an interval does not end after it starts")
    first, last = begin // step, (end - 1) // step
    origin, steps = (int(first.min()), int(last.max() - first.min()) + 1) if len(begin) else (0, 0)
    pieces = np.where(np.isfinite(numbers), last - first + 1, 0)
    if steps > MAX_STEPS or pieces.sum() > len(pieces) + 2 * MAX_STEPS:
        raise InputError(f"the times span more than the limit of {MAX_STEPS:,} steps")

    # Cut every interval at the steps' edges.
    interval = np.repeat(np.arange(len(pieces)), pieces)
    slot = first[interval] + np.arange(len(interval)) - np.repeat(pieces.cumsum() - pieces, pieces)
    weight = np.minimum(end[interval], (slot + 1) * step) - np.maximum(begin[interval], slot * step)
    parts = pd.DataFrame({"value": numbers[interval], "weight": weight / step})
    by_slot = parts.assign(weighted=parts["value"] * parts["weight"]).groupby(slot - origin)
    means = by_slot["weighted"].sum() / by_slot["weight"].sum()
    means = means.clip(by_slot["value"].min(), by_slot["value"].max())  # against rounding

    start = pd.Timestamp(origin * step, unit="us", tz="UTC")
    index = pd.date_range(start, periods=steps, freq=pd.Timedelta(minutes=step_minutes), unit="us")
    return pd.Series(means.reindex(range(steps)).to_numpy(dtype=float), index=index)


def microseconds(instants: Instants) -> Ints:
    """The times in microseconds since 1970. Times without a zone are refused, since they would be taken for UTC."""
    naive = instants.tz is None if isinstance(instants, pd.DatetimeIndex) else any(not t.tzinfo for t in instants)
    if naive and len(instants):
        raise InputError("a time has no offset or time zone")
    return pd.DatetimeIndex(pd.to_datetime(instants, utc=True)).tz_localize(None).as_unit("us").to_numpy().astype(int)
