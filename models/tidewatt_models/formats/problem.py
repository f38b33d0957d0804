"""What the planner is asked: sites, links, costs and reserve over one window. A list has one value per step."""

import math
from collections.abc import Collection
from datetime import datetime, timedelta
from itertools import pairwise
from operator import le, not_
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import AfterValidator, Discriminator, Field, Tag, model_validator
from pydantic.json_schema import SkipJsonSchema

from tidewatt_models.base import (
    LARGEST_NUMBER,
    Count,
    Flag,
    Floats,
    Name,
    NonNegative,
    Number,
    Positive,
    Record,
    Share,
    Time,
    require_unique,
)
from tidewatt_models.formats.services import (
    DEFAULT,
    MAX_FLOW_STEPS,
    MAX_POOLS_PER_SITE,
    MAX_SERVICES,
    check_services,
    is_default,
)

MAX_SITES = 2_000
MAX_LINKS = 50_000
MAX_CLUSTERS_PER_SITE = 200
MAX_QUEUES_PER_SITE = 50
MAX_CHARGES_PER_SITE = 200
MAX_CLUSTER_STEPS = 500_000
MAX_WINDOW_HOURS = 72

StepMinutes = Literal[15, 30, 60]
Utilization = Annotated[Share, Field(gt=0, lt=1)]
Pue = Annotated[Number, Field(ge=1, le=10)]
Overhead = Literal["peak", "it"]  # what the PUE applies to: the powered servers' peak power, or what they draw
BootMinutes = Annotated[NonNegative, Field(le=120)]  # from power on to serving
WorkPerRequest = Annotated[Number, Field(ge=1e-6, le=1e9)]  # in the pool's unit


def _rising(curve_kw: tuple[float, ...]) -> tuple[float, ...]:
    for before, after in pairwise(curve_kw):
        if after < before:
            raise ValueError(f"should run from idle to full load, but falls from {before} to {after}")
    return curve_kw


# One server's power at even steps from idle to its full rate.
CurveKw = Annotated[tuple[NonNegative, ...], Field(min_length=2, max_length=101), AfterValidator(_rising)]


def _number_or_list(value: Any) -> str:
    return "list" if isinstance(value, list) else "number"


PerStep = Annotated[
    Annotated[NonNegative, Tag("number")] | Annotated[list[NonNegative], Tag("list")], Discriminator(_number_or_list)
]


class Costs(Record):
    carbon_per_kg: NonNegative = 0.1
    operating_weight: NonNegative = 1.0
    embodied_weight: NonNegative = 1.0
    migration_weight: NonNegative = 1.0
    energy_weight: NonNegative = 0.0

    def per_kwh(self, carbon_g_per_kwh: list[float], price_per_kwh: list[float] | None) -> Floats:
        """What a kWh from the grid adds to the objective, in each step."""
        carbon = self.carbon_per_kg * self.operating_weight * np.array(carbon_g_per_kwh) / 1000
        return np.asarray(carbon + self.energy_weight * np.array(price_per_kwh or 0.0))


class Reserve(Record):
    confidence: Annotated[Share, Field(gt=0, lt=1)] = 0.99
    scope: Literal["site", "cluster"] = "site"
    site_loss_share: Share = 0.0


