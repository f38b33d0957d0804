"""A real site as the agent's source. It answers from caches, which threads keep current."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from pathlib import Path

from tidewatt_agents.ports import CARBON, DEMAND, PRICE, PV, Observation, Signals, batch_signal
from tidewatt_agents.telemetry.feeds.build import build_feeds
from tidewatt_agents.telemetry.feeds.feed import FeedWindow
from tidewatt_agents.telemetry.fleet.fleet import LiveFleet
from tidewatt_agents.telemetry.poll import refresh
from tidewatt_agents.telemetry.prometheus.gauges import Gauges, Readings
from tidewatt_agents.telemetry.prometheus.quantities import queue_quantity
from tidewatt_agents.telemetry.prometheus.recorder import Recorder
from tidewatt_agents.telemetry.records import step_record
from tidewatt_agents.telemetry.settings import LiveSettings
from tidewatt_agents.telemetry.steps import Steps, step_starts
from tidewatt_models.formats.messages import StepRecord
from tidewatt_runtime.clock import Clock

PATIENCE_SECONDS = 3.0  # the longest that a cycle waits for all its reads together
_HELD_BACK = timedelta(hours=12)  # a ledger row is final, so a step waits this long for its readings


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
        self.gauges, self.recorder, self.feeds = Gauges(live, clock), Recorder(live, clock), build_feeds(live, clock)
        self.fleet = LiveFleet(live, state_dir, clock)

    def reconfigure(self, live: LiveSettings) -> None:
        """Take new settings, or raise and change nothing. A part whose settings are the same keeps its cache."""
        live.read_secrets()
        gauges, recorder, feeds = Gauges(live, self._clock), Recorder(live, self._clock), build_feeds(live, self._clock)
        self.fleet.reconfigure(live)
        old, self.settings = self.settings, live

        def same(*names: str) -> bool:
            return all(getattr(old, name) == getattr(live, name) for name in (*names, "backfill"))

        if not same("prometheus", "work_unit", "pv"):
            self.gauges, self.recorder = gauges, recorder
        elif old.inventory.server_labels != live.inventory.server_labels:
            self.gauges = gauges
        kept = {CARBON: same("carbon"), PV: same("pv"), PRICE: same("price", "site")}
        self.feeds = {name: self.feeds[name] if kept[name] else feed for name, feed in feeds.items()}

    @property
    def readings(self) -> Readings:
        """The latest readings, as of the last call to `observe`."""
        return self.gauges.readings()

    def observe(self, now: datetime) -> Observation:
        polls = [self.gauges.poll, self.gauges.utilization_poll, self.recorder.poll]
        refresh(polls + [feed.poll for feed in self.feeds.values()], now, self._patience_seconds)
        readings = self.readings
        self.fleet.look(now, readings.up, self.gauges.utilization, readings.served_rps)
        clusters, failed = self.fleet.clusters()
        degraded = self._telemetry_faults(readings) + self.fleet.faults()
        unknown = {"which servers are up": self.fleet.up_flags, "what is arriving": readings.arrivals_rps}
        if blind := [what for what, value in unknown.items() if value is None]:
            clusters = [cluster.held() for cluster in clusters]
            degraded.append(f"it is unknown {' and '.join(blind)}, so no server will stop")
        start, steps = self.settings.timing.window_start(now), self.settings.timing.steps
        self._windows = {name: feed.window(start, steps, now) for name, feed in self.feeds.items()}
        return Observation(
            clusters=clusters,
            failed=failed,
            soc=readings.battery_soc,
            backlog=readings.backlog,
            carbon_signal=self.settings.carbon.signal,
            degraded=degraded + [cause for window in self._windows.values() for cause in window.degraded],
        )

    def _telemetry_faults(self, readings: Readings) -> list[str]:
        if fault := self.gauges.poll.fault or self.recorder.poll.fault:
            return [f"Prometheus: {fault}"]
        faults = {name: f"over time: {fault}" for name, fault in self.recorder.faults.items()} | readings.faults
        if fault := self.gauges.utilization_poll.fault:
            faults["server_utilization"] = fault
        return [f"the query {name} {fault}" for name, fault in faults.items()]

    def estimated_steps(self) -> dict[str, int]:
        """For each feed, the steps of the window that its provider did not give."""
        return {name: window.estimated_steps for name, window in self._windows.items()}

    def pasts(self) -> dict[str, Steps]:
        """The cached past of each signal."""
        means = self.recorder.means
        pasts = {name: feed.cached.past for name, feed in self.feeds.items()} | {DEMAND: means["arrivals_rps"]}
        if "pv_kw" in means:  # a reading outranks a model
            pasts[PV] = {**pasts.get(PV, {}), **{time: max(0.0, kw) for time, kw in means["pv_kw"].items()}}
        for queue in self.settings.site.queues:
            if (name := queue_quantity(queue.name, "arrivals_rps")) in means:
                pasts[batch_signal(queue.name)] = means[name]
        return pasts

    def history(self, start: datetime, end: datetime) -> Signals:
        times = step_starts(start, end, self.settings.timing)
        pasts = self.pasts()
        pasts[DEMAND] = self._with_present(pasts[DEMAND])
        return {name: [past.get(time) for time in times] for name, past in pasts.items()}

    def _with_present(self, arrivals: Steps) -> Steps:
        """`arrivals`, with the present reading for a step that has no sample yet and would look like a gap."""
        timing, rps = self.settings.timing, self.readings.arrivals_rps
        step = timing.floor(self._clock.now())
        return {step: rps, **arrivals} if rps is not None and step - timing.step in arrivals else arrivals

    def forecasts(self, start: datetime, steps: int) -> Signals:
        return {name: feed.window(start, steps, self._clock.now()).values for name, feed in self.feeds.items()}

    def records(self, start: datetime, end: datetime) -> list[StepRecord]:
        """The finished steps. One whose readings have yet to come is held back, and given with a later call."""
        timing, oldest = self.settings.timing, end - _HELD_BACK
        polls = [self.recorder.poll, *(feed.poll for feed in self.feeds.values())]
        if start <= oldest and not all(poll.tried for poll in polls):
            raise TimeoutError("their history is still being read")  # or they would be booked empty, for good
        if self._held is None:  # a restart may have lost some, and the ledger skips those that it has
            self._held = [time for time in step_starts(oldest, start, timing) if self.fleet.usage(time)]
        due = sorted({*self._held, *step_starts(start, end, timing)})
        ready = [time for time in due if time <= oldest or self._complete(time + timing.step)]
        pasts = self.pasts()
        series: Mapping[str, Steps] = self.recorder.means | {name: pasts[name] for name in self.feeds}
        records = [
            step_record(
                self.settings,
                time,
                {name: steps[time] for name, steps in series.items() if time in steps},
                self.fleet.usage(time),
            )
            for time in ready
        ]
        self._held = due[len(ready) :]
        return records

    def _complete(self, until: datetime) -> bool:
        carbon = self.feeds[CARBON]
        return all(time and time >= until for time in (self.recorder.read_until, carbon.cached.known_until))
