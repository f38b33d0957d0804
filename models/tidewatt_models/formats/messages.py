"""What the daemons say to each other.

A new field needs a default and leaves `version` alone, because readers skip what they do not know. `version` rises
only when an older reader would misread a message. A report's field that may not be skipped goes in `features.py`.
"""

from datetime import datetime, timedelta
from operator import not_
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from tidewatt_models.base import Count, Flag, Name, NonNegative, Number, Positive, Record, Share, Time, require_unique
from tidewatt_models.formats.billing import FactorSource, StepBilling
from tidewatt_models.formats.grid import GridReport
from tidewatt_models.formats.guard import GuardReport
from tidewatt_models.formats.measured import Measured, SitePause
from tidewatt_models.formats.plan import Flow, SitePlan
from tidewatt_models.formats.problem import (
    MAX_CLUSTERS_PER_SITE,
    MAX_QUEUES_PER_SITE,
    MAX_SITES,
    Cluster,
    CurveKw,
    Overhead,
    Pue,
    Reserve,
    Site,
    StepMinutes,
    WorkPerRequest,
)
from tidewatt_models.formats.services import DEFAULT, MAX_POOLS_PER_SITE, MAX_SERVICES, is_default
from tidewatt_models.formats.setpoint import Leeway, Route, Routing

MESSAGE_VERSION = 1
SERVICES_VERSION = 2  # of a share of a plan that has services, which an older agent would misread
MAX_STEPS_PER_REPORT = 200
CLOCK_TOLERANCE = timedelta(minutes=5)  # how far two daemons' clocks may differ
MAX_CAUSES = 50
MAX_CAUSE_LENGTH = 500
URGENT_SUFFIX = "/urgent"  # names the part of a preemptible queue that can wait no longer


def _up_to(newest: int) -> AfterValidator:
    def readable(version: int) -> int:
        if version > newest:
            raise ValueError(f"this daemon reads messages up to version {newest}; upgrade it")
        return version

    return AfterValidator(readable)


Version = Annotated[Count, _up_to(MESSAGE_VERSION)]
Serial = Annotated[int, Field(strict=True, ge=0, lt=2**53)]
CarbonSignal = Literal["average", "marginal"]
WorkUnit = Literal["requests/s", "cores", "tokens/s"]
AgentState = Literal["waiting", "following", "fail_safe"]
Cause = Annotated[str, Field(max_length=MAX_CAUSE_LENGTH)]


def by_service() -> Any:
    """A table that is left out of a message while it is empty, as at a site without services."""
    return Field(default_factory=dict, max_length=MAX_SERVICES, exclude_if=not_)


def by_site() -> Any:
    return Field(default_factory=dict, max_length=MAX_SITES, exclude_if=not_)


def if_given() -> Any:
    """A field that is left out of a message while it is None."""
    return Field(default=None, exclude_if=lambda value: value is None)


class ClusterUse(Record):
    """A cluster in a finished step, with all that its power and its embodied carbon depend on."""

    name: Name
    active: NonNegative
    failed: NonNegative = 0  # active, but down during the step
    starts: NonNegative = 0
    servers: Count
    embodied_kg: NonNegative
    calendar_age_days: NonNegative
    remaining_life_days: Positive
    start_kg: NonNegative = 0.0
    idle_kw: NonNegative | None = None
    peak_kw: NonNegative | None = None
    rate_rps: Positive | None = None
    utilization: Share | None = None  # the most within the delay bound
    power_curve_kw: CurveKw | None = None  # takes the place of idle_kw and peak_kw
    pool: Name = Field(default=DEFAULT, exclude_if=is_default)

    @classmethod
    def of(cls, cluster: Cluster, *, active: float, failed: float, starts: float) -> Self:
        facts = {name: getattr(cluster, name) for name in cls.model_fields.keys() - {"active", "failed", "starts"}}
        return cls(**facts, active=active, failed=failed, starts=starts)


