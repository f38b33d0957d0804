"""A pool as a reactive autoscaler sees it: a row of servers, its budgets, and load counted in servers."""

import math
from datetime import timedelta

import numpy as np
import pandas as pd

from tidewatt_agents.ports import PV, demand_signal
from tidewatt_agents.servers import first_of_each
from tidewatt_models.base import Floats, Record
from tidewatt_models.formats.problem import Cluster
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.physics.power import loaded_kw
from tidewatt_simulation.backtest.blind import even_order
from tidewatt_simulation.backtest.power_share import power_share
from tidewatt_simulation.inputs import BATCH, Inputs, SiteInputs
from tidewatt_simulation.world.hardware import new_fleet

LONGEST_WINDOW_MINUTES = 1440
ROUNDING_SERVERS = 1e-9
_CATCH_UP_SHARE = 0.25  # of its deadline, in which batch that has yielded is to be worked off


class AutoscalerSetting(Record):
    """The two settings of a reactive autoscaler."""

    window_minutes: int
    """How far back the autoscaler looks for the highest reading of load."""
    margin: float
    """The capacity that it keeps above that reading, as a share of it."""


class ScaledSite:
    """One pool of a site. The autoscaler wants the larger of two counts, and never fewer than `floor`.

    One is its margin over the highest reading of the load that cannot yield. The other carries the mean of all load,
    and catches up on the backlog. So batch that yields counts as margin, and still gets done.
    """

    def __init__(self, site: SiteInputs, inputs: Inputs, pool: str = DEFAULT) -> None:
        self.inputs, self.scenario, self.name = site, inputs.scenario, pool
        self._line_up(inputs)
        spec, tick = site.spec, inputs.scenario.tick
        budgets = inputs.scenario.rules(spec).settings
        self.wakes_per_tick, self.stops_per_tick = budgets.wakes_per_minute, budgets.drains_at_once
        self.stops_per_hour, self.hour_ticks = budgets.stops_per_hour, math.ceil(timedelta(hours=1) / tick)
        self.boot_ticks = max(1, math.ceil(timedelta(minutes=spec.boot_minutes) / tick))
        self.min_on_ticks = math.ceil(budgets.min_on / tick)

        services = [service for service in self.scenario.services_at(spec) if service.pool == pool]
        self.violation_share = min((service.sla or self.scenario.sla).violation_share for service in services)
        work = {demand_signal(service.name): service.work_per_request for service in services}
        self.has_batch = spec.has_batch and spec.batch_pool == pool
        self.batch_yields = self.has_batch and spec.batch_preemptible
        self.catch_up_hours = _CATCH_UP_SHARE * spec.batch_deadline_hours
        firm_rps = _total([site.ticks[signal] * weight for signal, weight in work.items()])
        all_rps = firm_rps + site.ticks[BATCH] if self.has_batch else firm_rps
        self.firm_servers = self._servers_for(firm_rps if self.batch_yields else all_rps)
        self.all_servers = self._servers_for(all_rps)
        firm_rps = _total([_readings(site, inputs, signal) * weight for signal, weight in work.items()])
        all_rps = _total([firm_rps, _readings(site, inputs, BATCH)]) if self.has_batch else firm_rps
        self._firm_readings = pd.Series(self._servers_for(firm_rps if self.batch_yields else all_rps))
        self._all_readings = pd.Series(self._servers_for(all_rps))

        # The plant holds batch under the grid limit, so more servers than fit would only take its power.
        limit_kw = np.full(len(self.all_servers), np.inf if spec.grid_limit_kw is None else spec.grid_limit_kw)
        limit_kw += site.ticks.get(PV, 0.0) - spec.base_load_kw
        limit_kw *= self.power_share
        self.most_for_batch = np.searchsorted(np.cumsum(self._loaded_kw), limit_kw, side="right").astype(float)

    def _line_up(self, inputs: Inputs) -> None:
        """Order the servers: first those that never stop, then the most efficient. Age plays no part."""
        spec, fleet = self.inputs.spec, new_fleet(self.inputs, inputs)
        facility = spec.true_facility()
        self.clusters: list[Cluster] = [
            one.replace(rate_rps=one.rate_rps * spec.true_rate_share) for one in fleet.clusters
        ]
        each_rps = np.array([one.capacity_rps for one in self.clusters])[fleet.cluster]
        each_kw = np.array([loaded_kw(one, facility) for one in self.clusters])[fleet.cluster]
        order = np.lexsort((even_order(fleet), (each_kw / each_rps).round(12), fleet.listed.stoppable))
        self.members = np.array([one.pool == self.name for one in self.clusters])[fleet.cluster]
        self.power_share = power_share(facility, self.clusters, self.name)
        order = order[(self.members & ~fleet.unavailable)[order]]
        racks = np.full(fleet.listed.rack.max(initial=0) + 1, spec.control.rack_floor)
        kept = ~fleet.listed.stoppable[order] | first_of_each(order, fleet.listed.rack, racks)
        kept[:1] = True
        self.order = np.concatenate([order[kept], order[~kept]])  # rows of the plant's servers
        self.floor, self.size = int(kept.sum()), len(order)
        self.cluster = fleet.cluster[self.order]
        self._loaded_kw = each_kw[self.order]
        self.mean_server_rps = float(each_rps[order].mean()) if self.size else 1.0
        # One more point far beyond the fleet, so that load which does not fit still counts.
        beyond = 1e9
        self._capacity_rps = np.cumsum(np.r_[0.0, each_rps[self.order], beyond * self.mean_server_rps])
        self._counts = np.r_[np.arange(self.size + 1), self.size + beyond]

    def _servers_for(self, load_rps: Floats) -> Floats:
        """The servers that `load_rps` needs, or the whole fleet while there is no reading yet."""
        return np.asarray(np.nan_to_num(np.interp(load_rps, self._capacity_rps, self._counts), nan=self.size))

    def highest(self, window_minutes: int) -> Floats:
        """For each tick, the highest reading in the window of the load that cannot yield."""
        return self._simulated(self._firm_readings.rolling(self._ticks(window_minutes), min_periods=1).max())

    def mean(self, window_minutes: int) -> Floats:
        """For each tick, the mean reading in the window of all load."""
        return self._simulated(self._all_readings.rolling(self._ticks(window_minutes), min_periods=1).mean())

    def _ticks(self, minutes: int) -> int:
        return math.ceil(minutes / self.scenario.tick_minutes)

    def _simulated(self, values: "pd.Series[float]") -> Floats:
        return np.asarray(values, dtype=np.float64)[-len(self.all_servers) :]


