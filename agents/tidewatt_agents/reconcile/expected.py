"""The traffic that one cycle prepares for, from the plan, the readings and the forecast peak."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from tidewatt_agents.reconcile.orders import Orders
from tidewatt_agents.reconcile.stream import Stream
from tidewatt_models.formats.setpoint import Route, Routing

_AT_HOME = Routing()


class Expected(NamedTuple):
    """The traffic expected of one service, in its own requests."""

    routing: Routing
    coming: Routing  # of the step that servers are booting for
    arrivals_rps: float  # without a reading, the most that the plan allowed for
    peak_rps: float | None  # of the arrivals, within one boot time; none where the site is sized by the hour
    shared_peak_rps: float | None = None  # the peak, where claims and shares go by it and not by the plan's surge

    def staying_rps(self, movable_share: float) -> float:
        """What would stay at home of the peak, if every claim were granted."""
        peak_rps = self.peak_rps or self.arrivals_rps
        sent_rps = min(sum(routing.split(peak_rps).values()) for routing in (self.routing, self.coming))
        return peak_rps - min(sent_rps, movable_share * peak_rps)


def expected_in_pool(streams: Sequence[Stream], orders: Orders, wakeable_rps: float) -> dict[Stream, Expected]:
    """Each service's expected traffic. `streams` are by falling priority, and the last is sent away first."""
    found = {stream: _expected(stream, orders, math.inf) for stream in streams[:-1]}
    for stream in reversed(streams):
        others = [(other, ahead) for other, ahead in found.items() if other is not stream]
        others_rps = sum(other.work * ahead.staying_rps(other.movable_share) for other, ahead in others)
        found[stream] = _expected(stream, orders, (wakeable_rps - others_rps) / stream.work)
    return found


def _expected(stream: Stream, orders: Orders, most_home_rps: float) -> Expected:
    arrivals_rps, peak_rps = orders.load.of(stream.name).arrivals_rps, orders.peaks_rps.get(stream.name)
    if orders.setpoint is None:
        return Expected(_AT_HOME, _AT_HOME, arrivals_rps or 0.0, peak_rps)
    planned = orders.setpoint.of_services[stream.name]
    coming = orders.coming.of_services[stream.name].routing if orders.coming else _AT_HOME
    routings = (planned.routing, coming) if stream.in_control else (_AT_HOME, _AT_HOME)
    forecast_rps = planned.routing.forecast_rps
    if (leeway := planned.leeway) is None:
        most_rps = forecast_rps + planned.routing.surge_rps
        return Expected(*routings, most_rps if arrivals_rps is None else arrivals_rps, peak_rps)
    if peak_rps is None:  # so it is ready for the whole step's surge, on top of any that has come already
        peak_rps = leeway.wake_rps * max(1.0, (arrivals_rps or 0.0) / forecast_rps) if forecast_rps else arrivals_rps
    peak_rps = peak_rps or 0.0
    spill = [route for route in leeway.spill if stream.in_control and stream.service.allows(route.to)]
    now, then = (_in_proportion(routing, spill, peak_rps, most_home_rps) for routing in routings)
    return Expected(now, then, peak_rps if arrivals_rps is None else arrivals_rps, peak_rps, peak_rps)


def _in_proportion(routing: Routing, spill: Sequence[Route], peak_rps: float, most_home_rps: float) -> Routing:
    """`routing`, scaled to `peak_rps`, since a surge is split by the router's weights before any reading shows it.

    If more than `most_home_rps` would stay at home, the excess goes along the links of `spill`.
    """
    if not (routing.routes or (spill and peak_rps > most_home_rps)) or peak_rps <= 0:
        return routing
    scale = peak_rps / routing.forecast_rps if routing.forecast_rps else 0.0
    links = {route.to: route for route in (*spill, *routing.routes)}
    sent_rps = dict.fromkeys(links, 0.0) | {route.to: scale * route.rps for route in routing.routes}
    excess_rps = peak_rps - most_home_rps - sum(min(rps, links[to].capacity_rps) for to, rps in sent_rps.items())
    for route in spill:
        more_rps = max(0.0, min(excess_rps, min(route.capacity_rps, route.surge_rps) - sent_rps[route.to]))
        sent_rps[route.to] += more_rps
        excess_rps -= more_rps
    routes = [links[to].replace(rps=rps, surge_rps=rps) for to, rps in sent_rps.items() if rps]
    return routing.replace(forecast_rps=peak_rps, surge_rps=peak_rps, routes=routes)