class MeteredRange(Record):
    """The extremes of a site at the times when its meter was read."""

    most_kw: NonNegative
    """The highest power that the meter has read."""
    most_servers: NonNegative
    """The most servers that were running while the meter was read."""
    least_utilization: Share
    """The lowest load while the meter was read, as a share of the running servers' full rate."""


class PowerModel(Record):
    """What turns a site's running servers and its load into power."""

    pue: Pue
    base_load_kw: NonNegative = 0.0
    overhead: Overhead = "peak"
    frugal_first: Flag = False  # load fills the most frugal servers first, and is not spread evenly
    failed_draw_power: Flag = False
    metered: MeteredRange | None = None  # in the history that it was fitted to


class QueueUse(Record):
    """A batch queue in a finished step."""

    name: Name
    deadline_hours: Positive
    arrived_rps: NonNegative | None = None
    served_rps: NonNegative | None = None
    pool: Name = Field(default=DEFAULT, exclude_if=is_default)


class ServiceUse(Record):
    """A service in a finished step, in its own requests."""

    name: Name
    pool: Name = DEFAULT
    work_per_request: WorkPerRequest = 1.0
    arrived_rps: NonNegative | None = None
    served_rps: NonNegative | None = None  # by this site's servers, wherever it arrived
    dropped_rps: NonNegative | None = None
    sent_rps: dict[Name, NonNegative] | None = None  # as measured, by destination


class PoolUse(Record):
    """A pool in a finished step, in its own unit of work."""

    name: Name
    work_unit: WorkUnit | None = None
    capacity_rps: NonNegative | None = None  # of the active servers that did not fail, within the delay bound
    firm_rps: NonNegative | None = None  # the load that could not yield


class BatteryRating(Record):
    capacity_kwh: Positive
    efficiency: Share  # each way


class Changes(Record):
    """What tidewatt itself did to a site, as means over a step. The default is nothing."""

    off: dict[Name, NonNegative] = Field(default_factory=dict)  # servers that would have run, by cluster
    starts: dict[Name, NonNegative] = Field(default_factory=dict)
    sent_rps: dict[Name, NonNegative] = Field(default_factory=dict)  # by destination
    queues: list[Name] = Field(default_factory=list, max_length=MAX_QUEUES_PER_SITE)  # whose work it timed
    battery: BatteryRating | None = None  # if it ran the battery
    switching_kw: NonNegative = Field(default=0.0, exclude_if=lambda kw: not kw)  # boots and standby, with overhead
    # As `sent_rps`, for each service but the default one.
    services: dict[Name, dict[Name, NonNegative]] = by_service()

    @property
    def sent_by_service(self) -> dict[str, dict[str, float]]:
        return ({DEFAULT: self.sent_rps} if self.sent_rps else {}) | self.services


class ShadowStep(Record):
    """A step as it would have gone with every lever in control, on the real arrivals and weather."""

    changes: Changes | None = None  # none if the agent did not watch the step
    interactive_served_rps: NonNegative | None = None
    queues: list[QueueUse] = Field(default_factory=list, max_length=MAX_QUEUES_PER_SITE)
    charge_kw: NonNegative | None = None
    discharge_kw: NonNegative | None = None
    services: list[ServiceUse] = Field(default_factory=list, max_length=MAX_SERVICES, exclude_if=not_)


