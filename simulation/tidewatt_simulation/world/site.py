"""One simulated site. To its agent it is both source and actuator."""

import math
from collections import deque
from collections.abc import Mapping
from datetime import datetime, timedelta

import numpy as np
from numpy.random import Generator
from pydantic import Field

from tidewatt_agents.ports import CARBON, DEMAND, PRICE, PV, Observation, Signals, Work
from tidewatt_models.base import Floats, Ints, Record
from tidewatt_models.errors import InputError
from tidewatt_models.formats.messages import BatteryRating, Changes, ClusterUse, PowerModel, QueueUse, StepRecord
from tidewatt_models.formats.setpoint import Setpoint
from tidewatt_simulation.inputs import BATCH, Inputs, SiteInputs
from tidewatt_simulation.scenario import QUEUE
from tidewatt_simulation.world.backlog import Backlog
from tidewatt_simulation.world.battery import SimulatedBattery
from tidewatt_simulation.world.fleets import FleetState, new_fleet
from tidewatt_simulation.world.hall import Hall

_RECORDS_KEPT = 200  # for an agent that was away
_TOLERANCE_RPS = 1e-6


class SiteState(Record):
    step: int = 0
    soc: float | None = None
    backlog: list[Work] = Field(default_factory=list)
    active: list[float] | None = None
    sabotaged: dict[str, int] = Field(default_factory=dict)
    setpoint: Setpoint | None = None
    records: list[StepRecord] = Field(default_factory=list)
    fleet: FleetState | None = None


