"""A simulated site's machines: clusters whose ages stand still, or an inventory that ages, breaks and is repaired."""

import math
from typing import Any, Protocol

import numpy as np
from numpy.random import Generator
from pydantic import Field

from tidewatt_agents.ports import CARBON
from tidewatt_agents.servers import ServerIndex, ServerList
from tidewatt_agents.telemetry.site_inventory import opted_in, unprotected
from tidewatt_models.base import Floats, Ints, Record
from tidewatt_models.fleet import (
    Inventory,
    describe_clusters,
    hardware_failure_probability,
    software_failure_probability,
    wear_per_day,
)
from tidewatt_models.fleet.inventory import Flags
from tidewatt_models.fleet.pools import assign_pools
from tidewatt_models.formats.problem import Cluster
from tidewatt_simulation.inputs import Inputs, SiteInputs


class FleetAges(Record):
    days: int = 0
    wear_days: list[float] = Field(default_factory=list)  # by server, up to the last midnight
    wear_days_today: list[float] = Field(default_factory=list)
    repair_steps_left: list[int] = Field(default_factory=list)


class SimulatedFleet(Protocol):
    clusters: list[Cluster]
    listed: ServerList
    cluster: Ints  # each server's place in `clusters`
    unavailable: Flags  # out of service for the whole run

    def broken(self) -> Flags:
        """The servers that wait for a repair."""

    def begin_step(self, serving: Flags, random: Generator) -> Flags:
        """Draw the step's failures among those `serving`, and give the servers whose software is down."""

    def end_step(self, powered_share: Floats) -> None: ...

    def end_day(self) -> None: ...

    def ages(self) -> FleetAges: ...


def new_fleet(site: SiteInputs, inputs: Inputs, ages: FleetAges | None = None) -> SimulatedFleet:
    return FixedFleet(site) if site.inventory is None else AgeingFleet(site.inventory, site, inputs, ages)


class FixedFleet:
    """Clusters that do not age, in one rack. A failure lasts one step, and `min_active` servers never stop."""

    def __init__(self, site: SiteInputs) -> None:
        self.clusters = clusters = site.spec.clusters
        sizes = [cluster.servers for cluster in clusters]
        self.cluster = np.repeat(np.arange(len(clusters)), sizes)
        number = np.concatenate([np.arange(size) for size in sizes])
        names = [f"{one.name}/{n:0{len(str(one.servers))}}" for one in clusters for n in range(1, one.servers + 1)]

        def each(field: str) -> Floats:
            return np.array([getattr(cluster, field) for cluster in clusters], dtype=float)[self.cluster]

        index = ServerIndex(names)
        stoppable = (number >= each("min_active")) & index.flags(unprotected(names, site.spec.control))
        of_cluster = [clusters[place].name for place in self.cluster.tolist()]
        self.listed = ServerList(index, of_cluster, [""] * len(names), np.zeros(len(names)), stoppable)
        self.unavailable = number >= each("usable")
        self._crashes = each("failure_probability")

    def broken(self) -> Flags:
        return np.zeros(len(self.cluster), dtype=bool)

    def begin_step(self, serving: Flags, random: Generator) -> Flags:
        return serving & (random.random(len(serving)) < self._crashes)

    def end_step(self, powered_share: Floats) -> None:
        pass

    def end_day(self) -> None:
        pass

    def ages(self) -> FleetAges:
        return FleetAges()


class AgeingFleet:
    """An inventory whose servers age, fail and are repaired. A repaired server keeps its age."""

    def __init__(self, inventory: Inventory, site: SiteInputs, inputs: Inputs, ages: FleetAges | None) -> None:
        self._at_start = inventory
        self._spec, self._pools = site.spec, site.pools
        self._scenario = inputs.scenario
        past_g_per_kwh = site.measured[CARBON][: inputs.history_steps]
        self._usual: dict[str, Any] = (
            {} if np.isnan(past_g_per_kwh).all() else {"carbon_g_per_kwh": float(np.nanmean(past_g_per_kwh))}
        )
        self._assignment = assign_pools(inventory, site.pools)
        self._days = ages.days if ages else 0
        self._wear_days = np.array(ages.wear_days) if ages else np.zeros(len(inventory))
        self._wear_days_today = np.array(ages.wear_days_today) if ages else np.zeros(len(inventory))
        self._repair_steps_left = np.array(ages.repair_steps_left) if ages else np.zeros(len(inventory), dtype=int)
        index, names = ServerIndex(inventory.names.tolist()), list(self._assignment.values())
        racks = [""] * len(index) if inventory.racks is None else inventory.racks.tolist()
        stoppable = index.flags(opted_in(inventory, site.spec.control))
        self.listed = ServerList(index, names, racks, inventory.operating_age_days, stoppable)
        self.cluster = np.unique(names, return_inverse=True)[1]
        self.unavailable = np.zeros(len(index), dtype=bool)
        self._describe()

    def _describe(self) -> None:
        step_minutes = self._scenario.step_minutes
        reserve = self._scenario.sla.calibrated(self._scenario.reserve)
        inventory = self._at_start.aged(self._days, self._wear_days)
        usual: dict[str, Any] = self._usual | {
            "facility": self._spec.settings(),
            "confidence": reserve.confidence,
            "scope": reserve.scope,
        }
        clusters = [
            cluster.replace(pool=pool)
            for pool, (rows, settings) in self._pools.items()
            for cluster in describe_clusters(inventory.take(rows), self._assignment, settings, step_minutes, **usual)
        ]
        self.clusters = sorted(clusters, key=lambda cluster: cluster.name)
        self.listed = self.listed.worn(inventory.operating_age_days)
        utilization = np.array([cluster.utilization for cluster in self.clusters])[self.cluster]
        self._breaks, self._crashes, self._wear_days_per_step = np.zeros((3, len(inventory)))
        for rows, settings in self._pools.values():
            own, used = inventory.take(rows), utilization[rows]
            self._breaks[rows] = hardware_failure_probability(own, self._assignment, used, settings, step_minutes)
            self._crashes[rows] = software_failure_probability(used, settings)
            self._wear_days_per_step[rows] = wear_per_day(used, settings) * step_minutes / 1440

    def broken(self) -> Flags:
        return self._repair_steps_left > 0

    def begin_step(self, serving: Flags, random: Generator) -> Flags:
        broke = serving & (random.random(len(serving)) < self._breaks)
        self._repair_steps_left[broke] = math.ceil(self._spec.repair_hours / self._scenario.timing.step_hours)
        return serving & ~broke & (random.random(len(serving)) < self._crashes)

    def end_step(self, powered_share: Floats) -> None:
        self._repair_steps_left = np.maximum(self._repair_steps_left - 1, 0)
        self._wear_days_today += powered_share * self._wear_days_per_step

    def end_day(self) -> None:
        self._days += 1
        self._wear_days += self._wear_days_today
        self._wear_days_today[:] = 0
        self._describe()

    def ages(self) -> FleetAges:
        return FleetAges(
            days=self._days,
            wear_days=self._wear_days.tolist(),
            wear_days_today=self._wear_days_today.tolist(),
            repair_steps_left=self._repair_steps_left.tolist(),
        )
