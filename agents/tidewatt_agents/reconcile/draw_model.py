"""What a site draws as its servers and batch change, from the power model and corrected by the meter."""

import math
from collections import deque
from collections.abc import Iterable
from datetime import datetime, timedelta

from tidewatt_agents.reconcile.pool import Pool
from tidewatt_agents.reconcile.ports import Load
from tidewatt_agents.settings import SiteSettings

_SMOOTHING = timedelta(minutes=15)
_MOST_ERROR = 0.5  # of the model's figure, so that a wrong meter cannot switch a site off
_METER_LAG = timedelta(minutes=1)
_BATTERY_PATIENCE = timedelta(minutes=2)


class DrawModel:
    def __init__(self, site: SiteSettings) -> None:
        self._site = site
        self.unexplained_kw = 0.0  # what the meter shows beyond the model
        self.battery_fails = False  # the meter shows less than half of the discharge that was asked
        self._read_at: datetime | None = None
        self._battery_worked_at: datetime | None = None
        self._settings_kw: deque[tuple[datetime, float]] = deque()

    def power_kw(self, load: Load) -> float | None:
        """The site's own use. Without a battery, the grid's meter and PV give it too."""
        if load.power_kw is None and load.grid_kw is not None and self._site.battery is None:
            return load.grid_kw + (load.pv_kw or 0.0)
        return load.power_kw

    def read(self, pools: Iterable[Pool], load: Load, battery_kw: float, now: datetime) -> None:
        """Compare the meter with the model, before anything is changed. `battery_kw` is what was last asked."""
        share = 1.0 if self._read_at is None else min(1.0, abs(now - self._read_at) / _SMOOTHING)
        self._read_at = now
        self._watch_battery(load, battery_kw, now)
        least_kw = most_kw = self._site.base_load_kw
        for pool in pools:
            if (load_rps := pool.load_rps(load)) is None or pool.fleet.blind:
                return
            least_kw += pool.powered_kw(load_rps)
            most_kw += pool.powered_kw(math.inf if pool.has_unheld_batch else load_rps + pool.allowed_batch_rps)
        if (power_kw := self.power_kw(load)) is not None:
            # A queue may run anywhere between zero and its rate, so only what that cannot explain is an error.
            error_kw = min(max(self.unexplained_kw, power_kw - most_kw), power_kw - least_kw)
            error_kw = min(max(error_kw, -_MOST_ERROR * least_kw), _MOST_ERROR * least_kw)
            self.unexplained_kw += share * (error_kw - self.unexplained_kw)

    def _watch_battery(self, load: Load, asked_kw: float, now: datetime) -> None:
        given_kw = math.inf
        if load.grid_kw and load.power_kw is not None and asked_kw > 0:
            given_kw = load.power_kw - (load.pv_kw or 0.0) - load.grid_kw
        self.battery_fails = False
        if given_kw >= asked_kw / 2 or self._battery_worked_at is None:
            self._battery_worked_at = now
        else:
            self.battery_fails = now - self._battery_worked_at > _BATTERY_PATIENCE

    def unmetered_kw(self, before_kw: float, after_kw: float, now: datetime) -> float:
        """What the agent's own changes have added too lately for the meter to show. Both are the model's figures."""
        recent = self._settings_kw
        while recent and not timedelta(0) <= now - recent[0][0] < _METER_LAG:
            recent.popleft()
        recent.append((now, after_kw - before_kw))
        added_kw = most_kw = 0.0
        for _, kw in reversed(recent):
            added_kw += kw
            most_kw = max(most_kw, added_kw)
        return most_kw
