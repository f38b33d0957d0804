"""One service at this site: its router, its memory of the handshake, and where it may go."""

import math
from collections.abc import Callable
from datetime import datetime, timedelta

from tidewatt_agents.actuators.protocols import routing_actuator
from tidewatt_agents.actuators.settings import Drivers
from tidewatt_agents.reconcile.journal import Journal
from tidewatt_agents.reconcile.memory import ReconcilerMemory
from tidewatt_agents.reconcile.orders import Orders
from tidewatt_agents.reconcile.routing import Routes
from tidewatt_agents.reconcile.rules import Rules
from tidewatt_agents.services import ServiceSettings

_TOO_FAR_FOR = timedelta(minutes=15)  # so that a latency that hovers at the limit moves no traffic back and forth


class Stream:
    def __init__(
        self,
        service: ServiceSettings,
        rules: Rules,
        drivers: Drivers,
        memory: ReconcilerMemory,
        journal: Journal,
        save: Callable[[], bool],
    ) -> None:
        self.service = service
        self.name, self.work = service.name, service.work_per_request
        self.movable_share = rules.movable_share(service)
        self.in_control = service.name in drivers.in_control.routed_services
        self.memory = memory.of(service.name)
        self.routes = Routes(
            routing_actuator(self.name),
            drivers.router_of(self.name),
            service.allows,
            self.memory,
            memory.touched,
            journal,
            save,
        )
        self._too_far_at: dict[str, datetime] = {}

    @property
    def barred(self) -> frozenset[str]:
        """The sites that its router leads to, and that the site's own file does not allow."""
        return frozenset(to for to in self.routes.legs or () if not self.service.allows(to))

    def forbidden(self, orders: Orders, now: datetime) -> frozenset[str]:
        """The sites that either side's limits rule out. A latency that nobody knows is beyond any limit."""
        legs, told = self.routes.legs or {}, orders.limits.get(self.name)
        limits_ms = [one.max_latency_ms for one in (self.service, told) if one and one.max_latency_ms is not None]
        for to in legs if told and limits_ms else ():
            if orders.link_latency_ms.get(to, math.inf) > min(limits_ms):
                self._too_far_at[to] = now
        too_far = (to for to, time in self._too_far_at.items() if abs(now - time) < _TOO_FAR_FOR)
        banned = legs.keys() - told.allowed_sites if told and told.allowed_sites is not None else ()
        return self.barred.union(too_far, banned)

    @property
    def sent_shares(self) -> dict[str, float]:
        """The largest share that may be going to each site, by what was set and by what was read back."""
        legs, asked = self.routes.legs or {}, self.memory.shares
        return asked | {to: max(leg.most_share, asked.get(to, 0.0)) for to, leg in legs.items()}
