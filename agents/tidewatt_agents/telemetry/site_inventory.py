"""A real site's servers and load as the reconciler needs them, and which of the servers may stop."""

import socket
from collections.abc import Collection, Iterable
from datetime import datetime
from fnmatch import fnmatchcase

from tidewatt_agents.reconcile.ports import Load
from tidewatt_agents.reconcile.settings import ControlSettings
from tidewatt_agents.servers import ServerIndex, ServerList, Servers
from tidewatt_agents.telemetry.fleet.fleet import LiveFleet
from tidewatt_agents.telemetry.source import LiveSource
from tidewatt_models.fleet import Inventory
from tidewatt_runtime.clock import Clock
from tidewatt_runtime.files.table import key


class LiveInventory:
    def __init__(self, source: LiveSource, settings: ControlSettings, vital_hosts: Iterable[str], clock: Clock) -> None:
        self._source = source
        self._clock = clock
        self._settings = settings
        self._vital_hosts = list(vital_hosts)
        self._listed: tuple[object, datetime, ServerList] | None = None  # with the names and the step that it is of

    def servers(self) -> Servers:
        flags = self._source.fleet.flags()
        return Servers(self._list(), flags.up, flags.failed, self._source.fleet.unpooled_names)

    def _list(self) -> ServerList:
        """The server list. It is rebuilt when the inventory has been read again, and takes new wear in each step."""
        fleet, step = self._source.fleet, self._source.settings.timing.floor(self._clock.now())
        if self._listed is None or self._listed[0] is not fleet.names:
            inventory = fleet.inventory
            index = ServerIndex(inventory.names.tolist())
            racks = [""] * len(index) if inventory.racks is None else inventory.racks.tolist()
            may_stop = index.flags(stoppable(fleet, self._settings, self._vital_hosts))
            clusters = [fleet.assignment[name] for name in index.names]
            self._listed = fleet.names, step, ServerList(index, clusters, racks, inventory.operating_age_days, may_stop)
        elif self._listed[1] != step:
            self._listed = fleet.names, step, self._listed[2].worn(fleet.inventory.operating_age_days)
        return self._listed[2]

    def load(self) -> Load:
        return self._source.load()

    def set_off(self, servers: Collection[str]) -> bool:
        return self._source.fleet.set_off(servers)

    def boot_failed(self, server: str, *, over: bool) -> None:
        self._source.fleet.report(server, "did not boot", "hardware", over=over)
        self._source.fleet.save_failures()


def stoppable(fleet: LiveFleet, settings: ControlSettings, vital_hosts: Iterable[str]) -> set[str]:
    """The servers that may stop: those that opted in, except this machine and the `vital_hosts`."""
    vital = {fleet.names.find(host) for host in (socket.gethostname(), *vital_hosts)}
    return {name for name in opted_in(fleet.inventory, settings) if name not in vital}


def opted_in(inventory: Inventory, settings: ControlSettings) -> list[str]:
    """The unprotected servers that match `opt_in`. Without one, which only the shadow allows, all of them match."""
    columns = {key(column): cells.tolist() for column, cells in inventory.labels.items()}
    blank = [""] * len(inventory)
    wanted = [(columns.get(key(column), blank), set(values)) for column, values in settings.opt_in.items()]
    names = [
        name
        for row, name in enumerate(inventory.names.tolist())
        if all(cells[row] in values for cells, values in wanted)
    ]
    return unprotected(names, settings)


def unprotected(names: Iterable[str], settings: ControlSettings) -> list[str]:
    patterns = [pattern.casefold() for pattern in settings.protected]
    return [
        name
        for name in names
        if not any(name.casefold() == pattern or fnmatchcase(name.casefold(), pattern) for pattern in patterns)
    ]
