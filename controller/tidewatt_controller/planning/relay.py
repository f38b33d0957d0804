"""Passing each site's claims and grants on to the others, so that agents need make only outbound calls."""

import secrets
import threading
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from tidewatt_models.formats.heartbeat import Heartbeat, Peers, Position, ServicePeers, ServicePosition
from tidewatt_runtime.clock import Clock


class Relay:
    """Each site's last heartbeat, in memory.

    After a restart all count as silent, and agents keep what they last heard.
    """

    def __init__(self, sites: Sequence[str], silent_after_seconds: float, clock: Clock) -> None:
        self._sites = sites
        self._silent_after_seconds = silent_after_seconds
        self._clock = clock
        self._lock = threading.Lock()
        self._heard: dict[str, tuple[float, Heartbeat]] = {}
        self._tickets = {site: _new_ticket() for site in sites}

    def hear(self, site: str, standing: Heartbeat) -> tuple[bool, int]:
        """Whether the heartbeat was taken, and the site's next ticket.

        Each ticket is good once, so a repeated or delayed heartbeat is recognised without a clock.
        """
        with self._lock:
            if taken := standing.ticket in (None, self._tickets[site]):
                self._heard[site], self._tickets[site] = (self._clock.monotonic(), standing), _new_ticket()
            return taken, self._tickets[site]

    def positions(self, side: Literal["real", "shadow"]) -> dict[str, Position]:
        """The claims and grants of the sites that are not silent."""
        oldest = self._clock.monotonic() - self._silent_after_seconds
        with self._lock:
            return {site: getattr(standing, side) for site, (at, standing) in self._heard.items() if at >= oldest}

    def peers(self, site: str, side: Literal["real", "shadow"], may_stop: bool, shares_cover: bool) -> Peers:
        """What the other sites claim of `site` and grant it, and whether it may stop servers.

        Where sites cover each other's loss, none may stop a server until the others have woken theirs.
        """
        others = self.positions(side)
        own = others.pop(site, Position())
        silent = [name for name in self._sites if name != site and name not in others]
        by_service: defaultdict[str, dict[str, ServicePosition]] = defaultdict(dict)
        for name, other in others.items():
            for service, position in other.services.items():
                if position.tripped or site in position.claims or site in position.grants:
                    by_service[service][name] = position
        return Peers(
            **_towards(site, others),
            silent=silent,
            may_stop=may_stop and not (shares_cover and (silent or _behind(others, own))),
            services={service: ServicePeers(**_towards(site, each)) for service, each in by_service.items()},
        )


def _towards(site: str, others: Mapping[str, ServicePosition]) -> dict[str, Any]:
    return {
        "claims": {name: other.claims[site] for name, other in others.items() if site in other.claims},
        "grants": {name: other.grants[site] for name, other in others.items() if site in other.grants},
        "tripped": [name for name, other in others.items() if other.tripped],
    }


def _new_ticket() -> int:
    return 1 + secrets.randbits(52)


def _behind(others: Mapping[str, Position], own: Position) -> bool:
    plan_ids = [other.plan_id for other in others.values() if other.plan_id is not None]
    return any(other.waking for other in others.values()) or any(id_ < (own.plan_id or 0) for id_ in plan_ids)
