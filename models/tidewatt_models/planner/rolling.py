"""Plans for one window after another, without rebuilding the model."""

from functools import lru_cache

from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import Problem
from tidewatt_models.planner.kept import compiled_afresh, kept_if_small
from tidewatt_models.planner.model import instantiate
from tidewatt_models.planner.solve.highs import TimeBudget
from tidewatt_models.planner.solve.linear_reserve import fitted_when_full_rps
from tidewatt_models.planner.solve.search import Search
from tidewatt_models.planner.solve.solver import Solver
from tidewatt_models.window import Window

_SHAPES_KEPT = 8


class RollingPlanner:
    """Compiles each shape once, and starts each solve from the last. It proves no bound, and never branches."""

    def __init__(self, *, keep_models: bool = False) -> None:
        """With `keep_models`, a later planner need not build a small model again. Its plans are the same."""
        compiled = kept_if_small if keep_models else compiled_afresh
        self._solver_for = lru_cache(_SHAPES_KEPT)(lambda shape: Solver(compiled(shape)))

    def plan(self, problem: Problem) -> Plan:
        window = Window(problem)
        instance = instantiate(window)
        search = Search(instance, self._solver_for(instance.shape), TimeBudget())
        search.set_reserve([fitted_when_full_rps(pool.arrays) for pool in window.pools])
        if candidate := search.relax_and_round():
            search.fit_reserve(candidate)
            search.relax_and_round()
            search.repair()
            search.trim_peaks()
        return search.verified()
