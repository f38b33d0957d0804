"""Plans made without a solver: whole servers for given routing, batch and battery power, and the fallback."""

import math

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import Problem, Site
from tidewatt_models.rules.candidate import Relaxation
from tidewatt_models.rules.publish import publish
from tidewatt_models.rules.rounding import round_relaxation
from tidewatt_models.topology import Topology, in_pool_order
from tidewatt_models.window import Window

__all__ = ["fallback_plan", "fallback_relaxation", "staff"]


def staff(problem: Problem, flows_rps: Floats, surge_rps: Floats, batch_rps: list[Floats], battery_kw: Floats) -> Plan:
    """The plan that follows these decisions as far as the rules allow, on the cleanest servers that suffice.

    `flows_rps` and `surge_rps` are [link, step], `batch_rps` holds [queue, step] for each site, and `battery_kw` is
    [site, step] with discharge positive. Batch that is due runs whether asked for or not, and batch that does not
    fit runs as soon as it does. Under either limit, charging yields to everything else. A closed site sends away
    what fits elsewhere, whether asked for or not.

    With services or pools, traffic is by the routes of `Topology`, and queues are as `in_pool_order` has them.
    """
    window = Window(problem, deadline=-math.inf)
    shape = (len(window.topology.route_link), problem.steps)
    relaxation = Relaxation(
        flows_rps=np.asarray(flows_rps, dtype=float).reshape(shape),
        surge_rps=np.asarray(surge_rps, dtype=float).reshape(shape),
        batch_rps=[np.asarray(rps, dtype=float).reshape(-1, problem.steps) for rps in batch_rps],
        battery_kw=np.asarray(battery_kw, dtype=float),
    )
    candidate = round_relaxation(window, relaxation)
    if (relaxation.battery_kw < 0).any() and any(site.lacking_kw.any() for site in candidate.sites):
        idle = round_relaxation(
            window, relaxation._replace(battery_kw=np.zeros_like(relaxation.battery_kw)), within_budgets=False
        )
        spare_kw = np.maximum(window.per_site("lean_supply_kw") - [site.servers_kw for site in idle.sites], 0)
        candidate = round_relaxation(
            window, relaxation._replace(battery_kw=np.maximum(relaxation.battery_kw, -spare_kw))
        )
    return publish(window, candidate, termination="rule")


def fallback_plan(problem: Problem) -> Plan:
    """The plan without a solver: only closed sites send traffic away, batch runs as released, and batteries idle.

    Servers cover demand, surge and reserve.
    """
    return staff(problem, *fallback_relaxation(problem)[:4])


def fallback_relaxation(problem: Problem) -> Relaxation:
    """The fallback's decisions, before it has servers."""
    unmoved = np.zeros((len(Topology(problem).route_link), problem.steps))
    released = [_released_while_open(in_pool_order(site)) for site in problem.sites]
    batch_rps = [np.diff(work, prepend=0.0) / problem.step_hours for work in released]
    return Relaxation(unmoved, unmoved, batch_rps, np.zeros((len(problem.sites), problem.steps)))


def _released_while_open(site: Site) -> Floats:
    released = np.array([queue.released for queue in site.batch]).reshape(-1, site.steps)
    return np.maximum.accumulate(np.where(site.closed or False, 0.0, released), axis=1)
