"""One simulated site: a plant, with the failures, traffic and weather that the scenario brings."""

import math
from collections import deque
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from operator import not_

import numpy as np
from pydantic import Field

from tidewatt_agents.actuators.settings import Drivers
from tidewatt_agents.plant.drivers import plant_drivers
from tidewatt_agents.plant.flows import Conditions, run_tick
from tidewatt_agents.plant.servers import PlantServers
from tidewatt_agents.plant.state import PlantState
from tidewatt_agents.ports import DEMAND, PV, Work
from tidewatt_agents.servers import count_by_group
from tidewatt_models.base import Record
from tidewatt_models.errors import InputError
from tidewatt_models.fleet.inventory import Flags
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.physics.power import delay_seconds
from tidewatt_models.physics.power_curve import PowerCurve, ServerModels, pool_curves
from tidewatt_simulation.inputs import BATCH, Inputs, SiteInputs
from tidewatt_simulation.scenario import QUEUE
from tidewatt_simulation.world.hardware import FleetAges, new_fleet
from tidewatt_simulation.world.services import Breakdown, Routed, break_down, pool_work_rps
from tidewatt_simulation.world.ticks import Flows, ServerCounts, Tick, step_record, with_services

_RECORDS_KEPT = 200  # for an agent that was away
_FULLEST = 0.99  # a full server drops requests, so its queue does not grow for ever
_SERVER_COLUMNS = ("powered", "booted", "open", "ready_at")

Landing = float | Mapping[str, Routed]  # the interactive load after routing; by service if the scenario has any


class SavedSite(Record):
    """A site's saved state. Format 1 ends at `fleet`, and resumes with every server on and its traffic at home."""

    step: int = 0
    soc: float | None = None
    backlog: list[Work] = Field(default_factory=list)
    sabotaged: dict[str, int] = Field(default_factory=dict)
    records: list[StepRecord] = Field(default_factory=list)
    fleet: FleetAges | None = None
    shares: dict[str, float] = Field(default_factory=dict)
    dials: dict[str, float] = Field(default_factory=dict)
    columns: dict[str, list[float]] = Field(default_factory=dict)  # by server; none before the first tick
    ticks: list[Tick] = Field(default_factory=list)  # of the step under way
    recent: list[Flows] = Field(default_factory=list)
    latency_ms: float | None = None
    service_shares: dict[str, dict[str, float]] = Field(default_factory=dict, exclude_if=not_)
    recent_breakdowns: list[Breakdown] = Field(default_factory=list, exclude_if=not_)
    pool_latency_ms: dict[str, float] = Field(default_factory=dict, exclude_if=not_)  # of each pool but the default one


