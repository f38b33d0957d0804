"""Cheap substitutes for the parts that would take nearly all the time, and decide nothing about safety."""

import numpy as np

from tidewatt_agents.forecast.predictor import Prediction
from tidewatt_agents.ports import CARBON, demand_signal
from tidewatt_models.rules import staff
from tidewatt_models.window import Window

HEADROOM = 0.1


class Predictor:
    """It repeats the site's own forecasts, with a fixed headroom."""

    def __init__(self, source, timing, slas, timezone, state):
        self._services = list(slas)
        self._source, self._timing, self._state = source, timing, state

    def state(self):
        return self._state

    def note_room(self, time, rooms_rps):
        pass

    def sure_pv_kw(self, prediction):
        return None

    def predict(self, now):
        start, steps = self._timing.window_start(now), self._timing.steps
        given, load = self._source.forecasts(start, 1), self._source.load()
        signals = {name: np.full(steps, float(given[name][0])) for name in map(demand_signal, self._services)}
        headrooms = dict.fromkeys(self._services, np.full(steps, HEADROOM))
        blind = frozenset(service for service in self._services if load.of(service).arrivals_rps is None)
        return Prediction(start, signals | {CARBON: np.full(steps, 300.0)}, headrooms, blind, [], {})


class PeakWatch:
    """The peak is a multiple of the reading. In a storm that changes in every cycle, and at times there is none."""

    storm = None  # its source of chance

    def __init__(self, source, sla, boot_minutes, cycle, service):
        self.forecaster = self

    def peak_rps(self, arrivals_rps, now):
        margin = self.storm.choice([None, 0, 0.1, 0.1, 0.1, 0.3, 0.8]) if self.storm else HEADROOM
        return None if arrivals_rps is None or margin is None else arrivals_rps * (1 + margin)

    def usual_margin_rps(self, load_rps):
        return HEADROOM * load_rps


class Planner:
    """Valid plans for random flows, which change far more often than carbon would make them."""

    def __init__(self, random):
        self._random = random
        self._shares = {}  # by link, of its source's arrivals
        self.fickle = True

    def plan(self, problem):
        flows = np.outer(
            self._service_flows(problem) if problem.services else self._flows(problem), np.ones(problem.steps)
        )
        batch_rps = [np.zeros((len(site.batch), problem.steps)) for site in problem.sites]
        battery_kw = np.full((len(problem.sites), problem.steps), 0.05)
        return staff(problem, flows, flows * HEADROOM, batch_rps, battery_kw)

    def _draw(self, keys):
        if self.fickle and (not self._shares or self._random.random() < 0.6):
            self._shares = {key: self._random.choice([0, 0, 0.4, 1]) for key in self._random.sample(keys, len(keys))}

    def _service_flows(self, problem):
        """By route, as wished and as far as they fit."""
        window = Window(problem)
        topology, links = window.topology, problem.links
        routes = {
            (links[link].source, links[link].to, topology.streams[row].service.name): (link, row, target)
            for link, row, target in zip(topology.route_link, topology.route_stream, topology.route_target, strict=True)
        }
        self._draw(list(routes))
        caps_rps = [link.capacity_rps / (1 + HEADROOM) for link in links]
        movable_rps = [stream.demand.rps[0] * stream.demand.movable_share for stream in topology.streams]
        room_rps = [
            ((pool.capacity_rps * pool.available).sum() - pool.pinned_rps[0]) / (1 + HEADROOM) - pool.arrivals_rps[0]
            for pool in (one.arrays for one in window.pools)
        ]
        flows_rps = dict.fromkeys(routes, 0.0)
        for key in filter(routes.__contains__, self._shares):
            link, row, target = routes[key]
            stream = topology.streams[row]
            work, wished_rps = stream.service.work_per_request, self._shares[key] * stream.demand.rps[0]
            flows_rps[key] = rps = max(0, min(wished_rps, caps_rps[link], movable_rps[row], room_rps[target] / work))
            caps_rps[link] -= rps
            movable_rps[row] -= rps
            room_rps[stream.pool] += rps * work
            room_rps[target] -= rps * work
        return list(flows_rps.values())

    def _flows(self, problem):
        """As wished, as far as they fit. Room that a site frees may be filled by another, which makes chains."""
        self._draw([(link.source, link.to) for link in problem.links])
        sites = {site.name: site for site in problem.sites}
        caps_rps = {(link.source, link.to): link.capacity_rps / (1 + HEADROOM) for link in problem.links}
        movable_rps = {name: site.interactive_rps[0] * site.movable_share for name, site in sites.items()}
        room_rps = {name: _room_rps(site) for name, site in sites.items()}
        flows_rps = {}
        for key, share in (self._shares | {link: 0 for link in caps_rps if link not in self._shares}).items():
            if key in caps_rps:
                source, to = key
                wished_rps = max(share * sites[source].interactive_rps[0], -room_rps[source])
                rps = max(0, min(wished_rps, caps_rps[source, to], movable_rps[source], room_rps[to]))
                flows_rps[source, to] = rps
                movable_rps[source] -= rps
                room_rps[source] += rps
                room_rps[to] -= rps
        return [flows_rps.get((link.source, link.to), 0) for link in problem.links]


def _room_rps(site):
    capacity_rps = sum(cluster.usable * cluster.capacity_rps for cluster in site.clusters)
    return (capacity_rps - (site.pinned_rps or [0])[0]) / (1 + HEADROOM) - site.interactive_rps[0]
