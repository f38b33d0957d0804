"""A scenario file: sites, their history and the rules of the simulated world."""

import math
from collections.abc import Iterable
from dataclasses import replace
from datetime import timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from tidewatt_agents.grid.settings import GridSettings
from tidewatt_agents.ports import CARBON, PRICE, PV
from tidewatt_agents.reconcile.rules import Rules
from tidewatt_agents.reconcile.settings import ControlSettings, GuardSettings
from tidewatt_agents.services import Priority, ServiceSettings
from tidewatt_agents.settings import QueueSettings, SiteSettings, Timezone
from tidewatt_agents.telemetry.feeds.settings import FeedSettings
from tidewatt_controller.config import Planning, Replan, Schedule
from tidewatt_models.base import (
    Count,
    Flag,
    Name,
    NonNegative,
    Number,
    PlainName,
    Positive,
    Record,
    Share,
    Time,
    require_unique,
)
from tidewatt_models.fleet import FleetSettings
from tidewatt_models.formats.messages import PowerModel, WorkUnit
from tidewatt_models.formats.problem import (
    MAX_CLUSTERS_PER_SITE,
    MAX_WINDOW_HOURS,
    BatterySpec,
    BootMinutes,
    Cluster,
    Costs,
    CurveKw,
    Link,
    Overhead,
    Pue,
    Reserve,
    Service,
    StepMinutes,
    WorkPerRequest,
    check_links,
)
from tidewatt_models.formats.services import DEFAULT, MAX_POOLS_PER_SITE, MAX_SERVICES, check_configured_services
from tidewatt_models.formats.sla import Sla
from tidewatt_models.formats.tariff import Tariff
from tidewatt_models.formats.timing import Timing
from tidewatt_runtime.files.inventory import InventoryFile
from tidewatt_runtime.files.issued import IssuedFile
from tidewatt_runtime.files.series import SeriesFile
from tidewatt_simulation.grid_events import ScenarioEvent

MAX_DAYS = 3660
MAX_SITES = 200
MAX_TICKS = 1_100_000
MAX_SERVERS_PER_SITE = 2_000_000
MAX_READING_MINUTES = 60
MAX_GRID_EVENTS = 10_000
_LEAD_BEYOND_BOOT_MINUTES = 4  # as at a live site, where the defaults are 14 and 10
QUEUE = "batch"  # a simulated site has one
_REQUESTS: WorkUnit = "requests/s"


def _constant_or_file(value: Any) -> str:
    return "in a file" if isinstance(value, dict | SeriesFile) else "constant"


def _file_name_alone(value: Any) -> Any:
    return {"file": value} if isinstance(value, str) else value


SeriesSource = Annotated[
    Annotated[Number, Tag("constant")] | Annotated[SeriesFile, Tag("in a file")], Discriminator(_constant_or_file)
]


class ForecastFile(FeedSettings, IssuedFile):
    """A provider's forecasts as they were issued."""

    max_age_hours: Annotated[Positive, Field(le=24 * 31)] = 48.0
    """An issue is used until it is this old. The default allows for archives that keep one issue a day."""


IssuedForecasts = Annotated[ForecastFile, BeforeValidator(_file_name_alone)]
FORECAST_KEYS = {CARBON: "carbon_forecast", PV: "pv_forecast", PRICE: "price_forecast"}  # by signal


class ScenarioBattery(BatterySpec):
    """A simulated site's battery."""

    capacity_kwh: NonNegative
    """The energy that the battery holds when it is full. Zero means no battery, which is useful in a sweep."""
    soc: Share
    """The state of charge at the start of the run, as a share of the capacity."""


def _list_or_table(value: Any) -> str:
    return "by cluster" if isinstance(value, dict) else "for all"


