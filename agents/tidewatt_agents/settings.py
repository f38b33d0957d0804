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
    """A queue of batch work, which tidewatt may delay until its deadline."""

    name: PlainName
    """The queue's name, which `[prometheus.queues.NAME]` and `[actuators.batch.NAME]` refer to."""
    deadline_hours: Annotated[Positive, Field(le=24 * 31)] = 24.0
    """How long work may take from its arrival. It applies to work that has yet to arrive, and to a job that states no
    deadline."""
    preemptible: Flag = False
    """Set it only if the work gives way to interactive load at once and by itself, as through a lower priority. It then
    runs on the servers that stand by for a surge."""
    slack_hours: NonNegative = 1.0
    """Work is planned to end this long before its deadline. Without slack, any forecast error or slow boot makes work
    late."""
    pool: PlainName = DEFAULT
    """The pool that runs the work."""


class SiteCalibration(Record):
    """What `tidewatt calibrate` fitted to the site's meter. It has its own table, so that it can be appended."""

    pue: Pue
    """The fitted PUE."""
    base_load_kw: NonNegative
    """The fitted power that does not depend on the servers."""
    metered: MeteredRange | None = None
    """The conditions under which the meter was read for the fit."""


class SiteSettings(Record):
    """The facts of a site that no source can tell."""

    name: PlainName
    """The site's name, as in the coordinator's `[[sites]]`."""
    timezone: Timezone = "UTC"
    """The IANA time zone of the site's users, such as `Europe/Berlin`. Forecasts and the tariff follow it."""
    movable_share: Share = 1.0
    """The largest share of the site's arrivals that other sites may serve."""
    pue: Pue
    """The power usage effectiveness: the site's power divided by its servers' power, leaving out `base_load_kw`."""
    base_load_kw: NonNegative = 0.0
    """The power that the site draws however many servers run."""
    overhead: Overhead = "it"
    """What the PUE applies to. With `it`, it multiplies what the servers draw. With `peak`, the paper's rule, each
    running server is charged the overhead of a fully loaded one, which overstates what switching off saves."""
    calibration: SiteCalibration | None = None
    """The result of `tidewatt calibrate`. It replaces `pue` and `base_load_kw`, and sets `overhead` to `it`."""
    boot_minutes: BootMinutes = 10.0
    """The time from power on to serving. `tidewatt check` warns if it exceeds `timing.lead_minutes` or
    `failures.boot_minutes`."""
    boot_kwh: Annotated[NonNegative, Field(le=100)] = 0.0
    """The energy that one server's boot takes beyond its idle power, without overhead. The ledger takes it off the
    saving, but plans and backtests leave it out."""
    standby_kw: Annotated[NonNegative, Field(le=10)] = 0.0
    """What one server draws while it is off, without overhead. The ledger takes it off the saving, but plans and
    backtests leave it out."""
    grid_limit_kw: NonNegative | None = None
    """A constant limit on the site's draw from the grid. Plans keep to it even if they must leave load unserved."""
    battery: BatterySpec | None = None
    """The site's battery, if it has one."""
    tariff: Tariff | None = None
    """What the utility charges. Energy prices are given either here or in `[price]`."""
    queues: list[QueueSettings] = Field(default_factory=list, max_length=MAX_QUEUES_PER_SITE // 2)
    """The site's queues of batch work."""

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
