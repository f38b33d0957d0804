"""What the planner answers. A list has one value per step."""

from typing import Literal

from pydantic import Field

from tidewatt_models.base import Count, Name, NonNegative, Record, Time
from tidewatt_models.formats.problem import StepMinutes

ShortfallKind = Literal[
    "final_charge",
    "batch_deadline",
    "voluntary_limit",
    "site_loss",
    "reserve",
    "interactive",
    "min_active",
    "grid_limit",
]

# In the order in which they are given up.
SHORTFALL_UNITS: dict[ShortfallKind, str] = {
    "final_charge": "kWh",
    "batch_deadline": "requests/s x hours",
    "voluntary_limit": "kW",
    "site_loss": "requests/s",
    "reserve": "requests/s",
    "interactive": "requests/s",
    "min_active": "servers",
    "grid_limit": "kW",
}


class Shortfall(Record):
    """Something that the plan gives up at one site and step."""

    kind: ShortfallKind
    """What is given up. The kinds are listed in the order in which a plan gives them up."""
    site: Name
    """The site. For `site_loss`, it is the site whose loss would not be covered."""
    time: Time
    """The start of the step."""
    amount: NonNegative
    """How much is missing. It is in kWh for `final_charge`, kW for the two limits, servers for `min_active`, requests/s
    x hours for `batch_deadline`, and otherwise requests/s. Load and work are in the unit of `pool`, or in requests of
    `service`.
    """
    queue: Name | None = None
    """The queue whose work is late."""
    pool: Name | None = Field(default=None, exclude_if=lambda pool: pool is None)
    """The pool that falls short. It is absent for the pool `default` in a problem without services."""
    service: Name | None = Field(default=None, exclude_if=lambda service: service is None)
    """The service whose load may go to no other site, and so cannot be covered."""

    @property
    def is_stranded(self) -> bool:
        """Whether it is load that may go to no other site, which no plan could cover."""
        return self.kind == "site_loss" and self.service is not None


class ClusterPlan(Record):
    """The servers that one cluster runs. Its active servers are `primary` plus `backup`."""

    name: Name
    """The cluster's name."""
    available: Count
    """How many servers the plan could use."""
    primary: list[Count]
    """For each step, the servers that are needed to carry the load."""
    backup: list[Count]
    """For each step, the further servers that are on."""
    load_rps: list[NonNegative]
    """For each step, the interactive and batch load on the cluster."""

    def active(self, step: int) -> int:
        return self.primary[step] + self.backup[step]


class SitePlan(Record):
    """What one site does. Each list has one value for each step."""

    name: Name
    """The site's name."""
    clusters: list[ClusterPlan]
    """The servers and load of each cluster."""
    grid_kw: list[NonNegative]
    """The mean draw from the grid."""
    pv_used_kw: list[NonNegative]
    """The solar power that is used or stored."""
    charge_kw: list[NonNegative]
    """The power that goes into the battery."""
    discharge_kw: list[NonNegative]
    """The power that comes out of the battery."""
    batch_rps: dict[Name, list[NonNegative]] = Field(default_factory=dict)
    """The rate at which each queue runs, by its name."""


class Flow(Record):
    """The traffic on one link. With services, each service that uses the link has a flow of its own."""

    source: Name = Field(validation_alias="from", serialization_alias="from")
    """The site that sends the traffic."""
    to: Name
    """The site that serves the traffic."""
    rps: list[NonNegative]
    """For each step, the requests/s that are sent."""
    surge_rps: list[NonNegative]
    """For each step, the further requests/s that would be sent in a surge."""
    service: Name | None = Field(default=None, exclude_if=lambda service: service is None)
    """The service. It is absent in a problem without services."""


class Unsolved(Record):
    """Sites that depend on each other, and got the fallback because the solver had no plan for them."""

    sites: list[Name]
    """The names of the sites."""
    timed_out: bool
    """Whether the time limit was the cause. Otherwise no solution passed the verifier."""


class Plan(Record):
    """The three costs are exact, not the solver's approximations, and leave out any penalty for shortfalls."""

    status: Literal["ok", "short"]
    """It is `short` if the plan has shortfalls, and otherwise `ok`."""
    start: Time
    """The start of the first step."""
    step_minutes: StepMinutes
    """The length of a step."""
    objective: float = Field(allow_inf_nan=False)
    """The cost that the plan minimises."""
    operating_kg: float = Field(allow_inf_nan=False)
    """The carbon from grid energy over the window."""
    embodied_kg: float = Field(allow_inf_nan=False)
    """The embodied carbon over the window."""
    lower_bound: float | None = Field(default=None, allow_inf_nan=False)
    """No plan that keeps every rule and budget costs less than this. It is null if nothing was proved, or if the plan
    is short, exceeds a budget or leaves work at a closed site. A plan that only lacks cover for load that may go
    nowhere keeps its bound.
    """
    gap: float | None = Field(default=None, allow_inf_nan=False)
    """How far the plan can be from the optimum: (`objective` - `lower_bound`) / abs(`objective`)."""
    termination: str = "solved"
    """It is `solved`, `time_limit`, or `rule` for a plan that was made wholly without the solver."""
    unsolved: list[Unsolved] = Field(default_factory=list, exclude_if=lambda parts: not parts)
    """The groups of sites that got the fallback. It is absent if there are none."""
    shortfalls: list[Shortfall] = Field(default_factory=list)
    """Everything that the plan gives up."""
    sites: list[SitePlan]
    """What each site does."""
    flows: list[Flow] = Field(default_factory=list)
    """The traffic between sites."""

    @property
    def troubles(self) -> list[Shortfall]:
        """The shortfalls without those of stranded load, which the operator's own limits put in every plan."""
        return [shortfall for shortfall in self.shortfalls if not shortfall.is_stranded]
