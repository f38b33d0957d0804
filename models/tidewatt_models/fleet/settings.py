"""What a site declares about its fleet, and what it learns."""

from collections.abc import Collection
from typing import Annotated, Any, Literal, Self

from numpy.typing import ArrayLike
from pydantic import Discriminator, Field, Tag, model_validator

from tidewatt_models.base import Count, Flag, Floats, Name, NonNegative, Positive, Record, Share
from tidewatt_models.formats.problem import CurveKw, Utilization
from tidewatt_models.physics import reliability

Group = Literal["repair", "replace"]
GROUPS: tuple[Group, ...] = ("repair", "replace")

DAYS_PER_YEAR = 365.25
ANY_MODEL = "default"  # in a table by model, the entry for the models that have none
PAPER_UTILIZATION = 0.7
LEAST_SHAPE, MOST_SHAPE = 0.05, 50.0

Shape = Annotated[Positive, Field(ge=LEAST_SHAPE, le=MOST_SHAPE)]
ClusterCount = Annotated[Count, Field(ge=1, le=50)]


def _number_or_word(value: Any) -> str:
    return "word" if isinstance(value, str) else "number"


UtilizationSetting = Annotated[
    Annotated[Utilization, Tag("number")] | Annotated[Literal["auto"], Tag("word")], Discriminator(_number_or_word)
]


