"""After a failed solve, finding the sites that cause it, so that the others can be planned without them."""

import logging
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import NamedTuple

from tidewatt_controller.planning.solver import SolveError
from tidewatt_models.formats.problem import Problem

logger = logging.getLogger(__name__)

_FAILURES_OF_A_BROKEN_SOLVER = 3  # lone sites, while nothing at all has been solved

Trial = Callable[[Problem], object]  # raises SolveError unless it gave a verified plan for every site


class _Blame(NamedTuple):
    cause: str
    trial: Trial
    tried_for: datetime  # the start of the last window on which the site failed alone


class Culprits:
    """Bisects a failed problem, one trial at a time, so that a plan which falls due waits for only one trial.

    A site is blamed if it fails alone while the same trial works for others. It is tried again once a step.
    """

    def __init__(self, solve: Trial, plan_name: str = "plan") -> None:
        self._solve = self._trial = solve
        self._plan_name = plan_name
        self._blamed: dict[str, _Blame] = {}
        self._searched: dict[Trial, tuple[datetime, list[str]]] = {}
        self._untried: list[Problem] = []
        self._failed_alone: dict[str, _Blame] = {}
        self._trial_works = False

    @property
    def causes(self) -> dict[str, str]:
        """Why each blamed site is left out."""
        return {name: blame.cause for name, blame in self._blamed.items()}

    @property
    def searching(self) -> bool:
        return bool(self._untried)

    def suspect(self, problem: Problem, groups: Sequence[Sequence[str]], trial: Trial | None = None) -> None:
        """Begin a search of the `groups` of sites on which the solver, or another `trial`, failed.

        Once a step at most.
        """
        names, trial = [site.name for site in problem.sites], trial or self._solve
        if self.searching or len(names) == 1 or self._searched.get(trial) == (problem.start, names):
            return
        self._trial, self._searched[trial], self._failed_alone = trial, (problem.start, names), {}
        self._trial_works = sum(map(len, groups)) < len(names)
        self._untried = [half for group in groups for half in _halves(problem.of_sites(set(group)))]

    def call_off(self) -> None:
        """End the search, as when the solver has planned all sites after all."""
        self._untried = []

    def try_next(self) -> None:
        problem = self._untried.pop()
        if (cause := _failure(self._trial, problem)) is None:
            self._trial_works = True
        elif len(problem.sites) > 1:
            self._untried += _halves(problem)
        else:
            self._failed_alone[problem.sites[0].name] = _Blame(cause, self._trial, problem.start)
        if self._trial_works:
            for name, blame in self._failed_alone.items():
                logger.warning("site %r is left out of the %s, as %s", name, self._plan_name, blame.cause)
            self._blamed, self._failed_alone = self._blamed | self._failed_alone, {}
        elif len(self._failed_alone) >= _FAILURES_OF_A_BROKEN_SOLVER:
            self.call_off()

    def due(self, start: datetime) -> list[str]:
        """The blamed sites that have not been tried on the window from `start`."""
        return [name for name, blame in self._blamed.items() if blame.tried_for != start]

    def try_again(self, alone: Problem) -> None:
        """Try a blamed site alone. It is cleared if the trial that blamed it succeeds, or if the solver does."""
        name = alone.sites[0].name
        trial = self._blamed[name].trial
        if (cause := _failure(trial, alone)) and (trial == self._solve or _failure(self._solve, alone)):
            self._blamed[name] = _Blame(cause, trial, alone.start)
        else:
            del self._blamed[name]


def _failure(trial: Trial, problem: Problem) -> str | None:
    try:
        trial(problem)
    except SolveError as error:
        return f"its own problem cannot be solved: {error}"
    return None


def _halves(problem: Problem) -> list[Problem]:
    names = [site.name for site in problem.sites]
    middle = len(names) // 2
    return [problem.of_sites(set(half)) for half in (names[:middle], names[middle:]) if half]