class TruePower(Record):
    """What the plant really draws, where that differs from what the controller is told."""

    server_kw: (
        Annotated[
            Annotated[CurveKw, Tag("for all")] | Annotated[dict[Name, CurveKw], Tag("by cluster")],
            Discriminator(_list_or_table),
        ]
        | None
    ) = None
    """One server's true power at even steps from idle to full load. Give one list, or a table of lists by cluster."""
    pue: Pue | None = None
    """The true PUE. By default it is the site's `pue`."""
    overhead: Overhead | None = None
    """What the true PUE applies to. By default it is the site's `overhead`."""
    base_load_kw: NonNegative | None = None
    """The true base load. By default it is the site's `base_load_kw`."""

    def curves_kw(self, clusters: Iterable[str]) -> dict[str, tuple[float, ...]]:
        """The true power curve of each cluster that has one."""
        return dict.fromkeys(clusters, self.server_kw) if isinstance(self.server_kw, tuple) else self.server_kw or {}


def _none_in_words(value: Any) -> Any:
    return None if value == "none" else value


class ScenarioService(Record):
    """One kind of request. The coordinator is told of its limits, and each agent of the rest."""

    name: PlainName
    """The service's name, which is unique."""
    pool: PlainName = DEFAULT
    """The name of the pool that runs the service at every site."""
    work_per_request: WorkPerRequest = 1.0
    """The work of one request, in the pool's unit."""
    max_latency_ms: Annotated[NonNegative | None, BeforeValidator(_none_in_words)] = None
    """The highest `latency_ms` of a link that the service may use. Every link then needs a `latency_ms`. The word
    `none` lifts the limit, which is useful in a sweep.
    """
    allowed_sites: list[PlainName] | None = Field(default=None, max_length=MAX_SITES)
    """The sites that the service may be sent to, by default all. An empty list keeps it where it arrives."""
    priority: Priority = 0
    """When a pool is short of capacity, the service with the higher priority keeps its margin."""
    sla: Sla | None = None
    """The service's own SLA. By default the scenario's holds."""
    guard: GuardSettings = GuardSettings()
    """The guard's thresholds for this service, as in an agent's file."""

    def planned(self) -> Service:
        return Service(**{name: getattr(self, name) for name in Service.model_fields})

    def settings(self, movable_share: float | None) -> ServiceSettings:
        told = {name: value for name, value in self if name not in ("max_latency_ms", "allowed_sites")}
        return ServiceSettings(**told, movable_share=movable_share)


class ScenarioDemand(Record):
    """One service's arrivals at one site."""

    rps: SeriesSource
    """The series of requests/s that arrive. Give 0 at a site that only takes the service's traffic from others."""
    movable_share: Share | None = None
    """The largest share of these arrivals that may be sent to other sites. By default it is the site's."""


class ScenarioPool(Record):
    """A part of a site's inventory, as in an agent's `[pools.NAME]`."""

    servers: dict[Name, Annotated[list[Name], Field(min_length=1)]] = Field(default_factory=dict)
    """The servers in the pool: for each column of the inventory, the values that select a server. Servers in no pool
    are left out.
    """
    fleet: FleetSettings = FleetSettings()
    """The pool's own fleet settings, which take the place of the site's."""