class Hardware(Record):
    """One model of server. The defaults are the paper's, except the cost, which it does not give."""

    rate_rps: Positive = 20.0
    """The work that one server does per second at full load, in its pool's unit."""
    idle_kw: NonNegative = 0.1
    """One server's power when it is on and has no load."""
    peak_kw: NonNegative = 0.2
    """One server's power at full load. Plans use the straight line from `idle_kw` to this."""
    embodied_kg: NonNegative = 4320.0
    """The carbon emitted in making the whole server."""
    part_embodied_kg: NonNegative | None = None
    """The carbon emitted in making the server's next spare part. By default it is a tenth of `embodied_kg`."""
    replacement_cost: Positive = 5000.0
    """The price of a new server, in the currency of the inventory's `maintenance_cost`."""
    power_curve_kw: CurveKw | None = None
    """One server's power at even steps from idle to the full rate, as `tidewatt calibrate` measures it. The ledger and
    a simulated site use it in place of the straight line. A model with its own `idle_kw` or `peak_kw` does not inherit
    the curve of `default`."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        # One of the two may come from elsewhere; the cluster is checked in the end.
        if self.idle_kw > self.peak_kw and {"idle_kw", "peak_kw"} <= self.model_fields_set:
            raise ValueError(f"idle_kw ({self.idle_kw}) is above peak_kw ({self.peak_kw})")
        return self

    def over(self, general: "Hardware") -> "Hardware":
        """The figures that were given here, and else those of `general`."""
        if self.model_fields_set & {"idle_kw", "peak_kw"}:  # another server's curve must not outrank these
            general = general.replace(power_curve_kw=None)
        return general.replace(**_given(self))


def _given(record: Record, but: Collection[str] = ()) -> dict[str, Any]:
    return {name: getattr(record, name) for name in record.model_fields_set if name not in but}


HARDWARE_FIGURES = tuple(name for name in Hardware.model_fields if name != "power_curve_kw")  # each is one number


class FleetSettings(Record):
    """How servers are loaded and clustered, and how they wear and fail."""

    utilization: UtilizationSetting = PAPER_UTILIZATION
    """The share of its rate that a server may carry. With `"auto"`, each cluster gets the value among 0.10, 0.15 and so
    on to 0.90 that costs the least energy and embodied carbon per unit of work, within the delay bound. Without a
    bound, `"auto"` stops at 0.7. With the default figures idle power outweighs wear, so the highest allowed value wins.
    """
    delay_bound_seconds: Positive | None = None
    """The longest mean delay that a request may have, which is 1 / ((1 - utilisation) x `rate_rps`). Leave it out when
    load is counted in cores, where that formula means nothing."""
    start_kg: NonNegative = 0.0
    """The carbon that is charged for switching a server on."""
    hardware: dict[Name, Hardware] = Field(default={})
    """The figures of each hardware model, by its name in the inventory. A server's own row counts first, then its
    model's table, then the table `default`, and then the built-in figures."""

    replace_threshold: Positive = 0.5
    """A server is in the group `replace` once its maintenance has cost more than this share of its
    `replacement_cost`."""
    repair_clusters: ClusterCount = 3
    """How many clusters each model has in the group `repair`. It gets fewer if the site would have over 200."""
    replace_clusters: ClusterCount = 2
    """How many clusters each model has in the group `replace`."""

    base_life_days: Annotated[Positive, Field(ge=1)] = 5 * DAYS_PER_YEAR
    """A server's expected life at `base_utilization`, which is also the scale of the Weibull distribution of hardware
    failures. The remaining life is the expected life less the operating age, and at least a tenth of it."""
    base_utilization: Utilization = 0.5
    """The utilisation at which a day of running adds one day of operating age."""
    life_halving_utilization: Annotated[Positive, Field(ge=0.05)] = 0.5
    """The rise in utilisation that halves a server's life, and so doubles its wear."""
    repair_shape: Shape = 0.7
    """The Weibull shape of hardware failures in the group `repair`. Below 1, failures become rarer with age."""
    replace_shape: Shape = 1.3
    """The Weibull shape of hardware failures in the group `replace`. Above 1, failures become more frequent
    with age."""
    whole_day_wear: Flag = False
    """Plans with a whole day's risk of hardware failure in every step, as the paper does. It is meant only for
    reproducing the paper's study."""

    software_survival: Annotated[Share, Field(gt=0)] = 0.99
    """The chance that a running server has no software failure in a step of any length, at `software_utilization`."""
    software_lambda: Annotated[NonNegative, Field(le=20)] = 0.0
    """How fast that chance falls with utilisation: it is multiplied by exp(-`software_lambda` x (utilisation -
    `software_utilization`)), and is at most 1."""
    software_utilization: Share = 0.6
    """The utilisation at which `software_survival` holds."""

    def hardware_of(self, model: str) -> Hardware:
        """The model's own figures, over those given for any model, over the built-in ones."""
        return self.hardware.get(model, Hardware()).over(self.hardware.get(ANY_MODEL, Hardware()))

    def over(self, site: "FleetSettings") -> "FleetSettings":
        """A pool's settings: what was given here, and else what the `site` has."""
        models = dict.fromkeys([*site.hardware, *self.hardware])
        hardware = {model: self.hardware_of(model).over(site.hardware_of(model)) for model in models}
        return site.replace(**_given(self) | {"hardware": hardware})

    def without_rates(self) -> "FleetSettings":
        """These settings without `rate_rps` and the delay bound, for a pool that counts work in another unit."""
        hardware = {model: Hardware(**_given(own, but=["rate_rps"])) for model, own in self.hardware.items()}
        return self.replace(hardware=hardware, delay_bound_seconds=None)

    def life_days(self, utilization: ArrayLike) -> Floats:
        return reliability.life_days(
            utilization, self.base_life_days, self.base_utilization, self.life_halving_utilization
        )

    def weibull_of(self, group: Group) -> "Weibull":
        shape = self.repair_shape if group == "repair" else self.replace_shape
        return Weibull(shape=shape, scale_days=self.base_life_days)


class Weibull(Record):
    """The time to a hardware failure, in days of wear."""

    shape: Shape
    scale_days: Positive


class Learned(Record):
    """What the failures of one group have shown. What is left out stays as in the settings."""

    weibull: Weibull | None = None
    software_failure_probability: Annotated[Share, Field(lt=1)] | None = None
