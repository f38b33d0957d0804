"""The handshake between sites: a source claims capacity, the destination grants it, and then traffic moves.

A destination keeps servers for every claim, and a claim falls only once the traffic has been read back as gone. Traffic
that another site sends here is called a guest. A leg is the router's entry for one destination.
"""

import math
from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import NamedTuple

from tidewatt_agents.actuators.protocols import Leg
from tidewatt_agents.reconcile.memory import TrafficMemory
from tidewatt_models.formats.heartbeat import NO_ROUND, Claim, Grant, Peers
from tidewatt_models.formats.setpoint import Routing

SHARE_TOLERANCE = 0.01  # a router's weights are coarse
_ROUNDING = 1e-12
_FALLS_TO = 0.9  # a claim that waits for a grant falls only by a clear step, since falling voids the grant
_NONE: Mapping[str, float] = MappingProxyType({})


def merged(old: Peers, new: Peers) -> Peers:
    """The newest heartbeats, keeping the last known one of each site that has gone silent."""
    silent = set(new.silent)
    return new.replace(
        claims={site: claim for site, claim in old.claims.items() if site in silent} | new.claims,
        grants={site: grant for site, grant in old.grants.items() if site in silent} | new.grants,
        tripped=[site for site in old.tripped if site in silent] + new.tripped,
    )


class Neighbours(NamedTuple):
    """What the site's other services send down each link."""

    sure_rps: Mapping[str, float] = _NONE  # by what they asked for, and arrivals that were read
    most_rps: Mapping[str, float] = _NONE  # with guesses, and weights that may still be in force
    peak_rps: Mapping[str, float] = _NONE


class Limits(NamedTuple):
    """What holds a site's traffic back, whatever its plan says."""

    movable_share: float = 1.0
    delivered: float = 1.0  # the traffic that leaves, over what the weights imply
    shunned: frozenset[str] = frozenset()  # sites whose grants are ignored
    reluctant: bool = False  # traffic comes home only if it has to
    peak_rps: float | None = None  # the forecast peak of arrivals; with None, claims follow the plan's surge
    barred: frozenset[str] = frozenset()  # sites whose traffic comes home at once, whether or not it fits
    neighbours: Neighbours = Neighbours()


class Juniors(NamedTuple):
    """The guests of the pool's services of lower rank, converted to this service's requests."""

    sent_rps: float = 0.0
    promised_rps: float = 0.0


_NO_LIMITS, _NO_JUNIORS = Limits(), Juniors()


