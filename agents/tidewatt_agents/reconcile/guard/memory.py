"""What the guard remembers, so that neither a restart nor a reload lets go of a trip."""

from datetime import datetime, timedelta
from typing import Literal

from pydantic import Field

from tidewatt_models.base import MutableRecord, Time

Sign = Literal["errors", "latency", "pods"]
Lever = Literal["servers", "routing", "batch"]


class Timed(MutableRecord):
    def move(self, by: timedelta) -> None:
        """Shift all times after a step of the clock."""
        for name, value in list(vars(self).items()):
            if isinstance(value, datetime):
                setattr(self, name, value + by)
            for part in value.values() if isinstance(value, dict) else [value]:
                if isinstance(part, Timed):
                    part.move(by)


class Change(Timed):
    """Something that tidewatt did, and that could have hurt."""

    time: Time
    lever: Lever
    words: str


class Breach(Timed):
    seen_at: Time  # last
    good_since: Time | None = None  # of readings without a gap


class Trip(Timed):
    since: Time
    cause: str
    breached: list[Sign]
    change: Change | None = None
    repeats: int = 0  # trips in a row that came soon after the guard had let go
    acts: bool = False  # there was something real to undo
    undone_at: Time | None = None  # since when every server serves and batch has yielded
    unhelped_at: Time | None = None
    ended_at: Time | None = None  # of the hold


class Onset(Timed):
    """The site as it was when its errors or its latency rose."""

    time: Time
    believed_rps: float  # what the serving servers were trusted to carry
    trusted_share: float
    load_rps: float = 0.0
    error_share: float = 0.0
    relieved: bool = False  # it ended only once each server had less to carry


class Suspicion(Timed):
    """One breach that more servers cured."""

    time: Time
    utilization: float  # of the calibrated capacity
    carried_since: Time | None = None  # the same utilization, with good readings


class Distrust(Timed):
    time: Time
    share: float  # of the calibrated rate
    capacity_rps: float  # of the mean server, as calibrated then


class GuardMemory(Timed):
    read: list[Sign] = Field(default_factory=list)  # by a query or a drain that is still set
    signs: dict[Sign, Breach] = Field(default_factory=dict)  # within their hold
    legs: dict[str, Breach] = Field(default_factory=dict)  # the same, of the sites that were sent traffic
    trip: Trip | None = None  # the latest
    trips: int = 0
    onset: Onset | None = None
    suspicion: Suspicion | None = None
    distrust: Distrust | None = None
