"""After a failed solve, finding the sites that cause it, so that the others can be planned without them."""

import logging
from collections.abc import Callable, Collection, Sequence
from datetime import datetime

from tidewatt_controller.planning.solver import SolveError
from tidewatt_models.formats.problem import Problem

logger = logging.getLogger(__name__)

_FAILURES_OF_A_BROKEN_SOLVER = 3  # lone sites, while nothing at all has been solved


class Culprits:
    """Halves whatever fails, one trial solve at a time, so that a plan which falls due waits for only one.

    A site is blamed if it fails alone while the solver works for others. It is tried again once a step.
    """

    def __init__(self, solve: Callable[[Problem], object]) -> None:
        """`solve` raises SolveError unless the solver gave a verified plan for every site."""
        self._solve = solve
        self.causes: dict[str, str] = {}  # by blamed site
        self._tried_for: dict[str, datetime] = {}  # the start of the last window on which a site failed alone
        self._searched: tuple[datetime, list[str]] | None = None
        self._untried: list[Problem] = []
        self._failed_alone: dict[str, str] = {}
        self._solver_works = False

    @property
    def searching(self) -> bool:
        return bool(self._untried)

    def suspect(self, problem: Problem, groups: Sequence[Sequence[str]]) -> None:
        """The solver failed on these `groups` of the problem's sites. The same sites are searched once a step."""
        names = [site.name for site in problem.sites]
        if self.searching or len(names) == 1 or self._searched == (problem.start, names):
            return
        self._searched, self._failed_alone = (problem.start, names), {}
        self._solver_works = sum(map(len, groups)) < len(names)
        self._untried = [half for group in groups for half in _halves(_with_only(problem, set(group)))]

    def call_off(self) -> None:
        """The solver has planned all sites after all."""
        self._untried = []

    def try_next(self) -> None:
        trial = self._untried.pop()
        if (cause := self._failure(trial)) is None:
            self._solver_works = True
        elif len(trial.sites) > 1:
            self._untried += _halves(trial)
        else:
            self._failed_alone[trial.sites[0].name] = cause
            self._tried_for[trial.sites[0].name] = trial.start
        if self._solver_works:
            for name, cause in self._failed_alone.items():
                logger.warning("site %r is left out of the plan, as %s", name, cause)
            self.causes, self._failed_alone = self.causes | self._failed_alone, {}
        elif len(self._failed_alone) >= _FAILURES_OF_A_BROKEN_SOLVER:
            self.call_off()

    def due(self, start: datetime) -> list[str]:
        """The blamed sites that have not been tried on the window from `start`."""
        return [name for name in self.causes if self._tried_for[name] != start]

    def try_again(self, alone: Problem) -> None:
        name = alone.sites[0].name
        self._tried_for[name] = alone.start
        if cause := self._failure(alone):
            self.causes[name] = cause
        else:
            del self.causes[name]

    def _failure(self, problem: Problem) -> str | None:
        try:
            self._solve(problem)
        except SolveError as error:
            return f"its own problem cannot be solved: {error}"
        return None


def _with_only(problem: Problem, names: Collection[str]) -> Problem:
    """The problem of these sites, and of the links between them."""
    return problem.replace(
        sites=[site for site in problem.sites if site.name in names],
        links=[link for link in problem.links if link.source in names and link.to in names],
    )


def _halves(problem: Problem) -> list[Problem]:
    names = [site.name for site in problem.sites]
    middle = len(names) // 2
    return [_with_only(problem, set(half)) for half in (names[:middle], names[middle:]) if half]
