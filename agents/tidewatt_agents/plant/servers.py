"""Named servers that take time to boot and to drain."""

from collections.abc import Collection
from datetime import datetime

import numpy as np

from tidewatt_agents.actuators.presences import Presences
from tidewatt_agents.actuators.protocols import PowerState
from tidewatt_agents.servers import ServerIndex
from tidewatt_models.base import Ints
from tidewatt_models.fleet.inventory import Flags


class PlantServers:
    """Servers begin on and in service. The caller sets `down`, `stalled`, `held`, `protected` and `known`."""

    def __init__(self, index: ServerIndex, boot_minutes: float, now: datetime) -> None:
        self.boot_minutes = boot_minutes
        self.now_seconds = now.timestamp()
        self.reset(index)

    def reset(self, index: ServerIndex) -> None:
        self.index = index
        self.powered, self.booted, self.open = np.ones((3, len(index)), dtype=bool)
        self.ready_at = np.zeros(len(index))  # in Unix seconds
        self.busy = np.zeros(len(index), dtype=bool)  # closed in this tick, and still finishing its work
        self.down = np.zeros(len(index), dtype=bool)  # it fails its health checks
        self.stalled = np.zeros(len(index), dtype=bool)  # a boot does not end
        self.held = np.zeros(len(index), dtype=bool)
        self.protected = np.zeros(len(index), dtype=bool)
        self.known = np.ones(len(index), dtype=bool)  # to the program that hands out the work

    @property
    def healthy(self) -> Flags:
        return self.booted & ~self.down

    @property
    def serving(self) -> Flags:
        return self.healthy & self.open & ~self.held

    def advance(self, now: datetime) -> None:
        """A new tick begins: drains are over, and so are the boots that have had their time."""
        self.now_seconds = now.timestamp()
        self.booted |= self.powered & (self.ready_at <= self.now_seconds) & ~self.stalled
        self.busy[:] = False

    def switch(self, rows: int | Ints, *, on: bool) -> None:
        """Start those that are off, or stop those that are on."""
        self.powered[rows], self.booted[rows] = on, False
        self.ready_at[rows] = self.now_seconds + 60 * self.boot_minutes

    def run_only(self, chosen: Flags) -> None:
        """Put these in service and the others off, with no boot or drain."""
        self.powered[:] = self.booted[:] = self.open[:] = chosen


class PlantDrain:
    def __init__(self, servers: PlantServers) -> None:
        self._servers = servers

    def read(self) -> Presences:
        servers, known = self._servers, self._servers.known
        flags = servers.open, servers.healthy, servers.busy, servers.held, servers.protected
        return Presences(servers.index, known.copy(), *(column & known for column in flags))

    def drain(self, server: str) -> None:
        servers, row = self._servers, self._servers.index.rows[server]
        if servers.open[row]:
            servers.open[row], servers.busy[row] = False, servers.booted[row]

    def restore(self, server: str) -> None:
        self._servers.open[self._servers.index.rows[server]] = True


class PlantPower:
    def __init__(self, servers: PlantServers) -> None:
        self._servers = servers

    def read(self, servers: Collection[str]) -> dict[str, PowerState]:
        rows, powered = self._servers.index.rows, self._servers.powered
        return {name: "on" if powered[rows[name]] else "off" for name in servers if name in rows}

    def switch(self, server: str, on: bool) -> None:
        servers, row = self._servers, self._servers.index.rows[server]
        if on != servers.powered[row]:
            servers.switch(row, on=on)
