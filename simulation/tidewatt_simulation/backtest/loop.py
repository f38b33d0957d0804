"""The production agents and coordinator in one process, on a clock that is moved by hand."""

from dataclasses import replace
from datetime import timedelta
from pathlib import Path

from tidewatt_agents.agent import Agent
from tidewatt_agents.reconcile.changes.tallies import ChangeMemory
from tidewatt_agents.reconcile.control import Control
from tidewatt_agents.reconcile.memory import ControlState
from tidewatt_agents.reconcile.rules import Rules
from tidewatt_agents.telemetry.gate.site import GatedSite
from tidewatt_controller.config import Schedule
from tidewatt_controller.coordinator import Coordinator, Cycle, Planner
from tidewatt_controller.store import Store, open_database
from tidewatt_models.formats.heartbeat import Heartbeat, HeartbeatReply
from tidewatt_models.formats.late_intensities import LateIntensities
from tidewatt_models.formats.messages import Assignment, Report, StepRecord
from tidewatt_runtime.clock import Clock, ManualClock
from tidewatt_simulation.backtest.blind import AgeBlindTelemetry
from tidewatt_simulation.grid_events import AnnouncedEvents
from tidewatt_simulation.inputs import Inputs
from tidewatt_simulation.world import World
from tidewatt_simulation.world.ticks import Tick

_SETTLING_CYCLES = 12  # a claim, its grant, the move and the stops take six, and a chain of moves more
_UNLIMITED = {"stops_per_hour": 10**9, "drains_at_once": 10**9, "wakes_per_minute": 10**9, "shift_per_minute": 60.0}


class DirectUplink:
    def __init__(self, coordinator: Coordinator, site: str) -> None:
        self._coordinator = coordinator
        self._site = site
        self.degraded: list[str] = []

    def send(self, report: Report) -> None:
        self._coordinator.receive(self._site, report)

    def send_intensities(self, late: LateIntensities) -> bool:
        return self._coordinator.store.book_intensities(self._site, late)

    def fetch(self) -> Assignment | None:
        return self._coordinator.assignment(self._site)

    def exchange(self, heartbeat: Heartbeat) -> HeartbeatReply:
        return self._coordinator.exchange(self._site, heartbeat)


class _StoreWithoutLedger(Store):
    """A store that saves no reports, since a backtest keeps its own tables and never restarts its coordinator."""

    def save_report(self, site: str, report: Report) -> None:
        pass


class Loop:
    def __init__(
        self,
        inputs: Inputs,
        planner: Planner,
        folder: Path,
        *,
        blind_to_age: bool = False,
        times_batch: bool = True,
        ledger: bool = False,
    ) -> None:
        """Unless it `times_batch`, the queues have no actuator, and their work runs as it arrives."""
        self.scenario = scenario = inputs.scenario
        self._times_batch = times_batch
        self.world = World(inputs)
        self.clock = ManualClock(scenario.start)
        silent_after_seconds = max(Schedule().silent_after_seconds, 1.5 * scenario.tick.total_seconds())
        self.coordinator = Coordinator(
            list(self.world.sites),
            scenario.planning(Schedule(report_wait_seconds=0, silent_after_seconds=silent_after_seconds)),
            scenario.timing,
            planner,
            (Store if ledger else _StoreWithoutLedger)(open_database(folder / "tidewatt.db", durable=False)),
            self.clock,
            folder / "failed-problems",
        )
        seen = self.world.telemetry
        if blind_to_age:
            seen = {name: AgeBlindTelemetry(site, inputs) for name, site in self.world.sites.items()}
        self._rules = {site.name: scenario.rules(site) for site in scenario.sites}
        self._seen = {
            name: GatedSite(seen[name], seen[name], rules.site, scenario.timing, self.clock, services=rules.services)
            for name, rules in self._rules.items()
        }
        self.grid_events = {name: AnnouncedEvents() for name in self._rules}
        for event in scenario.grid_events:
            self.grid_events[event.site].add(event)
        self._states = {name: ControlState() for name in self._rules}
        self._uplinks = {name: DirectUplink(self.coordinator, name) for name in self._rules}
        self.agents = {
            name: Agent(
                self._control(name, rules, self.clock),
                scenario.timing,
                scenario.sla,
                self._seen[name],
                self._uplinks[name],
                self.clock,
            )
            for name, rules in self._rules.items()
        }
        self._settled = False

    def _control(self, name: str, rules: Rules, clock: Clock) -> Control:
        drivers = self.world.sites[name].drivers(queue.name for queue in rules.site.queues if self._times_batch)
        exchange, events = self._uplinks[name].exchange, [self.grid_events[name]]
        return Control(
            rules, self.scenario.timing, drivers, self._seen[name], exchange, clock, self._states[name], events
        )

    def decide(self) -> Cycle | None:
        """One cycle of every daemon. Gives the coordinator's, if it planned."""
        if not self._settled:
            self._settled = True
            return self._settle()
        for agent in self.agents.values():
            agent.report()
        cycle = self.coordinator.cycle()
        for agent in self.agents.values():
            agent.follow()
        return cycle

    def _settle(self) -> Cycle | None:
        """Bring the sites to their first plan before time begins: the same control, with no budgets and no boots."""
        clock = ManualClock(self.clock.now())
        for name, rules in self._rules.items():
            settings = rules.settings.replace(**_UNLIMITED, min_on_minutes=0.0, min_off_minutes=0.0)
            self.agents[name].control = self._control(name, replace(rules, settings=settings), clock)
            self.world.sites[name].servers.boot_minutes = 0.0
        cycles = []
        for _ in range(_SETTLING_CYCLES):
            cycles.append(self.decide())
            clock.advance(timedelta(seconds=1))
            for site in self.world.sites.values():
                site.servers.advance(site.now)
        for name, rules in self._rules.items():
            site, memory = self.world.sites[name], self._states[name].memory
            memory.real.stops, memory.real.wakes, memory.changes = [], [], ChangeMemory()
            memory.shadow.until = None
            site.servers.boot_minutes = rules.site.boot_minutes
            site.forget_starts()
            self.agents[name].control = self._control(name, rules, self.clock)
        self.decide()
        return next(filter(None, cycles), None)

    def tick(self) -> dict[str, Tick]:
        ticks = self.world.tick()
        self.clock.advance(self.scenario.tick)
        return ticks

    def advance(self) -> dict[str, StepRecord]:
        """After `decide`, run to the end of the step, with a cycle before each further tick."""
        self.tick()
        while not self.world.between_steps:
            self.decide()
            self.tick()
        return self.world.last_records()

    def close(self) -> None:
        self.coordinator.store.close()
