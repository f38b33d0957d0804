"""Servers of the inventory that get none of the site's work, and work that goes to servers outside it."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from datetime import datetime
from itertools import compress

import numpy as np

from tidewatt.onboarding.findings import CheckResult
from tidewatt_agents.actuators.settings import Drivers
from tidewatt_agents.config import AgentConfig
from tidewatt_agents.reconcile.journal import Journal
from tidewatt_agents.reconcile.node_status import NodeStatus, read_status
from tidewatt_agents.reconcile.schedulers import is_scheduler
from tidewatt_agents.servers import ServerIndex
from tidewatt_agents.telemetry.fleet.fleet import LiveFleet
from tidewatt_agents.telemetry.prometheus.client import Prometheus
from tidewatt_agents.telemetry.settings import LiveSettings
from tidewatt_models.base import Ints
from tidewatt_models.errors import InputError
from tidewatt_models.wording import counted, listed
from tidewatt_runtime.http.client import CallError

_MOST_NAMED = 10
_STRANGERS_SHARE = 0.1  # of the served load


class RoutedServers:
    """Reads the drains as control does. One that cannot be read has a finding of its own, and is not judged here."""

    def __init__(self, config: AgentConfig, fleet: LiveFleet, now: datetime) -> None:
        index, up = ServerIndex(fleet.inventory.names.tolist()), fleet.up or frozenset()
        drivers = _drivers(config)
        status = read_status(drivers.drains, index, Journal("shadow", ())) if drivers.drains else None
        self.unschedulable_pods: dict[str, int] = {}  # by pool, where a drain can tell
        self._judged = bool(status and status.complete and up)
        self.unknown: set[str] = set()
        self._unloaded: set[str] = set()
        for name, pool in fleet.pools.items():
            members, groups = up.intersection(index.named(pool.rows)), drivers.pool_dispatchers.get(name)
            if status and status.complete:
                for group in [drivers.dispatchers] if groups is None else groups:
                    self.unknown |= members.difference(index.named(status.known_to(group)))
            if status and status.unschedulable_pods is not None and _is_scheduled(status, pool.rows):
                self.unschedulable_pods[name] = status.unschedulable_pods
            self._unloaded |= (members & _without_load(config, fleet, name, now)) - self.unknown

    def findings(self) -> list[CheckResult]:
        warnings = []
        if self.unknown:
            warnings.append(
                f"no routed load reaches {named_servers(self.unknown)}: up, but unknown to a program that hands out "
                "the work, and so not counted as capacity; add them to it, or take them out of the inventory"
            )
        if self._unloaded:
            warnings.append(
                f"no routed load seems to reach {named_servers(self._unloaded)}: up, but without a series in "
                "server_load_rps, and yet counted as capacity; add them to the load balancer, or take them out of the "
                "inventory"
            )
        if self._judged and not warnings:
            return [CheckResult("ok", "routed", "every server that is up is known to its drains")]
        return [CheckResult("warn", "routed", text) for text in warnings]


def _drivers(config: AgentConfig) -> Drivers:
    try:
        return config.drivers()
    except InputError:
        return Drivers()


def _is_scheduled(status: NodeStatus, rows: Ints) -> bool:
    return any(is_scheduler(drain) and seen.known[rows].any() for drain, seen in status.answers)


def _without_load(config: AgentConfig, fleet: LiveFleet, pool: str, now: datetime) -> set[str]:
    """The pool's servers that have no series of `server_load_rps`. A query that knows no server is ignored."""
    live, servers = config.live(), set[str]()
    views = [live.views[service.name] for service in live.all_services if service.pool == pool]
    for view in views if live.all_pools[pool].work_unit != "cores" else ():
        with suppress(CallError, InputError):
            if query := view.queries.get("server_load_rps"):
                load = Prometheus(live.prometheus).by_server(query, now, live.inventory.server_labels)
                absent = np.isnan(fleet.names.values(load))
                servers |= set() if absent.all() else set(fleet.inventory.names[absent].tolist())
    return servers


def stranger_findings(live: LiveSettings, fleet: LiveFleet, now: datetime) -> Iterator[CheckResult]:
    """Warn of load on servers that the site does not have, which is the sign of a missing selector."""
    for service, view in live.views.items():
        with suppress(CallError, InputError):
            if query := view.queries.get("server_load_rps"):
                load = Prometheus(live.prometheus).by_server(query, now, live.inventory.server_labels)
                rps = np.nan_to_num(load.values, posinf=0.0)
                strange = np.array([fleet.names.find(label) is None for label in load.labels], dtype=bool)
                if not strange.all() and rps[strange].sum() > _STRANGERS_SHARE * rps.sum() > 0:
                    text = (
                        f"{rps[strange].sum() / rps.sum():.0%} of the load is served outside this site's pools, by "
                        f"{named_servers(set(compress(load.labels, strange)))}; if they are another site's, give this "
                        "one a selector in [prometheus], or else add them to its inventory"
                    )
                    yield CheckResult("warn", f"services.{service}.selector" if live.services else "selector", text)


def named_servers(servers: Collection[str]) -> str:
    names = [repr(name) for name in sorted(servers)[:_MOST_NAMED]]
    names += [f"{len(servers) - _MOST_NAMED:,} more"] if len(servers) > _MOST_NAMED else []
    return f"{counted(len(servers), 'server')}, {listed(names)}"
