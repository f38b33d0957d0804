"""What an operator says about a site. A scenario and an agent's configuration both become this."""

from typing import Annotated, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field, model_validator

from tidewatt_models.base import Flag, Name, NonNegative, PlainName, Positive, Record, Share, require_unique
from tidewatt_models.formats.problem import MAX_QUEUES_PER_SITE, BatterySpec, BootMinutes, Overhead, Pue


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError("should be an IANA time zone, such as Europe/Berlin") from None
    return name


Timezone = Annotated[Name, AfterValidator(_known_zone)]


class QueueSettings(Record):
    name: PlainName
    deadline_hours: Annotated[Positive, Field(le=24 * 31)] = 24.0  # of work that has yet to arrive
    preemptible: Flag = False
    slack_hours: NonNegative = 1.0  # work is planned to end this long before its deadline


class SiteSettings(Record):
    name: PlainName
    pue: Pue
    timezone: Timezone = "UTC"  # the clock that the site's users live by
    movable_share: Share = 1.0
    base_load_kw: NonNegative = 0.0
    overhead: Overhead = "peak"
    boot_minutes: BootMinutes = 10.0
    grid_limit_kw: NonNegative | None = None
    battery: BatterySpec | None = None
    queues: list[QueueSettings] = Field(default_factory=list, max_length=MAX_QUEUES_PER_SITE // 2)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        require_unique((queue.name for queue in self.queues), "queue")
        return self