class StepRecord(Record):
    """What really happened at a site in one finished step. What was not measured is None, never zero.

    With `services`, the interactive figures are sums of all their requests, and `pools` has capacity and firm load.
    """

    time: Time
    step_minutes: StepMinutes
    carbon_g_per_kwh: NonNegative | None = None
    carbon_signal: CarbonSignal = "average"
    price_per_kwh: Number | None = None
    interactive_arrived_rps: NonNegative | None = None
    interactive_served_rps: NonNegative | None = None
    interactive_dropped_rps: NonNegative | None = None
    sent_rps: dict[Name, NonNegative] | None = None  # as measured, by destination
    batch_arrived_rps: NonNegative | None = None
    batch_served_rps: NonNegative | None = None
    batch_late_rps: NonNegative | None = None  # work that passed its deadline at the end of this step
    capacity_rps: NonNegative | None = None  # of the active servers that did not fail, within the delay bound
    firm_rps: NonNegative | None = None  # the load that could not yield, which the SLA sets against capacity_rps
    sla_violated: Flag | None = None
    power_kw: NonNegative | None = None
    metered: Flag = False  # whether power_kw is a reading, not the power model's figure
    pv_kw: NonNegative | None = None  # what the array could give
    pv_used_kw: NonNegative | None = None
    charge_kw: NonNegative | None = None
    discharge_kw: NonNegative | None = None
    grid_kw: NonNegative | None = None
    clusters: list[ClusterUse] = Field(default_factory=list, max_length=MAX_CLUSTERS_PER_SITE)
    queues: list[QueueUse] = Field(default_factory=list, max_length=MAX_QUEUES_PER_SITE)
    work_unit: WorkUnit | None = None  # what `rps` stands for
    power_model: PowerModel | None = None
    changes: Changes | None = None  # none if they are unknown
    imagined: ShadowStep | None = None  # none if nothing was in shadow
    services: list[ServiceUse] = Field(default_factory=list, max_length=MAX_SERVICES, exclude_if=not_)
    pools: list[PoolUse] = Field(default_factory=list, max_length=MAX_POOLS_PER_SITE, exclude_if=not_)
    link_latency_ms: dict[Name, NonNegative] = by_site()  # of the links that carried traffic, where it is known
    billing: StepBilling | None = if_given()
    grid_metered: Flag | None = if_given()  # whether grid_kw rests on readings alone
    carbon_source: FactorSource | None = if_given()

    @model_validator(mode="after")
    def _on_a_step(self) -> Self:
        # Otherwise one hour could be booked under two times.
        if self.time.timestamp() % (self.step_minutes * 60):
            raise ValueError(f"time is not the start of a {self.step_minutes}-minute step")
        require_unique((cluster.name for cluster in self.clusters), "cluster")
        require_unique((queue.name for queue in self.queues), "queue")
        require_unique((service.name for service in self.services), "service")
        require_unique((pool.name for pool in self.pools), "pool")
        return self

    @property
    def end(self) -> datetime:
        return self.time + timedelta(minutes=self.step_minutes)


class Levers(Record):
    """What a plan may change at a site."""

    routing: Flag = False
    servers: Flag = False
    battery: Flag = False
    queues: list[Name] = Field(default_factory=list, max_length=MAX_QUEUES_PER_SITE)
    # At a site with services, those that `routing` is true of.
    routed: list[Name] = Field(default_factory=list, max_length=MAX_SERVICES, exclude_if=not_)

    @property
    def routed_services(self) -> list[str]:
        return (self.routed or [DEFAULT]) if self.routing else []

    def __bool__(self) -> bool:
        return self.routing or self.servers or self.battery or bool(self.queues)


class Shadow(Record):
    """The site as it would be, had its actuators in shadow obeyed the shadow plans so far."""

    levers: Levers  # with those that are in control
    outlook: Site | None = None


class ServiceReport(Record):
    """A service as its site runs it."""

    pool: Name = DEFAULT
    work_per_request: WorkPerRequest = 1.0
    max_latency_ms: NonNegative | None = None  # the site's own limit
    allowed_sites: list[Name] | None = Field(default=None, max_length=MAX_SITES)  # likewise
    guard: GuardReport | None = None


