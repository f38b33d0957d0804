"""What control needs from the site and from the coordinator, beside its drivers."""

from collections.abc import Callable, Collection, Mapping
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
    error_share: float | None = None  # of the requests that the site's own servers were asked to serve
    latency_ms: float | None = None
    unschedulable_pods: float | None = None
    sent_rps: Mapping[str, float] | None = None  # by destination, over the same time as the arrivals
    sent_error_share: Mapping[str, float] | None = None  # of the requests that went to each
    sent_latency_ms: Mapping[str, float] | None = None
    doubted_rps: float | None = None  # a load too high to believe yet; the reading that gave it is None
    doubt_repeats: bool = False  # more than one reading in a row was that high
    queries: tuple[str, ...] | None = None  # the names of those that are set, answered or not
    link_latency_ms: Mapping[str, float] | None = None  # by destination
    services: Mapping[str, "Load"] | None = None  # each in its own requests; then only power and links are the site's
    grid_kw: float | None = None  # the mean since the last cycle

    def of(self, service: str) -> "Load":
        return self if self.services is None else self.services.get(service, Load())

    def as_arrived(self) -> "Load":
        """Only the readings that tidewatt's changes do not affect, for the shadow."""
        return Load(
            self.arrivals_rps,
            doubted_rps=self.doubted_rps,
            doubt_repeats=self.doubt_repeats,
            link_latency_ms=self.link_latency_ms,
            services=self.services and {name: own.as_arrived() for name, own in self.services.items()},
        )


class SiteInventory(Protocol):
    def servers(self) -> Servers: ...

    def load(self) -> Load: ...

    def set_off(self, servers: Collection[str]) -> bool:
        """Name every server that is off on purpose. Returns whether that record would survive a restart."""

    def boot_failed(self, server: str, *, over: bool) -> None: ...
