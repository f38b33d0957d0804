"""What a driver does. Any method may raise: the agent reports it, and tries again in its next cycle.

`read` changes nothing, and in shadow no method that does is called. Repeating any call must do no harm.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Literal, Protocol, runtime_checkable

from tidewatt_models.base import Record, Share
from tidewatt_models.formats.services import DEFAULT

Role = Literal["routing", "batch", "drain", "power", "battery"]
Mode = Literal["shadow", "control"]
PowerState = Literal["on", "off", "changing"]


BATTERY = "battery"


def routing_actuator(service: str) -> str:
    return "routing" if service == DEFAULT else f"routing.{service}"


def batch_actuator(queue: str) -> str:
    """The name of a queue's actuator, as in the configuration."""
    return f"batch.{queue}"


class DriverError(Exception):
    """A program refused, or gave an answer that cannot be used. The message holds no secret."""


class PartlyReadError(DriverError):
    """Only some of a drain's programs answered. What they say is enough to open a server, but not to stop one."""

    def __init__(self, cause: str, servers: Mapping[str, "Presence"]) -> None:
        super().__init__(cause)
        self.servers = servers


class NoRoomError(DriverError):
    """From a drain: the server's work has nowhere to go, so the server returns to service."""


class DriverSettings(Record):
    mode: Mode = "shadow"
    """In `shadow` the actuator is only read. In `control` it is also given commands."""

    def hosts(self) -> list[str]:
        """The machines that the driver talks to, which must never be switched off."""
        return []


@dataclass(frozen=True)
class Leg:
    """The route to another site."""

    share: Share  # of this site's own arrivals, while every leg is up
    up: bool = True  # by the load balancer's health check
    # The least and the most that may really leave, where `share` is not sure, as until a change has taken effect.
    share_range: tuple[Share, Share] | None = None

    @property
    def least_share(self) -> float:
        return min((self.share, *(self.share_range or ())))

    @property
    def most_share(self) -> float:
        return max((self.share, *(self.share_range or ())))

    def scaled(self, factor: float) -> "Leg":
        share_range = self.share_range and (self.least_share * factor, self.most_share * factor)
        return Leg(self.share * factor, self.up, share_range)


@dataclass(frozen=True)
class Presence:
    """A server's status in the load balancer or scheduler that gives it work."""

    open: bool  # it may be given new work
    healthy: bool
    busy: bool = False  # work is still running on it; needed only once it is closed
    held: bool = False  # somebody else took it out of service
    protected: bool = False  # it runs something that must never stop


@dataclass(frozen=True)
class Job:
    id: str
    rps: float | None  # what it takes while it runs; none if it does not say
    hours: float | None
    submitted: datetime
    deadline: datetime | None = None  # by default, its queue's deadline after it was submitted
    admitted: bool = False
    started: datetime | None = None
    interruptible: bool = False
    estimated: bool = False  # it does not state both `rps` and `hours`, and may also run on less


@runtime_checkable
class Router(Protocol):
    def read(self) -> Mapping[str, Leg]:
        """The route to each other site that can be reached, by the site's name."""

    def route(self, shares: Mapping[str, float]) -> None:
        """Send no more than these shares away, and keep the rest."""

    def restore(self) -> None:
        """Route as if tidewatt had never been there."""


@runtime_checkable
class Marked(Protocol):
    """An optional part of a `Router` that marks its changes in the load balancer, where they outlast our state."""

    def holds_changes(self) -> bool:
        """Whether the last `read` found something to restore."""


@runtime_checkable
class Restorable(Protocol):
    """An optional part of a `Router`, which lets `tidewatt check` find where a pause would send traffic."""

    def restored_shares(self) -> Mapping[str, float]:
        """The most that each other site would get after `restore`. It changes nothing."""


@runtime_checkable
class Drain(Protocol):
    def read(self) -> Mapping[str, Presence]:
        """Every server that the program knows."""

    def drain(self, server: str) -> None:
        """Give it no new work, and move what can safely move. It is repeated while the server is busy."""

    def restore(self, server: str) -> None:
        """Let it take work again."""


@runtime_checkable
class Scheduler(Protocol):
    """An optional part of a `Drain` whose work needs room on other servers. Only `close` changes anything.

    Each cycle begins with the drain's `read`. A server that the program does not know needs no room.
    """

    def unschedulable(self, servers: Collection[str]) -> int:
        """How many pieces of work have found no place, and could have one on these closed servers."""

    def candidates(self, servers: Sequence[str], leaving: Collection[str]) -> Sequence[str]:
        """The servers that might be drained, best first. Room is first reserved for the `leaving` servers' work."""

    def fits(self, server: str) -> bool:
        """Whether this candidate's work fits in the room that is left. If so, it counts as leaving too."""

    def close(self, server: str) -> None:
        """Give it no new work, and move nothing yet."""


@runtime_checkable
class Power(Protocol):
    def read(self, servers: Collection[str]) -> Mapping[str, PowerState]:
        """A server whose state is unknown is left out."""

    def switch(self, server: str, on: bool) -> None:
        """Start it, or shut it down gracefully. Do not wait for either."""


@runtime_checkable
class ParallelPower(Protocol):
    """An optional part of a `Power`, so that one slow controller does not delay the others."""

    def switch_all(self, servers: Sequence[str], on: bool) -> Mapping[str, Exception]:
        """Switch them all at once, and return the error of each server that could not be switched."""


@runtime_checkable
class JobGate(Protocol):
    """Holds a queue's jobs back until they are admitted. Admitting them all restores it."""

    def read(self) -> Sequence[Job]:
        """The unfinished jobs that opted in."""

    def admit(self, job: Job) -> None: ...

    def interrupt(self, job: Job) -> None:
        """Stop it, and hold it for later."""


@runtime_checkable
class StrayFinder(Protocol):
    """An optional part of a `JobGate` whose jobs name their queue in free text, which may be misspelt."""

    def strays(self) -> Mapping[str, Sequence[Job]]:
        """The held jobs of the last `read` that no actuator would ever admit, by the queue that they name."""


@runtime_checkable
class Inspectable(Protocol):
    """An optional part of any driver, which lets `tidewatt check` find what would fail at the first command."""

    def setup_warnings(self, servers: Sequence[str], boot_minutes: float) -> Sequence[str]:
        """Return warnings about the setup, or raise if commands cannot work. The first `servers` matter most.

        It must change nothing.
        """


@runtime_checkable
class Dial(Protocol):
    """An actuator for one set-point: a queue's rate, or a battery's power in kW with discharge positive."""

    def read(self) -> float | None:
        """The number in effect, or None if tidewatt has set none."""

    def set(self, value: float) -> None: ...

    def restore(self) -> None:
        """Lift the queue's limit, or idle the battery."""
