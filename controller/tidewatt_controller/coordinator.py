"""The coordinator's cycle: take reports, solve, verify, store, and only then publish."""

import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Literal

from tidewatt_controller.config import Planning
from tidewatt_controller.history.history import History
from tidewatt_controller.planning.admission import StepRefusedError, bookable, crowded_out, objection
from tidewatt_controller.planning.assembly import build_problem
from tidewatt_controller.planning.culprits import Culprits
from tidewatt_controller.planning.departures import Cause, Departure, Departures
from tidewatt_controller.planning.destinations import Destinations
from tidewatt_controller.planning.fallback import closed_at, save_for_replay
from tidewatt_controller.planning.latencies import Latencies
from tidewatt_controller.planning.levers import all_in_shadow, holding, restricted, shadow_report
from tidewatt_controller.planning.overrides import Overrides
from tidewatt_controller.planning.peak_reserve import with_peak_reserve
from tidewatt_controller.planning.ranks import Ranks
from tidewatt_controller.planning.relay import Relay
from tidewatt_controller.planning.rules import InProcessRules, PlanRules
from tidewatt_controller.planning.services import WorkUnits, within_region_limit
from tidewatt_controller.planning.shares import split_plan
from tidewatt_controller.planning.sites import SiteState
from tidewatt_controller.planning.solver import Failure, SolveError
from tidewatt_controller.planning.surge_room import solved_with_surge_room
from tidewatt_controller.planning.triggers import RETRY, Triggers
from tidewatt_controller.planning.tripped import TrippedSites, without_inflow
from tidewatt_controller.store import Published, Store
from tidewatt_controller.store.errors import StoreError
from tidewatt_models.errors import InputError
from tidewatt_models.formats.heartbeat import Heartbeat, HeartbeatReply, Override
from tidewatt_models.formats.messages import CLOCK_TOLERANCE, Assignment, Report
from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import Problem
from tidewatt_models.formats.ranges import out_of_range
from tidewatt_models.formats.timing import Timing, stamp
from tidewatt_models.wording import unsolved_words
from tidewatt_runtime.clock import Clock

Planner = Callable[[Problem], Plan]
Outcome = Literal["ok", "short", "time_limit"] | Failure


@dataclass(frozen=True)
class Cycle:
    """What one cycle did."""

    start: datetime
    outcome: Outcome
    solve_seconds: float
    sentence: str
    failure: str | None  # why the solver's plan was not used
    departure: Cause | None = None  # what had left the last plan, if that was the reason for this one


