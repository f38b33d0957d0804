"""What control needs from the site and from the coordinator, beside its drivers."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, Protocol

from tidewatt_models.formats.heartbeat import Heartbeat, HeartbeatReply

Exchange = Callable[[Heartbeat], HeartbeatReply]


class Server(NamedTuple):
    name: str
    cluster: str
    rack: str = ""
    wear_days: float = 0.0
    stoppable: bool = False  # it opted in, and is not protected
    up: bool | None = None  # by the monitoring
    failed: bool = False


class Load(NamedTuple):
    """Live readings. What is unknown or stale is None."""

    arrivals_rps: float | None = None
    served_rps: float | None = None
    power_kw: float | None = None
    pv_kw: float | None = None


class Premises(Protocol):
    def servers(self) -> Sequence[Server]: ...

    def load(self) -> Load: ...

    def set_off(self, servers: Collection[str]) -> bool:
        """Name every server that is off on purpose. Whether that would survive a restart."""

    def boot_failed(self, server: str, *, over: bool) -> None: ...
