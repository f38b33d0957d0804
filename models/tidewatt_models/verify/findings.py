"""The faults found so far, and the shortfalls that the plan admits."""

from datetime import timedelta

import numpy as np
from numpy.typing import NDArray

from tidewatt_models.base import Floats
from tidewatt_models.formats.plan import Plan, ShortfallKind
from tidewatt_models.formats.problem import Problem

TOLERANCE = 5e-3  # kW, kWh or requests/s

Flags = NDArray[np.bool_]


class Findings:
    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.faults: list[str] = []
        self._steps = problem.steps
        self._admitted: dict[tuple[ShortfallKind, str, str | None], Floats] = {}
        for shortfall in plan.shortfalls:
            step, rest = divmod(shortfall.time - problem.start, timedelta(minutes=problem.step_minutes))
            if rest or not 0 <= step < problem.steps:
                self.faults.append(f"a {shortfall.kind} shortfall is at {shortfall.time}, where no step starts")
                continue
            key = (shortfall.kind, shortfall.site, shortfall.queue)
            self._admitted.setdefault(key, np.zeros(problem.steps))[step] += shortfall.amount

    def forbid(self, excess: Floats, where: str, rule: str) -> None:
        """`excess`, whose last axis is the step, must not be positive."""
        if excess.size and not excess.max() <= TOLERANCE:
            worst = np.atleast_2d(excess).max(axis=0)
            step = int(np.argmax(~(worst <= TOLERANCE)))
            self.faults.append(f"{where}: {rule}, by {worst[step]:.6g} at step {step}")

    def admitted(self, kind: ShortfallKind, site: str, excused: Flags | bool, queue: str | None = None) -> Floats:
        """The amounts that the plan names, which it may do only in the `excused` steps."""
        amounts = self._admitted.pop((kind, site, queue), None)
        if amounts is None:
            return np.zeros(self._steps)
        self.forbid(np.where(excused, 0, amounts), f"site {site!r}", f"gives up {kind} without need")
        return amounts

    def gives_up(
        self, kind: ShortfallKind, site: str, lacking: Floats, excused: Flags | bool, queue: str | None = None
    ) -> None:
        """What is `lacking` must be named, and no more than that."""
        where = f"site {site!r}" if queue is None else f"site {site!r}, queue {queue!r}"
        unnamed = np.maximum(lacking, 0) - self.admitted(kind, site, excused, queue)
        if not np.abs(unnamed).max() <= TOLERANCE:
            self.forbid(unnamed, where, f"falls short of {kind} and does not say so")
            self.forbid(-unnamed, where, f"overstates its {kind} shortfall")

    def close(self) -> list[str]:
        strays = [f"site {site!r}: a {kind} shortfall matches no rule" for kind, site, _ in self._admitted]
        return self.faults + strays
