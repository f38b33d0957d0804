"""Servers that must stay on. Only a grid limit outranks them."""

from tidewatt_models.planner.builder import Builder
from tidewatt_models.planner.instance import Instance
from tidewatt_models.planner.parameter import Values


def define(b: Builder) -> None:
    """active >= min_active. Where power is sure to suffice, this is a plain bound instead of a row."""
    if not b.shape.squeezed_cluster:
        return
    active = b.pick(b["active"], "cluster", b.shape.squeezed_cluster, "squeezed")
    missing = b.shortfall("min_active", "squeezed", "step")
    b.require("min_active", active + missing, ">=", b.parameter("min_active", "squeezed", "step"))


def parameters(instance: Instance) -> Values:
    least, squeezed = instance.window.stacked("min_active"), list(instance.shape.squeezed_cluster)
    floor = least.copy()
    floor[squeezed] = 0
    return {"active.lower": floor, "min_active": least[squeezed]}
