"""Whether the controller is healthy, and if not, why."""

from collections.abc import Iterator
from datetime import datetime
from operator import not_

from pydantic import Field

from tidewatt_controller.coordinator import Coordinator
from tidewatt_controller.overview.records import ServiceOverview
from tidewatt_controller.overview.services import services_now
from tidewatt_controller.planning.sites import SiteState
from tidewatt_models.base import Record, Time
from tidewatt_models.formats.guard import GuardReport
from tidewatt_models.formats.messages import AgentState, Levers, StepRecord
from tidewatt_models.ledger.modelled_power import services_of
from tidewatt_runtime.balance import imbalance

SILENT = "its agent is silent"


class SiteStatus(Record):
    silent: bool
    planned: bool  # part of the newest plan
    state: AgentState | None
    plan_id: int | None  # that the agent says it follows
    report_age_seconds: float | None
    degraded: list[str]
    levers: Levers | None = None  # that are in control; none at the first release's simulated site
    paused: bool = False
    guard: GuardReport | None = None  # as last reported; with services, the gravest of theirs
    failed_servers: dict[str, int] = Field(default_factory=dict)  # by cluster, as last reported


class Status(Record):
    time: Time
    plan_id: int | None
    planned_for: Time | None  # the first step of the latest cycle's window
    last_cycle: str | None
    fallback: bool  # the latest cycle did not end in a plan from the solver
    degraded: list[str]
    sites: dict[str, SiteStatus]
    leader: bool = True
    store_up: bool = True
    epoch: int | None = None
    services: list[ServiceOverview] = Field(default_factory=list, exclude_if=not_)


def status_without_state(now: datetime, leader: bool, faults: list[str]) -> Status:
    """The status of a coordinator that cannot use its database."""
    return Status(
        time=now,
        plan_id=None,
        planned_for=None,
        last_cycle=None,
        fallback=False,
        degraded=faults,
        sites={},
        leader=leader,
        store_up=False,
    )


def whole_status(coordinator: Coordinator) -> Status:
    return status_of(coordinator).replace(services=services_now(coordinator))


def status_of(coordinator: Coordinator) -> Status:
    """The status without `services`, so that the ledger need not be read."""
    now = coordinator.clock.now()
    cycle, plan = coordinator.last_cycle, coordinator.plan  # in this order, since a cycle is noted after its plan
    degraded = coordinator.store.degraded() + ([cycle.failure] if cycle and cycle.failure else [])
    if plan is None:
        degraded.append("there is no plan yet")
    elif plan.expires_at <= now:
        degraded.append(f"plan {plan.id} has expired")
    elif plan.termination == "rule":
        degraded.append(f"plan {plan.id} is a fallback, made without the solver")
    degraded += [coordinator.shadow_plan_failure] if coordinator.shadow_plan_failure else []
    sites = coordinator.sites()
    degraded += _imbalances([site.last_step for site in sites.values()])
    if coordinator.planning.costs.energy_weight:
        degraded += _mixed_currencies([site.last_step for site in sites.values()])
    planned = {site.name for site in plan.sites} if plan else set()
    pauses = [override for override in coordinator.overrides.open() if override.kind == "pause"]
    return Status(
        time=now,
        plan_id=plan.id if plan else None,
        planned_for=cycle.start if cycle else None,
        fallback=bool(cycle and cycle.failure) or bool(plan and plan.termination == "rule"),
        last_cycle=cycle.sentence if cycle else None,
        degraded=degraded,
        store_up=not coordinator.store.health.faults(),
        epoch=coordinator.epoch,
        sites={
            name: _site_status(
                name, site, name in planned, any(one.holds(name, now, now) for one in pauses), now, coordinator
            )
            for name, site in sites.items()
        },
    )


def _mixed_currencies(steps: list[StepRecord | None]) -> Iterator[str]:
    codes = sorted({step.billing.currency for step in steps if step and step.billing and step.billing.currency})
    if len(codes) > 1:
        yield f"plans add up prices in {' and '.join(codes)}; use one currency, or set energy_weight = 0"


def _imbalances(steps: list[StepRecord | None]) -> Iterator[str]:
    """A sentence for each service whose arrivals and served load differ. All sites must have sent the same step."""
    known = [step for step in steps if step]
    if len(known) < len(steps) or len({step.time for step in known}) != 1:
        return
    uses = [use for step in known for use in services_of(step)]
    for name in dict.fromkeys(use.name for use in uses):
        own = [(use.arrived_rps, use.served_rps) for use in uses if use.name == name]
        pairs = [(arrived, served) for arrived, served in own if arrived is not None and served is not None]
        if len(pairs) == len(own) and (fault := imbalance(pairs)):
            yield f"for {name!r}, {fault}" if any(step.services for step in known) else fault


def _site_status(
    name: str, site: SiteState, planned: bool, paused: bool, now: datetime, coordinator: Coordinator
) -> SiteStatus:
    monotonic = coordinator.clock.monotonic()
    degraded = site.refusals(monotonic)
    silent = not site.speaks(monotonic, coordinator.planning.schedule.silent_after_seconds)
    if silent:
        degraded.append(SILENT)
    elif site.left_out:
        degraded.append(f"it is left out of the plan: {site.left_out}")
    elif coordinator.plan and not planned:
        degraded.append("it is left out of the plan, for want of a usable report on the plan's first step")
    levers = site.report.levers if site.report else None
    if levers and levers.servers and not coordinator.planning.may_stop_servers:
        degraded.append("no server will stop until the coordinator's [reserve] gives a site_loss_share")
    degraded += coordinator.store.health.notices(name)
    return SiteStatus(
        levers=levers,
        guard=site.report.guard if site.report else None,
        paused=paused or bool(site.report and site.report.paused),
        silent=silent,
        failed_servers=site.report.failed if site.report else {},
        planned=planned,
        state=site.report.state if site.report else None,
        plan_id=site.report.plan_id if site.report else None,
        report_age_seconds=site.report_age_seconds(now, monotonic),
        degraded=degraded + (site.report.degraded if site.report else []),
    )
