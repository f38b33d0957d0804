"""What a site's servers can carry in one step, and the power that they draw for it."""

import numpy as np

from tidewatt_agents.settings import SiteSettings
from tidewatt_models.base import Floats
from tidewatt_models.formats.problem import Cluster
from tidewatt_models.physics.power import dynamic_kw_per_rps, standing_kw


class Hall:
    """Load goes to the most frugal servers first. Only when all are at their delay bound does any go past it."""

    def __init__(self, site: SiteSettings, clusters: list[Cluster], active: Floats, down: Floats) -> None:
        idle_kw, peak_kw, rate_rps, capacity_rps = np.array(
            [(cluster.idle_kw, cluster.peak_kw, cluster.rate_rps, cluster.capacity_rps) for cluster in clusters]
        ).T
        survivors = active - down
        self.capacity_rps = float(survivors @ capacity_rps)
        self.full_rate_rps = float(survivors @ rate_rps)
        kw_per_rps = dynamic_kw_per_rps(idle_kw, peak_kw, rate_rps, site)
        order = np.argsort(kw_per_rps, kind="stable")
        slices_rps = np.concatenate(
            [[0.0], (survivors * capacity_rps)[order], (survivors * (rate_rps - capacity_rps))[order]]
        )
        slices_kw = slices_rps * np.concatenate([[0.0], kw_per_rps[order], kw_per_rps[order]])
        self._load_rps = np.cumsum(slices_rps)
        self._power_kw = site.base_load_kw + active @ standing_kw(idle_kw, peak_kw, site) + np.cumsum(slices_kw)

    def power_kw(self, load_rps: float) -> float:
        return float(np.interp(load_rps, self._load_rps, self._power_kw))

    def load_rps_within(self, power_kw: float) -> float:
        return float(np.interp(power_kw, self._power_kw, self._load_rps))