class Cluster(Record):
    """Servers of one hardware model and of like age."""

    name: Name
    servers: Count
    available: Count | None = None
    min_active: Count = 0
    active_now: Count | None = None
    rate_rps: Positive
    utilization: Utilization
    idle_kw: NonNegative
    peak_kw: NonNegative
    embodied_kg: NonNegative
    calendar_age_days: NonNegative
    remaining_life_days: Positive
    failure_probability: Annotated[Share, Field(lt=1)] = 0.0
    start_kg: NonNegative = 0.0
    # For the ledger. Plans use the straight line from idle_kw to peak_kw.
    power_curve_kw: CurveKw | None = Field(default=None, exclude_if=lambda curve: curve is None)
    pool: Name = Field(default=DEFAULT, exclude_if=is_default)

    @model_validator(mode="after")
    def _possible(self) -> Self:
        for field in ("available", "active_now", "min_active"):
            if (getattr(self, field) or 0) > self.servers:
                raise ValueError(f"{field} ({getattr(self, field)}) is above servers ({self.servers})")
        if self.idle_kw > self.peak_kw:
            raise ValueError(f"idle_kw ({self.idle_kw}) is above peak_kw ({self.peak_kw})")
        if self.capacity_rps < 1 / LARGEST_NUMBER:
            raise ValueError(f"rate_rps times utilization is below {1 / LARGEST_NUMBER:g}")
        return self

    @property
    def usable(self) -> int:
        """`available`, with its default."""
        return self.servers if self.available is None else self.available

    def working(self, failed: int) -> int:
        """How many servers are available while `failed` wait for a repair: the paper's N^R."""
        return max(0, min(self.usable, self.servers - failed))

    def held(self) -> Self:
        """This cluster with no server allowed to stop, for when data is missing."""
        running = self.servers if self.active_now is None else self.active_now
        return self.replace(min_active=max(self.min_active, running))

    @property
    def capacity_rps(self) -> float:
        """What one server carries within the delay bound."""
        return self.rate_rps * self.utilization


class BatchQueue(Record):
    """Work that stays at its site. Both lists are cumulative by the end of each step, in requests/s x hours."""

    name: Name
    released: list[NonNegative]
    due: list[NonNegative]
    preemptible: Flag = False
    backlog_cost_per_rps_hour: NonNegative = 0.0  # added to the objective for released work left at the end
    runs_while_closed: Flag = Field(default=False, exclude_if=lambda runs: not runs)  # as far as it then falls due
    pool: Name = Field(default=DEFAULT, exclude_if=is_default)

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if (
            self.released == sorted(self.released)
            and self.due == sorted(self.due)
            and all(map(le, self.due, self.released))
        ):
            return self  # the loops below only name the place
        for field in ("released", "due"):
            for step, (before, after) in enumerate(pairwise(getattr(self, field)), start=1):
                if after < before:
                    raise ValueError(f"{field} is cumulative, but falls from {before} to {after} at step {step}")
        for step, (released, due) in enumerate(zip(self.released, self.due, strict=False)):
            if due > released:
                raise ValueError(f"more is due ({due}) than released ({released}) at step {step}")
        return self


class BatterySpec(Record):
    capacity_kwh: Positive
    power_kw: NonNegative
    efficiency: Annotated[Share, Field(gt=0)]
    min_soc: Share
    max_soc: Share
    wear_cost_per_kwh: NonNegative = Field(default=0.0, exclude_if=not_)  # of the energy discharged

    @model_validator(mode="after")
    def _has_a_band(self) -> Self:
        if self.min_soc > self.max_soc:
            raise ValueError(f"min_soc ({self.min_soc}) is above max_soc ({self.max_soc})")
        return self


class Battery(BatterySpec):
    soc: Share
    final_soc: Share | None = None
    stored_value_per_kwh: NonNegative = 0.0  # taken off the objective for each kWh gained over the window

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if (self.final_soc or 0) > self.max_soc:
            raise ValueError(f"final_soc ({self.final_soc}) is above max_soc ({self.max_soc})")
        return self

    @property
    def target_soc(self) -> float:
        """`final_soc`, with its default."""
        return min(self.soc, self.max_soc) if self.final_soc is None else self.final_soc


class DemandCharge(Record):
    """A price on the highest draw from the grid, as far as that is above the peak that is paid for already."""

    name: Name
    price_per_kw: NonNegative
    peak_so_far_kw: NonNegative = 0.0
    applies: list[Flag] | None = Field(default=None, exclude_if=lambda steps: steps is None)  # or else in every step


class Demand(Record):
    """One service's arrivals at one site."""

    rps: list[NonNegative]
    headroom: PerStep = 0.0
    wake_headroom: PerStep | None = Field(default=None, exclude_if=lambda share: share is None)  # as a site's
    movable_share: Share = 1.0
    # For these arrivals, besides the service's own limits.
    max_latency_ms: NonNegative | None = Field(default=None, exclude_if=lambda ms: ms is None)
    allowed_sites: list[Name] | None = Field(default=None, max_length=MAX_SITES, exclude_if=lambda names: names is None)


