"""Where each site may be sending traffic, and so where its claims may go."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

from tidewatt_controller.config import Planning
from tidewatt_models.formats.heartbeat import Claim, Heartbeat, Position, ServicePosition
from tidewatt_models.formats.messages import Assignment
from tidewatt_models.formats.services import DEFAULT, MAX_SERVICES

_Position = TypeVar("_Position", bound=ServicePosition)


class Destinations:
    """The sites that each site may send to. A link or service that was just removed counts while it is in `shares`."""

    def __init__(self, sites: Iterable[str], planning: Planning, shares: Mapping[str, Assignment]) -> None:
        self._services = planning.services_by_name
        self._links = {(link.source, link.to): link for link in planning.links}
        self.linked: dict[str, set[str]] = {name: set() for name in sites}
        for name in self.linked.keys() & shares:
            self.linked[name] |= {flow.to for share in shares[name].shares.values() for flow in share.outbound}
        for link in planning.links:
            self.linked[link.source].add(link.to)
        names = dict.fromkeys([*self._services, *(name for share in shares.values() for name in share.services)])
        self._relayed = set([name for name in names if name != DEFAULT][:MAX_SERVICES])  # or no reply could hold them

    def relayed(self, site: str, heartbeat: Heartbeat) -> Heartbeat:
        """The heartbeat to pass on, without unknown services or claims that would keep servers on for nothing."""
        return heartbeat.replace(real=self._side(site, heartbeat.real), shadow=self._side(site, heartbeat.shadow))

    def _side(self, site: str, position: Position) -> Position:
        if position.services:
            known = {name: own for name, own in position.services.items() if name in self._relayed}
            position = position.replace(services={name: self._kept(site, name, own) for name, own in known.items()})
        return self._kept(site, DEFAULT, position)

    def _kept(self, site: str, service: str, position: _Position) -> _Position:
        passed = {to: self._passed(site, service, to, claim) for to, claim in position.claims.items()}
        claims = {to: claim for to, claim in passed.items() if claim}
        return position if claims == position.claims else position.replace(claims=claims)

    def _passed(self, site: str, name: str, to: str, claim: Claim) -> Claim | None:
        """The part of a claim to pass on. Where a limit forbids the route, that is only the traffic already sent.

        That traffic needs its servers until it has left.
        """
        if to not in self.linked[site]:
            return None
        service, link = self._services.get(name), self._links.get((site, to))
        if service is not None and (service.may_use(link) if link else service.allows(to)):
            return claim
        return claim.replace(rps=claim.sent_rps, wanted_rps=claim.sent_rps) if claim.sent_rps else None
