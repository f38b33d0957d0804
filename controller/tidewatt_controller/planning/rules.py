"""The coordinator's work on a whole problem that needs no solver."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from tidewatt_controller.planning.fallback import still_safe
from tidewatt_models.formats.messages import Assignment
from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import Problem
from tidewatt_models.rules import fallback_plan
from tidewatt_models.verify import verify


class PlanRules(Protocol):
    """The verifier, the fallback and the check of the last plan.

    Each raises SolveError at a limit of time or memory.
    """

    def verify(self, problem: Problem, plan: Plan) -> list[str]: ...

    def fallback_plan(self, problem: Problem) -> Plan: ...

    def still_safe(self, assignments: Mapping[str, Assignment], problem: Problem) -> bool: ...


class InProcessRules:
    """The rules in the caller's own process, with no limits. The solver's process and backtests use them."""

    def verify(self, problem: Problem, plan: Plan) -> list[str]:
        return verify(problem, plan)

    def fallback_plan(self, problem: Problem) -> Plan:
        with np.errstate(all="ignore"):  # what is not finite reaches no plan
            return fallback_plan(problem)

    def still_safe(self, assignments: Mapping[str, Assignment], problem: Problem) -> bool:
        return still_safe(assignments, problem)
