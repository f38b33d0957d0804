"""All simulated sites, and the traffic between them."""

from datetime import datetime
from typing import Literal

import numpy as np

from tidewatt_agents.ports import DEMAND
from tidewatt_models.base import Record
from tidewatt_models.formats.messages import StepRecord
from tidewatt_simulation.inputs import Inputs
from tidewatt_simulation.world.site import SimulatedSite, SiteState


class WorldState(Record):
    format: Literal[1] = 1
    sites: dict[str, SiteState]


class World:
    def __init__(self, inputs: Inputs, state: WorldState | None = None, *, for_savings: bool = False) -> None:
        """Only records `for_savings` say what tidewatt changed. A backtest compares policies instead."""
        self._for_savings = for_savings
        self._seed = inputs.scenario.seed
        self.sites = {
            site.spec.name: SimulatedSite(site, inputs, state.sites[site.spec.name] if state else SiteState())
            for site in inputs.sites
        }
        self._first = next(iter(self.sites.values()))

    @property
    def step(self) -> int:
        return self._first.step

    @property
    def now(self) -> datetime:
        return self._first.now

    def state(self) -> WorldState:
        return WorldState(sites={name: site.state() for name, site in self.sites.items()})

    def random(self, site_number: int) -> np.random.Generator:
        """Seeded by site and step, so that a resumed run draws what an unbroken one would."""
        return np.random.default_rng([self._seed, site_number, self.step])

    def advance(self) -> dict[str, StepRecord]:
        """Run one step on each site's latest setpoint."""
        landed_rps = {name: site.truth(DEMAND) for name, site in self.sites.items()}
        sent_rps = {name: site.setpoint.routing.split(site.truth(DEMAND)) for name, site in self.sites.items()}
        for name, flows in sent_rps.items():
            for to, rps in flows.items():
                landed_rps[name] -= rps
                landed_rps[to] += rps
        draws = [self.random(number) for number in range(len(self.sites))]
        return {
            name: site.run(max(0.0, landed_rps[name]), random, sent_rps[name] if self._for_savings else None)
            for (name, site), random in zip(self.sites.items(), draws, strict=True)
        }
