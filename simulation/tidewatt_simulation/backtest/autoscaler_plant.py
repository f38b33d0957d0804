"""The autoscaler at work on the simulated plant."""

import math
from collections import deque

import numpy as np

from tidewatt_agents.actuators.protocols import batch_actuator
from tidewatt_simulation.backtest.autoscaler_site import ROUNDING_SERVERS, AutoscalerSetting, ScaledSite
from tidewatt_simulation.scenario import QUEUE
from tidewatt_simulation.world import SimulatedSite


class Autoscaler:
    """Scales simulated servers within an agent's budgets. Like an agent, it ignores `min_off_minutes` for load."""

    def __init__(self, plant: SimulatedSite, site: ScaledSite, setting: AutoscalerSetting) -> None:
        self._plant, self._site = plant, site
        self._for_firm = np.maximum(site.highest(setting.window_minutes) * (1 + setting.margin), site.floor)
        self._for_all = site.mean(setting.window_minutes)
        self._stopped = deque[int](maxlen=site.hour_ticks - 1)  # in each earlier tick of the hour
        self._may_stop_at = np.zeros(len(plant.fleet.cluster), dtype=int)  # a tick
        self._last_first = site.order[site.floor :][::-1]
        self._draining = site.order[:0]
        if site.has_batch and not site.batch_yields:
            plant.plant.dials[batch_actuator(QUEUE)] = math.inf  # with a set rate, the plant does not let it yield
        settled = plant.servers.powered & ~site.members
        settled[site.order[~plant.servers.down[site.order]][: self._wanted(0)]] = True
        plant.servers.run_only(settled)
        plant.forget_starts()

    def _wanted(self, tick: int) -> int:
        site, wanted = self._site, float(self._for_firm[tick])
        if site.batch_yields:
            catching_up = self._plant.backlog_rps_hours / site.mean_server_rps / site.catch_up_hours
            wanted = max(wanted, min(self._for_all[tick] + catching_up, site.most_for_batch[tick]))
        return math.ceil(wanted - ROUNDING_SERVERS)

    def cycle(self) -> None:
        site, servers, tick = self._site, self._plant.servers, self._plant.tick
        wanted, serving = self._wanted(tick), servers.serving & site.members
        lacking = wanted - np.count_nonzero(servers.open & ~servers.down & site.members)  # those that boot are open too
        if len(self._draining):  # one that is still draining is back at once
            back = self._draining[~servers.down[self._draining]][::-1][: max(0, lacking)]
            servers.open[back], self._may_stop_at[back] = True, tick + site.min_on_ticks
            servers.switch(self._draining[~servers.open[self._draining]], on=False)
            lacking -= len(back)
        self._draining = site.order[:0]
        if lacking > 0:
            woken = site.order[~(servers.powered | servers.down)[site.order]][: min(lacking, site.wakes_per_tick)]
            servers.switch(woken, on=True)
            servers.open[woken], self._may_stop_at[woken] = True, tick + site.boot_ticks + site.min_on_ticks
        elif (surplus := np.count_nonzero(serving) - wanted) > 0:
            allowed = min(surplus, site.stops_per_tick, site.stops_per_hour - sum(self._stopped))
            self._draining = self._last_first[(serving & (self._may_stop_at <= tick))[self._last_first]][:allowed]
            servers.open[self._draining] = False
        self._stopped.append(len(self._draining))
