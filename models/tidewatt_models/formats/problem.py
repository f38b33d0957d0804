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
    WithAllowedSites,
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
    """The weights and prices of the objective that a plan minimises."""

    carbon_per_kg: NonNegative = 0.1
    """The price of a kg of carbon, in the currency of the energy prices and the links' costs."""
    operating_weight: NonNegative = 1.0
    """The weight of the carbon that comes from grid energy."""
    embodied_weight: NonNegative = 1.0
    """The weight of the carbon that comes from making servers. Set it to 0 to plan on operating carbon alone."""
    migration_weight: NonNegative = 1.0
    """The weight of the links' `cost_per_rps_hour`."""
    energy_weight: NonNegative = 0.0
    """The weight of energy prices, demand charges and battery wear. At 0, plans ignore all three. Above 0, all sites
    must pay in one currency.
    """

    def per_kwh(self, carbon_g_per_kwh: list[float], price_per_kwh: list[float] | None) -> Floats:
        """What a kWh from the grid adds to the objective, in each step."""
        carbon = self.carbon_per_kg * self.operating_weight * np.array(carbon_g_per_kwh) / 1000
        return np.asarray(carbon + self.energy_weight * np.array(price_per_kwh or 0.0))


class Reserve(Record):
    """How much spare capacity a plan keeps against failures."""

    confidence: Annotated[Share, Field(gt=0, lt=1)] = 0.99
    """The least chance that the servers which survive a step can carry the load that cannot yield. If a coordinator's
    file or a scenario leaves it out, it is 1 - `sla.violation_share` / 2.
    """
    scope: Literal["site", "cluster"] = "site"
    """With `site`, the clusters of a pool share their spare servers. With `cluster`, each cluster has its own, as in
    the paper.
    """
    site_loss_share: Share = 0.0
    """The share of all interactive load that the other sites must have capacity running for, whichever site is lost.
    Load that may go to no other site cannot be covered, and makes every plan `short`.
    """


class Cluster(Record):
    """Servers of one hardware model and of like age."""

    name: Name
    """The cluster's name, which is unique within its site."""
    servers: Count
    """How many servers the cluster has, up to 10,000,000."""
    available: Count | None = None
    """How many of them work and may be switched on. By default, all do."""
    min_active: Count = 0
    """How many servers must stay on. If fewer are available, all of those stay on."""
    active_now: Count | None = None
    """How many servers are on before the first step. If it is left out, the first step's starts and stops are free."""
    rate_rps: Positive
    """The requests/s that one server handles at full load, or the same in its pool's unit of work."""
    utilization: Utilization
    """The share of `rate_rps` that a server may be given. Choose it so that the delay, 1 / ((1 - `utilization`) *
    `rate_rps`) seconds, is acceptable.
    """
    idle_kw: NonNegative
    """The power of one server that is on but idle, without the facility's overhead."""
    peak_kw: NonNegative
    """The power of one server at its full `rate_rps`, without the facility's overhead."""
    embodied_kg: NonNegative
    """The manufacturing carbon of one server that is spread over its life."""
    calendar_age_days: NonNegative
    """The servers' mean age."""
    remaining_life_days: Positive
    """How many more days of use a server is expected to last."""
    failure_probability: Annotated[Share, Field(lt=1)] = 0.0
    """The chance that an active server is down in a step, independently of the others."""
    start_kg: NonNegative = 0.0
    """The embodied carbon that is counted for the wear of switching one server on."""
    power_curve_kw: CurveKw | None = Field(default=None, exclude_if=lambda curve: curve is None)
    """One server's power at even steps from idle to full load. Only the ledger uses it. Plans use the straight line
    from `idle_kw` to `peak_kw`.
    """
    pool: Name = Field(default=DEFAULT, exclude_if=is_default)
    """The pool that the cluster belongs to. A site may have 20 pools."""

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
        """How many servers are available: `available` if it is given, or else all of them."""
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
    """The queue's name, which is unique within its site."""
    released: list[NonNegative]
    """For each step, the total work that may have run by its end."""
    due: list[NonNegative]
    """For each step, the total work that must have run by its end."""
    preemptible: Flag = False
    """Whether the work yields at once to interactive load. If so, it needs no reserve and runs on spare servers."""
    backlog_cost_per_rps_hour: NonNegative = 0.0
    """The cost in the objective of each unit of released work that is left at the end of the window."""
    runs_while_closed: Flag = Field(default=False, exclude_if=lambda runs: not runs)
    """Whether work may run in a closed step. No more runs there than falls due in that step."""
    pool: Name = Field(default=DEFAULT, exclude_if=is_default)
    """The pool that runs the work. The work is counted in that pool's unit."""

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
    """A site's battery."""

    capacity_kwh: Positive
    """The energy that the battery holds when it is full."""
    power_kw: NonNegative
    """The most power at which it charges or discharges."""
    efficiency: Annotated[Share, Field(gt=0)]
    """The efficiency in one direction. A round trip keeps the square of this share."""
    min_soc: Share
    """The lowest state of charge that tidewatt uses, as a share of the capacity."""
    max_soc: Share
    """The highest state of charge that tidewatt uses, as a share of the capacity."""
    wear_cost_per_kwh: NonNegative = Field(default=0.0, exclude_if=not_)
    """The cost of wear for each kWh discharged, in the tariff's currency."""

    @model_validator(mode="after")
    def _has_a_band(self) -> Self:
        if self.min_soc > self.max_soc:
            raise ValueError(f"min_soc ({self.min_soc}) is above max_soc ({self.max_soc})")
        return self