class ScenarioSite(Record):
    """One simulated site. A series is a number, or a table that names a file.

    Paths start from the scenario's folder. A gap of up to six hours in a series is bridged, though the agents still see
    a gap, and a longer one is refused. A series that is finer than the step reaches the site at each tick, and a
    coarser one is held. Only prices may be negative, but a negative tick in a step whose mean is not negative counts as
    zero.
    """

    name: PlainName
    """The site's name, which is unique."""
    pue: Pue
    """The power usage effectiveness: the facility's power divided by the servers' power."""
    timezone: Timezone = "UTC"
    """The IANA time zone of the site's clock, which forecasts and the tariff follow."""
    carbon_g_per_kwh: SeriesSource
    """The series of the grid's carbon intensity."""
    demand_rps: SeriesSource | None = None
    """The series of requests/s that arrive, batch included. A site that gives it runs the service `default`."""
    demand: dict[PlainName, ScenarioDemand] = Field(default_factory=dict, max_length=MAX_SERVICES)
    """The arrivals of each service, by its name, in place of `demand_rps`. The site runs only these services."""
    pv_kw: SeriesSource | None = None
    """The series of available solar power."""
    price_per_kwh: SeriesSource | None = None
    """The series of energy prices. Give either this or a price in the tariff."""
    carbon_forecast: IssuedForecasts | None = None
    """A file of carbon forecasts as a provider issued them. By default tidewatt makes its own."""
    pv_forecast: IssuedForecasts | None = None
    """A file of solar forecasts as a provider issued them. By default tidewatt makes its own."""
    price_forecast: IssuedForecasts | None = None
    """A file of price forecasts as a provider issued them. By default tidewatt makes its own."""
    active_servers: SeriesSource | None = None
    """The series of servers that really ran. The policy `always-on` then runs that many, and not all."""
    batch_share: Share = 0.0
    """The share of `demand_rps` that is batch work."""
    batch_rps: SeriesSource | None = None
    """The series of batch work at a site with `demand`, in the unit of `batch_pool`."""
    batch_pool: PlainName = DEFAULT
    """The pool that runs the batch work."""
    batch_deadline_hours: Annotated[Positive, Field(le=24 * 31)] = 24.0
    """How long batch work may wait, counting the hour in which it arrives."""
    batch_slack_hours: NonNegative = QueueSettings.model_fields["slack_hours"].default
    """Batch is planned to end this long before its deadline. Servers are reserved for preemptible work that has used up
    its slack.
    """
    batch_preemptible: Flag = False
    """Whether batch work yields at once to interactive load, and so may run on spare servers."""
    movable_share: Share = 1.0
    """The largest share of the site's arrivals that may be sent to other sites."""
    base_load_kw: NonNegative = 0.0
    """The power that the site draws however many servers run."""
    grid_limit_kw: NonNegative | None = None
    """A constant, firm limit on the draw from the grid."""
    battery: ScenarioBattery | None = None
    """The site's battery, if it has one."""
    tariff: Tariff | None = None
    """What the utility charges the site."""
    clusters: list[Cluster] = Field(default_factory=list, max_length=MAX_CLUSTERS_PER_SITE)
    """The site's servers, up to 2,000,000, in place of an `inventory`. They count as one rack and do not age."""
    inventory: Annotated[InventoryFile, BeforeValidator(_file_name_alone)] | None = None
    """A file that lists the site's servers, in place of `clusters`. These servers age, fail and are repaired."""
    fleet: FleetSettings = FleetSettings()
    """How the inventory is turned into clusters, as in an agent's file."""
    pools: dict[PlainName, ScenarioPool] = Field(default_factory=dict)
    """The pools that the inventory is split into, by name."""
    repair_hours: Positive = 72.0
    """How long a failed server of the inventory waits for its repair."""
    overhead: Overhead = "peak"
    """What the PUE applies to. With `it`, it multiplies the servers' draw, as at a live site. With `peak`, the paper's
    rule, each active server adds (`pue` - 1) * `peak_kw`.
    """
    boot_minutes: BootMinutes = SiteSettings.model_fields["boot_minutes"].default
    """The time from power on to serving. It is rounded up to one or more whole ticks."""
    reading_minutes: Annotated[Count, Field(ge=1, le=MAX_READING_MINUTES)] = 5
    """The agent reads load as a mean over this time."""
    control: ControlSettings = ControlSettings()
    """The agent's `[control]` settings. Every server has opted in, unless a site with an inventory gives `opt_in`."""
    true_power: TruePower = TruePower()
    """What the site really draws. The controller is not told."""
    true_rate_share: Annotated[Share, Field(gt=0)] = 1.0
    """The share of `rate_rps` that the servers really reach. The controller is not told, so lower it to see the guard
    at work.
    """

    @model_validator(mode="after")
    def _one_fleet(self) -> Self:
        if bool(self.clusters) == bool(self.inventory):
            raise ValueError("give either clusters or an inventory")
        if self.clusters and (keys := sorted({"fleet", "pools"} & self.model_fields_set)):
            raise ValueError(f"{keys[0]} applies to an inventory, but this site gives clusters")
        if len({cluster.name for cluster in self.clusters}) < len(self.clusters):
            raise ValueError("two clusters have the same name")
        if sum(cluster.servers for cluster in self.clusters) > MAX_SERVERS_PER_SITE:
            raise ValueError(f"has more than the limit of {MAX_SERVERS_PER_SITE:,} servers")
        return self

    @model_validator(mode="after")
    def _one_kind_of_demand(self) -> Self:
        if (self.demand_rps is None) != bool(self.demand):
            raise ValueError("give either demand_rps or, with services, demand")
        if self.demand and self.batch_share:
            raise ValueError("batch_share is a share of demand_rps; beside demand, give batch_rps")
        if not self.demand and self.batch_rps is not None:
            raise ValueError("batch_rps goes with demand; beside demand_rps, give batch_share")
        if not self.demand and (pooled := [pool for pool in self.pool_names if pool != DEFAULT]):
            raise ValueError(f"names a pool ({pooled[0]!r}), so it needs demand by service in place of demand_rps")
        if len(self.pool_names) > MAX_POOLS_PER_SITE:
            raise ValueError(f"has {len(self.pool_names)} pools; the limit is {MAX_POOLS_PER_SITE}")
        if self.has_batch and self.batch_pool not in self.pool_names:
            raise ValueError(f"batch_pool is {self.batch_pool!r}, but the pools here are {', '.join(self.pool_names)}")
        return self

    @model_validator(mode="after")
    def _forecasts_have_series(self) -> Self:
        for signal in self.forecast_files():
            if getattr(self, signal) is None:
                raise ValueError(f"{FORECAST_KEYS[signal]} needs {signal}, which gives what really happened")
        return self

    @model_validator(mode="after")
    def _one_price(self) -> Self:
        if self.tariff and (self.tariff.price_per_kwh is None) == (self.price_per_kwh is None):
            raise ValueError("give price_per_kwh either in the tariff or as the site's series")
        return self

    @property
    def has_batch(self) -> bool:
        return bool(self.batch_share or self.batch_rps)

    @property
    def pool_names(self) -> list[str]:
        return list(dict.fromkeys(cluster.pool for cluster in self.clusters) or self.pools or [DEFAULT])

    def forecast_files(self) -> dict[str, ForecastFile]:
        """The site's files of issued forecasts, by signal."""
        return {signal: file for signal, name in FORECAST_KEYS.items() if (file := getattr(self, name))}

    def true_facility(self) -> PowerModel:
        told = self.model_dump(include={"pue", "overhead", "base_load_kw"})
        return PowerModel(**told | self.true_power.model_dump(include=set(told), exclude_none=True))

    def settings(self) -> SiteSettings:
        """The site as its agent is told of it."""
        queue = QueueSettings(
            name=QUEUE,
            deadline_hours=self.batch_deadline_hours,
            slack_hours=self.batch_slack_hours,
            preemptible=self.batch_preemptible,
            pool=self.batch_pool,
        )
        battery = self.battery.model_dump(exclude={"soc"}) if self.battery and self.battery.capacity_kwh else None
        return SiteSettings(
            **self.model_dump(include=SiteSettings.model_fields.keys() - {"battery"}),
            battery=BatterySpec(**battery) if battery else None,
            queues=[queue] if self.has_batch else [],
        )


