"""One cycle's traffic of all the services on one pool. They share its room, and a higher priority chooses first.

A service that outranks another may fill that one's margin with its guests. Among equal priorities, the last in the file
gives way. A pool whose load is unknown wakes every server and sends its guests away before traffic comes home.
"""

import math
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import NamedTuple

from tidewatt_agents.reconcile.expected import Expected
from tidewatt_agents.reconcile.fleet_state import FleetState
from tidewatt_agents.reconcile.guard.vitals import Caution, gravest
from tidewatt_agents.reconcile.links import SharedLinks
from tidewatt_agents.reconcile.orders import Orders
from tidewatt_agents.reconcile.ports import Load
from tidewatt_agents.reconcile.selection import TOLERANCE_RPS
from tidewatt_agents.reconcile.stream import Stream
from tidewatt_agents.reconcile.traffic import Juniors, Limits, Traffic


class Readiness(NamedTuple):
    """How ready the site's servers are for traffic that is to come home."""

    waking: bool  # servers that are wanted have yet to serve
    more_to_wake: bool
    crippled: bool  # those that did not boot leave no room for all traffic
    promises_hold: bool  # guests may still rise to what they were granted


class _Service(NamedTuple):
    """One service's part of the cycle. Its figures are in its own requests."""

    stream: Stream
    load: Load
    ahead: Expected
    traffic: Traffic
    home_peak_rps: float
    forbidden: frozenset[str]  # by its limits

    @property
    def homebound(self) -> bool:
        """Whether some traffic has to come home. Without a reading of arrivals, only a limit makes it so."""
        if self.load.arrivals_rps is None:
            return any(self.stream.memory.shares.get(to) for to in self.forbidden)
        return self.traffic.homebound

    @property
    def margin_rps(self) -> float:
        return max(0.0, self.home_peak_rps - self.traffic.home_rps)


