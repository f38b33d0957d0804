"""The agent's cycle: observe, forecast, report, fetch the plan and apply it."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from functools import partial

from tidewatt_agents.forecast.peak.forecaster import PeakForecaster
from tidewatt_agents.forecast.peak.watch import PeakWatch
from tidewatt_agents.forecast.predictor import Prediction, Predictor
from tidewatt_agents.forecast.site_forecast import planned_rooms_rps, site_forecast
from tidewatt_agents.forecast.tariff import SiteTariff
from tidewatt_agents.grid.outlook import LimitedOutlook
from tidewatt_agents.measured import doing_words, measure, site_pause
from tidewatt_agents.ports import Observation, ReadingSource, Source, Uplink
from tidewatt_agents.reconcile.control import Control
from tidewatt_agents.reconcile.ports import Load
from tidewatt_agents.reconcile.setpoints import broken_limit, with_newest
from tidewatt_agents.state import AgentMemory, Memory
from tidewatt_agents.uplink.late_intensities import AwaitedIntensities
from tidewatt_agents.uplink.leases import Leases, Moment
from tidewatt_agents.uplink.outbox import Outbox
from tidewatt_models.formats.grid import Flexibility
from tidewatt_models.formats.measured import Measured
from tidewatt_models.formats.messages import (
    MAX_CAUSE_LENGTH,
    MAX_CAUSES,
    AgentState,
    Assignment,
    Report,
    ServiceReport,
    Shadow,
    StepRecord,
)
from tidewatt_models.formats.problem import Site
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.formats.setpoint import Setpoint
from tidewatt_models.formats.sla import Sla
from tidewatt_models.formats.timing import Timing
from tidewatt_runtime.clock import Clock
from tidewatt_runtime.state_file import StateFile

logger = logging.getLogger(__name__)

_PREDICT_EVERY_SECONDS = 60


class Agent:
    def __init__(
        self,
        control: Control,
        timing: Timing,
        sla: Sla,
        source: Source,
        uplink: Uplink,
        clock: Clock,
        memory_file: StateFile[AgentMemory] | None = None,
    ) -> None:
        self.control = control
        self.settings = settings = control.rules.site
        self._timing = timing
        self._source = source
        self._uplink = uplink
        self._clock = clock
        self._memory = Memory(memory_file)
        self._leases = Leases(self._memory, clock)
        self._outbox = Outbox(self._memory, self._records, uplink, timing)
        self._awaited = AwaitedIntensities(self._memory, source, uplink)
        self.prediction: Prediction | None = None
        self._predicted_at = 0.0
        self._causes: dict[str, list[str]] = {}  # why each part of the cycle is degraded
        stored = self._memory.state.predictor
        slas = {service.name: service.sla or sla for service in control.rules.all_services}
        self._predictor = Predictor(source, timing, slas, settings.timezone, stored.without_headroom())
        with self._attempt("the stored headroom cannot be used, and is learned afresh"):
            self._predictor = Predictor(source, timing, slas, settings.timezone, stored)
        self._tariff = settings.tariff and SiteTariff(settings.tariff, control.rules, timing, source, self._memory)
        self._limited = LimitedOutlook(control.rules.grid, timing, control.rules.all_services)
        self._sure_pv_kw: list[float] | None = None
        self._flexibility = Flexibility()
        self._peaks: dict[str, PeakWatch] = {}
        if control.rules.settings.sizing == "fast" and isinstance(source, ReadingSource):
            boot_minutes, cycle = settings.boot_minutes, control.rules.cycle
            self._peaks = {name: PeakWatch(source, own, boot_minutes, cycle, name) for name, own in slas.items()}
        self.peaks_rps: dict[str, float] = {}  # by service, within one boot time; not while sized by the hour
        self._link_latency_ms: dict[str, float] = {}  # as measured
        self.cycled_at = clock.monotonic()  # when the last cycle ended
        self.observed_at: float | None = None  # on the monotonic clock too
        self.observation: Observation | None = None  # the last that could be made
        self.measured: Measured | None = None  # none if the site could not be observed in the last cycle
        self.last_report: Report | None = None
        self.outlook: Site | None = None
        self._shadow_outlook: Site | None = None
        self.setpoint: Setpoint | None = None  # none in the fail-safe
        self.state: AgentState = "waiting"

    @property
    def degraded(self) -> list[str]:
        causes = [cause for causes in list(self._causes.values()) for cause in causes]
        causes += self.control.degraded + self._uplink.degraded
        return causes + self._leases.degraded + self._outbox.degraded + self._memory.faults()

    @property
    def peak_rps(self) -> float | None:
        return self.peaks_rps.get(DEFAULT)

    @property
    def plan_id(self) -> int | None:
        """The id of the plan that the agent follows."""
        return self.setpoint.plan_id if self.setpoint else None

    @property
    def cycle_age_seconds(self) -> float:
        return self._clock.monotonic() - self.cycled_at

    @property
    def newest_plan_id(self) -> int:
        """The id of the newest plan that the agent holds, which may not have begun."""
        return self._memory.state.highest_rank[1]

    @property
    def unsent_steps(self) -> int:
        return len(self._outbox)

    def cycle(self) -> str:
        """One pass. It never raises, and says in a sentence what it did."""
        self.report()
        self.follow()
        return f"{self.settings.name}: {self.doing}" + (
            f"; degraded: {'; '.join(self.degraded)}" if self.degraded else ""
        )

    @property
    def doing(self) -> str:
        failed = self.observation.failed if self.observation else {}
        words = doing_words(self.control, self.state, self.setpoint, self.measured, failed)
        grid = self.last_report.grid if self.last_report else None
        return (
            words
            if grid is None or grid.limit_kw is None
            else f"{words}; a {grid.kind} grid limit of {grid.limit_kw:g} kW holds"
        )

    def report(self) -> None:
        now, self._link_latency_ms = self._clock.now(), {}
        outlook = self._shadow_outlook = None
        before = self.measured
        with self._attempt("cannot observe the site") as causes:
            outlook = self._look(now, causes)
        self.measured = None if self.measured is before else self.measured
        self.outlook = outlook  # only now, since metrics read it from another thread
        demands = outlook.demands if outlook else {}
        self.peaks_rps = {name: self.peaks_rps[name] for name, own in demands.items() if own.wake_headroom is not None}
        with self._attempt("cannot record finished steps"):
            self._memory.catch_up()
            if not self._leases.clocks_disagree:  # they are read later, by a clock that can be trusted
                self._outbox.record(now)
        with self._attempt("cannot report to the coordinator"):
            self.last_report = self._report(now)
            self._outbox.send(self.last_report)
        with self._attempt("cannot send late carbon intensities"):
            self._awaited.send()

    def follow(self) -> None:
        with self._attempt("cannot fetch the plan") as causes:
            causes += self._fetch()
        plans = self._leases.running()
        self._note_state(plans, self._clock.now())
        with self._attempt("cannot steer the site"):
            self.control.act(plans, plannable=self.outlook is not None, peaks_rps=self.peaks_rps)
        self.cycled_at = self._clock.monotonic()

    @contextmanager
    def _attempt(self, failure: str) -> Iterator[list[str]]:
        """Run one part of the cycle. Whatever goes wrong degrades the site, and the other parts still run."""
        causes: list[str] = []
        try:
            yield causes
        except Exception as error:
            logger.debug(failure, exc_info=True)
            causes.append(f"{failure}: {error}")
        self._causes[failure] = causes

    def _look(self, now: datetime, causes: list[str]) -> Site | None:
        self.observation = self._source.observe(now)
        self.observed_at = self._clock.monotonic()
        self.observation, shadow = self.control.look(self.observation, self._source)
        load = self.control.load()
        with self._attempt("cannot say what the site is doing"):
            self.measured = measure(self.control, load)
        prediction, rules = self._predict(now), self.control.rules
        self._link_latency_ms = dict(load.link_latency_ms or {})
        peaks = self._forecast_peaks(load, now)
        grid, start = self.control.grid, prediction.start
        forecast = partial(site_forecast, in_event=grid.holds(max(now, start), start + self._timing.step))
        if shadow:
            self._shadow_outlook = forecast(rules, self._timing, shadow, prediction, peaks)[0]
        outlook, faults = forecast(rules, self._timing, self.observation, prediction, peaks)
        causes += self.observation.degraded + prediction.degraded + faults
        if tariff := self._tariff:
            causes += tariff.read(load.grid_kw, now)
            if outlook:
                with self._attempt("cannot estimate the month's peak"):
                    tariff.estimate_peaks(outlook, prediction.start)
                outlook = tariff.priced(outlook, prediction.start)
            self._shadow_outlook = self._shadow_outlook and tariff.priced(self._shadow_outlook, prediction.start)
            grid.paid_peak_kw = tariff.paid_peak_kw(now)
        self._flexibility = self.control.flexibility(self._sure_pv_kw, now)
        limited = partial(self._limited.of, events=grid.book.events, start=start, known=self._flexibility)
        outlook = outlook and limited(outlook)
        self._shadow_outlook = self._shadow_outlook and limited(self._shadow_outlook)
        return outlook

    def _forecast_peaks(self, load: Load, now: datetime) -> dict[str, PeakForecaster]:
        peaks_rps, forecasters = {}, {}
        for service, watch in self._peaks.items():
            whose = f"{service!r}" if self.control.rules.services else "the site"
            with self._attempt(f"cannot forecast the next minutes, so {whose} is sized by the hour"):
                if (peak_rps := watch.peak_rps(load.of(service).arrivals_rps, now)) is not None and watch.forecaster:
                    peaks_rps[service], forecasters[service] = peak_rps, watch.forecaster
        self.peaks_rps = peaks_rps
        return forecasters

    def _records(self, start: datetime, end: datetime) -> list[StepRecord]:
        records = list(map(self.control.changes.completed, self._source.records(start, end)))
        self._awaited.note(records, end)
        return records

    def _predict(self, now: datetime) -> Prediction:
        new_step = self.prediction is None or self.prediction.start != self._timing.window_start(now)
        if (
            self.prediction is None
            or new_step
            or self._clock.monotonic() - self._predicted_at >= _PREDICT_EVERY_SECONDS
        ):
            self.prediction = self._predictor.predict(now)
            self._predicted_at = self._clock.monotonic()
        if new_step:
            self._sure_pv_kw = self._predictor.sure_pv_kw(self.prediction)
        if new_step and self._memory.lasts:
            self._memory.remember(predictor=self._predictor.state())
        return self.prediction

    def _report(self, now: datetime) -> Report:
        seen, control = self.observation, self.control
        backlog = [work.rps_hours for queue in seen.backlog.values() for work in queue] if seen else []
        return Report(
            sent_at=now,
            start=self._timing.window_start(now),
            step_minutes=self._timing.step_minutes,
            outlook=None if self._leases.clocks_disagree else self.outlook,  # it would not follow the plan
            failed=seen.failed if seen else {},
            backlog_rps_hours=sum(backlog) if seen and seen.backlog else None,
            carbon_signal=seen.carbon_signal if seen else "average",
            state=self.state,
            plan_id=self.plan_id,
            highest_rank=self._memory.state.highest_rank,
            degraded=[cause[:MAX_CAUSE_LENGTH] for cause in self.degraded[:MAX_CAUSES]],
            levers=control.levers,
            shadow=Shadow(levers=control.shadow.levers, outlook=self._shadow_outlook)
            if control.shadow.differs
            else None,
            paused=control.paused_here,
            pause=site_pause(control),
            measured=self.measured,
            guard=control.guard,
            grid=control.grid.report(self._flexibility, now),
            services={
                one.name: ServiceReport(
                    pool=one.pool,
                    work_per_request=one.work_per_request,
                    max_latency_ms=one.max_latency_ms,
                    allowed_sites=one.allowed_sites,
                    guard=control.guards[one.name],
                )
                for one in control.rules.services
            },
            work_units=control.rules.work_units,
            link_latency_ms=self._link_latency_ms,
        )

    def _fetch(self) -> list[str]:
        """Fetch the plan, and store it if it is new. Returns the reason if it is refused."""
        asked, assignment, held = Moment.of(self._clock), self._uplink.fetch(), self._memory.state
        if assignment is None:
            self._leases.hear_no_time()
            return []
        older = assignment.rank < held.highest_rank
        if not older or self._leases.clocks_disagree:  # an older plan can still show that a clock has been mended
            self._leases.hear(assignment, asked)
        if older:
            return [f"refused plan {assignment.plan_id} of epoch {assignment.epoch}: a newer one was seen"]
        if self._leases.clocks_disagree:
            self._outbox.rewind(assignment.served_at or asked.time)
        elif assignment.rank > held.highest_rank:
            if reason := broken_limit(assignment, self.control.rules, self.observation):
                return [f"refused plan {assignment.plan_id}: {reason}"]
            # Were it followed but not stored, a restart would go back to an older plan.
            assignments = with_newest(held.assignments, assignment)
            if not self._memory.commit(highest_rank=assignment.rank, assignments=assignments):
                return [f"plan {assignment.plan_id} is not followed until it can be stored"]
            if self.outlook:
                rooms_rps = planned_rooms_rps(assignment, self.outlook, self.control.rules.all_services)
                self._predictor.note_room(assignment.start, rooms_rps)
        return []

    def _note_state(self, plans: Sequence[Assignment], now: datetime) -> None:
        self.setpoint, _ = self.control.setpoints(plans, now)
        if self.setpoint:
            self.state = "following"
        else:
            to_come = [plan for plan in plans if plan.start > now]
            self.state = "waiting" if len(to_come) == len(self._memory.state.assignments) else "fail_safe"
