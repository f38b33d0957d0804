"""One problem in the model's units."""

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.planner.parameter import Values
from tidewatt_models.planner.shape import Indices, Shape
from tidewatt_models.window import Window, tempered

# Among equal costs, prefer fewer servers, less power, an idle battery and load at home. In typical servers' cost.
_TIE_BREAK = 2e-6


class Instance:
    """Holds the values of a problem's parameters, and the way back from the model's units to the problem's."""

    def __init__(self, window: Window, shape: Shape) -> None:
        self.window, self.shape = window, shape
        # Load is counted in typical servers of its pool. Each of these is a column: what one such server carries.
        self.pool_rps, self.stream_rps = window.pool_server_rps, window.stream_server_rps
        self.route_rps = window.route_server_rps
        self.cluster_rps, self.group_rps, self.queue_rps = (
            self.pool_rps[list(owners)] for owners in (shape.cluster_pool, shape.group_pool, shape.queue_pool)
        )
        self.unit_kw = float(window.stacked("full_kw").mean()) or 1.0  # only for weighing tie-breaks
        self.unit_cost = _server_step_cost(window, self.queue_rps)
        # The most that one more server in one step could add to the demand charges, in the model's units.
        self.peak_cost = max(s.peak_cost_per_kw and s.peak_cost_per_kw * float(s.full_kw.max()) for s in window.sites)
        self.peak_cost /= self.unit_cost
        self.values: Values = {}
        self.fixed_cost = 0.0  # the part of the objective that no variable carries, in money
        self._most_tie_break = 0.0

    def with_tie_break(self, cost: Floats | float, most: Floats | float, weight: float = 1.0) -> Floats:
        """A variable's `cost` in the model's units, plus a tiny cost that breaks ties.

        `most` bounds the variable's total in each step, so that the tie-break can be taken off the lower bound.
        """
        self._most_tie_break += _TIE_BREAK * weight * float(np.sum(most + np.zeros(self.window.steps)))
        return np.asarray(np.divide(cost, self.unit_cost) + _TIE_BREAK * weight)

    def lower_bound(self, solver_bound: float) -> float:
        """The solver's bound, turned into a bound on the problem's own objective."""
        return (solver_bound - self._most_tie_break) * self.unit_cost + self.fixed_cost

    def by_site(self, rows: Floats, owners: Indices) -> list[Floats]:
        return np.split(rows, np.searchsorted(owners, range(1, self.shape.sites)))

    def by_pool(self, rows: Floats, owners: Indices) -> list[Floats]:
        return np.split(rows, np.searchsorted(owners, range(1, len(self.shape.pool_site))))


def _server_step_cost(window: Window, queue_rps: Floats) -> float:
    """What a typical server costs in a step. Costs are measured in this, so that their scale does not matter."""
    full_kw, per_kw = [site.full_kw for site in window.sites], np.abs(window.per_site("grid_cost_per_kw")).mean(axis=1)
    per_kw += window.per_site("peak_cost_per_kw") / window.steps
    wear_kg = [site.marginal_kg_per_day(site.available / 2) for site in window.sites]
    per_kg = window.sites[0].embodied_cost_per_kg * window.hours / 24
    typical = np.concatenate(full_kw).mean() * per_kw.mean() + per_kg * np.median(np.concatenate(wear_kg))
    waiting = (window.stacked("backlog_cost") * queue_rps[:, 0]).max(initial=0) * window.hours
    by_site = [kw.mean() * cost + per_kg * kg.mean() for kw, cost, kg in zip(full_kw, per_kw, wear_kg, strict=True)]
    moving = float((window.route_cost_per_rps * window.route_server_rps).max(initial=0))
    return max(tempered(float(max(typical, 1e-6 * waiting)), by_site), 1e-6 * moving) or 1.0
