"""What control needs from the site and from the coordinator, beside its drivers."""

from collections.abc import Callable, Collection
from typing import NamedTuple, Protocol

from tidewatt_agents.servers import Servers
from tidewatt_models.formats.heartbeat import Heartbeat, HeartbeatReply

Exchange = Callable[[Heartbeat], HeartbeatReply]


class Load(NamedTuple):
    """Live readings. What is unknown or stale is None."""

    arrivals_rps: float | None = None
    served_rps: float | None = None
    power_kw: float | None = None
    pv_kw: float | None = None


class SiteInventory(Protocol):
    def servers(self) -> Servers: ...

    def load(self) -> Load: ...

    def set_off(self, servers: Collection[str]) -> bool:
        """Name every server that is off on purpose. Whether that would survive a restart."""

    def boot_failed(self, server: str, *, over: bool) -> None: ...
