"""Embodied carbon as Zhang, Song and Sahoo linearise it (arXiv 2504.00518, section IV). It is kept as the baseline."""

import numpy as np

from tidewatt_models.physics.embodied import embodied_kg_per_day
from tidewatt_models.planner.builder import Builder
from tidewatt_models.planner.instance import Instance

SEGMENTS = 10


def define_envelope(instance: Instance, b: Builder) -> None:
    """age * Q + remaining life * N * Z = C * Y, where SOS2 makes Y near X^2 and McCormick's envelope Q near X * Z.

    X is the mean of the active servers, here as a share of those available, and Z is the carbon of a day.
    """
    window = instance.window
    servers, carbon_kg, age_days, remaining_days = (column[:, 0] for column in window.life)
    most = window.stacked("available")[:, 0]
    most_kg = b.constant(embodied_kg_per_day(most, servers, carbon_kg, age_days, remaining_days), "cluster")
    points = b.constant(np.linspace(0, 1, SEGMENTS + 1), "point")
    life_days = np.maximum(age_days * most + remaining_days * servers, 1e-9)

    weight = b.model.add_variables(0 * most_kg * points, 1, name="weight")
    b.model.add_sos_constraints(weight, sos_type=2, sos_dim="point")
    x, y = (weight * points).sum("point"), (weight * points**2).sum("point")
    z, q = (b.model.add_variables(0 * most_kg, most_kg, name=name) for name in ("carbon", "product"))
    b.require("weights", weight.sum("point"), "=", 1)
    b.require("mean_active", b["active"].sum("step") - x * b.constant(most * window.steps, "cluster"), "=", 0)
    aged, remaining, made = (
        b.constant(part / life_days, "cluster")
        for part in (age_days * most, remaining_days * servers, carbon_kg * most**2)
    )
    b.require("embodied", q * aged + z * remaining - y * made, "=", 0)
    b.require("envelope_below", q - z - x * most_kg, ">=", -most_kg)
    b.require("envelope_above_z", q - z, "<=", 0)
    b.require("envelope_above_x", q - x * most_kg, "<=", 0)
    days = window.steps * window.hours / 24
    b.add_cost(z * (window.sites[0].embodied_cost_per_kg * days / instance.unit_cost))
    b.model.apply_sos_reformulation()  # HiGHS has no SOS constraints of its own
