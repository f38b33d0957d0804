"""Running counters, such as a meter's register or an inverter's yield of the day."""

import numpy as np

from tidewatt_models.base import Floats, Ints
from tidewatt_runtime.files.table import name_words
from tidewatt_runtime.files.timeline import HOUR, Intervals

_SURE_WORDS = {"cumulative", "cumulated", "cumul", "cum", "accumulated", "counter", "odometer", "zählerstand"}
_ENERGY_WORDS = {
    "today",
    "lifetime",
    "total",
    "register",
    "reading",
    "meter",
    "index",
    "ytd",
    "mtd",
    "daily",
    "running",
}
_RESET_SHARE = 0.25  # a counter that falls below this share of its last value has started again
_LONGEST_MORNING = 10 * HOUR  # for which energy in each interval may do nothing but rise


def count_rises(numbers: Floats) -> int:
    """How often values in the order of time rise, or 0 if they also fall in a way that a counter does not."""
    numbers = numbers[~np.isnan(numbers)]
    change = np.diff(numbers)
    rises, resets = int((change > 0).sum()), int(((change < 0) & (numbers[1:] <= _RESET_SHARE * numbers[:-1])).sum())
    slips = int((change < 0).sum()) - resets
    return 0 if rises < 3 * resets or rises < 20 * slips or (numbers < 0).any() else rises


def looks_cumulative(name: str, times: Ints, numbers: Floats, is_energy: bool) -> bool:
    """Whether the values look like a running counter. A column whose name suggests one needs fewer rises."""
    rises, said = count_rises(numbers), set(name_words(name))
    if rises and (said & _SURE_WORDS or name.endswith("_total")):  # as Prometheus names a counter
        return True
    if not (rises and (is_energy or said & {"energy", "yield"})):
        return False
    times, numbers = times[~np.isnan(numbers)], numbers[~np.isnan(numbers)]
    rising_for = times[-1] - times[np.argmax(np.diff(numbers) > 0)]
    return bool(
        (rises >= 3 and said & _ENERGY_WORDS)
        or (rises >= 4 and numbers.min() > 5 * np.ptp(numbers))
        or (rises >= 6 and rising_for >= _LONGEST_MORNING)
    )


def increases(intervals: Intervals, readings: Floats) -> tuple[Intervals, Floats]:
    """What a counter gained in each interval. NaN where a reading is lacking, or where it fell but did not restart.

    The intervals are in the order of time. A reading is taken at its row's time, or at its end if that is stated.
    """
    readings = readings.copy()
    before, now, after = readings[:-2], readings[1:-1], readings[2:]
    now[(now < before) & (after >= before)] = np.nan  # a logger's dropout, which would end in a spike
    gains = np.diff(readings)
    restarted = (gains < 0) & (readings[1:] <= _RESET_SHARE * readings[:-1])
    plausible = readings[1:] <= 2 * np.max(gains[gains >= 0], initial=0)  # unlike the first reading of another meter
    gains = np.where(restarted & plausible, readings[1:], np.where(gains < 0, np.nan, gains))
    kept = intervals.only(np.arange(len(gains)) + intervals.end_stated)
    times = intervals.ends if intervals.end_stated else intervals.starts
    gains[np.diff(times) > np.maximum(kept.ends - kept.starts, HOUR)] = np.nan  # rows are missing
    return kept._replace(starts=times[:-1], ends=times[1:]), gains