class Battery(BatterySpec):
    """A site's battery, with its charge at both ends of the window."""

    soc: Share
    """The state of charge at the start. If it is outside the band from `min_soc` to `max_soc`, it only moves towards
    the band.
    """
    final_soc: Share | None = None
    """The least state of charge at the end of the window. By default it is `soc`, but at most `max_soc`."""
    stored_value_per_kwh: NonNegative = 0.0
    """The amount taken off the objective for each kWh that the battery gains over the window."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if (self.final_soc or 0) > self.max_soc:
            raise ValueError(f"final_soc ({self.final_soc}) is above max_soc ({self.max_soc})")
        return self

    @property
    def target_soc(self) -> float:
        """The least state of charge at the end: `final_soc` if it is given, or else `soc` up to `max_soc`."""
        return min(self.soc, self.max_soc) if self.final_soc is None else self.final_soc


class DemandCharge(Record):
    """A price on the highest draw from the grid. A window that spans two months needs a charge for each."""

    name: Name
    """The charge's name, which is unique within its site."""
    price_per_kw: NonNegative
    """The price of each kW by which the plan's highest `grid_kw` is above `peak_so_far_kw`."""
    peak_so_far_kw: NonNegative = 0.0
    """The peak that costs nothing more. Give the peak that the month is likely to reach anyway, because the plan pays
    the whole month's charge for any rise in its window.
    """
    applies: list[Flag] | None = Field(default=None, exclude_if=lambda steps: steps is None)
    """For each step, whether the charge applies. By default it applies in every step."""


class Demand(Record):
    """One service's arrivals at one site."""

    rps: list[NonNegative]
    """The requests/s that arrive in each step."""
    headroom: PerStep = 0.0
    """The surge that running servers must be ready for, as a share of the arrivals. It is a number or a list."""
    wake_headroom: PerStep | None = Field(default=None, exclude_if=lambda share: share is None)
    """The surge over a whole step, as for a site. If it is given, the solver sends each flow's own surge down the same
    link, since the service is routed by weights that hold at any load.
    """
    movable_share: Share = 1.0
    """The largest share of these arrivals that may be sent to other sites."""
    max_latency_ms: NonNegative | None = Field(default=None, exclude_if=lambda ms: ms is None)
    """A latency limit for these arrivals, which holds in addition to the service's own."""
    allowed_sites: list[Name] | None = Field(default=None, max_length=MAX_SITES, exclude_if=lambda names: names is None)
    """The sites that these arrivals may be sent to. The service's own list holds as well."""


_SERIES_OF_DEMAND = ("rps", "headroom", "wake_headroom")
_LIMITS = ("grid_limit_kw", "voluntary_limit_kw")