class SimulatedSite:
    def __init__(self, site: SiteInputs, inputs: Inputs, state: SiteState) -> None:
        self.settings = site.spec.settings()
        self._site = site
        self._inputs = inputs
        self._timing = timing = inputs.scenario.timing
        self.step = state.step
        self.fleet = new_fleet(site, inputs, state.fleet)
        self.backlog = Backlog(state.backlog)
        self.battery = None
        if self.settings.battery and site.spec.battery:
            soc = site.spec.battery.soc if state.soc is None else state.soc
            self.battery = SimulatedBattery(self.settings.battery, soc, timing.step_hours)
        self.setpoint = state.setpoint or Setpoint(time=self.now, active={})  # it holds until the next one
        self._active: list[float | None] = list(state.active or (cluster.active_now for cluster in self.fleet.clusters))
        self._sabotaged = dict(state.sabotaged)
        self._records = deque(state.records, _RECORDS_KEPT)
        self._incidents = [incident for incident in inputs.scenario.incidents if incident.site == site.spec.name]
        for incident in self._incidents:
            self._check_cluster(incident.cluster, incident.servers, f"{inputs.source}: incident")

    @property
    def now(self) -> datetime:
        return self._inputs.scenario.start + self.step * self._timing.step

    def state(self) -> SiteState:
        return SiteState(
            step=self.step,
            soc=self.battery.soc if self.battery else None,
            backlog=list(self.backlog.work),
            active=[count for count in self._active if count is not None] if self.step else None,
            sabotaged=self._sabotaged,
            setpoint=self.setpoint,
            records=list(self._records),
            fleet=self.fleet.state(),
        )

    def observe(self, now: datetime) -> Observation:
        clusters = self.fleet.clusters
        return Observation(
            clusters=[
                cluster.replace(active_now=None if active is None else round(active))
                for cluster, active in zip(clusters, self._active, strict=True)
            ],
            failed={cluster.name: int(count) for cluster, count in zip(clusters, self._failed(), strict=True)},
            soc=self.battery.soc if self.battery else None,
            backlog={queue.name: list(self.backlog.work) for queue in self.settings.queues},
            carbon_signal=self._site.carbon_signal,
        )

    def history(self, start: datetime, end: datetime) -> Signals:
        """Nothing of the present step or later, whatever is asked."""
        origin = self._inputs.scenario.start - self._inputs.history_steps * self._timing.step
        index = np.arange((start - origin) // self._timing.step, (end - origin) // self._timing.step)
        past = (index >= 0) & (index < self._inputs.history_steps + self.step)
        return {
            name: np.where(past, values[index * past], np.nan).tolist() for name, values in self._site.measured.items()
        }

    def forecasts(self, start: datetime, steps: int) -> Signals:
        return {}

    def records(self, start: datetime, end: datetime) -> list[StepRecord]:
        return [record for record in self._records if start <= record.time < end]

    def apply(self, setpoint: Setpoint) -> None:
        self.setpoint = setpoint

    def sabotage(self, cluster: str, servers: int) -> None:
        """Keep this many of a cluster's servers broken, until told another number."""
        self._check_cluster(cluster, servers, "cannot fail servers")
        self._sabotaged[cluster] = servers

    def _check_cluster(self, name: str, servers: int, place: str) -> None:
        sizes = {cluster.name: cluster.servers for cluster in self.fleet.clusters}
        if name not in sizes:
            raise InputError(f"{place}: site {self.settings.name!r} has no cluster {name!r}, only {', '.join(sizes)}")
        if servers > sizes[name]:
            raise InputError(f"{place}: cluster {name!r} has only {sizes[name]} servers")

    def _failed(self) -> Ints:
        out = dict(self._sabotaged)
        for incident in self._incidents:
            if incident.time <= self.now < incident.time + timedelta(hours=incident.hours):
                out[incident.cluster] = out.get(incident.cluster, 0) + incident.servers
        clusters = self.fleet.clusters
        failed = self.fleet.broken() + [out.get(cluster.name, 0) for cluster in clusters]
        return np.minimum(failed, [cluster.servers for cluster in clusters])

    def truth(self, signal: str) -> float:
        """The present step's real value; zero for what the site does not have."""
        return float(self._site.truth[signal][self.step]) if signal in self._site.truth else 0.0

    def run(self, landed_rps: float, random: Generator, sent_rps: Mapping[str, float] | None = None) -> StepRecord:
        """Live through one step, with `landed_rps` of interactive load after routing.

        Given `sent_rps`, by destination, the record also holds all that a saving is computed from.
        """
        working = [cluster.working(failed) for cluster, failed in zip(self.fleet.clusters, self._failed(), strict=True)]
        wanted = [self.setpoint.active.get(cluster.name, cluster.servers) for cluster in self.fleet.clusters]
        active = np.minimum(wanted, working)
        record = self.run_on(active.astype(float), self.fleet.run(active, random).astype(float), landed_rps)
        if sent_rps is not None:
            record = self._records[-1] = self._with_changes(record, working, sent_rps)
        return record

    def _with_changes(self, record: StepRecord, working: list[int], sent_rps: Mapping[str, float]) -> StepRecord:
        """Nobody else runs a simulated site, so all that departs from always-on is tidewatt's doing."""
        site, battery = self.settings, self.settings.battery
        off = {use.name: count - use.active for use, count in zip(record.clusters, working, strict=True)}
        earlier = self._records[-2] if len(self._records) > 1 else None
        were_off = earlier.changes.off if earlier and earlier.changes else {}
        # A repaired server would have started anyway.
        starts = {use.name: min(use.starts, were_off.get(use.name, 0.0)) for use in record.clusters}
        rates = {"arrived_rps": record.batch_arrived_rps, "served_rps": record.batch_served_rps}
        return record.replace(
            queues=[QueueUse(name=queue.name, deadline_hours=queue.deadline_hours, **rates) for queue in site.queues],
            power_model=PowerModel(
                pue=site.pue, base_load_kw=site.base_load_kw, frugal_first=True, failed_draw_power=True
            ),
            changes=Changes(
                off={name: count for name, count in off.items() if count},
                starts={name: count for name, count in starts.items() if count},
                sent_rps={to: rps for to, rps in sent_rps.items() if rps > 0},
                queues=[] if self.setpoint.batch_rps is None else [queue.name for queue in site.queues],
                battery=BatteryRating(capacity_kwh=battery.capacity_kwh, efficiency=battery.efficiency)
                if battery
                else None,
            ),
        )

    def run_on(self, active: Floats, down: Floats, landed_rps: float) -> StepRecord:
        hall = Hall(self.settings, self.fleet.clusters, active, down)
        served_rps = min(landed_rps, hall.full_rate_rps)
        batch_yields = self._site.spec.batch_preemptible or self.setpoint.batch_rps is None
        batch_rps = self._run_batch(hall, served_rps, batch_yields)
        firm_rps = landed_rps + (0 if batch_yields else batch_rps)
        power_kw = hall.power_kw(served_rps + batch_rps)
        battery_kw = self._run_battery(power_kw)
        pv_used_kw = min(self.truth(PV), power_kw - battery_kw)
        record = StepRecord(
            time=self.now,
            step_minutes=self._timing.step_minutes,
            carbon_g_per_kwh=self.truth(CARBON),
            carbon_signal=self._site.carbon_signal,
            price_per_kwh=self.truth(PRICE) if PRICE in self._site.truth else None,
            interactive_arrived_rps=self.truth(DEMAND),
            interactive_served_rps=served_rps,
            interactive_dropped_rps=landed_rps - served_rps,
            batch_arrived_rps=self.truth(BATCH),
            batch_served_rps=batch_rps,
            batch_late_rps=self.backlog.due_at(self.now + self._timing.step) / self._timing.step_hours,
            capacity_rps=hall.capacity_rps,
            firm_rps=firm_rps,
            sla_violated=firm_rps > hall.capacity_rps + _TOLERANCE_RPS,
            power_kw=power_kw,
            pv_kw=self.truth(PV),
            pv_used_kw=pv_used_kw,
            charge_kw=max(0.0, -battery_kw),
            discharge_kw=max(0.0, battery_kw),
            grid_kw=power_kw - battery_kw - pv_used_kw,
            clusters=self._cluster_use(active, down),
            work_unit="requests/s",
        )
        self._records.append(record)
        self._active = active.tolist()
        self.step += 1
        if self.now.hour == self.now.minute == 0:
            self.fleet.end_day()
        return record

    def _run_batch(self, hall: Hall, interactive_rps: float, yields: bool) -> float:
        hours, rates = self._timing.step_hours, self.setpoint.batch_rps
        allowed_steps = max(1, math.floor(self._site.spec.batch_deadline_hours / hours))
        self.backlog.add(self.truth(BATCH) * hours, self.now + allowed_steps * self._timing.step)
        wanted_rps = math.inf if rates is None or (yields and self.setpoint.batch_fills) else rates.get(QUEUE, 0.0)
        most_rps = hall.capacity_rps if yields else hall.full_rate_rps
        if (limit_kw := self.settings.grid_limit_kw) is not None:
            discharge_kw = self.battery.possible_kw(max(0.0, self.setpoint.battery_kw)) if self.battery else 0.0
            most_rps = min(most_rps, hall.load_rps_within(limit_kw + self.truth(PV) + discharge_kw))
        batch_rps = max(0.0, min(wanted_rps, most_rps - interactive_rps, self.backlog.rps_hours / hours))
        self.backlog.run(batch_rps * hours)
        return batch_rps

    def _run_battery(self, power_kw: float) -> float:
        if self.battery is None:
            return 0.0
        net_load_kw = power_kw - self.truth(PV)
        wanted_kw = self.setpoint.battery_kw_at(net_load_kw, self.settings.grid_limit_kw)
        return self.battery.run(min(wanted_kw, power_kw))  # nothing is exported

    def _cluster_use(self, active: Floats, down: Floats) -> list[ClusterUse]:
        return [
            ClusterUse.of(cluster, active=now, failed=failed, starts=0.0 if before is None else max(0.0, now - before))
            for cluster, now, failed, before in zip(
                self.fleet.clusters, active.tolist(), down.tolist(), self._active, strict=True
            )
        ]
