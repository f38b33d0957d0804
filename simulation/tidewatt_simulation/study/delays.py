"""What random failures do to the delay of planned days."""

from dataclasses import dataclass

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_simulation.study.days import Days

_DRAWS = 100
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Delays:
    ratios: dict[str, Floats]  # by site, [draw, cluster, step]: delay over its bound; NaN where a cluster has no load

    def _all(self) -> Floats:
        ratios = np.concatenate([ratios.ravel() for ratios in self.ratios.values()])
        return np.asarray(ratios[~np.isnan(ratios)] if not np.isnan(ratios).all() else [0.0])

    @property
    def violation_share(self) -> float:
        """The share of loaded clusters' steps that pass the delay bound, which the paper sets by cluster."""
        return float(np.mean(self._all() > 1 + _TOLERANCE))

    def rise(self, quantile: float) -> float:
        """By what share the delay at `quantile` passes the bound; infinite if the queue never empties."""
        return float(np.quantile(self._all(), quantile, method="higher")) - 1


def draw_delays(days: Days, seed: int) -> Delays:
    random = np.random.default_rng(seed)
    ratios = {}
    for name, site in days.sites.items():
        chance, rate_rps, bound = np.array(
            [(cluster.failure_probability, cluster.rate_rps, cluster.utilization) for cluster in site.clusters]
        ).T[:, :, None]
        active = np.rint(site.active).astype(int)
        survivors = active - random.binomial(active, chance, (_DRAWS, *active.shape))
        with np.errstate(divide="ignore", invalid="ignore"):
            idle = np.maximum(1 - site.load_rps / (survivors * rate_rps), 0)
            ratios[name] = np.where(site.load_rps > _TOLERANCE, (1 - bound) / idle, np.nan)
    return Delays(ratios)
