"""Servers that are up and in the inventory, but are given none of the site's work."""

from collections.abc import Collection
from datetime import datetime

import numpy as np

from tidewatt.onboarding.findings import CheckResult
from tidewatt_agents.actuators.settings import Drivers
from tidewatt_agents.config import AgentConfig
from tidewatt_agents.reconcile.journal import Journal
from tidewatt_agents.reconcile.node_status import read_status
from tidewatt_agents.servers import ServerIndex
from tidewatt_agents.telemetry.fleet.fleet import LiveFleet
from tidewatt_agents.telemetry.prometheus.client import Prometheus
from tidewatt_models.errors import InputError
from tidewatt_models.wording import counted, listed
from tidewatt_runtime.http.client import CallError

_MOST_NAMED = 10


class RoutedServers:
    """Reads the drains as control does. One that cannot be read has a finding of its own, and is not judged here."""

    def __init__(self, config: AgentConfig, fleet: LiveFleet, now: datetime) -> None:
        index, up = ServerIndex(fleet.inventory.names.tolist()), fleet.up or frozenset()
        drivers = _drivers(config)
        status = read_status(drivers.drains, index, Journal("shadow", ())) if drivers.drains else None
        self.unschedulable_pods = status.unschedulable_pods if status else None
        self._judged = bool(status and status.complete and up)
        known = index.named(status.known_to(drivers.dispatchers)) if status and status.complete else up
        self.unknown = up.difference(known)
        self._unloaded = (up & _without_load(config, fleet, now)) - self.unknown

    def findings(self) -> list[CheckResult]:
        warnings = []
        if self.unknown:
            warnings.append(
                f"no routed load reaches {_named(self.unknown)}: up, but unknown to the program that hands out the "
                "work, and so not counted as capacity; add them to its pool, or take them out of the inventory"
            )
        if self._unloaded:
            warnings.append(
                f"no routed load seems to reach {_named(self._unloaded)}: up, but without a series in server_load_rps, "
                "and yet counted as capacity; add them to the pool, or take them out of the inventory"
            )
        if self._judged and not warnings:
            return [CheckResult("ok", "routed", "every server that is up is known to a drain")]
        return [CheckResult("warn", "routed", text) for text in warnings]


def _drivers(config: AgentConfig) -> Drivers:
    try:
        return config.drivers()
    except InputError:
        return Drivers()


def _without_load(config: AgentConfig, fleet: LiveFleet, now: datetime) -> set[str]:
    """By the load balancer's own series, which a site without drains also has. None if the query knows no server."""
    live = config.live()
    if live.work_unit == "cores" or "server_load_rps" not in live.queries:
        return set()
    try:
        load = Prometheus(live.prometheus).by_server(live.queries["server_load_rps"], now, live.inventory.server_labels)
    except (CallError, InputError):
        return set()
    absent = np.isnan(fleet.names.values(load))
    return set() if absent.all() else set(fleet.inventory.names[absent].tolist())


def _named(servers: Collection[str]) -> str:
    names = [repr(name) for name in sorted(servers)[:_MOST_NAMED]]
    names += [f"{len(servers) - _MOST_NAMED:,} more"] if len(servers) > _MOST_NAMED else []
    return f"{counted(len(servers), 'server')}, {listed(names)}"
