"""How one site's load is spread over its active servers, and the power that this takes."""

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.physics.queue import pour
from tidewatt_models.window import SiteArrays


class Dispatch:
    """Load goes first where it draws least power. In `cluster` scope, backups take load only when nothing else can."""

    def __init__(self, site: SiteArrays, active: Floats, safe: Floats) -> None:
        """`safe` servers may carry load without touching the reserve."""
        self._site = site
        self._order = np.argsort(site.dynamic_kw_per_rps[:, 0], kind="stable")
        self._safe_rps = (site.capacity_rps * safe)[self._order]
        self._room_rps = np.concatenate([self._safe_rps, (site.capacity_rps * (active - safe))[self._order]])
        self._kw_per_rps = np.concatenate([site.dynamic_kw_per_rps[self._order]] * 2)
        self.standing_kw: Floats = site.standing_kw[:, 0] @ active

    def most_rps(self, supply_kw: Floats) -> Floats:
        """The most load that the servers can carry on `supply_kw`."""
        draws = self._kw_per_rps > 0
        powered_kw = pour(supply_kw - self.standing_kw, self._room_rps * self._kw_per_rps)
        powered_rps = np.where(draws, powered_kw / np.where(draws, self._kw_per_rps, 1), self._room_rps)
        return np.asarray(powered_rps.sum(axis=0))

    def power_kw(self, load_rps: Floats) -> Floats:
        return np.asarray(self.standing_kw + self._site.dynamic_kw_per_rps[:, 0] @ load_rps)

    def frugal(self, served_rps: Floats) -> Floats:
        """The load of each cluster that draws least power."""
        safe, unsafe = np.split(pour(served_rps, self._room_rps), 2)
        return self._by_cluster(safe + unsafe)

    def drawing(self, served_rps: Floats, wanted_kw: Floats) -> Floats:
        """The load of each cluster whose power comes nearest `wanted_kw`: at a negative price, power earns."""
        frugal = self.frugal(served_rps)
        if not wanted_kw.any():
            return frugal
        lavish = self._by_cluster(pour(served_rps, self._safe_rps[::-1])[::-1])
        least_kw = self.power_kw(frugal)
        range_kw = self.power_kw(lavish) - least_kw
        free = (range_kw > 1e-9) & (served_rps <= self._safe_rps.sum(axis=0))
        share = np.where(free, np.clip((wanted_kw - least_kw) / np.where(free, range_kw, 1), 0, 1), 0)
        return np.asarray(frugal + share * (lavish - frugal))

    def _by_cluster(self, ordered: Floats) -> Floats:
        load = np.empty_like(ordered)
        load[self._order] = ordered
        return load
