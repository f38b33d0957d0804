"""What a site draws as its servers and batch change: the power model, corrected by the meters."""

import math
from collections import deque
from collections.abc import Iterable
from datetime import datetime, timedelta

from tidewatt_agents.reconcile.pool import Pool
from tidewatt_agents.reconcile.ports import Load
from tidewatt_agents.settings import SiteSettings
from tidewatt_models.physics.battery import soc_after

_SMOOTHING = timedelta(minutes=5)
_MOST_ERROR = 0.5  # of the model's figure, so that a wrong meter cannot switch a site off
_METER_LAG = timedelta(minutes=1)
_STEPWISE_AFTER = timedelta(minutes=10)  # of the very same reading
_RECKONED_FOR = timedelta(minutes=15)  # after the last reading of the battery's charge


class DrawModel:
    def __init__(self, site: SiteSettings) -> None:
        self._site = site
        self.scale = 1.0  # the site's metered use over the model's
        self.outside_kw = 0.0  # what the grid's meter shows beyond that use, PV and the battery
        self.unexplained_kw = 0.0  # both errors together, at the present draw
        self.power_kw: float | None = None  # the site's own use, as metered
        self.pv_kw = 0.0  # as read, or else as far as the meters prove it
        self.soc: float | None = None  # as read, or reckoned for a short time
        self.pv_is_stepwise = False  # as from an hourly series, so that it may jump when a step begins
        self._pv_since: tuple[float | None, datetime] | None = None
        self._read_at: datetime | None = None
        self._soc_read_at: datetime | None = None
        self._calibrated = False
        self._asked_kw: deque[tuple[datetime, float]] = deque()  # of the battery
        self._changes_kw: deque[tuple[datetime, float]] = deque()

    def read(self, pools: Iterable[Pool], load: Load, soc: float | None, battery_kw: float, now: datetime) -> None:
        """Compare the meters with the model, before anything is changed. `battery_kw` is what was last asked."""
        passed, self._read_at = abs(now - (self._read_at or now)), now
        share = min(1.0, passed / _SMOOTHING)
        self._follow_charge(soc, battery_kw, passed, now)
        _remember(self._asked_kw, battery_kw, now)
        self._balance(load, share)
        if self._pv_since is None or self._pv_since[0] != load.pv_kw:
            self._pv_since = load.pv_kw, now
        self.pv_is_stepwise = now - self._pv_since[1] >= _STEPWISE_AFTER
        least_kw = most_kw = self._site.base_load_kw
        for pool in pools:
            if (load_rps := pool.load_rps(load)) is None or pool.fleet.blind:
                return
            least_kw += pool.powered_kw(load_rps)
            most_kw += pool.powered_kw(math.inf if pool.has_unheld_batch else load_rps + pool.allowed_batch_rps)
        if self.power_kw is not None and least_kw > 0:
            # A queue may run anywhere between zero and its rate, so only what that cannot explain is an error.
            scale = min(max(self.scale, self.power_kw / most_kw), self.power_kw / least_kw)
            scale = min(max(scale, 1 - _MOST_ERROR), 1 + _MOST_ERROR)
            calibrated, self._calibrated = self._calibrated, self._calibrated or scale != self.scale
            self.scale += (share if calibrated else 1.0) * (scale - self.scale)
        self.unexplained_kw = self.outside_kw + (self.scale - 1) * least_kw

    def _follow_charge(self, soc: float | None, battery_kw: float, passed: timedelta, now: datetime) -> None:
        battery = self._site.battery
        if soc is not None and -0.02 <= soc <= 1.02:
            self.soc, self._soc_read_at = soc, now
        elif battery and self.soc is not None and abs(now - (self._soc_read_at or now)) <= _RECKONED_FOR:
            self.soc = soc_after(battery, self.soc, battery_kw, passed / timedelta(hours=1))
        else:
            self.soc = None

    def _balance(self, load: Load, share: float) -> None:
        """The meters lag, so the battery may have given anything that it was lately asked for."""
        least_kw, most_kw = (bound(kw for _, kw in self._asked_kw) for bound in (min, max))
        self.power_kw, self.pv_kw = load.power_kw, load.pv_kw or 0.0
        if load.grid_kw is None:
            return
        if load.power_kw is None:
            self.power_kw = None if self._site.battery else load.grid_kw + self.pv_kw
        elif load.pv_kw is None:
            self.pv_kw = max(0.0, load.power_kw + self.outside_kw - load.grid_kw - most_kw)
        else:
            gap_kw = load.grid_kw - load.power_kw + load.pv_kw
            outside_kw = min(max(self.outside_kw, gap_kw + least_kw if load.grid_kw else 0.0), gap_kw + most_kw)
            outside_kw = min(max(outside_kw, 0.0), _MOST_ERROR * load.power_kw + max(0.0, most_kw))
            self.outside_kw += share * (outside_kw - self.outside_kw)

    def servers_supply_kw(self, grid_kw: float) -> float:
        """What the servers may draw by the model, if the grid, PV and the battery together give that much."""
        return (grid_kw - self.outside_kw) / self.scale - self._site.base_load_kw

    def unmetered_kw(self, change_kw: float, now: datetime) -> float:
        """What the agent's own changes have added too lately for the meter to show. This cycle's is `change_kw`."""
        _remember(self._changes_kw, change_kw, now)
        added_kw = most_kw = 0.0
        for _, kw in reversed(self._changes_kw):
            added_kw += kw
            most_kw = max(most_kw, added_kw)
        return most_kw


def _remember(recent: deque[tuple[datetime, float]], kw: float, now: datetime) -> None:
    while recent and not timedelta(0) <= now - recent[0][0] < _METER_LAG:
        recent.popleft()
    recent.append((now, kw))
