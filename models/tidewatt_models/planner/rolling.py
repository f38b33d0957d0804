"""Plans for one window after another, without rebuilding the model."""

from functools import lru_cache

from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import Problem
from tidewatt_models.planner.firmness import fitted_when_full_rps
from tidewatt_models.planner.highs import Budget
from tidewatt_models.planner.model import define_embodied_tangents
from tidewatt_models.planner.numbers import Terms
from tidewatt_models.planner.program import Program
from tidewatt_models.planner.search import Search
from tidewatt_models.planner.shape import Shape
from tidewatt_models.planner.solver import Solver
from tidewatt_models.window import Window

_SHAPES_KEPT = 8


def _compile(shape: Shape) -> Solver:
    return Solver(Program(shape, define_embodied_tangents))


class RollingPlanner:
    """Compiles each shape once, and starts each solve from the last. It proves no bound, and never branches."""

    def __init__(self) -> None:
        self._solver_for = lru_cache(_SHAPES_KEPT)(_compile)

    def plan(self, problem: Problem) -> Plan:
        window = Window(problem)
        terms = Terms(window, Shape.of(window))
        search = Search(terms, self._solver_for(terms.shape), Budget())
        search.set_firmness([fitted_when_full_rps(site) for site in window.sites])
        if draft := search.relax_and_round():
            search.fit_reserve(draft)
            search.relax_and_round()
            search.repair()
        return search.verified()