class Site(Record):
    """One data centre over the window. Each list has one value for each step."""

    name: Name
    """The site's name, which is unique."""
    pue: Pue
    """The power usage effectiveness: the facility's power divided by the servers' power."""
    clusters: list[Cluster] = Field(min_length=1, max_length=MAX_CLUSTERS_PER_SITE)
    """The site's servers, in up to 200 clusters."""
    carbon_g_per_kwh: list[NonNegative] = Field(min_length=1)
    """The grid's carbon intensity in each step. The length of this list sets the number of steps."""
    interactive_rps: list[NonNegative] = Field(exclude_if=lambda rps: not rps)
    """The requests/s that arrive in each step. Leave it out if the site has `demand`."""
    pinned_rps: list[NonNegative] | None = None
    """Further interactive load on the pool `default`, which cannot move and brings no surge."""
    pv_kw: list[NonNegative] | None = None
    """The solar power that is available in each step. What the site cannot use or store is lost."""
    price_per_kwh: list[Number] | None = None
    """The price of grid energy in each step. It may be negative."""
    headroom: PerStep = 0.0
    """The surge that running servers must be ready for, as a share of the arrivals. It is a number or a list."""
    wake_headroom: PerStep | None = Field(default=None, exclude_if=lambda share: share is None)
    """The surge over a whole step, at a site that sizes itself and so has `headroom` for only one boot time. The solver
    runs no servers for it, but the coordinator keeps room to wake them.
    """
    movable_share: Share = 1.0
    """The largest share of the site's arrivals, and of its surge, that may be sent to other sites."""
    base_load_kw: NonNegative = 0.0
    """The power that the site draws however many servers run."""
    overhead: Overhead = "peak"
    """What the PUE applies to. With `it`, it multiplies the servers' draw, which is what operators mean by PUE. With
    `peak`, the paper's rule, each active server adds (`pue` - 1) * `peak_kw`, which overstates what switching off
    saves.
    """
    grid_limit_kw: PerStep | None = None
    """A firm limit on the draw from the grid, which outranks service. It is a number or a list."""
    voluntary_limit_kw: list[NonNegative | None] | None = Field(default=None, exclude_if=lambda kw: kw is None)
    """A limit on the draw from the grid that gives way to service. A step without a limit holds null."""
    demand_charges: list[DemandCharge] = Field(default=[], max_length=MAX_CHARGES_PER_SITE, exclude_if=not_)
    """The demand charges that apply in the window, up to 200."""
    boot_minutes: BootMinutes = 0.0
    """The time from power on to serving. The objective prices the standing power for that time, but `grid_kw` and
    `operating_kg` leave it out, because the boot happens before the step begins.
    """
    stops_per_hour: Positive | None = None
    """The most servers that may stop in an hour. Each step's share is rounded down, but is at least one. Stops are
    summed over clusters, so swapping one cluster for another uses both budgets.
    """
    wakes_per_hour: Positive | None = None
    """The most servers that may start in an hour, counted like `stops_per_hour`."""
    batch: list[BatchQueue] = Field(default=[], max_length=MAX_QUEUES_PER_SITE)
    """The site's queues of batch work, up to 50."""
    battery: Battery | None = None
    """The site's battery, if it has one."""
    closed: list[Flag] | None = Field(default=None, exclude_if=lambda steps: steps is None)
    """For each step, whether the site is closed. A closed site takes no traffic, runs no batch, and sends away all load
    that may move and fits elsewhere. Servers stay on for the load that stays, and may stay on as cover for a lost site.
    """
    no_inflow: list[Flag] | None = Field(default=None, exclude_if=lambda steps: steps is None)
    """For each step, whether the site takes no traffic from other sites. Nothing else changes in such a step."""
    demand: dict[Name, Demand] | None = Field(
        default=None, max_length=MAX_SERVICES, exclude_if=lambda demand: demand is None
    )
    """The arrivals of each service, by its name. It replaces `interactive_rps`, `headroom`, `wake_headroom` and
    `movable_share`. A site without it runs only the service `default`.
    """
    takes_unlisted: Flag = Field(default=True, exclude_if=bool)
    """Whether the site may be sent services that are not in its `demand`."""
    pool_pinned_rps: dict[Name, list[NonNegative]] = Field(default={}, max_length=MAX_POOLS_PER_SITE, exclude_if=not_)
    """Load that cannot move, by pool and in that pool's unit. It adds to `pinned_rps`."""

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
        """The names of the site's pools, in the order of their first clusters."""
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
    """The site that sends the traffic."""
    to: Name
    """The site that serves the traffic."""
    capacity_rps: NonNegative
    """The most requests/s that the link carries, of all services together and with their surges."""
    cost_per_rps_hour: NonNegative = 0.0
    """The cost of sending one request/s for an hour."""
    latency_ms: NonNegative = Field(default=0.0, exclude_if=not_)
    """The round trip that the link adds to a request. If it is left out, a problem file counts it as 0, while a
    coordinator's file and a scenario take it as unknown.
    """
    latency_unknown: SkipJsonSchema[Flag] = Field(default=False, exclude_if=not_)
    """In a problem file, this marks a link that no service with a latency limit may use."""

    @property
    def stated_latency_ms(self) -> float | None:
        """The latency that a configuration or a scenario gives, or None if it gives none."""
        return self.latency_ms if "latency_ms" in self.model_fields_set and not self.latency_unknown else None

    def within(self, max_latency_ms: float | None) -> bool:
        return max_latency_ms is None or (not self.latency_unknown and self.latency_ms <= max_latency_ms)