class Traffic:
    """One cycle's view of one service's traffic at a site, in its requests. Shares are of its own arrivals."""

    def __init__(
        self,
        memory: TrafficMemory,
        legs: Mapping[str, Leg],
        arrivals_rps: float,
        routing: Routing,
        trusted: bool,
        limits: Limits = _NO_LIMITS,
    ) -> None:
        """Unless the readings and heartbeats are `trusted`, no share may rise."""
        self._memory = memory
        self._legs = legs
        self._routing = routing
        self._trusted = trusted
        self._rps = max(arrivals_rps, 1e-9)
        self._limits = limits
        self._shunned = limits.shunned.union(memory.peers.tripped, limits.barred)
        wanted_rps = {
            to: rps
            for to, rps in routing.split(self._rps).items()
            if to in legs and legs[to].up and to not in self._shunned
        }
        self._wanted_rps = _within(wanted_rps, limits.movable_share * self._rps)
        self._have = {to: self._current(to) if leg.up else 0.0 for to, leg in legs.items()}
        self._goal = {to: self._allowed(to) for to in legs}
        # A leg that is down leaves its share to the others.
        live = 1 - sum(leg.share for leg in legs.values() if not leg.up)
        away = sum(leg.least_share for leg in legs.values() if leg.up) / max(live, 1e-9)
        most_away = sum(leg.most_share for leg in legs.values() if leg.up) / max(live, 1e-9)
        leaves = min(1.0, limits.delivered)
        self.home_now_rps = arrivals_rps * max(0.0, 1 - away * leaves)
        most_leaves = max(1.0, limits.delivered)  # a measure may be wrong
        self._least_home_rps = arrivals_rps * max(0.0, 1 - most_away * most_leaves)
        self.home_rps = max(self.home_now_rps, arrivals_rps * (1 - sum(self._goal.values()) * leaves))

    def _current(self, to: str) -> float:
        """The share that counts as sent: the one last set, unless the router clearly sends more.

        A router that was reloaded may have forgotten its weights, so a lower reading is not believed.
        """
        asked, share = self._memory.shares.get(to, 0.0), self._legs[to].share
        return share if share > asked + SHARE_TOLERANCE else asked

    def _allowed(self, to: str) -> float:
        """The share that the plan, the grant and the link allow to go to that site."""
        peers, claim = self._memory.peers, self._memory.claims.get(to)
        grant = peers.grants.get(to)
        if grant is None or claim is None:
            return 0.0
        share = min(self._wanted_rps.get(to, 0.0) / self._rps, self._granted(to) * self._room_for_peak(to))
        if self._limits.neighbours.sure_rps.get(to):
            left_rps = self._link_left_rps(to, self._have[to] * self._rps, self._limits.neighbours.sure_rps)
            share = min(share, left_rps / self._rps)
        may_rise = self._trusted and to not in peers.silent and grant.round == claim.round
        return share if may_rise else min(share, self._have[to])

    def _room_for_peak(self, to: str) -> float:
        """The part of a grant that may be used now, since the weights will send the same share of the peak."""
        peak_rps, link_rps = self._limits.peak_rps, self._memory.link_rps.get(to, math.inf)
        if not peak_rps or _rps(self._memory.peers.grants.get(to)) >= link_rps * (1 - _ROUNDING):
            return 1.0
        return min(1.0, self._rps / peak_rps)

    def _granted(self, to: str) -> float:
        if to in self._shunned:
            return 0.0
        return _rps(self._memory.peers.grants.get(to)) / self._rps / max(1.0, self._limits.delivered)

    def _surged_rps(self, to: str, peak_rps: float, share: float) -> float:
        """What a share brings at the peak, within the link's capacity."""
        return min(share * peak_rps, self._memory.link_rps.get(to, math.inf))

    def _link_left_rps(self, to: str, own_rps: float, others_rps: Mapping[str, float]) -> float:
        """What the other services leave of a link. If it cannot carry all, each gives way by the same share."""
        link_rps = self._memory.link_rps.get(to, math.inf)
        if not (taken_rps := others_rps.get(to)):
            return link_rps
        return link_rps - taken_rps * min(1.0, link_rps / (own_rps + taken_rps))

    def home_peak_rps(self, peak_rps: float, coming: Routing) -> float:
        """How much of `peak_rps` stays at home, now or in the coming step. Only granted room counts as away."""
        now_rps, coming_rps = self._routing.split(peak_rps), coming.split(peak_rps)
        sure = {to: min(self._have[to], leg.least_share if leg.share_range else 1.0) for to, leg in self._legs.items()}
        shares = {to: min(sure[to], self._goal[to]) * min(1.0, self._limits.delivered) for to in self._legs}
        sent_rps = [
            min(
                shares[to] * peak_rps,
                self._link_left_rps(to, shares[to] * peak_rps, self._limits.neighbours.peak_rps),
                now_rps.get(to, 0.0),
                coming_rps.get(to, 0.0),
                self._granted(to) * self._rps,
            )
            for to in self._legs
        ]
        return max(self.home_rps, peak_rps - sum(sent_rps))

    def _promises(self) -> dict[str, float]:
        """What each site may send without asking again. It may still act on a grant that has since been lowered."""
        peaks, claims = self._memory.peaks, self._memory.peers.claims
        return {
            site: max(claim.sent_rps, min(claim.rps, max(peaks.get(site, (0.0, 0.0)))))
            for site, claim in sorted(claims.items())
        }

    @property
    def promised_rps(self) -> float:
        return sum(self._promises().values())

    @property
    def hosted_rps(self) -> float:
        """What other sites really send."""
        return sum(claim.sent_rps for claim in self._memory.peers.claims.values())

    @property
    def guests(self) -> set[str]:
        """The sites that send traffic here, or may by a promise."""
        return {site for site, rps in self._promises().items() if rps}

    def guests_rps(self, served_rps: float | None, heard: Collection[str]) -> float:
        """The other sites' traffic to leave room for while this site takes its own back.

        A promise to a site that is `heard` holds until that site gives it up. What the others send is inferred from
        `served_rps`.
        """
        claims, promises = self._memory.peers.claims, self._promises()
        held_rps = sum(promises[site] for site in heard)
        unexplained_rps = (served_rps or 0.0) - self._least_home_rps - sum(claims[site].sent_rps for site in heard)
        return min(sum(promises.values()), held_rps + max(0.0, unexplained_rps))

    @property
    def inbound_rps(self) -> float:
        """What other sites send, or are about to."""
        grants = self._memory.grants
        claims = self._memory.peers.claims.items()
        return sum(max(claim.sent_rps, min(claim.wanted_rps, _rps(grants.get(site)))) for site, claim in claims)

    def claimed_rps(self, welcome: bool) -> float:
        """The guests' load to keep servers for: all claims if they are `welcome`, or else only what was promised."""
        return sum(claim.rps for claim in self._memory.peers.claims.values()) if welcome else self.promised_rps

    def grant(self, spare_rps: float, tripped: bool, standby_rps: float = 0.0, juniors: Juniors = _NO_JUNIORS) -> None:
        """Share `spare_rps` out among the claims: first to traffic that flows, then to what was already granted.

        A grant rises only into free capacity, and not into `standby_rps`, which is kept for the site's own peak. A site
        that is unsure of its room, or whose guard has tripped, answers with `NO_ROUND`. Its grants then let traffic
        stay, but let no share rise.
        """
        vouches = self._trusted and not tripped
        memory, claims, promises = self._memory, self._memory.peers.claims, self._promises()
        sent = {site: claims[site].sent_rps for site in promises}
        unused = {
            site: max(0.0, min(rps, _rps(memory.grants.get(site))) - sent[site]) for site, rps in promises.items()
        }
        unused = _within(unused, max(0.0, spare_rps - sum(sent.values()) - juniors.sent_rps))
        # A source may have sent less since its claim, and another more, so no grant rises into another's promise.
        promised_rps = sum(promises.values()) + juniors.promised_rps
        short_rps = promised_rps - spare_rps
        kept = {
            site: min(rps, max(_rps(memory.grants.get(site)), promises[site] - short_rps)) + unused[site]
            for site, rps in _within(sent, max(0.0, spare_rps)).items()
        }
        unmet = {site: max(0.0, claims[site].rps - rps) for site, rps in kept.items()}
        more = _within(unmet, max(0.0, spare_rps - standby_rps - promised_rps) if vouches else 0.0)
        grants, peaks = {}, {}
        for site, claim in claims.items():
            rps, serial = kept[site] + more[site], memory.grants[site].serial if site in memory.grants else 0
            earlier_rps, peak_rps = (min(peak, claim.rps) for peak in memory.peaks.get(site, (0.0, 0.0)))
            if claim.heard == serial:  # so no grant of an earlier serial is in use any more
                serial, earlier_rps, peak_rps = serial + 1, peak_rps, 0.0
            grants[site] = Grant(rps=rps, round=claim.round if vouches else NO_ROUND, serial=serial)
            peaks[site] = earlier_rps, max(peak_rps, rps)
        memory.grants, memory.peaks = grants, peaks

    def room_at_peak_rps(self, room_rps: float, margins_rps: float = 0.0) -> float:
        """How much of `room_rps` returning traffic may fill, leaving room for its peak and for `margins_rps`.

        If a grant was cut, the traffic cannot wait, and may fill all of the room.
        """
        peak_rps = self._limits.peak_rps
        if (
            not peak_rps
            or room_rps <= 0
            or any(have > self._granted(to) + _ROUNDING for to, have in self._have.items())
        ):
            return room_rps
        return max(
            0.0, (room_rps - margins_rps + self.home_now_rps) * min(1.0, self._rps / peak_rps) - self.home_now_rps
        )

    def next_shares(self, room_rps: float, stride: float, risen_rps: Mapping[str, float] = _NONE) -> dict[str, float]:
        """The shares after one step of at most `stride` towards the goal.

        No more comes home than fits in `room_rps`, unless a link is over its capacity or a site is barred. `risen_rps`
        is what other services have added to each link in this cycle.
        """
        self._memory.link_rps |= {route.to: route.capacity_rps for route in self._routing.routes}
        caps = {to: self._cap(to, risen_rps.get(to, 0.0)) for to in self._memory.link_rps}
        caps |= dict.fromkeys(self._limits.barred, 0.0)
        reachable = {to: min(goal, caps.get(to, 1.0)) for to, goal in self._goal.items()}
        ups = {to: min(stride, max(0.0, reachable[to] - have)) for to, have in self._have.items()}
        surplus = {to: have - self._goal[to] for to, have in self._have.items() if have > self._goal[to]}
        immovable = _within(surplus, max(0.0, sum(self._have.values()) - self._limits.movable_share))
        pace = 0.0 if self._limits.reluctant else stride
        downs = {
            to: min(max(pace, immovable[to], self._have[to] - self._granted(to)), share)
            for to, share in surplus.items()
        }
        forced = {to: max(0.0, self._have[to] - caps.get(to, 1.0)) for to in downs}  # it has the first claim on room
        room = sum(ups.values()) + max(0.0, room_rps) / self._rps - sum(forced.values())
        chosen = _within({to: max(0.0, down - forced[to]) for to, down in downs.items()}, max(0.0, room))
        downs = {to: forced[to] + down for to, down in chosen.items()}
        ups = _within(ups, max(0.0, self._limits.movable_share - sum(self._have.values()) + sum(downs.values())))
        for to, leg in self._legs.items():
            if self._have[to] > leg.share + SHARE_TOLERANCE:  # it came home by itself
                again = self._granted(to) if room_rps < 0 else self._goal[to] if self._trusted else 0.0
                caps[to] = min(caps.get(to, 1.0), max(leg.share, again))
        shares = {to: min(have + ups[to] - downs.get(to, 0.0), caps.get(to, 1.0)) for to, have in self._have.items()}
        return {to: share if share > _ROUNDING else 0.0 for to, share in shares.items()}

    def _cap(self, to: str, risen_rps: float) -> float:
        """The largest share that the link can take. What other services crowd out comes home only as it fits."""
        link_rps, taken_rps = self._memory.link_rps[to], self._limits.neighbours.most_rps.get(to, 0.0) + risen_rps
        return max(min(self._have.get(to, 0.0) * self._rps, link_rps), link_rps - taken_rps) / self._rps

    @property
    def homebound(self) -> bool:
        """Whether more is away than should be."""
        return any(have > self._goal[to] + SHARE_TOLERANCE for to, have in self._have.items())

    def homeward_rps(self, shares: Mapping[str, float]) -> float:
        """The room at home that these shares would take beyond the present ones."""
        return max(0.0, sum(self._have.values()) - sum(shares.values())) * self._rps

    def claim(self, coming: Routing, guessed: bool) -> None:
        """Renew the claims. Call it after the router is set, as a claim covers both the old and the new weights."""
        peak_rps = self._limits.peak_rps
        planned_rps: dict[str, float] = {}
        for routing in (self._routing, coming):
            flows_rps = {route.to: route.rps + route.surge_rps for route in routing.routes}
            for to, rps in (flows_rps if peak_rps is None else routing.split(peak_rps)).items():
                if to not in self._shunned:
                    planned_rps[to] = max(planned_rps.get(to, 0.0), rps)
        claims = {}
        for to, leg in self._legs.items():
            share = max(leg.most_share, self._memory.shares.get(to, 0.0))
            sent_rps = self._rps * share * max(1.0, self._limits.delivered)
            old = self._memory.claims.get(to) or Claim(rps=0, wanted_rps=0, sent_rps=0)
            if guessed and sent_rps:  # a forecast in place of the arrivals is no reason to claim less
                sent_rps = max(sent_rps, old.sent_rps)
            wanted_rps = self._wanted_rps.get(to, 0.0)
            surged_rps = self._surged_rps(to, peak_rps or 0.0, sent_rps / self._rps)
            rps = max(planned_rps.get(to, 0.0), wanted_rps, sent_rps, surged_rps)
            if wanted_rps > sent_rps + SHARE_TOLERANCE * self._rps and rps > _FALLS_TO * old.rps:
                rps = max(rps, old.rps)
            grant = self._memory.peers.grants.get(to)
            claims[to] = Claim(
                rps=rps,
                wanted_rps=wanted_rps,
                sent_rps=sent_rps,
                round=old.round + (rps < old.rps),
                heard=grant.serial if grant else 0,
            )
        self._memory.claims = claims


def _rps(grant: Grant | None) -> float:
    return grant.rps if grant else 0.0


def _within(parts: dict[str, float], most: float) -> dict[str, float]:
    total = sum(parts.values())
    return parts if total <= most else {name: part * most / total for name, part in parts.items()}