class SimulatedSite:
    def __init__(self, site: SiteInputs, inputs: Inputs, saved: SavedSite) -> None:
        spec, scenario = site.spec, inputs.scenario
        self.inputs, self.settings, self._scenario = site, spec.settings(), scenario
        self._timing, self._facility = scenario.timing, spec.true_facility()
        self._ticks_per_step, self._tick_length = scenario.ticks_per_step, scenario.tick
        self._number = [one.name for one in scenario.sites].index(spec.name)
        self.legs = {link.to: True for link in scenario.links if link.source == spec.name}  # each is up
        self.services, self._work_units = scenario.services_at(spec), scenario.work_units_at(spec)
        self.step, self.ticks = saved.step, list(saved.ticks)
        self.recent = deque(saved.recent, -(-spec.reading_minutes // scenario.tick_minutes))  # for the readings
        self.recent_breakdowns = deque(saved.recent_breakdowns, self.recent.maxlen)
        self.latency_ms = dict(saved.pool_latency_ms)  # by pool, of one unit of work in the last tick
        if saved.latency_ms is not None:
            self.latency_ms[DEFAULT] = saved.latency_ms
        self.records = deque(saved.records, _RECORDS_KEPT)
        soc = spec.battery.soc if spec.battery and self.settings.battery else None
        self.plant = PlantState(
            shares=saved.shares,
            service_shares=saved.service_shares,
            dials=saved.dials,
            soc=soc if saved.soc is None else saved.soc,
            backlog={queue.name: saved.backlog for queue in self.settings.queues},
        )
        self.fleet = new_fleet(site, inputs, saved.fleet)
        self._sabotaged = dict(saved.sabotaged)
        self._incidents = [incident for incident in scenario.incidents if incident.site == spec.name]
        for incident in self._incidents:
            self._check_cluster(incident.cluster, incident.servers, f"{inputs.source}: incident")
        for name in spec.true_power.curves_kw(()):
            self._check_cluster(name, 0, f"{inputs.source}: true_power")
        self._describe_power()
        self._lay_out_servers(saved)

    def _describe_power(self) -> None:
        share = self.inputs.spec.true_rate_share
        clusters = [cluster.replace(rate_rps=cluster.rate_rps * share) for cluster in self.fleet.clusters]
        curves_kw = self.inputs.spec.true_power.curves_kw([cluster.name for cluster in clusters])
        self._models = ServerModels.of_clusters(clusters, curves_kw)
        self._pools = [cluster.pool for cluster in clusters]

    def _lay_out_servers(self, saved: SavedSite) -> None:
        size = len(self.fleet.cluster)
        self.servers = PlantServers(self.fleet.listed.index, self.settings.boot_minutes, self.now)
        self.servers.held[:] = self.fleet.unavailable
        self.servers.run_only(~self.fleet.unavailable)
        self.unbooted, self._crashed, self._drew_power = np.zeros((3, size), dtype=bool)  # the first as its agent says
        self._powered_ticks = np.zeros(size)
        self._victims = np.random.default_rng([self._scenario.seed, self._number]).permutation(size)
        for name, column in self._columns().items() if saved.columns else ():
            column[:] = saved.columns[name]
        if saved.columns:
            self._note_failures()
        else:
            self._begin_step()
            self.forget_starts()

    def _columns(self) -> dict[str, np.ndarray]:
        own = {"unbooted": self.unbooted, "crashed": self._crashed, "drew_power": self._drew_power}
        own |= {"powered_ticks": self._powered_ticks}
        return own | {name: getattr(self.servers, name) for name in _SERVER_COLUMNS}

    def saved(self) -> SavedSite:
        return SavedSite(
            step=self.step,
            soc=self.plant.soc,
            backlog=self.plant.backlog.get(QUEUE, []),
            sabotaged=self._sabotaged,
            records=list(self.records),
            fleet=self.fleet.ages(),
            shares=self.plant.shares,
            dials=self.plant.dials,
            columns={name: column.astype(float).tolist() for name, column in self._columns().items()},
            ticks=self.ticks,
            recent=list(self.recent),
            latency_ms=self.latency_ms.get(DEFAULT),
            service_shares=self.plant.service_shares,
            recent_breakdowns=list(self.recent_breakdowns),
            pool_latency_ms={pool: ms for pool, ms in self.latency_ms.items() if pool != DEFAULT},
        )

    @property
    def tick(self) -> int:
        return self.step * self._ticks_per_step + len(self.ticks)

    @property
    def now(self) -> datetime:
        return self._scenario.start + self.tick * self._tick_length

    @property
    def backlog_rps_hours(self) -> float:
        return sum(work.rps_hours for work in self.plant.backlog.get(QUEUE, []))

    def truth(self, signal: str) -> float:
        """The present tick's real value; zero for what the site does not have."""
        return float(self.inputs.ticks[signal][self.tick]) if signal in self.inputs.ticks else 0.0

    def drivers(self, queues: Iterable[str]) -> Drivers:
        """The site's simulated actuators, all in control. Only the batch `queues` that are named get one."""
        battery, services = bool(self.settings.battery), self.inputs.spec.demand
        return plant_drivers(self.plant, self.servers, lambda: self.legs, queues, battery=battery, services=services)

    def sabotage(self, cluster: str, servers: int) -> None:
        """Keep this many of a cluster's servers broken, until told another number."""
        self._check_cluster(cluster, servers, "cannot fail servers")
        self._sabotaged[cluster] = servers
        self._note_failures()

    def _check_cluster(self, name: str, servers: int, place: str) -> None:
        sizes = {cluster.name: cluster.servers for cluster in self.fleet.clusters}
        if name not in sizes:
            raise InputError(f"{place}: site {self.settings.name!r} has no cluster {name!r}, only {', '.join(sizes)}")
        if servers > sizes[name]:
            raise InputError(f"{place}: cluster {name!r} has only {sizes[name]} servers")

    def _note_failures(self) -> None:
        """An incident strikes its cluster's servers in an order drawn from the seed, whether they are on or off."""
        out, now = dict(self._sabotaged), self.now
        for incident in self._incidents:
            if incident.time <= now < incident.time + timedelta(hours=incident.hours):
                out[incident.cluster] = out.get(incident.cluster, 0) + incident.servers
        self.broken = self.fleet.broken()
        for place, cluster in enumerate(self.fleet.clusters):
            if count := out.get(cluster.name):
                whole = (self.fleet.cluster == place) & ~self.broken
                self.broken[self._victims[whole[self._victims]][:count]] = True
        self.servers.down[:] = self.broken | self._crashed

    def _begin_step(self) -> None:
        """Draw the step's failures. The seed is by site and step, so every policy and resumed run meets the same."""
        self._crashed[:] = False
        self._note_failures()
        random = np.random.default_rng([self._scenario.seed, self._number, self.step])
        self._crashed[:] = self.fleet.begin_step(self.servers.serving, random)
        self._note_failures()

    def forget_starts(self) -> None:
        """Take the servers that are on now to have been on before."""
        self._drew_power[:] = self.servers.powered & ~self.broken

    def count(self, chosen: Flags) -> list[float]:
        """How many of the `chosen` servers each cluster has."""
        counts: list[float] = count_by_group(self.fleet.cluster, len(self.fleet.clusters), chosen).tolist()
        return counts

    def run(self, landing: Landing) -> Tick:
        """Simulate one tick."""
        powered = self.servers.powered & ~self.broken
        chosen = powered, self.servers.serving, powered & self._crashed, powered & ~self._drew_power
        self._drew_power[:] = powered
        self._powered_ticks += powered
        return self.run_on(ServerCounts(*map(self.count, chosen)), landing)

    def work_rps(self, landing: Landing) -> dict[str, float]:
        """The interactive work that lands on each pool, in its unit."""
        return pool_work_rps(self.services, landing) if isinstance(landing, Mapping) else {DEFAULT: landing}

    def run_on(self, servers: ServerCounts, landing: Landing) -> Tick:
        powered, serving = np.array(servers.powered), np.array(servers.serving)
        curves = pool_curves(self._facility, self._models, powered, serving, self._pools)
        work_rps = self.work_rps(landing)
        batch_rps, pv_kw = self.truth(BATCH), self.truth(PV)
        given = Conditions(self.now, self._scenario.tick_minutes / 60, work_rps, {QUEUE: batch_rps}, pv_kw)
        metered = run_tick(self.settings, self._timing, self.plant, curves, given)
        if isinstance(landing, Mapping):
            breakdown = break_down(self.services, landing, curves, metered)
            self.recent_breakdowns.append(breakdown)
            rates = (one[:3] for one in breakdown.services.values())
            arrived_rps, served_rps, dropped_rps = map(math.fsum, zip(*rates, strict=True))
        else:
            breakdown, arrived_rps, served_rps = None, self.truth(DEMAND), metered.served_rps[DEFAULT]
            dropped_rps = landing - served_rps
        flows = Flows(
            interactive_arrived_rps=arrived_rps,
            interactive_served_rps=served_rps,
            interactive_dropped_rps=dropped_rps,
            batch_arrived_rps=batch_rps,
            batch_served_rps=metered.batch_rps.get(QUEUE, 0.0),
            capacity_rps=sum(curve.capacity_rps for curve in curves.values()),
            firm_rps=sum(metered.firm_rps.values()),
            power_kw=metered.power_kw,
            pv_kw=pv_kw,
            pv_used_kw=metered.pv_used_kw,
            charge_kw=max(0.0, -metered.battery_kw),
            discharge_kw=max(0.0, metered.battery_kw),
            grid_kw=metered.grid_kw,
        )
        for pool, curve in curves.items():
            load_rps = metered.served_rps[pool] + (flows.batch_served_rps if pool == self.inputs.spec.batch_pool else 0)
            count = sum(count for count, own in zip(servers.serving, self._pools, strict=True) if own == pool)
            self.latency_ms[pool] = _latency_ms(load_rps, curve, count)
        self.ticks.append(tick := Tick(flows, servers, breakdown))
        self.recent.append(flows)
        self.servers.advance(self.now)
        if len(self.ticks) == self._ticks_per_step:
            self._end_step()
        elif self._incidents:
            self._note_failures()
        return tick

    def _end_step(self) -> None:
        now, timing = self.now, self._timing
        late_rps_hours = sum(work.rps_hours for work in self.plant.backlog.get(QUEUE, []) if work.deadline == now)
        step = self.step, now - timing.step
        record = step_record(self.inputs, self.settings, timing, step, self.fleet.clusters, self.ticks, late_rps_hours)
        if self.inputs.spec.demand:
            record = with_services(record, self.services, self._work_units, self.ticks)
        self.records.append(record)
        self.fleet.end_step(self._powered_ticks / len(self.ticks))
        self.step, self.ticks = self.step + 1, []
        self._powered_ticks[:] = 0
        if now.hour == now.minute == 0:
            self.fleet.end_day()
            self._describe_power()
        self._begin_step()


def _latency_ms(load_rps: float, curve: PowerCurve, serving: float) -> float:
    """The mean latency of a request, with every serving server equally full."""
    if not curve.full_rate_rps:
        return 0.0
    return 1000 * delay_seconds(curve.full_rate_rps / serving, min(_FULLEST, load_rps / curve.full_rate_rps))