class Report(Record):
    """An agent's whole state, so that a repeated or lost report does no harm."""

    version: Version = MESSAGE_VERSION
    sent_at: Time
    start: Time  # of the outlook's first step
    step_minutes: StepMinutes
    outlook: Site | None = None  # none when the agent knows too little to be planned
    failed: dict[Name, Count] = Field(default_factory=dict)  # servers waiting for a hardware repair, by cluster
    backlog_rps_hours: NonNegative | None = None
    carbon_signal: CarbonSignal = "average"
    state: AgentState = "waiting"
    plan_id: Serial | None = None  # the plan being followed
    highest_rank: tuple[Serial, Serial] = (0, 0)  # of any plan that the agent has taken
    degraded: list[Cause] = Field(default_factory=list, max_length=MAX_CAUSES)
    steps: list[StepRecord] = Field(default_factory=list, max_length=MAX_STEPS_PER_REPORT)  # not yet acknowledged
    levers: Levers | None = None  # that are in control; none at the first release's simulated site
    shadow: Shadow | None = None  # none when nothing is in shadow
    paused: Flag = False  # at the site itself
    pause: SitePause | None = Field(default=None, exclude_if=not_)  # who made that pause, and why
    measured: Measured | None = Field(default=None, exclude_if=not_)  # none if the site could not be observed
    guard: GuardReport | None = None  # none from an agent that has no guard; with services, the gravest of theirs
    services: dict[Name, ServiceReport] = by_service()  # those of the outlook's `demand`
    work_units: dict[Name, WorkUnit] = Field(default_factory=dict, max_length=MAX_POOLS_PER_SITE, exclude_if=not_)
    link_latency_ms: dict[Name, NonNegative] = by_site()  # as measured now, by destination
    grid: GridReport | None = Field(default=None, exclude_if=lambda grid: grid is None)  # none from an older agent

    @model_validator(mode="after")
    def _possible(self) -> Self:
        in_shadow = self.shadow.outlook if self.shadow else None
        if in_shadow and self.outlook and (in_shadow.name, in_shadow.steps) != (self.outlook.name, self.outlook.steps):
            raise ValueError("the shadow's outlook is for another site or window")
        if self.outlook:
            servers = {cluster.name: cluster.servers for cluster in self.outlook.clusters}
            for name, count in self.failed.items():
                if count > servers.get(name, 0):
                    raise ValueError(f"failed: {count} in cluster {name!r}, which has {servers.get(name, 0)} servers")
        return self

    @property
    def outlooks(self) -> dict[str, Site]:
        """The site's forecast and its shadow's, by their places in the report."""
        both = {"outlook": self.outlook, "shadow, outlook": self.shadow.outlook if self.shadow else None}
        return {place: site for place, site in both.items() if site}


class Outbound(Flow):
    capacity_rps: NonNegative

    def route(self, step: int) -> Route:
        return Route(to=self.to, rps=self.rps[step], surge_rps=self.surge_rps[step], capacity_rps=self.capacity_rps)


class PlannedLeeway(Record):
    """How far a site that sizes itself may depart from the plan, by step. `Leeway` says what the numbers mean."""

    order: list[Name] = Field(max_length=MAX_CLUSTERS_PER_SITE)  # every cluster of the pool
    reserve: Reserve
    least_rps: list[NonNegative]
    wake_rps: list[NonNegative]
    spill: list[Outbound] = Field(max_length=MAX_SITES)
    yielding: list[Name] = Field(max_length=MAX_QUEUES_PER_SITE)  # of the plan's queues
    elsewhere: list[Name] = Field(default_factory=list, max_length=MAX_QUEUES_PER_SITE, exclude_if=not_)  # other pools'


class ServiceShare(Record):
    """One service's part of a site's share, in its own requests.

    Of `leeway`, `wake_rps` and `spill` are the service's. The rest is its pool's, in that pool's unit.
    """

    forecast_rps: list[NonNegative]
    surge_rps: list[NonNegative]
    outbound: list[Outbound] = Field(default_factory=list)  # each has the capacity of its whole link
    leeway: PlannedLeeway | None = None
    max_latency_ms: NonNegative | None = None  # the coordinator's limits
    allowed_sites: list[Name] | None = Field(default=None, max_length=MAX_SITES)
    pool: Name = DEFAULT  # as it was planned
    work_per_request: WorkPerRequest = 1.0

    def routing(self, step: int) -> Routing:
        routes = [flow.route(step) for flow in self.outbound]
        return Routing(forecast_rps=self.forecast_rps[step], surge_rps=self.surge_rps[step], routes=routes)