_SERIES_OF_DEMAND = ("rps", "headroom", "wake_headroom")
_LIMITS = ("grid_limit_kw", "voluntary_limit_kw")


class Site(Record):
    name: Name
    pue: Pue
    clusters: list[Cluster] = Field(min_length=1, max_length=MAX_CLUSTERS_PER_SITE)
    carbon_g_per_kwh: list[NonNegative] = Field(min_length=1)
    interactive_rps: list[NonNegative] = Field(exclude_if=lambda rps: not rps)  # empty where there is `demand`
    pinned_rps: list[NonNegative] | None = None  # interactive load that cannot move, and brings no surge
    pv_kw: list[NonNegative] | None = None
    price_per_kwh: list[Number] | None = None
    headroom: PerStep = 0.0
    # The surge of a whole step, where `headroom` is only that of one boot time. The solver does not use it.
    wake_headroom: PerStep | None = Field(default=None, exclude_if=lambda share: share is None)
    movable_share: Share = 1.0
    base_load_kw: NonNegative = 0.0
    overhead: Overhead = "peak"
    grid_limit_kw: PerStep | None = None  # firm: it outranks service
    # It gives way to service. A step without such a limit holds none.
    voluntary_limit_kw: list[NonNegative | None] | None = Field(default=None, exclude_if=lambda kw: kw is None)
    demand_charges: list[DemandCharge] = Field(default=[], max_length=MAX_CHARGES_PER_SITE, exclude_if=not_)
    boot_minutes: BootMinutes = 0.0
    stops_per_hour: Positive | None = None
    wakes_per_hour: Positive | None = None
    batch: list[BatchQueue] = Field(default=[], max_length=MAX_QUEUES_PER_SITE)
    battery: Battery | None = None
    # In these steps it takes no flow, runs no batch, and sends away all that may move and fits.
    closed: list[Flag] | None = Field(default=None, exclude_if=lambda steps: steps is None)
    no_inflow: list[Flag] | None = Field(default=None, exclude_if=lambda steps: steps is None)  # only takes no flow
    demand: dict[Name, Demand] | None = Field(
        default=None, max_length=MAX_SERVICES, exclude_if=lambda demand: demand is None
    )
    takes_unlisted: Flag = Field(default=True, exclude_if=bool)  # flows of services that are not in its `demand`
    # By pool and in its unit, besides `pinned_rps`.
    pool_pinned_rps: dict[Name, list[NonNegative]] = Field(default={}, max_length=MAX_POOLS_PER_SITE, exclude_if=not_)

    @model_validator(mode="before")
    @classmethod
    def _demand_stands_in(cls, data: Any) -> Any:
        return {"interactive_rps": []} | data if isinstance(data, dict) and data.get("demand") is not None else data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        require_unique((cluster.name for cluster in self.clusters), "cluster")
        require_unique((queue.name for queue in self.batch), "queue")
        require_unique((charge.name for charge in self.demand_charges), "demand charge")
        fields = ("interactive_rps", "pinned_rps", "pv_kw", "price_per_kwh", "headroom", "closed", "no_inflow")
        lists = {field: getattr(self, field) for field in (*fields, "wake_headroom", *_LIMITS)}
        lists |= {f"demand charge {charge.name!r}, applies": charge.applies for charge in self.demand_charges}
        if self.demand is not None:
            own = {"interactive_rps": [], "headroom": 0.0, "wake_headroom": None, "movable_share": 1.0}
            if given := [field for field, unset in own.items() if getattr(self, field) != unset]:
                raise ValueError(f"has both demand and {given[0]}; with services, give demand alone")
            del lists["interactive_rps"]
            for name, demand in self.demand.items():
                lists |= {f"demand, {name}, {field}": getattr(demand, field) for field in _SERIES_OF_DEMAND}
        lists |= {f"pool_pinned_rps, {pool}": rps for pool, rps in self.pool_pinned_rps.items()}
        for queue in self.batch:
            lists |= {f"queue {queue.name!r}, released": queue.released, f"queue {queue.name!r}, due": queue.due}
        for field, values in lists.items():
            if isinstance(values, list) and len(values) != self.steps:
                raise ValueError(f"{field} has {len(values)} values, but carbon_g_per_kwh has {self.steps}")
        self._check_pools()
        return self

    def _check_pools(self) -> None:
        if len(pools := self.pools) > MAX_POOLS_PER_SITE:
            raise ValueError(f"has {len(pools)} pools; the limit is {MAX_POOLS_PER_SITE}")
        for queue in self.batch:
            if queue.pool not in pools:
                raise ValueError(f"queue {queue.name!r} runs on pool {queue.pool!r}, which no cluster here is in")
        for pool in self.pool_pinned_rps:
            if pool not in pools:
                raise ValueError(f"pool_pinned_rps names pool {pool!r}, which no cluster here is in")
        for field in ("interactive_rps", "pinned_rps") if DEFAULT not in pools else ():
            if any(getattr(self, field) or ()):
                raise ValueError(f"{field} runs on pool {DEFAULT!r}, which no cluster here is in")

    @property
    def steps(self) -> int:
        return len(self.carbon_g_per_kwh)

    @property
    def pools(self) -> list[str]:
        """In the order of their first clusters."""
        return list({cluster.pool: None for cluster in self.clusters})

    @property
    def demands(self) -> dict[str, Demand]:
        """`demand`, or else the site's own arrivals as those of the default service."""
        if self.demand is not None:
            return self.demand
        fields = {name: getattr(self, name) for name in ("headroom", "wake_headroom", "movable_share")}
        return {DEFAULT: Demand.model_construct(rps=self.interactive_rps, **fields)}

    def runs(self, service: "Service") -> bool:
        """Whether it can serve that service, wherever the requests arrive."""
        listed = service.name == DEFAULT if self.demand is None else self.takes_unlisted or service.name in self.demand
        return listed and any(cluster.pool == service.pool for cluster in self.clusters)

    def pinned_on(self, pool: str) -> Floats:
        own_rps = self.pinned_rps if pool == DEFAULT else None
        return np.asarray(np.zeros(self.steps) + (own_rps or 0.0) + self.pool_pinned_rps.get(pool, 0.0))


