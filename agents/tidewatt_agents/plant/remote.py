"""A plant in another process, as the demo has it.

The agent reads the whole plant once in a cycle, acts on its copy, and then sends what it has set.
"""

from collections.abc import Collection
from datetime import datetime, timedelta
from typing import Annotated
from urllib.parse import quote

import numpy as np
from pydantic import Field

from tidewatt_agents.actuators.settings import Drivers
from tidewatt_agents.plant.drivers import plant_drivers
from tidewatt_agents.plant.messages import PlantCommands, PlantServerList, PlantSnapshot, as_flags, as_text
from tidewatt_agents.plant.servers import PlantServers
from tidewatt_agents.plant.state import PlantState
from tidewatt_agents.ports import Observation, Signals
from tidewatt_agents.reconcile.ports import Load
from tidewatt_agents.servers import ServerIndex, ServerList, Servers, no_servers
from tidewatt_agents.settings import SiteSettings
from tidewatt_models.base import Count, Floats
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.formats.timing import stamp
from tidewatt_runtime.http.peer import Peer, PeerClient

_SOURCE = "the simulator"


class SimulatorSettings(Peer):
    """The demo's simulated world, which takes the place of a real site's sources and actuators."""

    tick_minutes: Annotated[Count, Field(ge=1, le=60)] = 5
    """How far the simulated clock moves between two cycles of the agent."""

    @property
    def tick(self) -> timedelta:
        return timedelta(minutes=self.tick_minutes)


class RemotePlant:
    """It serves as the agent's source, inventory and drivers, and as the clock of its control."""

    boot = "simulated"

    def __init__(self, client: PeerClient, site: SiteSettings, now: datetime) -> None:
        self._client = client
        self._site = site
        self._path = f"/sites/{quote(site.name, safe='')}"
        self._now = now
        self._listed_at: datetime | None = None
        self._fresh = False  # the plant was read in this cycle
        self._servers, self._load = no_servers(), Load()
        self._copy, self._state = PlantServers(self._servers.listed.index, 0, now), PlantState()
        self._unbooted: dict[str, bool] = {}
        self._legs: dict[str, bool] = {}
        self._forecasts: dict[datetime | None, Signals] = {}  # by the start of their window

    def now(self) -> datetime:
        return self._now

    def monotonic(self) -> float:
        """The simulated time, so that its leaps are not taken for steps of the clock."""
        return self._now.timestamp()

    def drivers(self, services: Collection[str] = ()) -> Drivers:
        queues = [queue.name for queue in self._site.queues]
        battery = bool(self._site.battery)
        return plant_drivers(self._state, self._copy, lambda: self._legs, queues, battery=battery, services=services)

    def observe(self, now: datetime) -> Observation:
        self._load = Load()
        snapshot = PlantSnapshot.parse(self._client.fetch("GET", f"{self._path}/snapshot"), _SOURCE)
        listed = self._servers.listed if snapshot.listed_at == self._listed_at else self._list()
        self._copy.reset(listed.index)
        for name, text in snapshot.servers.items():
            getattr(self._copy, name)[:] = as_flags(text)
        self._servers = Servers(listed, self._copy.healthy, as_flags(snapshot.failed))
        self._state.shares, self._state.dials = snapshot.shares, snapshot.dials
        self._state.service_shares = snapshot.service_shares
        self._now, self._listed_at, self._load = snapshot.time, snapshot.listed_at, snapshot.load
        self._legs, self._fresh = snapshot.legs, True
        self._forecasts = {snapshot.forecasts_start: snapshot.forecasts}
        return snapshot.observation

    def _list(self) -> ServerList:
        got = PlantServerList.parse(self._client.fetch("GET", f"{self._path}/servers"), _SOURCE)
        index = ServerIndex(got.names)
        return ServerList(index, got.clusters, got.racks, np.array(got.wear_days), as_flags(got.stoppable))

    def send_commands(self, plan_id: int) -> None:
        """End the cycle. The answer comes when there is something new to act on, or after a short while."""
        fresh, self._fresh = self._fresh, False
        if fresh:
            commands = PlantCommands(
                time=self._now,
                plan_id=plan_id,
                powered=as_text(self._copy.powered),
                open=as_text(self._copy.open),
                unbooted=self._unbooted,
                shares=self._state.shares,
                dials=self._state.dials,
                service_shares=self._state.service_shares,
            )
            self._client.fetch("PUT", f"{self._path}/commands", json=commands.model_dump(mode="json"))
            self._unbooted = {}

    def history(self, start: datetime, end: datetime) -> Signals:
        span = {"start": stamp(start), "end": stamp(end)}
        return dict(self._client.fetch("GET", f"{self._path}/history", params=span))

    @property
    def reading_window(self) -> timedelta:
        return timedelta(minutes=self._client.fetch("GET", f"{self._path}/reading-minutes"))

    def past_readings(self, start: datetime, count: int, spacing: timedelta, service: str = DEFAULT) -> Floats:
        span = {"start": stamp(start), "count": count, "minutes": spacing // timedelta(minutes=1), "service": service}
        return np.array(self._client.fetch("GET", f"{self._path}/readings", params=span), dtype=float)

    def forecasts(self, start: datetime, steps: int) -> Signals:
        return self._forecasts.get(start, {})

    def records(self, start: datetime, end: datetime) -> list[StepRecord]:
        span = {"start": stamp(start), "end": stamp(end)}
        rows = self._client.fetch("GET", f"{self._path}/records", params=span)
        return [StepRecord.parse(row, _SOURCE) for row in rows]

    def servers(self) -> Servers:
        return self._servers

    def load(self) -> Load:
        return self._load

    def set_off(self, servers: Collection[str]) -> bool:
        return True  # the plant takes no resting server for a failed one

    def boot_failed(self, server: str, *, over: bool) -> None:
        self._unbooted[server] = not over
