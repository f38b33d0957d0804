"""What an operator says about a site. A scenario and an agent's configuration both become this."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from tidewatt_models.base import Flag, NonNegative, PlainName, Positive, Record, Share, require_unique
from tidewatt_models.formats.billing import Timezone as Timezone
from tidewatt_models.formats.messages import MeteredRange, PowerModel
from tidewatt_models.formats.problem import MAX_QUEUES_PER_SITE, BatterySpec, BootMinutes, Overhead, Pue
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.formats.tariff import Tariff


class QueueSettings(Record):
    name: PlainName
    deadline_hours: Annotated[Positive, Field(le=24 * 31)] = 24.0  # of work that has yet to arrive
    preemptible: Flag = False
    slack_hours: NonNegative = 1.0  # work is planned to end this long before its deadline
    pool: PlainName = DEFAULT


class SiteCalibration(Record):
    """What `tidewatt calibrate` fitted to the site's meter. It has its own table, so that it can be appended."""

    pue: Pue
    base_load_kw: NonNegative
    metered: MeteredRange | None = None


class SiteSettings(Record):
    name: PlainName
    timezone: Timezone = "UTC"  # the clock that the site's users live by
    movable_share: Share = 1.0
    pue: Pue
    base_load_kw: NonNegative = 0.0
    overhead: Overhead = "it"
    calibration: SiteCalibration | None = None  # takes the place of the three keys above it
    boot_minutes: BootMinutes = 10.0
    boot_kwh: Annotated[NonNegative, Field(le=100)] = 0.0  # that one server's boot takes beyond its idle power
    standby_kw: Annotated[NonNegative, Field(le=10)] = 0.0  # of one server that is off
    grid_limit_kw: NonNegative | None = None
    battery: BatterySpec | None = None
    tariff: Tariff | None = None
    """What the utility charges. Energy prices are given either here or in `[price]`."""
    queues: list[QueueSettings] = Field(default_factory=list, max_length=MAX_QUEUES_PER_SITE // 2)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        require_unique((queue.name for queue in self.queues), "queue")
        if fit := self.calibration:  # set in place, so that every reader of these keys gets the fitted ones
            vars(self).update(pue=fit.pue, base_load_kw=fit.base_load_kw, overhead="it")
        return self

    @property
    def power_model(self) -> PowerModel:
        """The site's overhead, as a ledger row states it."""
        metered = self.calibration.metered if self.calibration else None
        return PowerModel(pue=self.pue, base_load_kw=self.base_load_kw, overhead=self.overhead, metered=metered)

    def planned_facts(self) -> dict[str, Any]:
        """The fields that a problem's site takes over as they are."""
        names = "name", "pue", "overhead", "base_load_kw", "movable_share", "grid_limit_kw"
        return {name: getattr(self, name) for name in names}
