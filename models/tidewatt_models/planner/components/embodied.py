"""Embodied carbon, by tangents. The term is convex in a day's mean of active servers, so they never overstate it."""

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.physics.embodied import embodied_kg_per_day, marginal_kg_per_day
from tidewatt_models.planner.builder import Builder
from tidewatt_models.planner.instance import Instance
from tidewatt_models.planner.parameter import Values

TANGENTS = 32  # for each cluster


def define_tangents(b: Builder) -> None:
    """A day's server-steps are split into stretches, each costed by one tangent. `Tangents` gives the parameters."""
    b.dimension("day", b.shape.step_day[-1] + 1)
    b.dimension("tangent", TANGENTS)
    used = b.total(b["active"], "step", b.shape.step_day, "day")
    b.require("embodied", b.variable("stretch", "cluster", "day", "tangent").sum("tangent") - used, "=", 0)


class Tangents:
    """Tangents to each cluster's embodied carbon.

    Arrays are [cluster, tangent], in mean active servers and in the model's cost per step.
    """

    def __init__(self, instance: Instance, around: Floats | None = None) -> None:
        """The tangents crowd `around` each cluster's mean, or else towards zero, where the term bends most."""
        window = instance.window
        self._life = window.life
        self._cost_per_kg_day = window.sites[0].embodied_cost_per_kg * window.hours / 24 / instance.unit_cost
        self._steps_in_day = np.bincount(instance.shape.step_day).astype(float)[:, None]
        available = window.stacked("available")
        if around is None:
            points = available * np.linspace(0, 1, TANGENTS) ** 1.5
        else:
            offset = np.linspace(-1, 1, TANGENTS) ** 3
            points = around + offset * np.where(offset < 0, around, available - around)
        self._slope = self._cost_per_kg_day * marginal_kg_per_day(points, *self._life)
        self._intercept = self._cost(points) - self._slope * points
        turn = np.diff(self._slope)
        crossing = -np.diff(self._intercept) / np.where(turn > 0, turn, 1)
        ends = np.clip(crossing, points[:, :-1], points[:, 1:])
        self._width = np.maximum(np.diff(ends, prepend=0.0, append=available), 0)

    def _cost(self, mean_active: Floats) -> Floats:
        return self._cost_per_kg_day * embodied_kg_per_day(mean_active, *self._life)

    def parameters(self) -> Values:
        upper = self._width[:, None, :] * self._steps_in_day
        upper[:, :, -1] += 1e-6  # so that round-off in the widths cannot keep the last server off
        return {"stretch.upper": upper, "stretch.cost": self._slope[:, None, :]}

    def understated(self, mean_active: Floats) -> float:
        """The cost that the tangents miss at `mean_active`, over a window."""
        envelope = (self._intercept + self._slope * mean_active).max(axis=1, keepdims=True)
        return float((self._cost(mean_active) - envelope).sum() * self._steps_in_day.sum())
