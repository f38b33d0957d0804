"""Cover for the loss of any one site."""

from tidewatt_models.planner.builder import Builder
from tidewatt_models.planner.components.servers import expected_capacity
from tidewatt_models.planner.instance import Instance
from tidewatt_models.planner.parameter import Values


def define(b: Builder) -> None:
    """The expected capacity of all sites, less any one's, covers a share of all interactive load."""
    if not b.shape.site_loss:
        return
    running, each = b.variable("running", "step"), expected_capacity(b)
    b.require("running", each.sum("site") - running, "=", 0)
    others = b.shortfall("site_loss", "site", "step") + running - each
    b.require("site_loss", others, ">=", b.parameter("cover", "site", "step"))


def parameters(instance: Instance) -> Values:
    return {"cover": instance.window.cover_rps / instance.unit_rps}
