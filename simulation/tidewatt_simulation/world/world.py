"""All simulated sites, and the traffic between them."""

from datetime import datetime
from typing import Literal

from tidewatt_agents.ports import DEMAND
from tidewatt_models.base import Record
from tidewatt_models.formats.messages import StepRecord
from tidewatt_simulation.inputs import Inputs
from tidewatt_simulation.world.site import SavedSite, SimulatedSite
from tidewatt_simulation.world.telemetry import SiteTelemetry
from tidewatt_simulation.world.ticks import Tick


class WorldState(Record):
    format: Literal[1, 2] = 2
    sites: dict[str, SavedSite]


class World:
    """Left alone, it has every server on, its traffic at home, its batch released and its batteries idle."""

    def __init__(self, inputs: Inputs, state: WorldState | None = None) -> None:
        self.sites = {
            site.spec.name: SimulatedSite(site, inputs, state.sites[site.spec.name] if state else SavedSite())
            for site in inputs.sites
        }
        self.telemetry = {name: SiteTelemetry(site, inputs) for name, site in self.sites.items()}
        self._capacity_rps = {(link.source, link.to): link.capacity_rps for link in inputs.scenario.links}
        self._first = next(iter(self.sites.values()))

    @property
    def step(self) -> int:
        return self._first.step

    @property
    def now(self) -> datetime:
        return self._first.now

    @property
    def between_steps(self) -> bool:
        return not self._first.ticks

    def state(self) -> WorldState:
        return WorldState(sites={name: site.saved() for name, site in self.sites.items()})

    def landed_rps(self) -> dict[str, float]:
        """This tick's interactive load after routing. What a link cannot carry stays at home."""
        arrivals_rps = {name: site.truth(DEMAND) for name, site in self.sites.items()}
        landed_rps = dict(arrivals_rps)
        for name, site in self.sites.items():
            for to, share in site.plant.shares.items():
                rps = min(share * arrivals_rps[name], self._capacity_rps.get((name, to), 0.0))
                landed_rps[name] -= rps
                landed_rps[to] += rps
        return {name: max(0.0, rps) for name, rps in landed_rps.items()}

    def tick(self) -> dict[str, Tick]:
        return {name: self.sites[name].run(rps) for name, rps in self.landed_rps().items()}

    def last_records(self) -> dict[str, StepRecord]:
        return {name: site.records[-1] for name, site in self.sites.items()}

    def advance(self) -> dict[str, StepRecord]:
        """Run to the end of the step with nobody acting."""
        self.tick()
        while not self.between_steps:
            self.tick()
        return self.last_records()
