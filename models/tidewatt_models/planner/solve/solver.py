"""Solves a compiled model, giving up as little as it can and in the right order."""

from typing import NamedTuple

import highspy
import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.planner.parameter import Values
from tidewatt_models.planner.program import Arrays, Program, Solution
from tidewatt_models.planner.solve.highs import Highs, Method, Option, TimeBudget
from tidewatt_models.rules.candidate import KEPT_LONGEST_FIRST, Rank

_NOTHING = 1e-7
_SITES_FOR_INTERIOR_POINT = 8  # linked sites make the simplex method's basis dense; many steps do not
# A first guess at the order, in typical servers' cost per step. The order itself never rests on these.
_PENALTY: dict[Rank, float] = {
    "final_charge": 1e2,
    "batch_deadline": 3e2,
    "voluntary_limit": 3e3,
    "firm_deadline": 6e3,
    "site_loss": 1e4,
    "reserve": 1e5,
    "interactive": 1e6,
    "min_active": 3e6,
    "grid_limit": 1e8,
}


class Branching(NamedTuple):
    """Branch and bound on the active servers and the model's binaries."""

    options: dict[str, Option]
    in_strict_order: bool = True  # or else by the penalties alone, which takes one search instead of several
    start: Floats | None = None  # active servers that are known to do


class Solver:
    """Solves one compiled model many times. Each relaxation starts from the basis of the one before."""

    def __init__(self, program: Program) -> None:
        self.program = program
        found = program.shortfall_columns
        self._slacks = {kind: found[kind] for kind in KEPT_LONGEST_FIRST if kind in found}
        # One more row for each kind, which holds its total once that is known.
        self._all_slacks = np.concatenate(list(self._slacks.values()))
        ends = program.row_starts[-1] + np.cumsum([len(columns) for columns in self._slacks.values()])
        self._highs = Highs(np.append(program.row_starts, ends), np.append(program.entry_columns, self._all_slacks))
        self.start_afresh()

    def start_afresh(self, method: Method | None = None) -> None:
        """Forget the basis. The next relaxation uses `method`, or else the one that suits the number of sites."""
        many_sites = len(self.program.columns["grid"]) >= _SITES_FOR_INTERIOR_POINT
        self._cold_method: Method = method or ("interior" if many_sites else "dual")
        self._basis: highspy.HighsBasis | None = None
        self._was_short = False

    def solve(self, parameters: Values, budget: TimeBudget, branching: Branching | None = None) -> Solution | None:
        """The cheapest solution among those that give up least; None if there is none within the limits."""
        arrays = self.program.arrays(parameters)
        if not (np.isfinite(arrays.cost).all() and np.isfinite(arrays.entries).all()):
            return None
        if not self._was_short:
            values, bound = self._run(self.without_shortfalls(arrays), budget, branching)
            if values is not None:
                return Solution(values, self.program.columns, bound)
        penalised = arrays.cost.copy()
        for kind, columns in self._slacks.items():
            penalised[columns] += _PENALTY[kind]
        values, bound = self._run(arrays._replace(cost=penalised), budget, branching)
        if values is None:
            return None
        if self._given_up(values) and (branching is None or branching.in_strict_order):
            values, bound = self._in_strict_order(arrays, values, budget, "branch" if branching else "primal"), None
        given_up = self._given_up(values)
        self._was_short = bool(given_up)
        return Solution(values, self.program.columns, None if given_up else bound, given_up)

    def without_shortfalls(self, arrays: Arrays) -> Arrays:
        upper = arrays.upper.copy()
        upper[self._all_slacks] = 0
        return arrays._replace(upper=upper)

    def _given_up(self, values: Floats) -> frozenset[Rank]:
        return frozenset(kind for kind, columns in self._slacks.items() if values[columns].sum() > _NOTHING)

    def _run(
        self, arrays: Arrays, budget: TimeBudget, branching: Branching | None
    ) -> tuple[Floats | None, float | None]:
        free = np.full(len(self._slacks), np.inf)
        arrays = arrays._replace(
            row_lower=np.append(arrays.row_lower, -free),
            row_upper=np.append(arrays.row_upper, free),
            entries=np.append(arrays.entries, np.ones(len(self._all_slacks))),
        )
        highs, active = self._highs, self.program.columns["active"]
        if branching:
            highs.load(arrays, np.append(self.program.binaries, active))
            highs.set(**branching.options)
            if branching.start is not None:
                highs.suggest(active, branching.start)
            return highs.run("branch", budget), highs.bound("branch")
        method: Method = self._cold_method if self._basis is None else "dual"
        highs.load(arrays, active[:0], self._basis)
        if (values := highs.run(method, budget)) is None:
            return None, None
        self._basis = highs.basis()
        return values, highs.bound(method)

    def _in_strict_order(self, arrays: Arrays, guess: Floats, budget: TimeBudget, method: Method) -> Floats:
        """Minimise each kind of shortfall in turn and hold it there, and then the cost. Mostly the guess stands."""

        def minimise(cost: Floats, known: Floats) -> Floats:
            self._highs.change_cost(cost)
            if method == "branch":
                self._highs.suggest(np.arange(len(known)), known)
            found = self._highs.run(method, budget)
            return known if found is None else found

        values, guess_stands = guess, method != "branch"  # a gap on the penalties says little about the cost
        for row, (kind, columns) in enumerate(self._slacks.items(), start=len(arrays.row_lower)):
            if kind in self._given_up(values):
                cost = np.zeros(len(values))
                cost[columns] = 1
                values = minimise(cost, values)
            least = float(np.maximum(values[columns], 0).sum())
            guess_stands &= guess[columns].sum() <= least * (1 + 1e-8) + 10 * _NOTHING
            self._highs.limit_row(row, least * (1 + 1e-10) + 1e-9 * (least > 0))
        return guess if guess_stands else minimise(arrays.cost, values)