class Service(Record, WithAllowedSites):
    """Requests of one kind. They run on the pool of one name at every site, and may always be served at home."""

    name: Name
    """The service's name, which is unique."""
    pool: Name = DEFAULT
    """The name of the pool that runs the service at every site."""
    work_per_request: WorkPerRequest = 1.0
    """The work of one request, in the pool's unit."""
    max_latency_ms: NonNegative | None = None
    """The highest `latency_ms` of a link that the service may use. By default it may use any link."""
    allowed_sites: list[Name] | None = Field(default=None, max_length=MAX_SITES)
    """The sites that the service may be sent to, by default all. An empty list keeps it where it arrives."""

    def may_use(self, link: Link) -> bool:
        return self.allows(link.to) and link.within(self.max_latency_ms)

    def narrowed(self, max_latency_ms: float | None, allowed_sites: list[str] | None) -> Self:
        """A copy of the service that keeps these limits as well as its own."""
        if max_latency_ms is None and allowed_sites is None:
            return self
        return self.replace(
            max_latency_ms=min((ms for ms in (self.max_latency_ms, max_latency_ms) if ms is not None), default=None),
            allowed_sites=self.allowed_sites if allowed_sites is None else list(filter(self.allows, allowed_sites)),
        )

    def at_source(self, demand: Demand) -> Self:
        """A copy of the service with all the limits that hold for the arrivals in `demand`."""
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
    """The input of one plan. A file may have 64 MiB, and its window may last 72 hours."""

    max_window_hours: ClassVar[float] = MAX_WINDOW_HOURS
    max_cluster_steps: ClassVar[float] = MAX_CLUSTER_STEPS
    max_flow_steps: ClassVar[float] = MAX_FLOW_STEPS

    start: Time
    """The start of the first step, with an offset from UTC."""
    step_minutes: StepMinutes = 60
    """The length of a step."""
    sites: list[Site] = Field(min_length=1, max_length=MAX_SITES)
    """Up to 2,000 sites. Over all of them, clusters x steps and demand charges x steps may each be 500,000."""
    links: list[Link] = Field(default=[], max_length=MAX_LINKS)
    """Up to 50,000 links. With services, links x services x steps may be 1,000,000."""
    costs: Costs = Costs()
    """The weights and prices of the objective."""
    reserve: Reserve = Reserve()
    """The spare capacity to keep against failures. With services and a `site_loss_share`, sites x regions may be 5,000.
    """
    services: list[Service] = Field(default=[], max_length=MAX_SERVICES, exclude_if=lambda services: not services)
    """Up to 50 services. Without any, all load is one service on the pool `default`."""
    work_units: dict[Name, Name] = Field(default={}, max_length=MAX_SERVICES, exclude_if=lambda units: not units)
    """The unit of work of each pool, such as `tokens/s`. It is used only in explanations."""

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
        """The listed services, or the default service if none is listed."""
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