def _total(series: list[Floats]) -> Floats:
    """The sum of series that end together. It begins where the shortest does."""
    length = min(map(len, series))
    return np.asarray(np.sum([values[-length:] for values in series], axis=0))


def _readings(site: SiteInputs, inputs: Inputs, signal: str) -> Floats:
    """What an agent reads as each tick begins, from the first reading of the history. In a gap the last one holds."""
    scenario = inputs.scenario
    steps_before = math.ceil(LONGEST_WINDOW_MINUTES / scenario.step_minutes)
    earlier = site.measured[signal][inputs.history_steps - steps_before : inputs.history_steps]
    values = np.r_[
        earlier.repeat(scenario.ticks_per_step)[: -inputs.history_ticks or None], site.measured_ticks[signal]
    ]
    ticks = site.spec.reading_minutes / scenario.tick_minutes
    weights = np.r_[0.0, np.minimum(1.0, ticks - np.arange(math.ceil(ticks)))]  # the tick itself is still to come
    sums, known = (np.convolve(part, weights)[: len(values)] for part in (np.nan_to_num(values), ~np.isnan(values)))
    readings = pd.Series(sums / np.where(known > 0, known, np.nan)).ffill().to_numpy()
    first = min(int(np.isnan(readings).sum()), len(readings) - len(site.ticks[signal]))
    return np.asarray(readings[first:], dtype=np.float64)
