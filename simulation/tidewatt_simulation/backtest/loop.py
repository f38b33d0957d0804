"""The production agents and coordinator in one process, on a clock that is moved by hand."""

from collections.abc import Mapping
from pathlib import Path

from tidewatt_agents.agent import Agent
from tidewatt_controller.config import Schedule
from tidewatt_controller.coordinator import Coordinator, Cycle, Planner
from tidewatt_controller.store import Store, open_database
from tidewatt_models.formats.messages import Assignment, Report, StepRecord
from tidewatt_runtime.clock import ManualClock
from tidewatt_simulation.backtest.blind import AgeBlindSite
from tidewatt_simulation.inputs import Inputs
from tidewatt_simulation.world import SimulatedSite, World

_SCHEDULE = Schedule(report_wait_seconds=0)


class DirectUplink:
    def __init__(self, coordinator: Coordinator, site: str) -> None:
        self._coordinator = coordinator
        self._site = site

    def send(self, report: Report) -> None:
        self._coordinator.receive(self._site, report)

    def fetch(self) -> Assignment | None:
        return self._coordinator.assignment(self._site)


class Loop:
    def __init__(
        self, inputs: Inputs, planner: Planner, folder: Path, *, blind_to_age: bool = False, for_savings: bool = False
    ) -> None:
        scenario = inputs.scenario
        self.world = World(inputs, for_savings=for_savings)
        self.clock = ManualClock(scenario.start)
        self.coordinator = Coordinator(
            list(self.world.sites),
            scenario.planning(_SCHEDULE),
            scenario.timing,
            planner,
            Store(open_database(folder / "tidewatt.db", durable=False)),
            self.clock,
            folder / "failed-problems",
        )
        self.agents = {}
        for name, site in self.world.sites.items():
            seen: AgeBlindSite | SimulatedSite = AgeBlindSite(site) if blind_to_age else site
            uplink = DirectUplink(self.coordinator, name)
            self.agents[name] = Agent(site.settings, scenario.timing, scenario.sla, seen, [seen], uplink, self.clock)

    def decide(self) -> Cycle | None:
        """Report, plan and apply, for the step that is about to begin."""
        for agent in self.agents.values():
            agent.report()
        cycle = self.coordinator.cycle()
        for agent in self.agents.values():
            agent.follow()
        return cycle

    def advance(self) -> Mapping[str, StepRecord]:
        records = self.world.advance()
        self.clock.advance(self.coordinator.timing.step)
        return records

    def close(self) -> None:
        self.coordinator.store.close()