class PoolTraffic:
    """Figures are in the pool's unit. If one service's reading is missing, the whole pool's room is unknown."""

    def __init__(
        self,
        expected: Mapping[Stream, Expected],
        orders: Orders,
        fleet: FleetState,
        links: SharedLinks,
        site: str,
        now: datetime,
    ) -> None:
        self._orders, self._fleet, self._links = orders, fleet, links
        loads = {stream: orders.load.of(stream.name) for stream in expected}
        cautions = {stream: orders.cautions.get(stream.name, Caution()) for stream in expected}
        self.caution = caution = gravest(cautions.values())
        self.known = all(load.arrivals_rps is not None for load in loads.values())
        self.doubted = any(load.doubted_rps is not None for load in loads.values())
        self.seeing = self.known and all(stream.routes.legs is not None for stream in expected) and not fleet.blind
        self._services: list[_Service] = []
        for stream, ahead in expected.items():
            forbidden = stream.forbidden(orders, now)
            limits = Limits(
                movable_share=stream.movable_share,
                delivered=stream.routes.delivered,
                shunned=cautions[stream].shunned | forbidden,
                reluctant=caution.failing and orders.setpoint is not None and stream.in_control,
                peak_rps=ahead.shared_peak_rps,
                barred=stream.barred,
                neighbours=links.neighbours(stream),
            )
            legs, trusted = stream.routes.legs or {}, self.seeing and orders.informed
            traffic = Traffic(stream.memory, legs, ahead.arrivals_rps, ahead.routing, trusted, limits)
            home_peak_rps = traffic.home_peak_rps(ahead.peak_rps, ahead.coming) if ahead.peak_rps else 0.0
            self._services.append(_Service(stream, loads[stream], ahead, traffic, home_peak_rps, forbidden))
        # Traffic that has to come home to a pool whose load is unknown needs all the room that there is.
        self.clearing = not self.known and any(one.stream.in_control and one.homebound for one in self._services)
        self.welcome = not (orders.paused or site in orders.drained or caution.unwell or self.clearing)
        # A lost site's users come here without passing its load balancer, and faster than any reading shows.
        self.lost_sites = {
            to
            for one in self._services
            for to, leg in (one.stream.routes.legs or {}).items()
            if not (leg.up or to in orders.drained or to in one.forbidden)
        }
        self.home_rps = self._total(lambda one: one.traffic.home_rps)
        self.home_peak_rps = self._total(lambda one: one.home_peak_rps)
        self.arrivals_rps = self._total(lambda one: one.ahead.arrivals_rps)
        self.served_rps = self._total(lambda one: one.load.served_rps or 0.0)

    def _total(self, requests: Callable[[_Service], float], services: list[_Service] | None = None) -> float:
        return sum(one.stream.work * requests(one) for one in (self._services if services is None else services))

    @property
    def claimed_rps(self) -> float:
        return self._total(lambda one: one.traffic.claimed_rps(self.welcome))

    @property
    def interactive_rps(self) -> float:
        """The interactive load that the pool serves, or is about to."""
        return self._total(lambda one: max(one.traffic.home_rps + one.traffic.inbound_rps, one.load.served_rps or 0.0))

    @property
    def promised_rps(self) -> float:
        """What other sites may send without asking again."""
        return self._total(lambda one: one.traffic.promised_rps)

    @property
    def peak_rps(self) -> float:
        """The most interactive load that may land here within one boot time."""
        return max(self.interactive_rps, self.home_peak_rps + self.promised_rps)

    def own_need_rps(self, headroom: float) -> float:
        return self._total(lambda one: max(one.traffic.home_rps * headroom, one.home_peak_rps))

    @property
    def read_rps(self) -> float:
        """The load that the readings show, including a doubted reading that has repeated."""

        def read_rps(one: _Service) -> float:
            return max(one.load.served_rps or 0.0, (one.load.doubt_repeats and one.load.doubted_rps) or 0.0)

        return self._total(read_rps)

    @property
    def unmoved_rps(self) -> float:
        """Where flows are measured, the traffic that has not been seen to leave."""

        def unmoved_rps(one: _Service) -> float:
            load, legs = one.load, one.stream.routes.legs or {}
            if not (load.arrivals_rps and load.sent_rps and legs.keys() <= load.sent_rps.keys()):
                return 0.0
            return max(0.0, load.arrivals_rps - sum(load.sent_rps[to] for to in legs) - one.traffic.home_rps)

        return self._total(unmoved_rps)

    def lacking_margins_rps(self, room_rps: float) -> dict[str, float]:
        """The part of each service's margin, in its own requests, that the spare capacity `room_rps` cannot cover."""
        lacking_rps = {}
        for one in self._services:
            kept_rps = min(one.margin_rps, max(0.0, room_rps) / one.stream.work)
            lacking_rps[one.stream.name] = one.margin_rps - kept_rps
            room_rps -= kept_rps * one.stream.work
        return lacking_rps

    def grant(self, jobs_rps: float, wakeable_rps: float) -> None:
        """Share out the room among all services' guests. `jobs_rps` is the batch that cannot yield."""
        for place, one in enumerate(self._services):
            before, after, work = self._services[:place], self._services[place + 1 :], one.stream.work
            spare_rps, standby_rps = self._spare_rps(
                one, math.inf if one.ahead.shared_peak_rps is None else wakeable_rps
            )
            spare_rps = (spare_rps - jobs_rps) * (1 - self.caution.kept_share)
            spare_rps -= self._total(lambda other: other.traffic.promised_rps, before)
            juniors = Juniors(
                sent_rps=self._total(lambda other: other.traffic.hosted_rps, after) / work,
                promised_rps=self._total(lambda other: other.traffic.promised_rps, after) / work,
            )
            one.traffic.grant(
                spare_rps / work if self.welcome else 0.0, self.caution.tripped, standby_rps / work, juniors
            )

    def _spare_rps(self, own: _Service, wakeable_rps: float) -> tuple[float, float]:
        """The room for a service's guests, and the part of that room which stands by for the site's own peak.

        Guests may use that part only while other servers can be woken in its place. If too few can be woken, guests
        give way to those of a higher priority, and may take the margins of a lower one.
        """
        serving_rps, priority = self._fleet.serving_rps, own.stream.service.priority
        higher = [one for one in self._services if one.stream.service.priority > priority]
        lower = [one for one in self._services if one.stream.service.priority < priority]
        awaited_rps = self._total(lambda one: one.traffic.claimed_rps(self.welcome) - one.traffic.promised_rps, higher)
        peak_rps = self.home_peak_rps
        if lower:
            outranking_rps = self.claimed_rps - self._total(lambda one: one.traffic.claimed_rps(self.welcome), lower)
            lacking_rps = max(0.0, peak_rps + outranking_rps - wakeable_rps)
            peak_rps -= min(lacking_rps, self._total(lambda one: one.margin_rps, lower))
        spare_rps = min(serving_rps - self.home_rps, wakeable_rps - peak_rps - awaited_rps)
        return spare_rps, max(0.0, spare_rps - (serving_rps - peak_rps))

    def route(self, ready: Readiness, stride: float) -> bool:
        """Move each service's weights one step. Returns whether traffic is still moving."""
        orders, serving_rps = self._orders, self._fleet.serving_rps

        def heard(one: _Service) -> set[str]:
            peers = one.stream.memory.peers
            return peers.claims.keys() - peers.silent if orders.informed else set()

        if ready.promises_hold:
            guests_rps = self.promised_rps
        else:
            guests_rps = self._total(lambda one: one.traffic.guests_rps(one.load.served_rps, heard(one)))
        if self.known:
            crowded = guests_rps > max(TOLERANCE_RPS, serving_rps - self.arrivals_rps)
        else:
            crowded = any(not one.traffic.guests.isdisjoint(heard(one)) for one in self._services)
        if orders.paused and not (ready.waking or ready.crippled or crowded):
            for one in self._services:
                one.stream.routes.restore()
            return False
        room_rps, moving = serving_rps - self._total(lambda one: one.traffic.home_now_rps) - guests_rps, False
        guests = any(one.traffic.guests for one in self._services)
        cleared = not (ready.waking or ready.more_to_wake or ready.crippled or guests)
        for one in self._services:
            routes = one.stream.routes
            if not one.stream.in_control or routes.legs is None:
                continue
            if orders.paused and (ready.waking or not routes.touched):
                continue
            if not self.known and (one.load.arrivals_rps is None or orders.setpoint is None):
                moving |= self._route_blind(one, cleared)
                continue
            own_room_rps = self._room_of(one, room_rps if self.known or cleared else 0.0, ready)
            shares = one.traffic.next_shares(own_room_rps, stride, self._links.risen_rps())
            room_rps -= one.stream.work * one.traffic.homeward_rps(shares)
            moving |= routes.steer(shares)
        return moving

    def _room_of(self, own: _Service, room_rps: float, ready: Readiness) -> float:
        """The room for a service's returning traffic, in its requests.

        While servers still boot, it leaves the margins of services of the same or a higher priority free.
        """
        work, priority = own.stream.work, own.stream.service.priority
        if not ready.more_to_wake:
            return room_rps / work
        others = [one for one in self._services if one is not own and one.stream.service.priority >= priority]
        return own.traffic.room_at_peak_rps(room_rps / work, self._total(lambda one: one.margin_rps, others) / work)

    def _route_blind(self, own: _Service, cleared: bool) -> bool:
        """Route without a reading of arrivals. Returns whether the weights changed.

        Barred traffic comes home at once. The rest waits until the pool is `cleared`: all its servers serve, and its
        guests have left.
        """
        routes, sent = own.stream.routes, own.stream.sent_shares
        legs, closed = routes.legs or {}, own.forbidden if cleared else own.stream.barred
        if cleared and self._orders.setpoint is None:
            return routes.steer(dict.fromkeys(legs, 0.0))
        if any(sent.get(to) for to in closed):
            return routes.steer({to: 0.0 if to in closed else leg.share for to, leg in legs.items()})
        return False

    def claim(self) -> None:
        for one in self._services:
            if one.stream.routes.legs is not None and (self.seeing or self._orders.setpoint):
                one.traffic.claim(one.ahead.coming, guessed=one.load.arrivals_rps is None)
