"""Adds the plausibility checks to any source, such as a simulated site. `LiveSource` has them built in."""

from collections.abc import Collection, Mapping, Sequence
from datetime import datetime, timedelta

import numpy as np

from tidewatt_agents.ports import Observation, ReadingSource, Signals, Source, demand_signal
from tidewatt_agents.reconcile.ports import Load, SiteInventory
from tidewatt_agents.servers import Servers
from tidewatt_agents.services import ServiceSettings
from tidewatt_agents.settings import SiteSettings
from tidewatt_agents.telemetry.gate.battery import BatteryStep, battery_objections
from tidewatt_agents.telemetry.gate.limits import SLACK, STEP_SLACK, Limits, service_quantity
from tidewatt_agents.telemetry.gate.past import judge_signals, means_of, without
from tidewatt_agents.telemetry.gate.present import JudgedLoad, LoadGate, judge_backlog
from tidewatt_agents.telemetry.gate.surges import believed_readings
from tidewatt_models.base import LARGEST_NUMBER, Floats
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.formats.problem import Cluster
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.formats.timing import Timing, stamp
from tidewatt_models.ledger.metered import running_servers
from tidewatt_runtime.clock import Clock

_KEPT = timedelta(days=1)
_LATELY_STEPS = 4


class GatedSite:
    """Wraps a source and an inventory, and removes their impossible readings. Each `observe` is a new reading."""

    def __init__(
        self,
        source: Source,
        inventory: SiteInventory,
        site: SiteSettings,
        timing: Timing,
        clock: Clock,
        pv_capacity_kw: float | None = None,
        services: Sequence[ServiceSettings] = (),
    ) -> None:
        self._services = services
        self._source, self._inventory = source, inventory
        self._readings = source if isinstance(source, ReadingSource) else None
        self._site, self._timing, self._clock, self._pv_capacity_kw = site, timing, clock, pv_capacity_kw
        self._clusters: list[Cluster] | None = None  # until the site has been observed
        self._limits = Limits(site, [], pv_capacity_kw, services=services)
        prefixes = self._limits.prefixes.items()
        self._demand_signals = {prefix + "arrivals_rps": demand_signal(name) for name, prefix in prefixes}  # by query
        self._gate = LoadGate(lambda name: self._lately_rps(name, clock.now()))
        self._read_at = clock.monotonic()
        self._surges_rps: dict[tuple[str, datetime], float] = {}  # the highest believed, by query and step
        self._soc: dict[datetime, float] = {}  # as each step began
        self._battery: dict[datetime, BatteryStep] = {}
        self._past_objections: dict[str, tuple[float, str]] = {}  # by query, with when each was made

    def observe(self, now: datetime) -> Observation:
        try:
            seen = self._source.observe(now)
        finally:
            self._read_at = self._clock.monotonic()
        if seen.clusters != self._clusters:
            self._clusters = list(seen.clusters)
            self._limits = Limits(self._site, seen.clusters, self._pv_capacity_kw, services=self._services)
        if seen.soc is not None and 0 <= seen.soc <= 1 and self._timing.floor(now := self._clock.now()) == now:
            self._soc = {time: soc for time, soc in self._soc.items() if abs(now - time) <= _KEPT} | {now: seen.soc}
        backlog, objections = judge_backlog(seen.backlog, self._limits)
        since = self._read_at - self._timing.step.total_seconds()
        past = {name: text for name, (made_at, text) in self._past_objections.items() if made_at >= since}
        present = {name: f"gives {text}" for name, text in (objections | self._judged().objections).items()}
        causes = [f"the reading {name} {text}" for name, text in (past | present).items()]
        return seen.replace(backlog=backlog, degraded=seen.degraded + causes) if causes else seen

    def load(self) -> Load:
        return self._judged().load

    def _judged(self) -> JudgedLoad:
        load, running = self._inventory.load(), 0
        if self._clusters is None:  # a high load does no harm unjudged, since it can only wake servers
            load = load._replace(power_kw=None)
        # Counting is dear, and matters only for less than the whole fleet would draw.
        if load.power_kw is not None and load.power_kw < self._limits.of("power_kw", LARGEST_NUMBER).least:
            up = self._inventory.servers().up
            running = 0 if up is None else int(np.count_nonzero(up))
        judged = self._gate.judge(load, self._read_at, self._limits, running)
        for service, prefix in self._limits.prefixes.items():
            own = judged.load.of(service)
            for name, rps in ((prefix + "arrivals_rps", own.arrivals_rps), (prefix + "served_rps", own.served_rps)):
                if rps and rps > self._limits.of(name).usual:
                    self._note_surge(name, rps)
        return judged

    def _note_surge(self, name: str, rps: float) -> None:
        step = self._timing.floor(self._clock.now())
        surges = {key: most for key, most in self._surges_rps.items() if abs(step - key[1]) <= _KEPT}
        self._surges_rps = surges | {(name, step): max(rps, surges.get((name, step), 0.0))}

    def _surge_rps(self, name: str, step: datetime) -> float:
        """The highest believed surge in this step or the next, since a late one is believed only in the next."""
        return max(self._surges_rps.get((name, time), 0.0) for time in (step, step + self._timing.step))

    def _lately_rps(self, name: str, time: datetime) -> float:
        """The highest believed arrivals of the last steps that ended by `time`. Zero for any other query."""
        if name not in self._demand_signals:
            return 0.0
        end = self._timing.floor(time)
        start = end - _LATELY_STEPS * self._timing.step
        means = self._judge_signals(self._source.history(start, end), start)[0].get(self._demand_signals[name], [])
        return max((rps for rps in means if isinstance(rps, int | float) and rps <= LARGEST_NUMBER), default=0.0)

    def _judge_signals(self, signals: Signals, start: datetime) -> tuple[Signals, dict[str, str]]:
        def seen_rps(service: str, time: datetime) -> float:
            return self._surge_rps(self._limits.prefixes[service] + "arrivals_rps", time)

        return judge_signals(signals, start, self._timing.step, self._limits, seen_rps)

    def believable(self, signals: Signals, start: datetime) -> Signals:
        judged, objections = self._judge_signals(signals, start)
        self._object({name: f"gave {text}" for name, text in objections.items()})
        return judged

    def _object(self, objections: Mapping[str, str]) -> None:
        self._past_objections |= {name: (self._read_at, text) for name, text in objections.items()}

    def history(self, start: datetime, end: datetime) -> Signals:
        return self.believable(self._source.history(start, end), start)

    @property
    def reading_window(self) -> timedelta:
        return self._readings.reading_window if self._readings else timedelta(0)

    def past_readings(self, start: datetime, count: int, spacing: timedelta, service: str = DEFAULT) -> Floats | None:
        if self._clusters is None or self._readings is None:
            return None
        past = self._readings.past_readings(start, count, spacing, service)
        return believed_readings(past, spacing, self._limits.of(self._limits.prefixes[service] + "arrivals_rps"))

    def forecasts(self, start: datetime, steps: int) -> Signals:
        return self.believable(self._source.forecasts(start, steps), start)

    def records(self, start: datetime, end: datetime) -> list[StepRecord]:
        if self._clusters is None:  # they are asked for again
            raise LookupError("they cannot be judged until the fleet is known")
        return [self._judge_record(record) for record in self._source.records(start, end)]

    def _judge_record(self, record: StepRecord) -> StepRecord:
        limits, means = self._limits, means_of(record)
        found = limits.step_objections(means, max(0.0, running_servers(record)), record.step_minutes / 60)
        for name, value in means.items():
            if name not in found and value > limits.of(name).usual and not self._has_lasted(name, value, record):
                found[name] = limits.of(name).objection(value)
        sent = {service_quantity(one.name, ""): one.sent_rps for one in record.services} or {"": record.sent_rps}
        for prefix, sent_rps in sent.items():
            name, arrivals = prefix + "sent_rps", prefix + "arrivals_rps"
            arrivals_rps = None if arrivals in found else means.get(arrivals)
            if sent_rps and (objection := limits.sent_objection(sent_rps, arrivals_rps, STEP_SLACK, name)):
                found[name] = objection
        objections = {name: f"gave in the step at {stamp(record.time)} {text}" for name, text in found.items()}
        if "battery_kw" in means.keys() - found and (objection := self._battery_objection(record, means["battery_kw"])):
            objections["battery_kw"] = objection
        self._object(objections)
        return without(record, objections) if objections else record

    def _has_lasted(self, name: str, value: float, record: StepRecord) -> bool:
        return value <= SLACK * max(self._lately_rps(name, record.end), self._surge_rps(name, record.time))

    def _battery_objection(self, record: StepRecord, battery_kw: float) -> str | None:
        if self._site.battery is None:
            return None
        before, after = self._soc.get(record.time), self._soc.get(record.end)
        change = None if before is None or after is None else after - before
        self._battery = {time: step for time, step in self._battery.items() if record.time - _KEPT < time < record.time}
        self._battery[record.time] = BatteryStep(record.time, battery_kw * record.step_minutes / 60, change)
        return battery_objections(self._site.battery, self._battery.values()).get(record.time)

    def servers(self) -> Servers:
        return self._inventory.servers()

    def set_off(self, servers: Collection[str]) -> bool:
        return self._inventory.set_off(servers)

    def boot_failed(self, server: str, *, over: bool) -> None:
        self._inventory.boot_failed(server, over=over)
