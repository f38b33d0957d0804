"""A site's actuators, gathered from `[actuators]` and from its pools and services."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

from tidewatt_agents.actuators.haproxy import HaproxySettings
from tidewatt_agents.actuators.kubernetes.httproute import HttpRouteSettings
from tidewatt_agents.actuators.protocols import DriverSettings
from tidewatt_agents.actuators.settings import ActuatorSettings, DrainDriver, Drivers, build_router
from tidewatt_agents.actuators.webhook import WebhookSettings
from tidewatt_agents.tables import PoolTable, ServiceTable
from tidewatt_models.formats.messages import Levers, WorkUnit


@dataclass(frozen=True)
class Wiring:
    site: str
    work_unit: WorkUnit
    actuators: ActuatorSettings
    pools: Mapping[str, PoolTable]
    services: Mapping[str, ServiceTable]
    queues_in_cores: Collection[str] = ()  # those whose pool counts cores

    @cached_property
    def routers(self) -> dict[str, DriverSettings]:
        return {name: service.routing for name, service in self.services.items() if service.routing}

    def router_of(self, service: str) -> DriverSettings | None:
        return self.routers.get(service) if self.services else self.actuators.routing

    @cached_property
    def drains(self) -> dict[str, DrainDriver]:
        """Every drain, keyed by its place in the file. One that is given twice appears only where it first stands."""
        tables = {"": self.actuators.drain}
        tables |= {f"pools.{name}.": pool.drain for name, pool in self.pools.items()}
        tables |= {f"services.{name}.": service.drain for name, service in self.services.items()}
        drains: dict[str, DrainDriver] = {}
        for prefix, own in tables.items():
            for number, drain in enumerate(own, start=1):
                if not prefix or drain not in drains.values():
                    drains[f"{prefix}drain {number}"] = drain
        return drains

    def each(self) -> dict[str, DriverSettings]:
        """Every driver's settings, by its place in the file."""
        routers = {f"services.{name}.routing": router for name, router in self.routers.items()}
        return {**self.actuators.each(), **routers, **self.drains}

    def check(self) -> None:
        power = self.actuators.power
        if power and not self.drains:
            raise ValueError("[actuators.power] needs a drain, so that work leaves a server before it stops")
        if power and power.mode == "control" and any(drain.mode != "control" for drain in self.drains.values()):
            raise ValueError("[actuators.power] can be in control only if every drain is")
        for (first, one), (second, other) in combinations(self.routers.items(), 2):
            if _same_target(one, other) and not isinstance(one, WebhookSettings):  # which is told the service
                raise ValueError(
                    f"services {first!r} and {second!r} have the same router, whose weights would move both: give "
                    "each a back end or route of its own"
                )
        for (first, one), (second, other) in combinations(self.drains.items() if self.services else (), 2):
            if _same_target(one, other):
                raise ValueError(f"{first} and {second} drain the same servers, so all their keys must agree")

    @property
    def in_control(self) -> Levers:
        routed = sorted(name for name, router in self.routers.items() if router.mode == "control")
        levers = self.actuators.in_control
        return levers.replace(routing=bool(routed), routed=routed) if self.services else levers

    def drains_of(self, pool: str) -> list[DrainDriver]:
        """The drains of the pool and its services, or else the site's."""
        own = [drain for service in self.services.values() if service.pool == pool for drain in service.drain]
        return [*self.pools[pool].drain, *own] or self.actuators.drain

    def dispatchers(self, pool: str) -> list[Sequence[DrainDriver]]:
        """Groups of drains. A server of the pool counts only if, in every group, one of them knows it."""
        own = self.pools[pool]
        groups: list[Sequence[DrainDriver]] = [
            service.drain for service in self.services.values() if service.pool == pool and service.drain
        ]
        shared = own.drain if groups else self.drains_of(pool)
        counts_requests = (own.work_unit or self.work_unit) != "cores"
        balancers = [drain for drain in shared if counts_requests and isinstance(drain, HaproxySettings)]
        return [group for group in (*groups, balancers or ([] if groups else shared)) if group]

    def _is_shared(self, router: DriverSettings) -> bool:
        return sum(_same_target(router, other) for other in self.routers.values()) > 1

    def build(self) -> Drivers:
        """The drivers. Building them reads secrets and certificates, and calls no program."""
        if not self.services:
            return self.actuators.build(self.site, self.work_unit != "cores", self.queues_in_cores)
        drains = list(self.drains.values())
        drivers = self.actuators.replace(drain=drains).build(
            self.site, counts_requests=False, queues_in_cores=self.queues_in_cores
        )
        return replace(
            drivers,
            in_control=self.in_control,
            routers={
                name: build_router(router, self.site, name, self._is_shared(router))
                for name, router in self.routers.items()
            },
            pool_dispatchers={
                pool: [[drivers.drains[drains.index(drain)] for drain in group] for group in self.dispatchers(pool)]
                for pool in self.pools
            },
        )


def _same_target(one: DriverSettings, other: DriverSettings) -> bool:
    if isinstance(one, HaproxySettings) and isinstance(other, HaproxySettings):
        return one.backend == other.backend and not set(one.sockets).isdisjoint(other.sockets)
    if isinstance(one, HttpRouteSettings) and isinstance(other, HttpRouteSettings):
        return all(getattr(one, key) == getattr(other, key) for key in ("kubeconfig", "context", "namespace", "route"))
    manner = {"mode", "deadline_seconds", "secret", "ca_file"}
    return one.model_dump(exclude=manner) == other.model_dump(exclude=manner)
