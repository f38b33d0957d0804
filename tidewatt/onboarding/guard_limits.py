"""Limits for the guard, from the peaks of a site's ordinary days."""

import math
from datetime import datetime, timedelta
from decimal import ROUND_CEILING, Context
from typing import NamedTuple

import numpy as np

from tidewatt_agents.reconcile.settings import GuardSettings
from tidewatt_agents.telemetry.prometheus.client import Prometheus
from tidewatt_agents.telemetry.prometheus.quantities import Quantity
from tidewatt_agents.telemetry.prometheus.site_samples import site_samples
from tidewatt_agents.telemetry.steps import Bounds
from tidewatt_models.base import Floats
from tidewatt_models.errors import InputError
from tidewatt_models.wording import counted, number
from tidewatt_runtime.http.client import CallError

HISTORY_DAYS = 14
_SPACING = timedelta(minutes=1)  # the presets' own window, so that no burst falls between two samples
_PER_DAY = timedelta(days=1) // _SPACING
_KNOWN_SHARE = 0.25  # of a day, for its peak to count
_LEAST_DAYS = 3  # with fewer, an outage cannot be told from an ordinary day
_UNUSUAL = 3  # times the median day's peak
_HEADROOM = 2


class Guarded(NamedTuple):
    """A reading that the guard watches."""

    bounds: Bounds
    least: float  # that is proposed, since noise would trip a lower limit
    most: float  # that is proposed, since a higher limit would guard nothing
    scale: float
    unit: str
    whole: bool = False

    def shown(self, value: float) -> str:
        return f"{number(self.scale * value)}{self.unit}"


# By the name of the query, which is also that of its limit.
GUARDED = {
    "error_share": Guarded(Bounds(0, 1), GuardSettings().error_share, 0.05, 100, "%"),
    "latency_ms": Guarded(Bounds(), 50, 600_000, 1, " ms"),
    "unschedulable_pods": Guarded(Bounds(), 0, 1000, 1, "", whole=True),
}


class Proposal(NamedTuple):
    basis: str  # what the limit rests on, or why there is none
    limit: float | None = None
    ordinary_peak: float | None = None
    seen: bool = False  # the query has given a value


def from_history(prometheus: Prometheus, name: str, query: str, now: datetime, days: int) -> Proposal:
    """A limit for one query, from its history. `CallError` means that Prometheus itself failed."""
    count = days * _PER_DAY
    start = now.replace(second=0, microsecond=0) - (count - 1) * _SPACING
    try:
        samples = site_samples(prometheus, Quantity(query, GUARDED[name].bounds), start, count, _SPACING)
    except InputError as error:
        return Proposal(f"its history cannot be read: {error}")
    return from_samples(name, samples.reshape(days, _PER_DAY))


def from_histories(prometheus: Prometheus, queries: dict[str, str], now: datetime, days: int) -> dict[str, Proposal]:
    """For those of `queries` that the guard watches. Once Prometheus has failed, it is asked no more."""
    names, proposals = [name for name in GUARDED if name in queries], {}
    try:
        for name in names:
            proposals[name] = from_history(prometheus, name, queries[name], now, days)
    except CallError as error:
        return dict.fromkeys(names, Proposal(f"Prometheus gave no history: {error}")) | proposals
    return proposals


def from_samples(name: str, samples: Floats) -> Proposal:
    """`samples` has a row for each day, with NaN where nothing is known.

    The guard trips on a peak, so peaks are what count. The median day's is unmoved by outages on fewer than half of
    the days, and tells which days to leave out.
    """
    reading, known = GUARDED[name], ~np.isnan(samples)
    if not known.any():
        return Proposal(f"there is no history of it in the last {counted(len(samples), 'day')}")
    peaks = np.sort(np.nanmax(samples[known.mean(axis=1) >= _KNOWN_SHARE], axis=1))
    if len(peaks) < _LEAST_DAYS:
        return Proposal(f"its history covers {counted(len(peaks), 'day')}, and {_LEAST_DAYS} are needed", seen=True)
    ordinary = peaks[peaks <= max(_UNUSUAL * peaks[(len(peaks) - 1) // 2], reading.least)]
    peak = float(ordinary[-1])
    wanted = _rounded_up(_HEADROOM * peak)
    limit = min(max(wanted, reading.least), reading.most)
    basis = f"it peaked at {reading.shown(peak)} on {counted(len(ordinary), 'ordinary day')}"
    if left_out := len(peaks) - len(ordinary):
        basis += f"; {counted(left_out, 'day')} with up to {reading.shown(peaks[-1])} counted as an outage"
    if wanted > limit:
        basis += f"; no more than {reading.shown(limit)} is proposed"
        basis += ", so ordinary days will trip the guard: mend the cause or narrow the query" if peak > limit else ""
    return Proposal(basis, math.ceil(limit) if reading.whole else limit, peak, seen=True)


def _rounded_up(value: float) -> float:
    """To two significant digits, after the noise of a rate's arithmetic has been dropped."""
    return float(Context(prec=2, rounding=ROUND_CEILING).create_decimal(f"{value:.6g}"))
