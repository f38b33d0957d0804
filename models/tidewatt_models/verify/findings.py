"""The faults found so far, and the shortfalls that the plan admits."""

from datetime import timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tidewatt_models.base import Floats
from tidewatt_models.formats.plan import Plan, ShortfallKind
from tidewatt_models.formats.problem import Problem

TOLERANCE = 5e-3  # kW, kWh or requests/s

Flags = NDArray[np.bool_]


class Place(NamedTuple):
    """What a shortfall belongs to."""

    site: str
    queue: str | None = None
    pool: str | None = None
    service: str | None = None

    def __str__(self) -> str:
        return ", ".join(f"{what} {name!r}" for what, name in self._asdict().items() if name is not None)


class Findings:
    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.faults: list[str] = []
        self._steps = problem.steps
        self._admitted: dict[tuple[ShortfallKind, Place], Floats] = {}
        for shortfall in plan.shortfalls:
            step, rest = divmod(shortfall.time - problem.start, timedelta(minutes=problem.step_minutes))
            if rest or not 0 <= step < problem.steps:
                self.faults.append(f"a {shortfall.kind} shortfall is at {shortfall.time}, where no step starts")
                continue
            key = (shortfall.kind, Place(shortfall.site, shortfall.queue, shortfall.pool, shortfall.service))
            self._admitted.setdefault(key, np.zeros(problem.steps))[step] += shortfall.amount

    def forbid(self, excess: Floats, where: Place | str, rule: str, tolerance: float = TOLERANCE) -> None:
        """Record a fault if `excess`, whose last axis is the step, is above the tolerance."""
        if excess.size and not excess.max() <= tolerance:
            worst = np.atleast_2d(excess).max(axis=0)
            step = int(np.argmax(~(worst <= tolerance)))
            self.faults.append(f"{where}: {rule}, by {worst[step]:.6g} at step {step}")

    def admitted(self, kind: ShortfallKind, place: Place, excused: Flags | bool) -> Floats:
        """The amounts that the plan names, which it may do only in the `excused` steps."""
        amounts = self._admitted.pop((kind, place), None)
        if amounts is None:
            return np.zeros(self._steps)
        self.forbid(np.where(excused, 0, amounts), place, f"gives up {kind} without need")
        return amounts

    def gives_up(self, kind: ShortfallKind, place: Place, lacking: Floats, excused: Flags | bool) -> None:
        """Record a fault unless the plan names exactly what is `lacking`."""
        unnamed = np.maximum(lacking, 0) - self.admitted(kind, place, excused)
        if not np.abs(unnamed).max() <= TOLERANCE:
            self.forbid(unnamed, place, f"falls short of {kind} and does not say so")
            self.forbid(-unnamed, place, f"overstates its {kind} shortfall")

    def close(self) -> list[str]:
        return self.faults + [f"{place}: a {kind} shortfall matches no rule" for kind, place in self._admitted]
