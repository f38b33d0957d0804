"""All simulated sites, and the traffic between them."""

from collections.abc import Mapping
from datetime import datetime
from typing import Literal

from tidewatt_agents.ports import DEMAND, demand_signal
from tidewatt_models.base import Record
from tidewatt_models.formats.messages import StepRecord
from tidewatt_simulation.inputs import Inputs
from tidewatt_simulation.world.services import Routed, route
from tidewatt_simulation.world.site import Landing, SavedSite, SimulatedSite
from tidewatt_simulation.world.telemetry import SiteTelemetry
from tidewatt_simulation.world.ticks import Tick


class WorldState(Record):
    format: Literal[1, 2] = 2
    sites: dict[str, SavedSite]


class World:
    """All simulated sites. Left alone, every server is on, traffic stays at home, batch runs and batteries idle."""

    def __init__(self, inputs: Inputs, state: WorldState | None = None) -> None:
        self.sites = {
            site.spec.name: SimulatedSite(site, inputs, state.sites[site.spec.name] if state else SavedSite())
            for site in inputs.sites
        }
        self.telemetry = {name: SiteTelemetry(site, inputs) for name, site in self.sites.items()}
        self._capacity_rps = {(link.source, link.to): link.capacity_rps for link in inputs.scenario.links}
        self._has_services = bool(inputs.scenario.services)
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
        """This tick's load after routing, without services. What a link cannot carry stays at home."""
        arrivals_rps = {name: site.truth(DEMAND) for name, site in self.sites.items()}
        landed_rps = dict(arrivals_rps)
        for name, site in self.sites.items():
            for to, share in site.plant.shares.items():
                rps = min(share * arrivals_rps[name], self._capacity_rps.get((name, to), 0.0))
                landed_rps[name] -= rps
                landed_rps[to] += rps
        return {name: max(0.0, rps) for name, rps in landed_rps.items()}

    def routed(self) -> dict[str, dict[str, Routed]]:
        """This tick's traffic, by site and service."""
        arrivals_rps, shares = {}, {}
        for name, site in self.sites.items():
            arrivals_rps[name] = {one.name: site.truth(demand_signal(one.name)) for one in site.services}
            shares[name] = {one.name: site.plant.shares_of(one.name) for one in site.services}
        return route(arrivals_rps, shares, self._capacity_rps)

    def landings(self) -> Mapping[str, Landing]:
        return self.routed() if self._has_services else self.landed_rps()

    def tick(self) -> dict[str, Tick]:
        return {name: self.sites[name].run(landing) for name, landing in self.landings().items()}

    def last_records(self) -> dict[str, StepRecord]:
        return {name: site.records[-1] for name, site in self.sites.items()}

    def advance(self) -> dict[str, StepRecord]:
        """Run to the end of the step with nobody acting."""
        self.tick()
        while not self.between_steps:
            self.tick()
        return self.last_records()