class Coordinator:
    """Takes the sites' reports and publishes plans. Reports may come on any thread, but only one may call `cycle`."""

    def __init__(
        self,
        sites: Sequence[str],
        planning: Planning,
        timing: Timing,
        planner: Planner,
        store: Store,
        clock: Clock,
        replay_folder: Path,
        rules: PlanRules | None = None,
    ) -> None:
        self.planning = planning
        self.timing = timing
        self.store = store
        self.clock = clock
        self._planner = planner
        self._rules = rules or InProcessRules()
        self._replay_folder = replay_folder
        self._triggers = Triggers(planning.schedule)
        self._departures = Departures(planning.replan, timing)
        self._lock = threading.Lock()
        self.overrides = Overrides(store, clock)
        self.relay = Relay(sites, planning.schedule.silent_after_seconds, clock)
        self._shadow_plans: dict[str, Assignment] = {}
        self.shadow_plan_failure: str | None = None
        self._tripped = TrippedSites()
        self._latencies = Latencies(planning)
        self._reviewing = threading.Lock()  # for those two, which `present_problem` reads on any thread
        self._culprits = Culprits(self._solved)
        self._shadow_culprits = Culprits(self._solved, "shadow plan")
        self._terms: dict[str, object] = {}  # each site's levers and overrides, as last seen
        reports, assignments = store.reports(), store.assignments()
        self._sites = {name: SiteState(reports.get(name), assignment=assignments.get(name)) for name in sites}
        self._destinations = Destinations(sites, planning, assignments)
        self.plan = store.latest_plan()
        self.problem = store.problem_of(self.plan) if self.plan else None
        self._earlier: tuple[Published, Problem | None] | None = None  # the last plan made for an earlier step
        self.last_cycle: Cycle | None = None
        self.history = History(store, clock, planning.schedule, reports)
        self._ranks = Ranks(*store.begin_epoch())

    @property
    def epoch(self) -> int:
        return self._ranks.epoch

    @property
    def preview_failure(self) -> str | None:
        """The earlier name of `shadow_plan_failure`."""
        return self.shadow_plan_failure

    def sites(self) -> dict[str, SiteState]:
        """A copy of each site's state, which later reports do not change."""
        with self._lock:
            return {name: replace(site) for name, site in self._sites.items()}

    def plan_and_problem(self) -> tuple[Published | None, Problem | None]:
        """The newest plan, and the problem that it answers. Read one by one, they may be of different cycles."""
        with self._lock:
            return self.plan, self.problem

    def earlier_plan(self) -> tuple[Published, Problem | None] | None:
        """The plan and problem that sites follow until the newest plan's first step begins. A restart forgets them."""
        return self._earlier

    def present_problem(self) -> Problem | None:
        """The problem that the newest reports would pose now, or None if no site can be planned."""
        now, plan, sites = self.clock.now(), self.plan, self.sites()
        start = self.timing.window_start(now)
        usable = self._usable(sites, start, self.clock.monotonic())
        reports = {name: report for name, report in usable.items() if not sites[name].left_out}
        if not (plan and reports):
            return None
        silent = {name: site.assignment for name, site in sites.items() if name not in reports}
        overrides = {name: holding(self.overrides.open(), name, start, now, self.timing) for name in reports}
        with self._reviewing:
            return self._problem(start, reports, silent, overrides, plan.shadow, true_batteries=True)

    def assignment(self, name: str) -> Assignment | None:
        """The site's share, as it is handed to its agent."""
        with self._lock:
            if share := self._sites[name].assignment:
                self._ranks.note_served(name, share.rank)
            assigned_at = self._sites[name].assigned_at
        age_seconds = None if assigned_at is None else self.clock.monotonic() - assigned_at
        return share and share.replace(served_at=self.clock.now(), age_seconds=age_seconds)

    def receive(self, name: str, report: Report) -> None:
        """Store a report. Its outlook and each finished step are judged alone, and a refusal raises InputError."""
        site = self._sites[name]
        if report.outlook and report.outlook.name != name:
            raise InputError(f"the report for site {name!r} describes site {report.outlook.name!r}")
        now = self.clock.now()
        if any(step.end > now + CLOCK_TOLERANCE for step in report.steps):  # a row is final, so it must not come early
            raise InputError("the report holds steps that have not ended: its clock is ahead of the coordinator's")
        if report.measured and out_of_range(report.measured):  # it is only shown, so it costs the site no plan
            report = report.replace(measured=None)
        bare = report.replace(steps=[])
        refusal = objection(bare, self.timing, self.planning)
        # With no link at all, routing has been turned off, and steps from before that may still come.
        linked = self._destinations.linked[name] if self.planning.links else self._sites
        steps, refused = bookable(report.steps, linked, self.planning.services_by_name)
        if steps or site.report is None or _worth_storing(bare) != _worth_storing(site.report):
            self.store.save_report(name, report.replace(steps=steps))
        with self._lock:
            refusal = self._outrank(name, report.highest_rank, now) or refusal
            self.history.reported(name, site.report, bare, steps)
            site.report, site.heard_at, site.refusal = bare, self.clock.monotonic(), refusal
            site.note_steps(steps, refused, site.heard_at)
        if refusal:
            raise InputError(refusal)
        if refused:
            raise StepRefusedError(refused[min(refused)])

    def _outrank(self, name: str, held: tuple[int, int], now: datetime) -> str | None:
        """Make the next plan rank above the one that an agent holds, or say why not."""
        epoch = self.epoch
        try:
            if self._ranks.move_past(name, held, now):
                self._triggers.want_plan(f"{name} holds a newer plan than the store")
        except InputError as error:
            return str(error)
        if self.epoch != epoch:
            self.store.health.notice("behind", f"site {name!r} held a plan that the store lacks: were writes lost?")
        return None

    def exchange(self, name: str, heartbeat: Heartbeat) -> HeartbeatReply:
        """Take a site's heartbeat, and reply with the other sites' claims and grants."""
        if refusal := out_of_range(heartbeat):
            raise InputError(f"heartbeat of site {name!r}: {refusal}")
        self._sites[name].heartbeat_refusal = None
        taken, ticket = self.relay.hear(name, self._destinations.relayed(name, heartbeat))
        shares_cover = self.planning.reserve.site_loss_share > 0
        # While the store fails, neither a new plan nor an operator's pause could call a stop off.
        may_stop = self.planning.may_stop_servers and not self.store.health.faults()
        return HeartbeatReply(
            ticket=ticket,
            taken=taken,
            real=self.relay.peers(name, "real", may_stop, shares_cover),
            shadow=self.relay.peers(name, "shadow", True, shares_cover),
            overrides=self.overrides.open(),
            preview=self._shadow_plans.get(name),
            grid_events=self.overrides.grid_events(name),
            degraded_failed_share=self.planning.degraded_failed_share,
        )

    def refuse(self, name: str, reason: str) -> None:
        """Note that a site sent something unusable. It is not planned until it sends something better."""
        with self._lock:
            self._sites[name].refusal = reason

    def refuse_heartbeat(self, name: str, reason: str) -> None:
        """Note why a heartbeat was refused. Other sites use the last good one, until the site counts as silent."""
        self._sites[name].heartbeat_refusal = reason

    def cycle(self) -> Cycle | None:
        """Make a plan if one is due. One that cannot be stored is not published, which raises StoreError."""
        now, monotonic = self.clock.now(), self.clock.monotonic()
        start = self.timing.window_start(now)
        sites = self.sites()
        self.history.look_for_silence(sites)
        usable = self._usable(sites, start, monotonic)
        reports = self._admitted(usable)
        overrides = self._overrides_by_site(reports, start, now)
        with self._reviewing:
            if change := self._latencies.review(usable, monotonic):
                self._triggers.want_plan(change)
            if change := self._tripped.review(reports, self.relay.positions("real"), monotonic):
                self._triggers.want_plan(change)
        reason = self._triggers.reason(start, reports, self._awaited(sites), monotonic)
        shadow = all_in_shadow(site.report for site in sites.values() if site.report)
        if self._culprits.searching and reason in (None, RETRY):
            self._culprits.try_next()
            return None
        departure = None if reason else self._departure(reports, now, monotonic)
        reason = departure.words if departure else reason
        if reason is None:
            if self._triggers.has_tried(start) or not reports:  # so that it never delays a step's first plan
                self._try_a_culprit_again(self._culprits, usable, start, shadow)
                self._look_for_shadow_culprits(reports, start)
            return None
        silent = {name: site.assignment for name, site in sites.items() if name not in reports}
        failed, stored, before = True, True, self.plan
        try:
            cycle = self._replan(self._problem(start, reports, silent, overrides, shadow), reason, shadow)
            self.last_cycle = replace(cycle, departure=departure.cause if departure else None)
            failed = self.last_cycle.failure is not None
            self.history.planned(reason, self.plan.id if self.plan and self.plan is not before else None, cycle.failure)
            self.shadow_plan_failure = None
            if shadow or not any(report.shadow for report in reports.values()):
                self._shadow_plans = {}
            elif not failed:
                self._plan_shadow(start, reports, silent, overrides)
        except StoreError:
            stored = False
            raise
        finally:
            self._triggers.attempted(start, reports, failed and stored, self.clock.monotonic(), self.plan)
            self._departures.attempted(start, departure, self.clock.monotonic())
            if not stored:  # unlike a failed solve, this is tried until it works
                self._triggers.want_plan("the last plan could not be stored")
        return self.last_cycle

    def _usable(self, sites: Mapping[str, SiteState], start: datetime, monotonic: float) -> dict[str, Report]:
        patience_seconds = self.planning.schedule.silent_after_seconds
        return {
            name: site.report
            for name, site in sites.items()
            if site.report and site.plannable(start) and site.speaks(monotonic, patience_seconds)
        }

    def _departure(self, reports: Mapping[str, Report], now: datetime, monotonic: float) -> Departure | None:
        if self.plan and self.problem and self.last_cycle and self.last_cycle.failure is None:
            return self._departures.find(self.plan, self.problem, reports, now, monotonic)
        return None

    def _admitted(self, usable: Mapping[str, Report]) -> dict[str, Report]:
        """The reports to plan on. Every other site counts as silent."""
        blamed = self._culprits.causes
        unblamed = {name: report for name, report in usable.items() if name not in blamed}
        left_out = blamed | crowded_out(unblamed, self.timing.steps)
        reports = {name: report for name, report in usable.items() if name not in left_out}
        disputes = WorkUnits(reports).disputes()
        with self._lock:
            for name, site in self._sites.items():
                site.left_out, site.unit_dispute = left_out.get(name), disputes.get(name)
        return reports

    def _try_a_culprit_again(
        self, culprits: Culprits, usable: Mapping[str, Report], start: datetime, shadow: bool
    ) -> None:
        if name := next((name for name in culprits.due(start) if name in usable), None):
            overrides = holding(self.overrides.open(), name, start, self.clock.now(), self.timing)
            culprits.try_again(self._problem(start, {name: usable[name]}, {}, {name: overrides}, shadow))

    def _look_for_shadow_culprits(self, reports: Mapping[str, Report], start: datetime) -> None:
        culprits = self._shadow_culprits
        before = culprits.causes.keys()
        if culprits.searching:
            culprits.try_next()
        else:
            self._try_a_culprit_again(culprits, reports, start, shadow=True)
        if changed := before ^ culprits.causes.keys():
            self._triggers.want_plan(f"{min(changed)} left or rejoined the shadow plan")

    def _overrides_by_site(
        self, reports: Mapping[str, Report], start: datetime, now: datetime
    ) -> dict[str, list[Override]]:
        """The overrides that bear on each site's plan. A change in them or in a site's levers triggers a new plan."""
        current = self.overrides.open()
        overrides = {name: holding(current, name, start, now, self.timing) for name in reports}
        terms = {
            name: (report.levers, report.shadow and report.shadow.levers, report.paused, overrides[name])
            for name, report in reports.items()
        }
        if any(self._terms.get(name, own) != own for name, own in terms.items()):
            self._triggers.want_plan("an override or an actuator's mode changed")
        self._terms |= terms
        return overrides

    def _problem(
        self,
        start: datetime,
        reports: Mapping[str, Report],
        silent: Mapping[str, Assignment | None],
        overrides: Mapping[str, list[Override]],
        shadow: bool,
        *,
        true_batteries: bool = False,
    ) -> Problem:
        if shadow:
            reports = {name: shadow_report(report) for name, report in reports.items()}
        if not true_batteries:
            costs, sites = self.planning.costs, self._sites
            reports = {name: with_peak_reserve(one, sites[name].assignment, costs) for name, one in reports.items()}
        really_sent = {name: None if share is None or share.shadow else share for name, share in silent.items()}
        problem = build_problem(start, reports, really_sent, self.planning, self.timing, self._latencies)
        problem = without_inflow(problem, self._tripped.names, self._grace_ends(self.clock.now()))
        return within_region_limit(restricted(problem, reports, overrides, shadow or self.planning.may_stop_servers))

    def _grace_ends(self, now: datetime) -> datetime:
        """When agents stop following a plan that is issued `now`."""
        return now + timedelta(hours=self.planning.schedule.grace_hours)

    def _plan_shadow(
        self,
        start: datetime,
        reports: Mapping[str, Report],
        silent: Mapping[str, Assignment | None],
        overrides: Mapping[str, list[Override]],
    ) -> None:
        """A second plan, for the actuators that are still in shadow. It is neither stored nor in force."""
        blamed = {name: cause for name, cause in self._shadow_culprits.causes.items() if name in reports}
        faults = [f"{name} is left out of the shadow plan, as {cause}" for name, cause in blamed.items()]
        self.shadow_plan_failure = "; ".join(faults) or None
        if not (others := {name: report for name, report in reports.items() if name not in blamed}):
            return
        problem = self._problem(start, others, {**silent, **dict.fromkeys(blamed)}, overrides, shadow=True)
        try:
            problem, plan = solved_with_surge_room(problem, partial(self._solved, in_part=True))
        except SolveError as error:
            self._shadow_culprits.suspect(problem, _all_sites(problem))
            self.shadow_plan_failure = "; ".join([f"the actuators in shadow have no new plan: {error}", *faults])
            return
        if plan.unsolved:
            self._shadow_culprits.suspect(problem, [part.sites for part in plan.unsolved])
            faults.append(f"some actuators in shadow have the fallback: {_unsolved(plan)}")
            self.shadow_plan_failure = "; ".join(faults)
        else:
            self._shadow_culprits.call_off()
        if in_force := self.plan:
            stamps = {name: getattr(in_force, name) for name in ("id", "epoch", "issued_at", "expires_at")}
            estimate = Published(**dict(plan), **stamps, shadow=True)
            self._shadow_plans = split_plan(estimate, problem, self.planning.links)

    def _awaited(self, sites: dict[str, SiteState]) -> set[str]:
        """The sites whose reports a new step waits for.

        After the first plan, only the last plan's sites count, so a silent site delays only one step.
        """
        hopeful = {name for name, site in sites.items() if not (site.refusal or site.left_out)}
        return hopeful & {site.name for site in self.plan.sites} if self.plan and self.last_cycle else hopeful

    def _solved(self, problem: Problem, *, in_part: bool = False) -> Plan:
        """The solver's plan, once verified. With `in_part`, some of its sites may have the fallback."""
        plan = self._verified(problem, self._planner(problem))
        if plan.unsolved and (plan.termination == "rule" or not in_part):
            raise _unsolved(plan)
        return plan

    def _fallback(self, problem: Problem) -> Plan:
        return self._verified(problem, self._rules.fallback_plan(problem))

    def _verified(self, problem: Problem, plan: Plan) -> Plan:
        if faults := self._rules.verify(problem, plan):
            why = f"it breaks {len(faults)} rules; the first: {faults[0]}"
            raise SolveError("rejected", f"the plan was rejected, as {why}")
        return plan

    def _replan(self, problem: Problem, reason: str, shadow: bool) -> Cycle:
        began = time.perf_counter()
        try:
            problem, plan = solved_with_surge_room(problem, partial(self._solved, in_part=True))
        except SolveError as error:
            seconds = time.perf_counter() - began
            instead = self._fall_back(problem, shadow)  # first, as a site that stops the fallback is the most urgent
            failure = self._note_failure(error, problem, _all_sites(problem))
            return Cycle(problem.start, error.failure, seconds, f"{instead}: {failure}", failure)
        seconds = time.perf_counter() - began
        published = self._publish(plan, problem, shadow)
        sentence = (
            f"published {'shadow ' if shadow else ''}plan {published.id} from {stamp(plan.start)} ({reason}) for "
            f"{len(plan.sites)} of {len(self._sites)} sites in {seconds:.1f} s, expecting {plan.operating_kg:.0f} kg "
            f"operating and {plan.embodied_kg:.0f} kg embodied carbon over its window"
        )
        if problem.reserve.site_loss_share < self.planning.reserve.site_loss_share:
            sentence += ", with every server on, as the services' limits make too many regions to plan cover for"
        if troubles := plan.troubles:
            sentence += f", short of {', '.join(sorted({shortfall.kind for shortfall in troubles}))}"
        if plan.unsolved:
            failure = self._note_failure(_unsolved(plan), problem, [part.sites for part in plan.unsolved])
            sentence += f", but in part a fallback: {failure}"
            return Cycle(problem.start, _unsolved(plan).failure, seconds, sentence, failure)
        self._culprits.call_off()
        outcome: Outcome = "short" if troubles else "time_limit" if plan.termination == "time_limit" else "ok"
        return Cycle(problem.start, outcome, seconds, sentence, None)

    def _note_failure(self, error: SolveError, problem: Problem, suspects: Sequence[Sequence[str]]) -> str:
        self._culprits.suspect(problem, suspects)
        saved = save_for_replay(problem, self._replay_folder)
        return f"{error}; the problem is saved as {saved}" if saved else str(error)

    def _fall_back(self, problem: Problem, shadow: bool) -> str:
        closed = closed_at(problem, problem.start)
        # The last plan would not empty a site that has been closed since.
        empties = not closed or (self.problem and closed <= closed_at(self.problem, problem.start))
        if self.plan and self.plan.shadow == shadow and empties:
            shares = {name: site.assignment for name, site in self.sites().items() if site.assignment}
            shares = {name: share for name, share in shares.items() if share.plan_id == self.plan.id}
            with suppress(SolveError):  # a plan that cannot be judged is not kept
                if self._rules.still_safe(shares, problem):
                    return f"kept plan {self.plan.id}, which is still safe"
        try:
            published = self._publish(self._fallback(problem), problem, shadow)
        except SolveError as error:
            self._culprits.suspect(problem, _all_sites(problem), self._fallback)
            return f"published nothing, as the fallback failed too ({error})"
        moves = "only what leaves a drained site" if any(any(flow.rps) for flow in published.flows) else "nothing"
        return f"published fallback plan {published.id} from {stamp(problem.start)}, which moves {moves}"

    def _publish(self, plan: Plan, problem: Problem, shadow: bool) -> Published:
        now, monotonic = self.clock.now(), self.clock.monotonic()
        expires_at = min(problem.time_of(problem.steps), self._grace_ends(now))
        with self._lock:
            epoch, plan_id = self._ranks.next()
        published = Published(
            carbon_signal=self.planning.carbon_signal,
            **dict(plan),
            id=plan_id,
            epoch=epoch,
            issued_at=now,
            expires_at=expires_at,
            shadow=shadow,
        )
        assignments = split_plan(published, problem, self.planning.links)
        self.store.save_plan(published, problem, assignments.values())
        with self._lock:
            if self.plan and self.plan.start < published.start:
                self._earlier = self.plan, self.problem
            self.plan, self.problem = published, problem
            for name, assignment in assignments.items():
                self._sites[name].assignment, self._sites[name].assigned_at = assignment, monotonic
        return published


def _worth_storing(report: Report) -> Report:
    """The report without its live readings, which change in every cycle and are no reason to write."""
    grid = report.grid and report.grid.replace(grid_kw=None, flexibility=None)
    return report.replace(sent_at=None, measured=None, grid=grid)


def _unsolved(plan: Plan) -> SolveError:
    first, *more = plan.unsolved
    rest = f", nor for {sum(len(part.sites) for part in more)} more" if more else ""
    return SolveError("timeout" if first.timed_out else "rejected", unsolved_words(first) + rest)


def _all_sites(problem: Problem) -> list[list[str]]:
    return [[site.name for site in problem.sites]]