class Assignment(Record):
    """One site's share of a plan. With `services`, its own arrivals are zero, and it has no flow or leeway."""

    version: Annotated[Count, _up_to(SERVICES_VERSION)] = MESSAGE_VERSION
    epoch: Serial
    plan_id: Serial  # the sequence number
    issued_at: Time
    expires_at: Time
    start: Time
    step_minutes: StepMinutes
    site: SitePlan
    forecast_rps: list[NonNegative] = Field(min_length=1)
    surge_rps: list[NonNegative]
    outbound: list[Outbound] = Field(default_factory=list)
    uses_battery: Flag = False  # if not, the battery stays idle whatever PV does
    leeway: PlannedLeeway | None = Field(default=None, exclude_if=lambda leeway: leeway is None)
    shadow: Flag = False  # an estimate, which no actuator in control may follow
    served_at: Time | None = None  # the coordinator's clock as it answered, by which an agent checks its own
    age_seconds: NonNegative | None = None  # by a clock that cannot jump; unknown after the coordinator restarts
    services: dict[Name, ServiceShare] = by_service()
    link_latency_ms: dict[Name, NonNegative] = by_site()  # of the site's links, as far as they are configured with one

    @model_validator(mode="after")
    def _whole(self) -> Self:
        site = self.site
        lists: list[list[float] | list[int]] = [self.surge_rps, site.grid_kw, site.charge_kw, site.discharge_kw]
        lists += site.batch_rps.values()
        for cluster in site.clusters:
            lists += [cluster.primary, cluster.backup, cluster.load_rps]
        for share in (self._own_share(), *self.services.values()):
            lists += [share.forecast_rps, share.surge_rps]
            for flow in [*share.outbound, *(share.leeway.spill if share.leeway else [])]:
                lists += [flow.rps, flow.surge_rps]
            if share.leeway:
                lists += [share.leeway.least_rps, share.leeway.wake_rps]
        if any(len(values) != len(self.forecast_rps) for values in lists):
            raise ValueError("its lists differ in length")
        return self

    def _own_share(self) -> ServiceShare:
        names = "forecast_rps", "surge_rps", "outbound", "leeway"
        return ServiceShare.model_construct(**{name: getattr(self, name) for name in names})

    @property
    def shares(self) -> dict[str, ServiceShare]:
        """`services`, or else the site's own traffic as that of the default service."""
        return self.services or {DEFAULT: self._own_share()}

    @property
    def rank(self) -> tuple[int, int]:
        """A plan of lower rank is older, and must not be followed after this one."""
        return self.epoch, self.plan_id

    def step_at(self, time: datetime) -> int | None:
        """The step that holds `time`, unless that lies outside the window or past the expiry."""
        step = (time - self.start) // timedelta(minutes=self.step_minutes)
        return step if 0 <= step < len(self.forecast_rps) and time < self.expires_at else None

    def leeway_at(self, step: int, service: str = DEFAULT) -> Leeway | None:
        if (leeway := self.services[service].leeway if service in self.services else self.leeway) is None:
            return None
        batch_rps = {name: rates[step] for name, rates in self.site.batch_rps.items() if name not in leeway.elsewhere}
        in_pool = set(leeway.order)
        load_rps = sum(cluster.load_rps[step] for cluster in self.site.clusters if cluster.name in in_pool)
        return Leeway(
            order=leeway.order,
            reserve=leeway.reserve,
            least_rps=leeway.least_rps[step],
            wake_rps=leeway.wake_rps[step],
            interactive_rps=max(0.0, load_rps - sum(batch_rps.values())),
            spill=[link.route(step) for link in leeway.spill if link.surge_rps[step]],
            batch_rps=sum(batch_rps.values()),
            firm_batch_rps=sum(rps for name, rps in batch_rps.items() if name not in leeway.yielding),
        )

    def routing(self, step: int) -> Routing:
        return self._own_share().routing(step)
