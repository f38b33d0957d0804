"""A live site as control sees it, with the servers that may stop."""

import socket
from collections.abc import Collection, Iterable
from fnmatch import fnmatchcase

from tidewatt_agents.reconcile.ports import Load, Server
from tidewatt_agents.reconcile.settings import ControlSettings
from tidewatt_agents.telemetry.fleet.fleet import LiveFleet
from tidewatt_agents.telemetry.source import LiveSource
from tidewatt_models.fleet import Inventory
from tidewatt_runtime.files.table import key


class LivePremises:
    def __init__(self, source: LiveSource, settings: ControlSettings, vital_hosts: Iterable[str]) -> None:
        self._source = source
        self._settings = settings
        self._vital_hosts = list(vital_hosts)
        self._stoppable: tuple[object, set[str]] = (None, set())  # with the names that it was worked out for

    def servers(self) -> list[Server]:
        fleet = self._source.fleet
        inventory, assignment, up, failed = fleet.inventory, fleet.assignment, fleet.up, fleet.failed
        if self._stoppable[0] is not fleet.names:  # the inventory was read again
            self._stoppable = fleet.names, stoppable(fleet, self._settings, self._vital_hosts)
        racks = [""] * len(inventory) if inventory.racks is None else inventory.racks.tolist()
        return [
            Server(
                name,
                assignment[name],
                rack,
                wear,
                name in self._stoppable[1],
                None if up is None else name in up,
                name in failed,
            )
            for name, rack, wear in zip(inventory.names, racks, inventory.operating_age_days.tolist(), strict=True)
        ]

    def load(self) -> Load:
        readings = self._source.readings
        pv_kw = readings.pv_kw if self._source.settings.pv else 0.0
        return Load(readings.arrivals_rps, readings.served_rps, readings.power_kw, pv_kw)

    def set_off(self, servers: Collection[str]) -> bool:
        return self._source.fleet.set_off(servers)

    def boot_failed(self, server: str, *, over: bool) -> None:
        self._source.fleet.report(server, "did not boot", "hardware", over=over)
        self._source.fleet.save_failures()


def stoppable(fleet: LiveFleet, settings: ControlSettings, vital_hosts: Iterable[str]) -> set[str]:
    """`vital_hosts` are the names or addresses of what tidewatt depends on."""
    vital = {fleet.names.find(host) for host in (socket.gethostname(), *vital_hosts)}
    return {name for name in opted_in(fleet.inventory, settings) if name not in vital}


def opted_in(inventory: Inventory, settings: ControlSettings) -> list[str]:
    """With no `opt_in` that is all of them, which only the estimate of a site without a power actuator meets."""
    columns = {key(column): cells.tolist() for column, cells in inventory.labels.items()}
    blank = [""] * len(inventory)
    wanted = [(columns.get(key(column), blank), set(values)) for column, values in settings.opt_in.items()]
    patterns = [pattern.casefold() for pattern in settings.protected]
    return [
        name
        for row, name in enumerate(inventory.names.tolist())
        if all(cells[row] in values for cells, values in wanted)
        and not any(name.casefold() == pattern or fnmatchcase(name.casefold(), pattern) for pattern in patterns)
    ]
