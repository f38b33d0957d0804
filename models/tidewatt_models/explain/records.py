"""What an explanation holds."""

from operator import not_
from typing import Literal

from pydantic import Field

from tidewatt_models.base import Record, Time
from tidewatt_models.formats.plan import ShortfallKind

Topic = Literal["plan", "limits", "traffic", "servers", "batch", "power", "margin", "worth"]


class Effect(Record):
    """What a change adds to the whole window's totals. A saving is negative.

    A kind of carbon that the objective gives no weight is None, since equally cheap plans may differ in it at will.
    """

    operating_kg: float | None
    embodied_kg: float | None
    objective: float  # in money: the two kinds of carbon at their price, and the parts below
    energy_cost: float  # the price of the kWh, and what boots cost
    link_cost: float
    leftover_cost: float  # of the batch that is left when the window ends, less the value of the charge
    demand_cost: float = Field(default=0.0, exclude_if=not_)  # of the demand charges
    wear_cost: float = Field(default=0.0, exclude_if=not_)  # of the batteries
    shortfalls: dict[ShortfallKind, float] = Field(default_factory=dict)  # summed over sites and steps
    # Whether those sums are of each pool's own unit of work, and not of requests.
    in_pool_units: bool = Field(default=False, exclude_if=lambda used: not used)
    work_unit: str | None = Field(default=None, exclude_if=not_)  # that unit, if all pools are known to share it


class Finding(Record):
    topic: Topic
    kind: str
    subject: str | None = None  # another site, a cluster or a queue
    service: str | None = Field(default=None, exclude_if=lambda name: name is None)
    pool: str | None = Field(default=None, exclude_if=lambda name: name is None)
    text: str
    effect: Effect | None = None  # of the change that `text` names


class SiteExplanation(Record):
    name: str
    findings: list[Finding]


class Explanation(Record):
    time: Time
    step: int
    plan_id: int | None = None
    findings: list[Finding]  # about the whole plan
    sites: list[SiteExplanation]