class Incident(Record):
    """Servers that fail together, and are repaired together."""

    time: Time
    """When the servers fail."""
    site: PlainName
    """The site that they are at."""
    cluster: Name
    """The cluster that they are drawn from, whether they are on or off."""
    servers: Count
    """How many servers fail."""
    hours: Annotated[Positive, Field(le=24 * MAX_DAYS)]
    """How long it takes until they are repaired."""


class Scenario(Record):
    """The input of a backtest: the sites, their history, and the coordinator's settings."""

    start: Time
    """The start of the run. Earlier data is the forecasts' history: give two days at least, and four weeks if you can.
    """
    days: Annotated[Count, Field(ge=1, le=MAX_DAYS)]
    """The length of the run. A run may have 1,100,000 ticks."""
    seed: Annotated[int, Field(strict=True, ge=0)] = 0
    """The seed from which failures are drawn."""
    step_minutes: StepMinutes = 60
    """The length of a step, for which a plan holds one set of decisions."""
    tick_minutes: Annotated[Count, Field(ge=1)] = 5
    """The time between two cycles of a simulated agent. It must divide the step."""
    window_hours: Annotated[Count, Field(ge=1, le=MAX_WINDOW_HOURS)] = 24
    """How far ahead each plan looks."""
    sites: list[ScenarioSite] = Field(min_length=1, max_length=MAX_SITES)
    """Up to 200 sites."""
    links: list[Link] = Field(default_factory=list)
    """The links on which traffic may move, one for each direction."""
    services: list[ScenarioService] = Field(default_factory=list, max_length=MAX_SERVICES)
    """Up to 50 services. Without any, all load is the service `default`."""
    work_units: dict[PlainName, WorkUnit] = Field(default_factory=dict)
    """The unit of work of each pool, by its name. The default is `requests/s`."""
    costs: Costs = Costs()
    """The weights and prices of the objective."""
    reserve: Reserve = Reserve()
    """The spare capacity that plans keep against failures."""
    sla: Sla = Sla()
    """The service level, which is judged on the share of site-ticks that violate it."""
    replan: Replan = Replan()
    """When the coordinator plans again within a step, as in its own file."""
    carbon_signal: Literal["average", "marginal", "mixed"] | None = None
    """The kind of carbon intensity, by default that of the files. `mixed` allows average beside marginal."""
    incidents: list[Incident] = Field(default_factory=list)
    """Failures of many servers at once."""
    grid_events: list[ScenarioEvent] = Field(default_factory=list, max_length=MAX_GRID_EVENTS)
    """Limits on a site's draw from the grid that hold for a time."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        names = [site.name for site in self.sites]
        check_links(self.links, names)
        if self.step_minutes % self.tick_minutes:
            raise ValueError(f"tick_minutes ({self.tick_minutes}) should divide step_minutes ({self.step_minutes})")
        if (ticks := self.steps * self.ticks_per_step) > MAX_TICKS:
            raise ValueError(f"has {ticks:,} ticks; the limit is {MAX_TICKS:,}, so give fewer days or longer ticks")
        if self.timing.floor(self.start) != self.start:
            raise ValueError(f"start is not the start of a {self.step_minutes}-minute step")
        for kind, happenings in (("incident", self.incidents), ("grid event", self.grid_events)):
            for number, site in enumerate((one.site for one in happenings), start=1):
                if site not in names:
                    raise ValueError(f"{kind} no. {number} names {site!r}, which is not a site")
        return self

    @model_validator(mode="after")
    def _services_fit(self) -> Self:
        require_unique((service.name for service in self.services), "service")
        for site in self.sites:
            self._check_demand(site)
        names, pools = {site.name for site in self.sites}, {pool for site in self.sites for pool in site.pool_names}
        if unknown := sorted(self.work_units.keys() - pools):
            raise ValueError(f"work_units: no site has a pool {unknown[0]!r}")
        for service in self.services:
            if not self.hosts(service.name):
                raise ValueError(f"service {service.name!r} is in no site's demand")
            for number, link in enumerate(self.links, start=1) if service.max_latency_ms is not None else ():
                if link.stated_latency_ms is None:
                    raise ValueError(f"link no. {number} needs latency_ms, since {service.name!r} has a latency limit")
        check_configured_services([one.planned() for one in self.services], names, len(self.links), self.timing.steps)
        return self

    @model_validator(mode="after")
    def _plans_in_one_currency(self) -> Self:
        if self.costs.energy_weight and len(currencies := self.currencies) > 1:
            found = ", ".join(f"{site!r} has {code or 'no tariff to name one'}" for code, site in currencies.items())
            raise ValueError(f"costs.energy_weight adds up the sites' money, so it needs one currency, but {found}")
        return self

    @property
    def currencies(self) -> dict[str | None, str]:
        """Each currency, with one site that pays in it. None stands for prices or wear without a tariff."""
        return {
            site.tariff.currency if site.tariff else None: site.name
            for site in self.sites
            if site.tariff or site.price_per_kwh is not None or (site.battery and site.battery.wear_cost_per_kwh)
        }

    def _check_demand(self, site: ScenarioSite) -> None:
        where, services = f"site {site.name!r}", {service.name: service for service in self.all_services}
        if not site.demand:
            own = services[DEFAULT]
            if (own.pool, own.work_per_request, self.work_units.get(DEFAULT, _REQUESTS)) != (DEFAULT, 1, _REQUESTS):
                raise ValueError(
                    f"{where} gives demand_rps, which is the service {DEFAULT!r}: "
                    f"that must run on the pool {DEFAULT!r}, in {_REQUESTS}, with a work_per_request of 1"
                )
            return
        for name in site.demand:
            if name not in services or not self.services:
                raise ValueError(f"{where}, demand: {name!r} is not among the scenario's services")
            if services[name].pool not in site.pool_names:
                raise ValueError(f"{where} has demand for {name!r}, but no servers in its pool {services[name].pool!r}")
        for pool in site.pool_names:
            if all(services[name].pool != pool for name in site.demand):
                raise ValueError(f"{where}: no service in its demand runs on its pool {pool!r}")

    @property
    def all_services(self) -> list[ScenarioService]:
        """`services`, and the default one if a site gives `demand_rps`."""
        if all(site.demand for site in self.sites) or any(service.name == DEFAULT for service in self.services):
            return self.services
        return [*self.services, ScenarioService(name=DEFAULT)]

    def hosts(self, service: str) -> list[str]:
        """The names of the sites that run `service`."""
        return [site.name for site in self.sites if service in (site.demand or [DEFAULT])]

    def services_at(self, site: ScenarioSite) -> list[ServiceSettings]:
        """The settings of the services that `site` runs. A site that gives `demand_rps` runs the default one."""
        shares = {name: demand.movable_share for name, demand in site.demand.items()} or {DEFAULT: None}
        return [service.settings(shares[service.name]) for service in self.all_services if service.name in shares]

    def work_units_at(self, site: ScenarioSite) -> dict[str, WorkUnit]:
        return {pool: self.work_units.get(pool, _REQUESTS) for pool in site.pool_names}

    def fleet_of(self, site: ScenarioSite, pool: str) -> FleetSettings:
        """A pool's fleet settings. The site's rates are in requests/s, so a pool with another unit ignores them."""
        general = site.fleet if self.work_units_at(site)[pool] == _REQUESTS else site.fleet.without_rates()
        return site.pools[pool].fleet.over(general) if site.pools else site.fleet

    def rules(self, site: ScenarioSite) -> Rules:
        """The site as its agent's safety rules know it."""
        rules = replace(
            Rules.at_ticks(site.settings(), site.control, self.tick),
            grid=GridSettings(firm_floor_kw=0.0, battery_blocks_export=True),
        )
        if not site.demand:
            return rules
        return replace(rules, services=self.services_at(site), work_units=self.work_units_at(site))

    @property
    def timing(self) -> Timing:
        """The steps, with enough lead for the slowest site's servers to boot, as far as a step's length allows."""
        boot_minutes = math.ceil(max(site.boot_minutes for site in self.sites))
        whole_ticks_minutes = max(1, math.ceil(boot_minutes / self.tick_minutes)) * self.tick_minutes
        lead_minutes = min(max(boot_minutes + _LEAD_BEYOND_BOOT_MINUTES, whole_ticks_minutes), self.step_minutes - 1)
        if self.ticks_per_step == 1:  # no cycle falls between two steps
            lead_minutes = 0
        return Timing(step_minutes=self.step_minutes, window_hours=self.window_hours, lead_minutes=lead_minutes)

    @property
    def tick(self) -> timedelta:
        return timedelta(minutes=self.tick_minutes)

    @property
    def ticks_per_step(self) -> int:
        return self.step_minutes // self.tick_minutes

    @property
    def steps(self) -> int:
        return self.days * 1440 // self.step_minutes

    def planning(self, schedule: Schedule) -> Planning:
        """The scenario as its coordinator is told of it."""
        return Planning(
            links=self.links,
            services=[service.planned() for service in self.services],
            costs=self.costs,
            reserve=self.reserve.replace(site_loss_share=self.reserve.site_loss_share),  # so that servers may stop
            sla=self.sla,
            schedule=schedule,
            replan=self.replan,
            carbon_signal=self.carbon_signal or "average",
        )
