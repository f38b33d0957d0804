"""The coordinator's metrics. Most are read from its state at each scrape, so what is unknown has no sample."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, timedelta
from operator import attrgetter
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Histogram

from tidewatt_controller.coordinator import Coordinator, Cycle
from tidewatt_controller.metrics import services
from tidewatt_controller.metrics.bills import MonthReadings
from tidewatt_controller.metrics.expectations import Expectations, Expected
from tidewatt_controller.metrics.grid import grid_readings
from tidewatt_controller.metrics.specs import (
    BILL,
    FLEET,
    GRID,
    LAST_STEP,
    LEDGER,
    PLAN,
    PREFIX,
    SERVICES,
    SITES,
    SOLVES,
)
from tidewatt_controller.overview.status import SiteStatus, status_of
from tidewatt_controller.planning.assembly import available_servers
from tidewatt_controller.planning.departures import Cause
from tidewatt_controller.planning.sites import SiteState
from tidewatt_controller.planning.solver import Failure
from tidewatt_controller.store import Published
from tidewatt_controller.store.errors import StoreError
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.formats.plan import SHORTFALL_UNITS
from tidewatt_models.guard_wording import guard_troubles
from tidewatt_models.ledger.modelled_power import modelled_kw
from tidewatt_runtime import guard_metrics
from tidewatt_runtime.metrics import Reading, StateCollector

SPECS = LEDGER | BILL | GRID | LAST_STEP | SITES | FLEET | PLAN | SERVICES | guard_metrics.SPECS
_DAY_SECONDS = timedelta(days=1).total_seconds()


class Metrics:
    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator
        self._expectations = Expectations()
        self._expectations.note(coordinator.sites())
        months = MonthReadings()
        self.registry = CollectorRegistry()
        self.registry.register(
            StateCollector(PREFIX, SPECS, lambda: _readings(coordinator, self._expectations, months))
        )
        solves, seconds = SOLVES["solves_total"], SOLVES["solve_duration_seconds"]
        self._solves = Counter(f"{PREFIX}solves", solves.help, solves.labels, registry=self.registry)
        for outcome in ("ok", "short", "time_limit", *get_args(Failure)):
            self._solves.labels(outcome)
        replans = SOLVES["replans_total"]
        self._replans = Counter(f"{PREFIX}replans", replans.help, replans.labels, registry=self.registry)
        for cause in get_args(Cause):
            self._replans.labels(cause)
        self._seconds = Histogram(
            f"{PREFIX}solve_duration_seconds", seconds.help, buckets=seconds.buckets, registry=self.registry
        )

    def count(self, cycle: Cycle) -> None:
        self._solves.labels(cycle.outcome).inc()
        if cycle.departure:
            self._replans.labels(cycle.departure).inc()
        self._seconds.observe(cycle.solve_seconds)
        self._expectations.note(self._coordinator.sites())


def _readings(coordinator: Coordinator, expectations: Expectations, months: MonthReadings) -> Iterator[Reading]:
    status = status_of(coordinator)
    yield "degraded", (), bool(status.degraded)
    yield "plan_fallback", (), status.fallback
    with suppress(StoreError):  # the rest must still be scraped, above all tidewatt_store_up
        yield from _ledger(coordinator, months, status.time)
    by_service, configured = bool(coordinator.planning.services), coordinator.planning.services_by_name
    for name, site in coordinator.sites().items():
        yield from _health(name, site, status.sites[name], status.time)
        yield from _site_now(name, site, status.time)
        if site.report and site.report.grid:
            yield from grid_readings(name, site.report.grid, status.time, status.sites[name].silent)
        if by_service:
            yield from services.site_readings(name, site, configured, status.sites[name].silent)
        if step := site.last_step:
            yield from _last_step(name, step, status.time)
            if expected := expectations.of(name, step.time):
                yield from _as_planned(name, step, expected)
            if by_service:
                yield from services.step_readings(name, step, expected)
    yield from services.flow_readings(coordinator, status.time)
    kinds = [override.kind for override in coordinator.overrides.open()]
    for kind in ("pause", "pin", "drain"):
        yield "overrides", (kind,), kinds.count(kind)
    if coordinator.plan:
        yield from _plan(coordinator.plan, status.time)


def _ledger(coordinator: Coordinator, months: MonthReadings, now: datetime) -> Iterator[Reading]:
    all_totals = coordinator.store.ledger.totals()
    for totals in all_totals:
        labels = totals.site, totals.carbon_signal
        yield "operating_carbon_kg_total", labels, totals.operating_kg
        yield "embodied_carbon_kg_total", labels, totals.embodied_kg
        yield "ledger_steps_total", labels, totals.steps
        yield "ledger_unmeasured_steps_total", labels, totals.unmeasured_steps
        yield "ledger_unknown_saving_steps", labels, totals.steps - totals.real.known_steps
        for basis, saved in (("", totals.real), ("estimated_", totals.estimate)):
            yield f"{basis}saved_operating_carbon_kg", labels, saved.saved_kg
            yield f"{basis}saved_embodied_carbon_kg", labels, saved.saved_embodied_kg
    yield from months.of(coordinator.store.ledger, all_totals, now)
    if coordinator.planning.services:
        yield from services.ledger_readings(coordinator.store.ledger.service_totals())


def _health(name: str, site: SiteState, health: SiteStatus, now: datetime) -> Iterator[Reading]:
    yield "report_age_seconds", (name,), health.report_age_seconds
    yield "site_silent", (name,), health.silent
    yield "site_planned", (name,), health.planned
    yield "site_degraded", (name,), bool(health.degraded or guard_troubles(health.guard))
    yield "site_paused", (name,), health.paused
    if health.guard and not health.silent:  # an old trip must not page while the agent's own metrics say it is over
        yield from guard_metrics.guard_readings(name, health.guard, health.levers)
    if report := site.report:
        yield "site_in_control", (name,), (report.levers is None or bool(report.levers)) and not report.paused
        if not health.silent and health.report_age_seconds is not None:
            yield "clock_skew_seconds", (name,), (report.sent_at - now).total_seconds() + health.report_age_seconds


def _last_step(name: str, step: StepRecord, now: datetime) -> Iterator[Reading]:
    yield "last_step_age_seconds", (name,), (now - step.end).total_seconds()
    yield "carbon_intensity_g_per_kwh", (name, step.carbon_signal), step.carbon_g_per_kwh
    yield "power_kw", (name,), step.power_kw
    yield "modelled_power_kw", (name,), modelled_kw(step)
    yield "grid_kw", (name,), step.grid_kw
    yield "pv_used_kw", (name,), step.pv_used_kw
    yield "battery_kw", (name, "charge"), step.charge_kw
    yield "battery_kw", (name, "discharge"), step.discharge_kw
    for kind in services.kinds_in_one_unit(step):
        yield "arrived_rps", (name, kind), getattr(step, f"{kind}_arrived_rps")
        yield "served_rps", (name, kind), getattr(step, f"{kind}_served_rps")
    yield "sla_violated", (name,), step.sla_violated
    yield "sla_margin_ratio", (name,), services.site_margin(step)
    for cluster in step.clusters:
        yield "active_servers", (name, cluster.name), cluster.active
        yield "step_failures", (name, cluster.name), cluster.failed


def _as_planned(name: str, step: StepRecord, expected: Expected) -> Iterator[Reading]:
    yield "planned_grid_kw", (name,), expected.grid_kw
    yield "planned_pv_used_kw", (name,), expected.pv_used_kw
    yield "planned_battery_kw", (name, "charge"), expected.charge_kw
    yield "planned_battery_kw", (name, "discharge"), expected.discharge_kw
    kinds = services.kinds_in_one_unit(step)
    if "interactive" in kinds:
        yield "planned_arrived_rps", (name, "interactive"), sum(expected.arrived_rps.values())
    if not step.services:  # with them, a cluster's load is work, and not requests
        yield (
            "planned_served_rps",
            (name, "interactive"),
            max(0.0, sum(expected.load_rps.values()) - expected.batch_rps),
        )
    if "batch" in kinds:
        yield "planned_served_rps", (name, "batch"), expected.batch_rps
    for cluster, count in expected.active.items():
        yield "planned_active_servers", (name, cluster), count


def _site_now(name: str, site: SiteState, now: datetime) -> Iterator[Reading]:
    if (report := site.report) is None:
        return
    queues = report.outlook.batch if report.outlook else []
    if report.backlog_rps_hours is not None and len({report.work_units.get(one.pool, one.pool) for one in queues}) < 2:
        yield "backlog_requests", (name,), report.backlog_rps_hours * 3600
    if report.outlook and report.outlook.battery:
        yield "battery_charge_ratio", (name,), report.outlook.battery.soc
    for known in report.outlook.clusters if report.outlook else ():
        yield "cluster_age_seconds", (name, known.name), known.calendar_age_days * _DAY_SECONDS
        yield "cluster_remaining_life_seconds", (name, known.name), known.remaining_life_days * _DAY_SECONDS
        yield "cluster_failure_ratio", (name, known.name), known.failure_probability
    available = available_servers(report)
    for cluster, count in available.items():
        yield "available_servers", (name, cluster), count
        yield "servers", (name, cluster, "failed"), report.failed.get(cluster, 0)
    if site.assignment and (step := site.assignment.step_at(max(now, site.assignment.start))) is not None:
        for planned in site.assignment.site.clusters:
            off = available.get(planned.name, planned.available) - planned.active(step)
            yield "servers", (name, planned.name, "primary"), planned.primary[step]
            yield "servers", (name, planned.name, "backup"), planned.backup[step]
            yield "servers", (name, planned.name, "off"), max(0, off)


def _plan(plan: Published, now: datetime) -> Iterator[Reading]:
    yield "plan_id", (), plan.id
    yield "plan_shadow", (), plan.shadow
    yield "plan_age_seconds", (), (now - plan.issued_at).total_seconds()
    yield "plan_valid_seconds", (), (plan.expires_at - now).total_seconds()
    yield "plan_carbon_kg", ("operating", plan.carbon_signal), plan.operating_kg
    yield "plan_carbon_kg", ("embodied", plan.carbon_signal), plan.embodied_kg
    yield "plan_gap_ratio", (), plan.gap
    troubles = plan.troubles
    for kind in SHORTFALL_UNITS:
        yield "plan_shortfalls", (kind,), sum(shortfall.kind == kind for shortfall in troubles)
    if stranded := len(plan.shortfalls) - len(troubles):
        yield "plan_shortfalls", ("stranded",), stranded
    step = timedelta(minutes=plan.step_minutes)
    ahead = sorted((one for one in troubles if one.time + step > now), key=attrgetter("time"), reverse=True)
    for labels, first in {(one.site, one.kind): one.time for one in ahead}.items():
        yield "shortfall_lead_seconds", labels, max(0.0, (first - now).total_seconds())
