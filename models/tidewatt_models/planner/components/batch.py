"""Work that may wait, between its release and its deadline. It stays in its pool."""

from tidewatt_models.planner.builder import Builder, increase
from tidewatt_models.planner.instance import Instance
from tidewatt_models.planner.parameter import Values
from tidewatt_models.planner.program import Solution


def define(b: Builder) -> None:
    """`done` is the batch run so far plus what is late, and lies between what is due and what is released."""
    if not b.shape.queue_site:
        return
    batch, done = b.variable("batch", "queue", "step"), b.variable("done", "queue", "step")
    late = b.shortfall("batch_deadline", "queue", "step")
    b.require("batch_progress", increase(done) - increase(late) - batch, "=", 0)
    b.add_to("work", b.at_pools(batch, "queue"))
    b.add_to("firm_need", b.at_pools(-b.parameter("preemptible", "queue") * batch, "queue"))


def parameters(instance: Instance) -> Values:
    """The queues' bounds and costs. All released work is charged its backlog cost, and what runs earns it back."""
    window = instance.window
    unit_work = instance.queue_rps * window.hours
    released, backlog_cost = window.stacked("released"), window.stacked("backlog_cost")
    instance.fixed_cost += float(backlog_cost @ released[:, -1])
    return {
        "done.lower": window.stacked("due") / unit_work,
        "done.upper": released / unit_work,
        "batch.cost": -backlog_cost[:, None] * unit_work / instance.unit_cost,
        "preemptible": window.stacked("preemptible"),
    }


def backlog_cost(instance: Instance, solution: Solution) -> float:
    """What the work that is left at the end of the window costs, in money."""
    window = instance.window
    left = window.stacked("released")[:, -1] - solution["batch"].sum(axis=1) * instance.queue_rps[:, 0] * window.hours
    return float(window.stacked("backlog_cost") @ left)
