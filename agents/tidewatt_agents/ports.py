"""What an agent needs from the world around it."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import Protocol, runtime_checkable

from pydantic import Field

from tidewatt_models.base import Count, Floats, Name, NonNegative, Record, Time
from tidewatt_models.formats.late_intensities import LateIntensities
from tidewatt_models.formats.messages import Assignment, CarbonSignal, Report, StepRecord
from tidewatt_models.formats.problem import Cluster
from tidewatt_models.formats.services import DEFAULT

DEMAND = "interactive_rps"
CARBON = "carbon_g_per_kwh"
PV = "pv_kw"  # what the array could give, whether or not it was used
PRICE = "price_per_kwh"

Signals = Mapping[str, Sequence[float | None]]
"""One value per step for each signal that the site has. None or NaN marks a gap."""


def demand_signal(service: str) -> str:
    """The name of the signal for a service's arrivals, in its own requests/s."""
    return DEMAND if service == DEFAULT else f"{DEMAND}:{service}"


def batch_signal(queue: str) -> str:
    """The name of the signal for a queue's arrivals, in requests/s."""
    return f"batch_rps:{queue}"


class Work(Record):
    deadline: Time
    rps_hours: NonNegative


class Observation(Record):
    """A site as it is now."""

    clusters: list[Cluster]  # with `active_now` where it is known
    failed: dict[Name, Count] = Field(default_factory=dict)  # servers waiting for a hardware repair, by cluster
    soc: float | None = None  # as read, even if impossible
    backlog: dict[Name, list[Work]] = Field(default_factory=dict)
    carbon_signal: CarbonSignal = "average"
    degraded: list[str] = Field(default_factory=list)


class Source(Protocol):
    """A site's telemetry and feeds. Any method may raise: the agent carries on, degraded."""

    def observe(self, now: datetime) -> Observation: ...

    def history(self, start: datetime, end: datetime) -> Signals:
        """Means of the steps from `start` to `end`. A step still under way has its mean so far."""

    def forecasts(self, start: datetime, steps: int) -> Signals:
        """Providers' forecasts. The agent fills what they leave out with its own."""

    def records(self, start: datetime, end: datetime) -> list[StepRecord]:
        """What happened in the finished steps from `start` to `end`, oldest first.

        A source may hold a step back until its readings have come, and give it with a later call.
        """


@runtime_checkable
class JudgingSource(Protocol):
    """A source that knows what its site can do."""

    def believable(self, signals: Signals, start: datetime) -> Signals:
        """Means of the steps from `start`, with gaps in place of those that it would not have given."""


@runtime_checkable
class LoadingSource(Protocol):
    """A source that reads its history in the background."""

    def loading(self) -> set[str]:
        """The signals whose first read has not ended."""


@runtime_checkable
class ReadingSource(Protocol):
    """A source that can give the arrivals minute by minute. Without one, a site is sized by the hour."""

    @property
    def reading_window(self) -> timedelta:
        """The time over which a reading of the arrivals is a mean."""

    def past_readings(self, start: datetime, count: int, spacing: timedelta, service: str = DEFAULT) -> Floats | None:
        """The arrivals that cycles from `start` on would have read, with NaN in gaps. None while they are loading."""


@runtime_checkable
class LateSource(Protocol):
    """A source whose carbon feed may give a step's intensity after the step was recorded."""

    def late_intensities(self, times: Sequence[datetime], most: int) -> LateIntensities:
        """The intensities of the first `most` among these steps for which the feed has now given one."""


@runtime_checkable
class MeteringSource(Protocol):
    """A source that kept reading the meter while the agent did not run."""

    def peaks_kw(self, now: datetime) -> Mapping[str, Mapping[str, float]]:
        """By month and demand charge, the highest metering interval that it knows of."""


@runtime_checkable
class LateUplink(Protocol):
    def send_intensities(self, late: LateIntensities) -> bool:
        """Send them, and return whether the coordinator has stored them."""


class Uplink(Protocol):
    """The way to the coordinator."""

    degraded: list[str]  # what the last report lost, because the coordinator is older

    def send(self, report: Report) -> None:
        """Return only once the coordinator has stored the report. InputError means that it refused it."""

    def fetch(self) -> Assignment | None: ...