class Link(Record):
    """One direction between two sites."""

    source: Name = Field(validation_alias="from", serialization_alias="from")
    to: Name
    capacity_rps: NonNegative
    cost_per_rps_hour: NonNegative = 0.0
    latency_ms: NonNegative = Field(default=0.0, exclude_if=not_)  # of a round trip
    # A problem must say so, since there a latency that is left out is 0. In a configuration that is unknown already.
    latency_unknown: SkipJsonSchema[Flag] = Field(default=False, exclude_if=not_)

    @property
    def stated_latency_ms(self) -> float | None:
        """As a configuration or a scenario gives it, or None."""
        return self.latency_ms if "latency_ms" in self.model_fields_set and not self.latency_unknown else None

    def within(self, max_latency_ms: float | None) -> bool:
        return max_latency_ms is None or (not self.latency_unknown and self.latency_ms <= max_latency_ms)


class Service(Record):
    """Requests of one kind. They run on the pool of one name at every site, and may always be served at home."""

    name: Name
    pool: Name = DEFAULT
    work_per_request: WorkPerRequest = 1.0
    max_latency_ms: NonNegative | None = None
    allowed_sites: list[Name] | None = Field(default=None, max_length=MAX_SITES)

    def allows(self, site: str) -> bool:
        return self.allowed_sites is None or site in self.allowed_sites

    def may_use(self, link: Link) -> bool:
        return self.allows(link.to) and link.within(self.max_latency_ms)

    def narrowed(self, max_latency_ms: float | None, allowed_sites: list[str] | None) -> Self:
        """With these limits besides its own."""
        if max_latency_ms is None and allowed_sites is None:
            return self
        return self.replace(
            max_latency_ms=min((ms for ms in (self.max_latency_ms, max_latency_ms) if ms is not None), default=None),
            allowed_sites=self.allowed_sites if allowed_sites is None else list(filter(self.allows, allowed_sites)),
        )

    def at_source(self, demand: Demand) -> Self:
        """With all the limits that hold for those arrivals."""
        return self.narrowed(demand.max_latency_ms, demand.allowed_sites)


