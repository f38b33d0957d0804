"""Simulated servers: clusters whose ages stand still, or an inventory that ages, fails and is repaired."""

import math
from typing import Any, Protocol

import numpy as np
from numpy.random import Generator
from pydantic import Field

from tidewatt_agents.ports import CARBON
from tidewatt_models.base import Ints, Record
from tidewatt_models.fleet import (
    Inventory,
    assign_clusters,
    describe_clusters,
    hardware_failure_probability,
    software_failure_probability,
    wear_per_day,
)
from tidewatt_models.formats.problem import Cluster
from tidewatt_simulation.inputs import Inputs, SiteInputs


class FleetState(Record):
    days: int = 0
    wear_days: list[float] = Field(default_factory=list)  # by server, up to the last midnight
    wear_days_today: list[float] = Field(default_factory=list)
    repair_steps_left: list[int] = Field(default_factory=list)


class Fleet(Protocol):
    clusters: list[Cluster]

    def broken(self) -> Ints:
        """How many servers of each cluster wait for a repair."""

    def run(self, active: Ints, random: Generator) -> Ints:
        """Run one step, and give how many of each cluster's active servers were down in it."""

    def end_day(self) -> None: ...

    def state(self) -> FleetState: ...


def new_fleet(site: SiteInputs, inputs: Inputs, state: FleetState | None = None) -> Fleet:
    if site.inventory is None:
        return FixedFleet(site.spec.clusters)
    return AgeingFleet(site.inventory, site, inputs, state)


class FixedFleet:
    """Each failure lasts one step."""

    def __init__(self, clusters: list[Cluster]) -> None:
        self.clusters = clusters

    def broken(self) -> Ints:
        return np.zeros(len(self.clusters), dtype=np.int64)

    def run(self, active: Ints, random: Generator) -> Ints:
        return random.binomial(active, [cluster.failure_probability for cluster in self.clusters])

    def end_day(self) -> None:
        pass

    def state(self) -> FleetState:
        return FleetState()


class AgeingFleet:
    """The least worn servers of a cluster run first. A repaired server keeps its age."""

    def __init__(self, inventory: Inventory, site: SiteInputs, inputs: Inputs, state: FleetState | None) -> None:
        self._at_start = inventory
        self._spec = site.spec
        self._scenario = inputs.scenario
        past_g_per_kwh = site.measured[CARBON][: inputs.history_steps]
        self._usual: dict[str, Any] = (
            {} if np.isnan(past_g_per_kwh).all() else {"carbon_g_per_kwh": float(np.nanmean(past_g_per_kwh))}
        )
        self._assignment = assign_clusters(inventory, site.spec.fleet)
        self._cluster_names = np.array([self._assignment[name] for name in inventory.names])
        self._days = state.days if state else 0
        self._wear_days = np.array(state.wear_days) if state else np.zeros(len(inventory))
        self._wear_days_today = np.array(state.wear_days_today) if state else np.zeros(len(inventory))
        self._repair_steps_left = np.array(state.repair_steps_left) if state else np.zeros(len(inventory), dtype=int)
        self._describe()

    def _describe(self) -> None:
        settings, step_minutes = self._spec.fleet, self._scenario.step_minutes
        reserve = self._scenario.sla.calibrated(self._scenario.reserve)
        inventory = self._at_start.aged(self._days, self._wear_days)
        self.clusters = describe_clusters(
            inventory,
            self._assignment,
            settings,
            step_minutes,
            facility=self._spec.settings(),
            confidence=reserve.confidence,
            scope=reserve.scope,
            **self._usual,
        )
        by_wear = np.argsort(inventory.operating_age_days, kind="stable")
        self._members = [by_wear[self._cluster_names[by_wear] == cluster.name] for cluster in self.clusters]
        utilization = np.empty(len(inventory))
        for cluster, members in zip(self.clusters, self._members, strict=True):
            utilization[members] = cluster.utilization
        self._breaks = hardware_failure_probability(inventory, self._assignment, utilization, settings, step_minutes)
        self._crashes = software_failure_probability(utilization, settings)
        self._wear_days_per_step = wear_per_day(utilization, settings) * step_minutes / 1440

    def broken(self) -> Ints:
        return np.array([np.count_nonzero(self._repair_steps_left[members]) for members in self._members])

    def run(self, active: Ints, random: Generator) -> Ints:
        on = np.zeros(len(self._at_start), dtype=bool)
        for members, count in zip(self._members, active, strict=True):
            on[members[self._repair_steps_left[members] == 0][:count]] = True
        broke = on & (random.random(len(on)) < self._breaks)
        down = broke | (on & (random.random(len(on)) < self._crashes))
        repair_steps = math.ceil(self._spec.repair_hours / self._scenario.timing.step_hours)
        self._repair_steps_left = np.where(broke, repair_steps, np.maximum(self._repair_steps_left - 1, 0))
        self._wear_days_today += on * self._wear_days_per_step
        return np.array([np.count_nonzero(down[members]) for members in self._members])

    def end_day(self) -> None:
        self._days += 1
        self._wear_days += self._wear_days_today
        self._wear_days_today[:] = 0
        self._describe()

    def state(self) -> FleetState:
        return FleetState(
            days=self._days,
            wear_days=self._wear_days.tolist(),
            wear_days_today=self._wear_days_today.tolist(),
            repair_steps_left=self._repair_steps_left.tolist(),
        )
