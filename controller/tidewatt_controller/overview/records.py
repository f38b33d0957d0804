"""What the overview's routes answer."""

from operator import not_
from typing import Literal

from pydantic import Field

from tidewatt_controller.history.events import Event
from tidewatt_models.base import Record, Time
from tidewatt_models.formats.grid import GridReport
from tidewatt_models.formats.guard import GuardReport
from tidewatt_models.formats.messages import ServiceReport
from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import Problem
from tidewatt_models.ledger.services import ShareSums
from tidewatt_models.wording import listed

Lever = Literal["routing", "servers", "batch", "battery"]
Mode = Literal["control", "shadow", "mixed", "none"]


class PoolNow(Record):
    name: str
    work_unit: str
    served_rps: float  # in that unit, with batch


class SiteNow(Record):
    """A site in the present step, as planned. With services, the three loads count only those measured in requests."""

    served_rps: float
    sent_rps: float
    received_rps: float
    active_servers: int
    available_servers: int
    grid_kw: float
    carbon_g_per_kwh: float | None
    pools: list[PoolNow] = Field(default_factory=list, exclude_if=not_)  # at a site with services


class ClusterNow(Record):
    """Counts of servers. None is unknown."""

    name: str
    pool: str
    servers: int
    failed: int  # waiting for a repair
    available: int  # that a plan may count on
    serving: int | None = None
    booting: int | None = None
    resting: int | None = None  # drained or switched off by tidewatt
    down: int | None = None  # should serve and do not, but are not yet known to need a repair
    planned: int | None = None  # to be on in the present step


class TrafficNow(Record):
    """One service at one site, in `unit`. None is unknown."""

    service: str
    unit: str
    arrived_rps: float | None
    served_rps: float | None
    sent_rps: dict[str, float] | None  # by destination
    routed_share: float | None  # of the arrivals, by the router's weights

    @property
    def all_sent_rps(self) -> float | None:
        return None if self.sent_rps is None else sum(self.sent_rps.values())


class SiteMeasured(Record):
    """A site as its agent last saw it."""

    servers: int
    failed: int
    available: int
    serving: int | None
    clusters: list[ClusterNow]
    traffic: list[TrafficNow]  # empty from an agent of version 0.1
    power_kw: float | None
    grid_kw: float | None


class SiteOverview(Record):
    name: str
    troubles: list[str]
    agent: str
    paused: bool
    levers: dict[Lever, Mode]  # as last reported; empty until then
    now: SiteNow | None  # as planned
    measured: SiteMeasured | None = None  # none while the site is silent, or cannot be observed
    silent: bool = False
    grid: GridReport | None = None  # with the events that hold, are to come, or ended within a day
    guard: GuardReport | None = None  # as last reported; none from an agent that has no guard

    def mode_words(self, *, named: bool = False) -> str:
        """The levers' modes in a few words. Levers are named if their modes differ, or with `named`."""
        if self.silent or self.paused:
            return "not known" if self.silent else "paused"
        modes = {
            mode: [one for one, own in self.levers.items() if own == mode] for mode in ("control", "mixed", "shadow")
        }
        held = {mode: levers for mode, levers in modes.items() if levers}
        if len(held) == 1 and not named:
            return next(iter(held))
        return "; ".join(f"{mode}: {listed(levers)}" for mode, levers in held.items()) or "no actuator"


class ServiceFlow(Record):
    source: str = Field(validation_alias="from", serialization_alias="from")
    to: str
    rps: float
    latency_ms: float | None


class ServiceOverview(Record):
    """A service over all sites."""

    name: str
    pool: str
    work_unit: str
    max_latency_ms: float | None  # the coordinator's limits
    allowed_sites: list[str] | None
    sites: dict[str, ServiceReport]  # each one's own limits and guard, as last reported
    arrivals_rps: float | None  # as planned now; none if it is not in the plan
    flows: list[ServiceFlow]
    planned_added_latency_ms: float | None
    carbon: dict[str, list[ShareSums]] | None  # by signal, and for each pool that it has had; none without the ledger
    facts: dict[str, str]  # all that in words, by heading

    @property
    def tripped(self) -> bool:
        return any(own.guard and own.guard.tripped for own in self.sites.values())


class CarbonTotals(Record):
    """The ledger's sums on one signal, over the steps in which each is known."""

    carbon_signal: str
    operating_kg: float
    embodied_kg: float
    saved_kg: float | None
    saved_embodied_kg: float | None
    estimated_saved_kg: float | None
    estimated_saved_embodied_kg: float | None
    sentences: list[str]


class BillTotals(Record):
    """The ledger's sums of energy and money, over the steps in which each is known. Money is by currency."""

    grid_kwh: float | None
    saved_kwh: float | None
    cost: dict[str, float | None]
    saved_cost: dict[str, float | None]
    sentences: list[str]
    notes: list[str]  # warnings, and what the figures leave out


class Overview(Record):
    time: Time
    healthy: bool
    verdict: str
    troubles: list[str]  # the coordinator's and every site's, gravest first
    plan_id: int | None
    doing: list[str]  # sentences on what is planned
    planned_for: Time | None = None  # the step that planned figures are of
    measured: list[str] = Field(default_factory=list)  # sentences on what was last measured
    events: list[Event] = Field(default_factory=list)  # a few, newest first
    other_troubles: int = Field(default=0, exclude_if=not_)  # that do not concern the site or service asked for
    overrides: list[str]
    pauses: list[str] = Field(default_factory=list)  # that were made at the sites themselves
    carbon: list[CarbonTotals] | None  # none while the ledger cannot be read
    bill: BillTotals | None = None  # none too until a step is booked
    grid_events: list[str] = Field(default_factory=list)
    sites: list[SiteOverview]  # the troubled first
    guard_notes: list[str] = Field(default_factory=list)  # past trips, and guards without a reading
    services: list[ServiceOverview] = Field(default_factory=list, exclude_if=not_)
    service_notes: list[str] = Field(default_factory=list, exclude_if=not_)


class PlannedProblem(Record):
    """The newest plan with the problem that it answers."""

    time: Time
    plan_id: int
    expires_at: Time
    shadow: bool
    plan: Plan
    problem: Problem
    restrictions: dict[str, list[str]]  # what shaped each site's part of the problem
    work_units: dict[str, dict[str, str]] = Field(default_factory=dict, exclude_if=not_)  # by site, and then by pool
    work_unit: str | None = Field(default=None, exclude_if=not_)  # of sites without services, unless it is requests/s
