"""Interactive load that moves along routes: `flow` is the forecast's part, and `surge` what a surge would add."""

import numpy as np

from tidewatt_models.planner.builder import Balance, Builder
from tidewatt_models.planner.instance import Instance
from tidewatt_models.planner.parameter import Values


def define(b: Builder) -> None:
    """A stream sends only the movable share of its arrivals and surge; all flows + surges <= their link's capacity."""
    if not b.shape.route_link:
        return
    _define_traffic(b, "flow", "work")
    _define_traffic(b, "surge", "firm_need")
    requests = b.parameter("requests", "route") * (b["flow"] + b["surge"])
    carried = b.total(requests, "route", b.shape.route_link, "link")
    b.require("link_capacity", carried, "<=", b.parameter("link_capacity", "link", "step"))
    if routes := b.shape.weighted_route:  # a router's weights send a flow's surge with it
        flow, surge = (b.pick(b[name], "route", routes, "weighted") for name in ("flow", "surge"))
        b.require("surge_follows", surge - b.parameter("surge_share", "weighted", "step") * flow, ">=", 0)


def _define_traffic(b: Builder, name: str, balance: Balance) -> None:
    shape, traffic = b.shape, b.variable(name, "route", "step")
    sent = b.total(traffic, "route", shape.route_stream, "stream")
    b.require(f"movable_{name}", sent, "<=", b.parameter(f"movable_{name}", "stream", "step"))
    b.add_to(balance, b.total(traffic, "route", shape.route_target, "pool") - b.at_pools(sent, "stream"))


def parameters(instance: Instance) -> Values:
    """The routes' bounds and costs. A link's row is counted in servers' worth of its lightest requests."""
    window, topology = instance.window, instance.window.topology
    link_rps = np.zeros((instance.shape.links, 1))
    np.maximum.at(link_rps, topology.route_link, instance.route_rps)
    values: Values = {
        "link_capacity": window.link_capacity_rps / np.where(link_rps > 0, link_rps, 1),
        "requests": (instance.route_rps / link_rps[topology.route_link])[:, 0],
    }
    if routes := list(instance.shape.weighted_route):
        flow_rps, surge_rps = window.movable_rps[:, topology.route_stream[routes]]
        values["surge_share"] = np.divide(surge_rps, flow_rps, out=np.zeros_like(flow_rps), where=flow_rps > 0)
    capacity = window.link_capacity_rps[topology.route_link] / instance.route_rps
    for name, movable_rps, cost in (
        ("flow", window.movable_rps[0], window.route_cost_per_rps * instance.route_rps),
        ("surge", window.movable_rps[1], 0.0),
    ):
        movable = movable_rps / instance.stream_rps
        values |= {
            f"movable_{name}": movable,
            f"{name}.upper": np.minimum(capacity, movable[topology.route_stream]),
            f"{name}.cost": instance.with_tie_break(cost, movable.sum(axis=0), weight=0.25),
        }
    return values
