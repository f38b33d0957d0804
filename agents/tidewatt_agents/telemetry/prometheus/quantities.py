"""The queries that give one number for the whole site, and the values that each can have."""

from typing import NamedTuple

from tidewatt_agents.telemetry.gate.limits import queue_quantity as queue_quantity
from tidewatt_agents.telemetry.settings import LiveSettings
from tidewatt_agents.telemetry.steps import SIGNED, Bounds


class Quantity(NamedTuple):
    query: str
    bounds: Bounds = Bounds()


def site_quantities(live: LiveSettings) -> dict[str, Quantity]:
    bounds = {
        "arrivals_rps": Bounds(),
        "served_rps": Bounds(),
        "power_kw": Bounds(),
        "grid_kw": SIGNED,
        "pv_kw": live.pv_bounds,
        "battery_kw": SIGNED,
    }
    return {name: Quantity(live.queries[name], bounds[name]) for name in bounds if name in live.queries}


def queue_quantities(live: LiveSettings) -> dict[str, Quantity]:
    return {
        queue_quantity(queue, name): Quantity(query)
        for queue, queries in live.prometheus.queues.items()
        for name, query in (("arrivals_rps", queries.arrivals_rps), ("served_rps", queries.served_rps))
        if query
    }