DEFAULT_SERVICE = Service(name=DEFAULT)


def check_links(links: list[Link], sites: list[str]) -> None:
    require_unique(sites, "site")
    require_unique((f"{link.source} -> {link.to}" for link in links), "link")
    known = set(sites)
    for number, link in enumerate(links, start=1):
        for end in (link.source, link.to):
            if end not in known:
                raise ValueError(f"link no. {number} names {end!r}, which is not a site")
        if link.source == link.to:
            raise ValueError(f"link no. {number} leads from {link.source!r} to itself")


class Problem(Record):
    max_window_hours: ClassVar[float] = MAX_WINDOW_HOURS
    max_cluster_steps: ClassVar[float] = MAX_CLUSTER_STEPS
    max_flow_steps: ClassVar[float] = MAX_FLOW_STEPS

    start: Time
    step_minutes: StepMinutes = 60
    sites: list[Site] = Field(min_length=1, max_length=MAX_SITES)
    links: list[Link] = Field(default=[], max_length=MAX_LINKS)
    costs: Costs = Costs()
    reserve: Reserve = Reserve()
    services: list[Service] = Field(default=[], max_length=MAX_SERVICES, exclude_if=lambda services: not services)
    work_units: dict[Name, Name] = Field(default={}, max_length=MAX_SERVICES, exclude_if=lambda units: not units)
    """By pool, what its work is counted in, such as `tokens/s`. It is used only in sentences."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_links(self.links, [site.name for site in self.sites])
        for site in self.sites:
            if site.steps != self.steps:
                raise ValueError(
                    f"site {site.name!r} has {site.steps} steps, but {self.sites[0].name!r} has {self.steps}"
                )
        if (hours := self.steps * self.step_hours) > self.max_window_hours:
            raise ValueError(f"the window is {hours:g} hours; the limit is {self.max_window_hours}")
        for field in ("clusters", "demand_charges"):
            if (size := self.steps * sum(len(getattr(site, field)) for site in self.sites)) > self.max_cluster_steps:
                raise ValueError(f"{field} x steps is {size:,}; the limit is {self.max_cluster_steps:,}")
        check_services(self)
        return self

    @property
    def all_services(self) -> list[Service]:
        """`services`, with its default."""
        return self.services or [DEFAULT_SERVICE]

    def of_sites(self, names: Collection[str]) -> Self:
        """The problem of these sites, with the links between them and the services that arrive at them."""
        sites = [site for site in self.sites if site.name in names]
        links = [link for link in self.links if link.source in names and link.to in names]
        if not self.services:
            return self.replace(sites=sites, links=links)

        def among(allowed: list[str] | None) -> list[str] | None:
            return allowed and [name for name in allowed if name in names]

        for index, site in enumerate(sites):
            if site.demand:
                own = {name: one.replace(allowed_sites=among(one.allowed_sites)) for name, one in site.demand.items()}
                sites[index] = site.replace(demand=own)
        arriving = {name for site in sites for name in site.demands}
        services = [
            one.replace(allowed_sites=among(one.allowed_sites)) for one in self.services if one.name in arriving
        ]
        return self.replace(sites=sites, links=links, services=services)

    def pool_label(self, pool: str) -> str | None:
        """How a plan names a pool. Without services, the default pool needs no name."""
        return pool if self.services or pool != DEFAULT else None

    @property
    def steps(self) -> int:
        return self.sites[0].steps

    @property
    def step_hours(self) -> float:
        return self.step_minutes / 60

    def time_of(self, step: int) -> datetime:
        return self.start + timedelta(minutes=self.step_minutes * step)


class Period(Problem):
    """A long stretch, such as a year, to be optimised at once. Its embodied carbon is booked per UTC day."""

    max_window_hours: ClassVar[float] = math.inf
    max_cluster_steps: ClassVar[float] = math.inf
    max_flow_steps: ClassVar[float] = math.inf
