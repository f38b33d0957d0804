"""The rules of one site that its pools share: power, the battery and the budgets."""

import math
from collections.abc import Sequence

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.formats.plan import SitePlan
from tidewatt_models.formats.problem import Battery, Costs, Problem, Site
from tidewatt_models.verify.findings import TOLERANCE, Findings, Flags, Place
from tidewatt_models.verify.pool import PoolAudit


class SiteAudit:
    """Checks one site. Arrays are by step. Add up the traffic of its `pools` before calling `check`."""

    def __init__(self, problem: Problem, site: Site, plan: SitePlan, findings: Findings) -> None:
        self.site, self.findings, self.hours = site, findings, problem.step_hours
        self.place = Place(site.name)
        self.pools = {name: PoolAudit(problem, site, name, plan, findings) for name in site.pools}
        self._stored_value = 0.0
        self.pv = self._series(site.pv_kw)
        self.grid, self.pv_used = self._series(plan.grid_kw), self._series(plan.pv_used_kw)
        self.charge, self.discharge = self._series(plan.charge_kw), self._series(plan.discharge_kw)
        self.closed = np.array(site.closed or [False] * site.steps)
        self.takes_flow = ~self.closed & ~np.array(site.no_inflow or False)
        self.grid_limit, self.voluntary_limit = self._limit(site.grid_limit_kw), self._limit(site.voluntary_limit_kw)
        self.either_limit = np.minimum(self.grid_limit, self.voluntary_limit)

        # Whole servers cannot use the last of the power, so allow for two of each kind.
        self.out_of_power, self.at_either_limit = (
            limit - self.grid + self.pv - self.pv_used <= 2 * self._stacked("full_kw").sum() + TOLERANCE
            for limit in (self.grid_limit, self.either_limit)
        )

    def _limit(self, kw: float | Sequence[float | None] | None) -> Floats:
        steps = kw if isinstance(kw, Sequence) else [kw] * self.site.steps
        return np.array([math.inf if one is None else one for one in steps], dtype=float)

    def _series(self, values: list[float] | None) -> Floats:
        return np.zeros(self.site.steps) if values is None else np.array(values, dtype=float)

    def _stacked(self, name: str) -> Floats:
        return np.concatenate([getattr(pool, name) for pool in self.pools.values()])

    def _forbid(self, excess: Floats, rule: str) -> None:
        self.findings.forbid(excess, self.place, rule)

    def check(self, cover: dict[str, Floats]) -> None:
        """Check the site's rules. `cover` is the load that must survive the loss of a site, by the name of its pool."""
        if not all(pool.has_whole_counts() for pool in self.pools.values()):
            self.findings.faults.append(f"{self.place}: server counts must be whole and not negative")
            return
        least_kw = self.site.base_load_kw + self._stacked("kw_when_on") @ self._stacked("least")
        for pool in self.pools.values():
            pool.check_servers((least_kw > self.grid_limit + self.pv) | self.out_of_power)
        self._check_power()
        if self.site.battery is None:
            self._forbid(np.maximum(self.charge, self.discharge), "uses a battery that it does not have")
        else:
            self._check_battery(self.site.battery)
        for pool in self.pools.values():
            pool.check(self.out_of_power, asked_to_shed=~self._powers_all_within(self.voluntary_limit))
        self._check_voluntary_limit()
        self._check_budgets(cover)

    def could_take_more(self, name: str) -> Flags:
        """Whether that pool clearly has room with all its servers on, and the site has power. Call `check` first."""
        pool, powered = self.pools[name], self._powers_all_within(self.either_limit)
        spare = pool.has_servers_to_spare(pool.available[:, None] + np.zeros(self.site.steps), pool.served)
        return np.asarray(self.takes_flow & powered & spare)

    def _powers_all_within(self, limit: Floats) -> Flags:
        full_kw = self._stacked("full_kw") @ self._stacked("available")
        return np.asarray(self.site.base_load_kw + full_kw + self.charge <= limit + self.pv)

    def _check_voluntary_limit(self) -> None:
        """Check that a voluntary limit is missed only with all PV used, and with no preemptible batch running."""
        could_shed = np.max([self.pv - self.pv_used, *(pool.yielding for pool in self.pools.values())], axis=0)
        self.findings.gives_up("voluntary_limit", self.place, self.grid - self.voluntary_limit, could_shed <= TOLERANCE)

    def _check_power(self) -> None:
        self._forbid(-np.array([self.grid, self.pv_used, self.charge, self.discharge]), "negative power")
        self._forbid(self.pv_used - self.pv, "uses more PV than there is")
        servers_kw = sum(pool.kw_when_on @ pool.active + pool.kw_per_load @ pool.load for pool in self.pools.values())
        supplied = self.grid + self.pv_used + self.discharge - self.charge
        self._forbid(np.abs(supplied - servers_kw - self.site.base_load_kw), "power does not balance")
        only_base_load = servers_kw + self.charge + self.pv - self.pv_used <= TOLERANCE
        self.findings.gives_up("grid_limit", self.place, self.grid - self.grid_limit, only_base_load)

    def _check_battery(self, battery: Battery) -> None:
        self._forbid(np.maximum(self.charge, self.discharge) - battery.power_kw, "battery above its power")
        self._forbid(np.minimum(self.charge, self.discharge), "battery charges and discharges at once")
        change = (self.charge * battery.efficiency - self.discharge / battery.efficiency) * self.hours
        size = battery.capacity_kwh
        level = battery.soc * size + np.cumsum(change)
        self._forbid(np.minimum(change, level - battery.max_soc * size), "battery is charged above its band")
        self._forbid(np.minimum(-change, battery.min_soc * size - level), "battery is drained below its band")
        lacking = np.zeros(self.site.steps)
        lacking[-1] = battery.target_soc * size - level[-1]
        self.findings.gives_up("final_charge", self.place, lacking, True)
        self._stored_value = battery.stored_value_per_kwh * float(change.sum())

    def _check_budgets(self, cover: dict[str, Floats]) -> None:
        """Check the budgets. Both yield to either limit, and the wake budget also to `min_active` and to the load."""
        site = self.site
        if site.stops_per_hour is None and site.wakes_per_hour is None:
            return
        most_stops, most_starts = (
            math.inf if rate is None else max(1, int(rate * self.hours + 1e-9))
            for rate in (site.stops_per_hour, site.wakes_per_hour)
        )
        before, active = self._stacked("before"), self._stacked("active")
        unstopped_kw = self._stacked("full_kw") @ np.maximum(before, active)
        other_kw = site.base_load_kw + (site.battery.power_kw if site.battery else 0)
        power_suffices = ~self.at_either_limit & (unstopped_kw + other_kw <= self.either_limit + self.pv)
        stopped = np.maximum(before - active, 0).sum(axis=0)
        self._forbid(np.where(power_suffices, stopped - most_stops, 0), "stops more servers than its budget allows")
        forced = np.maximum(self._stacked("least")[:, None] - before, 0).sum(axis=0)
        excess = self._stacked("started").sum(axis=0) - np.maximum(most_starts, forced)
        if (excess > 0).any():
            needless = power_suffices
            for name, pool in self.pools.items():
                needless = needless & (pool.has_servers_to_spare(pool.active, cover[name]) | ~pool.started.any(axis=0))
            self._forbid(np.where(needless, excess, 0), "starts more servers than its budget allows, without need")

    def end_cost(self) -> float:
        return sum(pool.end_cost for pool in self.pools.values()) - self._stored_value

    def boot_cost(self, costs: Costs) -> float:
        per_kwh = costs.carbon_per_kg * costs.operating_weight * self._series(self.site.carbon_g_per_kwh) / 1000
        per_kwh += costs.energy_weight * self._series(self.site.price_per_kwh)
        started_kw = self._stacked("kw_when_on") @ self._stacked("started")
        return float(started_kw @ np.maximum(per_kwh, 0)) * self.site.boot_minutes / 60

    def operating_kg(self) -> float:
        return float(self.grid @ self.site.carbon_g_per_kwh) * self.hours / 1000

    def bill(self) -> float:
        """The cost of energy, demand charges and the battery's wear."""
        total = float(self.grid @ self._series(self.site.price_per_kwh)) * self.hours
        for charge in self.site.demand_charges:
            metered = self.grid if charge.applies is None else self.grid[charge.applies]
            total += charge.price_per_kw * float((metered - charge.peak_so_far_kw).max(initial=0))
        if battery := self.site.battery:
            total += battery.wear_cost_per_kwh * float(self.discharge.sum()) * self.hours
        return total

    def embodied_kg(self) -> float:
        return sum(pool.embodied_kg() for pool in self.pools.values())
