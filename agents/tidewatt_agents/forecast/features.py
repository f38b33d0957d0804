"""What a forecast is made from: a simple rule that needs no fit, and the terms that may correct it.

A forecast is made just after step `last` for step `target`, at most a day later.
"""

from functools import cache
from typing import Protocol

import numpy as np

from tidewatt_agents.forecast.clock import FIRST_SATURDAY
from tidewatt_agents.forecast.smoothing import earlier_periods, fading_mean, profile, trailing_mean, without_spikes
from tidewatt_models.base import Floats, Ints

_DAILY_MEMORY_DAYS = 7
_RECENT_MEMORY_DAYS = 2
_WEEKLY_MEMORY_WEEKS = 8
_SWING_MEMORY_DAYS = 14
_MEDIAN_WEEKS = 5
_ODD_WEEK_LIMIT = 3
_SPIKE_LIMIT = 12
_DARK_SHARE = 0.002  # of the peak: meters read a little at night


class Features(Protocol):
    prior_days: float  # the rule counts for as much as this much data
    far_rows: int  # how many rows are worth fitting at a long lead

    def rows(self, last: Ints, target: Ints) -> tuple[Floats, Floats]:
        """The rule's forecast for each pair of steps, and one row of correcting terms for each."""


class Rhythm:
    """A series with a daily and a weekly rhythm: demand, carbon intensity or price.

    The rule is the rhythm plus the latest departure from it, which fades towards that of the last days.
    """

    def __init__(self, series: Floats, day: int, first_step: int, *, human: bool) -> None:
        # People keep to their week. A grid follows the weather, which takes more data to see through.
        weekly_trust, self.prior_days, self.far_rows = (1.0, 8.0, 900) if human else (0.35, 16.0, 1500)
        self._human = human
        count, week = len(series), 7 * day
        calm = without_spikes(series, day, _SPIKE_LIMIT)
        self._day = day
        self._first_step = first_step
        self._daily = profile(calm - trailing_mean(calm, day), day, _DAILY_MEMORY_DAYS)
        level = calm - self._daily[:count]
        within_week = level - fading_mean(level, week)
        self._weekly = _weekly_profile(within_week, week)
        self._past_weeks = np.concatenate([np.zeros(_MEDIAN_WEEKS * week), within_week])
        self._rhythm = self._daily + weekly_trust * self._weekly[: count + day]
        self._departure = series - self._rhythm[:count]
        self._calm = calm - self._rhythm[:count]
        self._means = [trailing_mean(self._calm, day)]
        self._means += [fading_mean(self._calm, span) for span in (day / 8, 2 * day, week)]
        swing = np.abs(self._calm - self._means[-1])
        self._swing = profile(swing, day, _SWING_MEMORY_DAYS) + 0.2 * swing.mean() + 1e-9

    def rows(self, last: Ints, target: Ints) -> tuple[Floats, Floats]:
        day, calm, now = self._day, self._calm, self._departure[last]
        step = calm[last - 1] - now
        today, hours, days, week = (mean[last] - now for mean in self._means)
        faded = 1 - np.exp(2 * (last - target) / day)
        rule = self._rhythm[target] + now + faded * (days / 2 + week / 4)
        day_before = np.maximum(last - day, 1)
        then, ahead = (_calendar(day).take((self._first_step + at) % (7 * day), axis=1) for at in (last, target))
        before, weekly_now = calm[target - day], self._weekly[last]
        terms = [
            step,
            hours,
            today,
            days,
            week,
            week * (self._swing[target] / self._swing[last] - 1),
            before - now,
            before - calm[day_before],
            calm[day_before] - calm[day_before - 1],
            self._daily[target] - self._daily[last],
            self._weekly[target] - weekly_now,
            weekly_now,
            *(ahead[4:] - then[4:]),
            # How long a departure lasts depends on the time of day.
            *(then[:4, None] * np.array([step, today, week])).reshape(12, len(last)),
        ]
        if self._human:
            odd, odd_now = self._median_over_weekly(np.stack([target, last]))
            terms += [odd, odd - odd_now]
        return rule, np.array(terms).T

    def _median_over_weekly(self, steps: Ints) -> Floats:
        """How far the median of the last weeks lies above the weekly profile, which holidays still pull about."""
        weeks = self._past_weeks[steps[..., None] + 7 * self._day * np.arange(_MEDIAN_WEEKS)]
        median: Floats = np.sort(weeks)[..., _MEDIAN_WEEKS // 2]
        return median - self._weekly[steps]


class Sunlight:
    """PV output. The rule is the usual output at that time of day, scaled for some hours by the latest clouds."""

    prior_days = 30.0
    far_rows = 900

    def __init__(self, series: Floats, day: int) -> None:
        count = len(series)
        past = earlier_periods(series, day, 7)
        self._day = day
        self._series = series
        self._yesterday = past[0]
        self._clear = past.max(axis=0)
        self._recent = profile(series, day, _RECENT_MEMORY_DAYS)
        self._usual = profile(series, day, _DAILY_MEMORY_DAYS)
        self._lit = past[:3].max(axis=0) > _DARK_SHARE * self._clear[-day:].max()
        # Near dawn and dusk a ratio says little about the clouds.
        dim = 0.1 * series.mean() + 1e-9
        excess = series - self._usual[:count]
        self._brightness = [
            fading_mean(excess, span) / (fading_mean(self._usual[:count], span) + dim)
            for span in (day / 96, day / 8, day)
        ]

    def rows(self, last: Ints, target: Ints) -> tuple[Floats, Floats]:
        usual, lit = self._usual[target], self._lit[target]
        yesterday, recent, clear = (other[target] - usual for other in (self._yesterday, self._recent, self._clear))
        now, hours, today = (brightness[last] for brightness in self._brightness)
        lasting = 0.7 * np.exp(6 * (last + 1 - target) / self._day)
        rule = usual * (1 + lasting * now) + (yesterday + clear) / 4
        excess = self._series[last] - self._usual[last]
        terms = [usual, yesterday, recent, clear, usual * now, usual * hours, usual * today, clear * now, excess]
        return rule * lit, (np.array(terms) * lit).T


def _weekly_profile(series: Floats, week: int) -> Floats:
    """The weekly profile, with the influence of unusual weeks limited by a second pass."""
    rough = profile(series, week, _WEEKLY_MEMORY_WEEKS, doubt=1)[: len(series)]
    misses = series - rough
    limit = _ODD_WEEK_LIMIT * fading_mean(np.abs(misses), 4 * week)
    return profile(rough + np.minimum(np.maximum(misses, -limit), limit), week, _WEEKLY_MEMORY_WEEKS, doubt=0.5)


@cache
def _calendar(day: int) -> Floats:
    """For each step of the week: four waves of the day, the weekend, and the same waves at the weekend."""
    steps = np.arange(7 * day)
    waves = np.array([wave(2 * np.pi * cycles * steps / day) for cycles in (1, 2) for wave in (np.sin, np.cos)])
    weekend = ((steps // day - FIRST_SATURDAY) % 7 < 2) - 2 / 7
    return np.vstack([waves, weekend, weekend * waves])
