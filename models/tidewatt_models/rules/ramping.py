"""One site's whole counts, brought within its stop and wake budgets as far as its load and power allow."""

import math
from collections.abc import Callable

import numpy as np

from tidewatt_models.base import Floats, Ints
from tidewatt_models.physics.queue import pour
from tidewatt_models.physics.switching import starts, stops
from tidewatt_models.window import SiteArrays

# Given a step, its counts and some ceilings: those counts, raised towards each ceiling in turn until they suffice.
TopUp = Callable[[int, Floats, list[Floats]], Floats]


def over_budget(site: SiteArrays, active: Floats) -> Floats:
    """The starts and the stops beyond the budgets: [2, step]. Starts that `min_active` forces are never too many."""
    if math.isinf(min(site.wake_budget, site.stop_budget)):
        return np.zeros((2, active.shape[1]))
    started = starts(active, site.active_before)
    forced = np.minimum(started, np.maximum(site.min_active - (active - started), 0)).sum(axis=0)
    too_many_starts = started.sum(axis=0) - np.maximum(site.wake_budget, forced)
    return np.maximum([too_many_starts, stops(active, site.active_before).sum(axis=0) - site.stop_budget], 0)


class Ramp:
    """Keeps servers on that cannot stop yet, and starts early those that could not start in time."""

    def __init__(self, site: SiteArrays, order: Ints, top_up: TopUp, spare_kw: Callable[[int, Floats], float]) -> None:
        """`order` is the merit order of each step. `spare_kw` gives the power left in a step with given counts."""
        self._site, self._order, self._top_up, self._spare_kw = site, order, top_up, spare_kw

    def counts(self, wanted: Floats) -> Floats:
        """Counts that carry what `wanted` carries. A budget is exceeded only in a step that has no other way."""
        site, active, goals = self._site, wanted.copy(), self._goals(wanted)
        before = np.where(np.isnan(site.active_before), wanted[:, :1], site.active_before)[:, 0]
        for step in range(wanted.shape[1]):
            now = self._within_budgets(step, before, wanted[:, step])
            if step + 1 < wanted.shape[1] and math.isfinite(site.wake_budget):
                if step == 0:  # a cluster whose present count is unknown may begin with any
                    before = np.where(np.isnan(site.active_before[:, 0]), site.available[:, 0], before)
                now = self._started_early(step, before, now, goals[:, step + 1])
            before = active[:, step] = now
        return active

    def _goals(self, wanted: Floats) -> Floats:
        """Counts from which every later step can be reached within the wake budget."""
        goals = wanted.copy()
        if math.isfinite(self._site.wake_budget):
            for step in reversed(range(wanted.shape[1] - 1)):
                rise = np.maximum(goals[:, step + 1] - goals[:, step], 0)
                goals[:, step] += self._pick(step, rise.sum() - self._site.wake_budget, rise)
        return goals

    def _within_budgets(self, step: int, before: Floats, wanted: Floats) -> Floats:
        site, change = self._site, wanted - before
        starting, stopping = np.maximum(change, 0), np.maximum(-change, 0)
        late_stops, late_starts = stopping.sum() - site.stop_budget, starting.sum() - site.wake_budget
        if late_stops <= 0 and late_starts <= 0:
            return wanted
        kept = self._pick(step, late_stops, stopping)
        optional = np.maximum(wanted - np.maximum(before, site.min_active[:, 0]), 0)
        if optional.any():  # a server that stays on can stand in for one that was to start
            still_starting = self._pick(step, optional.sum() - max(late_starts, late_stops), optional)
            fewer = wanted + kept - optional + still_starting
            enough = self._top_up(step, fewer, [before, wanted])
            if self._spare_kw(step, enough) >= 0:
                return enough
        return self._powered(step, wanted, kept)

    def _started_early(self, step: int, before: Floats, now: Floats, goal: Floats) -> Floats:
        budget, rise = self._site.wake_budget, np.maximum(goal - now, 0)
        late, unused = rise.sum() - budget, budget - np.maximum(now - before, 0).sum()
        if late <= 0 or unused < 0:
            return now
        kept = self._pick(step, late, np.minimum(rise, np.maximum(before - now, 0)))
        return self._powered(step, now, kept + self._pick(step, min(late - kept.sum(), unused), rise - kept))

    def _pick(self, step: int, count: float, among: Floats) -> Floats:
        """The `count` cheapest servers by cluster, where `among` says how many each cluster offers."""
        picked, order = np.empty_like(among), self._order[:, step]
        picked[order] = pour(count, among[order])
        return picked

    def _powered(self, step: int, active: Floats, extra: Floats) -> Floats:
        """`active`, with as many of the `extra` servers as the grid limit can power."""
        spare_kw, each_kw = max(self._spare_kw(step, active), 0), self._site.standing_kw[:, 0]
        if each_kw @ extra <= spare_kw:
            return active + extra
        active = active.copy()
        for row in self._order[:, step]:
            count = min(extra[row], spare_kw // each_kw[row]) if each_kw[row] else extra[row]
            active[row] += count
            spare_kw = max(spare_kw - count * each_kw[row], 0)
        return active
