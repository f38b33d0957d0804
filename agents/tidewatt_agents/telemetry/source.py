"""A real site as the agent's source. It answers from caches, which threads keep current."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from itertools import takewhile
from pathlib import Path

from tidewatt_agents.ports import CARBON, PRICE, PV, Observation, Signals, batch_signal, demand_signal
from tidewatt_agents.reconcile.ports import Load
from tidewatt_agents.telemetry.billing import step_billing
from tidewatt_agents.telemetry.feeds.build import build_feeds
from tidewatt_agents.telemetry.feeds.feed import FeedWindow
from tidewatt_agents.telemetry.fleet.fleet import LiveFleet, read_members
from tidewatt_agents.telemetry.gate.limits import SLACK, STEP_SLACK, Range
from tidewatt_agents.telemetry.gate.past import judge_signals
from tidewatt_agents.telemetry.gate.present import JudgedLoad, LoadGate, judge_backlog
from tidewatt_agents.telemetry.gate.surges import believed_readings
from tidewatt_agents.telemetry.meter import IntervalMeter, draw_kw, has_demand_charges, meter_queries
from tidewatt_agents.telemetry.poll import refresh
from tidewatt_agents.telemetry.prometheus.gauges import Gauges, Readings
from tidewatt_agents.telemetry.prometheus.past_readings import PastReadings
from tidewatt_agents.telemetry.prometheus.quantities import queue_quantity
from tidewatt_agents.telemetry.prometheus.readers import Readers
from tidewatt_agents.telemetry.prometheus.recorder import SPACING, Recorder
from tidewatt_agents.telemetry.records import pool_loads, step_record
from tidewatt_agents.telemetry.settings import LiveSettings
from tidewatt_agents.telemetry.steps import Steps, step_starts
from tidewatt_models.base import Floats
from tidewatt_models.formats.late_intensities import LateIntensities, StepIntensity
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.formats.timing import stamp
from tidewatt_runtime.clock import Clock

PATIENCE_SECONDS = 3.0  # the longest that a cycle waits for all its reads together
_HELD_BACK = timedelta(hours=12)  # a booked row can gain only its intensity, so a step waits this long for readings


class LiveSource:
    def __init__(
        self, live: LiveSettings, state_dir: Path, clock: Clock, patience_seconds: float = PATIENCE_SECONDS
    ) -> None:
        self.settings = live
        self._clock = clock
        self._patience_seconds = patience_seconds
        self._held: list[datetime] | None = None
        self._windows: dict[str, FeedWindow] = {}
        live.read_secrets()
        self.readers, self.feeds = Readers(live, clock, self._allowed), build_feeds(live, clock)
        self._past = {name: PastReadings(view, clock) for name, view in live.views.items()}
        self._gate = LoadGate(self._lately)
        self._step_objections: dict[str, str] = {}  # to the steps that were booked last, by query
        self._peaks: tuple[object, dict[str, dict[str, float]]] = None, {}  # with the slots that they are of
        self.fleet = LiveFleet(live, state_dir, clock)

    def try_out(self, live: LiveSettings) -> None:
        """Raise if a secret or the inventory does not fit these settings."""
        live.read_secrets()
        read_members(live, self._clock)

    def reconfigure(self, live: LiveSettings) -> None:
        """Take new settings, or raise and change nothing. A part whose settings are the same keeps its cache."""
        live.read_secrets()
        readers, feeds = Readers(live, self._clock, self._allowed), build_feeds(live, self._clock)
        past, limits = {name: PastReadings(view, self._clock) for name, view in live.views.items()}, self.fleet.limits
        self.fleet.reconfigure(live)
        readers.take_over(self.readers, limits != self.fleet.limits)
        self._peaks = None, {}
        old, self.settings, self.readers, self._past = self.settings, live, readers, past

        def same(*names: str) -> bool:
            return all(getattr(old, name) == getattr(live, name) for name in (*names, "backfill"))

        kept = {CARBON: same("carbon"), PV: same("pv"), PRICE: same("price", "site")}
        self.feeds = {name: self.feeds[name] if kept[name] else feed for name, feed in feeds.items()}

    @property
    def gauges(self) -> Gauges:
        return self.readers.site.gauges

    @property
    def recorder(self) -> Recorder:
        return self.readers.site.recorder

    @property
    def readings(self) -> Readings:
        """The site's latest readings, as of the last call to `observe`, before they are judged against the fleet."""
        return self.gauges.readings()

    def load(self) -> Load:
        """The latest readings that are believed."""
        return self._judged(self.readings).load

    def _judged(self, readings: Readings) -> JudgedLoad:
        """The believable part of the readings. Each service's are judged as of the time that they were read."""
        live, limits = self.settings, self.fleet.limits
        running = self.fleet.fewest_running(live.timing.floor(self._clock.now()))
        site = _load(readings, live)._replace(pv_kw=readings.pv_kw if live.pv else 0.0)
        load, objections = self._gate.judge(site, readings.asked_at, limits, running)
        load = load._replace(grid_kw=self._grid_kw(readings, load, running))
        if not live.services:
            return JudgedLoad(load, objections)
        services = {}
        for name, reader in self.readers.services.items():
            own = reader.gauges.readings()
            services[name], found = self._gate.judge(_load(own, reader.view), own.asked_at, limits, 0, reader.prefix)
            objections |= found
        return JudgedLoad(load._replace(services=services), objections)

    def _grid_kw(self, readings: Readings, judged: Load, running: float) -> float | None:
        believed = {"power_kw": judged.power_kw, "pv_kw": judged.pv_kw}
        for name in ("grid_kw", "battery_kw"):
            if (kw := getattr(readings, name)) is not None:
                least, usual, most = self.fleet.limits.of(name, running)
                believed[name] = kw if least <= kw <= min(most, max(usual, SLACK * self._lately(name))) else None
        return draw_kw(self.settings, believed)

    def peaks_kw(self, now: datetime) -> Mapping[str, Mapping[str, float]]:
        """This month's peak draw for each demand charge. It is recomputed after each read of the recorder."""
        live, slots = self.settings, self.recorder.slots
        if self._peaks[0] is not slots:
            self._peaks = slots, IntervalMeter(live, slots).peaks_kw(now) if has_demand_charges(live) else {}
        return self._peaks[1]

    def _allowed(self, query: str, step: datetime) -> Range:
        return self.fleet.limits.of(query, self.fleet.fewest_running(step))

    def _lately(self, query: str) -> float:
        """The query's highest mean in this step and the one before."""
        timing, means = self.settings.timing, self.readers.means.get(query, {})
        step = timing.floor(self._clock.now())
        return max(means.get(time, 0.0) for time in (step - timing.step, step))

    def observe(self, now: datetime) -> Observation:
        polls = [*self.readers.present_polls, self.gauges.utilization_poll, *self.readers.past_polls]
        polls += [past.poll for past in self._past.values() if past.wanted]
        refresh(polls + [feed.poll for feed in self.feeds.values()], now, self._patience_seconds)
        readings = self.readings
        load = self._judged(readings).load
        served_rps = pool_loads(self.settings, {name: load.of(name).served_rps for name in self.settings.views})
        known_rps = {pool: rps for pool, rps in served_rps.items() if rps is not None}
        self.fleet.look(now, readings.up, self.gauges.utilization, known_rps)
        load, objections = self._judged(readings)  # again, now that it is known how many servers run
        backlog, refused = judge_backlog(readings.backlog, self.fleet.limits)
        clusters, failed = self.fleet.clusters()
        blind, causes = self._blind_pools(load)
        clusters = [cluster.held() if cluster.pool in blind else cluster for cluster in clusters]
        degraded = self._telemetry_faults(objections | refused) + self.fleet.faults() + causes
        start, steps = self.settings.timing.window_start(now), self.settings.timing.steps
        self._windows = {name: feed.window(start, steps, now) for name, feed in self.feeds.items()}
        return Observation(
            clusters=clusters,
            failed=failed,
            soc=readings.battery_soc,
            backlog=backlog,
            carbon_signal=self.settings.carbon.signal,
            degraded=degraded + [cause for window in self._windows.values() for cause in window.degraded],
        )

    def _blind_pools(self, load: Load) -> tuple[set[str], list[str]]:
        """The pools in which no server may stop because a reading is missing, and a sentence for each cause."""
        live = self.settings
        unread = [one for one in live.all_services if load.of(one.name).arrivals_rps is None]
        if self.fleet.up_flags is None or (unread and not live.services):
            unknown = {"which servers are up": self.fleet.up_flags is None, "what is arriving": unread}
            what = " and ".join(text for text, lacking in unknown.items() if lacking)
            return set(live.all_pools), [f"it is unknown {what}, so no server will stop"]
        return {one.pool for one in unread}, [
            f"it is unknown what is arriving for {one.name!r}, so no server of the pool {one.pool!r} will stop"
            for one in unread
        ]

    def _telemetry_faults(self, objections: Mapping[str, str]) -> list[str]:
        if fault := self.gauges.poll.fault or self.recorder.poll.fault:
            return [f"Prometheus: {fault}"]
        faults = dict(self._step_objections)
        for _, prefix, gauges, recorder in self.readers.each:
            faults |= {prefix + name: f"over time: {fault}" for name, fault in recorder.faults.items()}
            faults |= {prefix + name: fault for name, fault in gauges.faults(gauges.readings()).items()}
        faults |= {name: f"gives {text}" for name, text in objections.items()}
        if fault := self.gauges.utilization_poll.fault:
            faults["server_utilization"] = fault
        unanswered = []
        for name, (_, prefix, gauges, recorder) in self.readers.services.items():
            if fault := gauges.poll.fault or recorder.poll.fault:
                unanswered.append(f"Prometheus, for the service {name!r}: {fault}")
            elif self._past[name].wanted and (fault := self._past[name].poll.fault):
                faults.setdefault(f"{prefix}arrivals_rps", f"by the minute, so the site is sized by the hour: {fault}")
        return unanswered + [f"the query {name} {fault}" for name, fault in faults.items()]

    def estimated_steps(self) -> dict[str, int]:
        """For each feed, the steps of the window that its provider did not give."""
        return {name: window.estimated_steps for name, window in self._windows.items()}

    def pasts(self) -> dict[str, Steps]:
        """The cached past of each signal."""
        means = self.recorder.means
        pasts = {name: feed.cached.past for name, feed in self.feeds.items()}
        pasts |= {demand_signal(name): self._arrivals(name) for name in self.settings.views}
        if "pv_kw" in means:  # a reading outranks a model
            pasts[PV] = {**pasts.get(PV, {}), **{time: max(0.0, kw) for time, kw in means["pv_kw"].items()}}
        for queue in self.settings.site.queues:
            if (name := queue_quantity(queue.name, "arrivals_rps")) in means:
                pasts[batch_signal(queue.name)] = means[name]
        return pasts

    def loading(self) -> set[str]:
        """The signals whose history is still being read for the first time."""
        polls = {name: feed.poll for name, feed in self.feeds.items()}
        polls |= {demand_signal(name): reader.recorder.poll for name, reader in self.readers.services.items()}
        polls |= {batch_signal(queue.name): self.recorder.poll for queue in self.settings.site.queues}
        return {name for name, poll in polls.items() if not poll.tried}

    def _arrivals(self, service: str) -> Steps:
        return self.readers.services[service].recorder.means["arrivals_rps"]

    def history(self, start: datetime, end: datetime) -> Signals:
        times = step_starts(start, end, self.settings.timing)
        pasts, load = self.pasts(), self.load()
        for name in self.settings.views:
            pasts[demand_signal(name)] = self._with_present(self._arrivals(name), load.of(name).arrivals_rps)
        return {name: [past.get(time) for time in times] for name, past in pasts.items()}

    def _with_present(self, arrivals: Steps, rps: float | None) -> Steps:
        """`arrivals`, with the present reading for a step that has no sample yet and would look like a gap."""
        timing = self.settings.timing
        step = timing.floor(self._clock.now())
        return {step: rps, **arrivals} if rps is not None and step - timing.step in arrivals else arrivals

    @property
    def reading_window(self) -> timedelta:
        return max(past.window for past in self._past.values())

    def past_readings(self, start: datetime, count: int, spacing: timedelta, service: str = DEFAULT) -> Floats | None:
        allowed = self.fleet.limits.of(f"{self.readers.services[service].prefix}arrivals_rps")
        return believed_readings(self._past[service].take(start, count, spacing), spacing, allowed)

    def believable(self, signals: Signals, start: datetime) -> Signals:
        step, limits = self.settings.timing.step, self.fleet.limits
        return judge_signals(signals, start, step, limits, lambda name, time: self._arrivals(name).get(time, 0.0))[0]

    def forecasts(self, start: datetime, steps: int) -> Signals:
        return {name: feed.window(start, steps, self._clock.now()).values for name, feed in self.feeds.items()}

    def records(self, start: datetime, end: datetime) -> list[StepRecord]:
        """The finished steps. One whose readings have yet to come is held back, and given with a later call."""
        timing, oldest = self.settings.timing, end - _HELD_BACK
        polls = [*self.readers.past_polls, *(feed.poll for feed in self.feeds.values())]
        if start <= oldest and not all(poll.tried for poll in polls):
            raise TimeoutError("their history is still being read")  # or they would be booked empty, for good
        if self._held is None:  # a restart may have lost some, and the ledger skips those that it has
            self._held = [time for time in step_starts(oldest, start, timing) if self.fleet.usage(time)]
        due = sorted({*self._held, *step_starts(start, end, timing)})
        ready = list(takewhile(lambda time: time <= oldest or self._complete(time), due))
        pasts = self.pasts() | {CARBON: self.feeds[CARBON].whole_steps()}
        series: Mapping[str, Steps] = self.readers.means | {name: pasts[name] for name in self.feeds}
        if ready:
            self._step_objections = {}
        records = [
            self._record(time, {name: one[time] for name, one in series.items() if time in one}) for time in ready
        ]
        self._held = due[len(ready) :]
        return records

    def _record(self, time: datetime, means: Mapping[str, float]) -> StepRecord:
        """The step's record, without the means that contradict each other or the number of running servers."""
        limits, usage, sent_rps = self.fleet.limits, self.fleet.usage(time), {}
        running = sum(count for _, count in usage.running()) if usage else self.fleet.fewest_running(time)
        objections = limits.step_objections(means, running, SPACING / timedelta(hours=1))
        for service, (_, prefix, _, recorder) in self.readers.services.items():
            if sent := recorder.sent_rps.get(time):
                query, arrivals_rps = f"{prefix}sent_rps", means.get(f"{prefix}arrivals_rps")
                if objection := limits.sent_objection(sent, arrivals_rps, STEP_SLACK, query):
                    objections[query] = objection
                else:
                    sent_rps[service] = sent
        self._step_objections |= {name: f"gave in the step at {stamp(time)} {why}" for name, why in objections.items()}
        believed = {name: mean for name, mean in means.items() if name not in objections}
        live = self.settings
        meter = IntervalMeter(live, {} if objections.keys() & meter_queries(live) else self.recorder.slots)
        record = step_record(live, time, believed, usage, sent_rps)
        return record.replace(billing=step_billing(live.site, time, record.end, meter.interval_kw))

    def _complete(self, step: datetime) -> bool:
        """Whether a step's readings have all come. It does not wait for a carbon feed that is far behind."""
        carbon, end = self.feeds[CARBON].cached, step + self.settings.timing.step
        has_carbon = carbon.known_until is not None and carbon.known_until >= end
        has_read = all(reader.recorder.has_read(step, end) for reader in self.readers.each)
        return has_read and (has_carbon or carbon.lag > _HELD_BACK)

    def late_intensities(self, times: Sequence[datetime], most: int) -> LateIntensities:
        known, live = self.feeds[CARBON].whole_steps(), self.settings
        steps = [StepIntensity(time=time, carbon_g_per_kwh=known[time]) for time in times if time in known]
        return LateIntensities(
            step_minutes=live.timing.step_minutes, carbon_signal=live.carbon.signal, steps=steps[:most]
        )


def _load(readings: Readings, view: LiveSettings) -> Load:
    return Load(
        readings.arrivals_rps,
        readings.served_rps,
        readings.power_kw,
        None,
        readings.error_share,
        readings.latency_ms,
        readings.unschedulable_pods,
        readings.sent_rps,
        readings.sent_error_share,
        readings.sent_latency_ms,
        queries=tuple(view.queries),
        link_latency_ms=readings.link_latency_ms,
    )
