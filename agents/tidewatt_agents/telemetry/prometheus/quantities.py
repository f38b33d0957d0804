"""The queries that give one number for the whole site, and the values that each can have."""

from typing import NamedTuple

from tidewatt_agents.telemetry.settings import LiveSettings
from tidewatt_agents.telemetry.steps import SIGNED, Bounds

_PV_STANDBY_SHARE = 0.02  # an inverter draws a little at night


class Quantity(NamedTuple):
    query: str
    bounds: Bounds = Bounds()


def queue_quantity(queue: str, name: str) -> str:
    return f"queues.{queue}.{name}"


def site_quantities(live: LiveSettings) -> dict[str, Quantity]:
    bounds = {
        "arrivals_rps": Bounds(),
        "served_rps": Bounds(),
        "power_kw": Bounds(),
        "grid_kw": SIGNED,
        "pv_kw": Bounds(-_PV_STANDBY_SHARE * live.most_pv_kw, live.most_pv_kw),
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
