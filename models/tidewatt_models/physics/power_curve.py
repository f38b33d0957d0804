"""A site's power as a function of its load, for the servers that are on."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.formats.problem import Cluster
from tidewatt_models.physics.power import Facility, dynamic_kw_per_rps, standing_kw, with_overhead_kw


class ServerModels(NamedTuple):
    """One server of each cluster."""

    rate_rps: Floats
    capacity_rps: Floats  # within the delay bound
    shares: Floats  # of the full rate, from 0 to 1, at which `server_kw` is given
    server_kw: Floats  # [cluster, share]

    @classmethod
    def of(cls, rate_rps: Sequence[float], utilization: Sequence[float], curves_kw: Sequence[Sequence[float]]) -> Self:
        """The models for these curves. Each is a server's power at even steps from idle to its full rate."""
        own = {points: np.linspace(0, 1, points) for points in set(map(len, curves_kw))}
        shares = np.unique(np.concatenate(list(own.values())))
        if len(own) > 1:
            curves_kw = [np.interp(shares, own[len(curve)], curve).tolist() for curve in curves_kw]
        server_kw = np.array(curves_kw, dtype=float)
        return cls(np.array(rate_rps, dtype=float), np.multiply(rate_rps, utilization), shares, server_kw)

    @classmethod
    def of_clusters(cls, clusters: Sequence[Cluster], curves_kw: Mapping[str, Sequence[float]] | None = None) -> Self:
        """The clusters' models. One with no entry in `curves_kw` follows its own curve, or else a straight line."""
        curves = [
            (curves_kw or {}).get(one.name) or one.power_curve_kw or (one.idle_kw, one.peak_kw) for one in clusters
        ]
        return cls.of([one.rate_rps for one in clusters], [one.utilization for one in clusters], curves)


class PowerCurve(NamedTuple):
    """Power by load, in straight lines between points. Load beyond the full rate is not served, and draws nothing."""

    load_rps: Floats
    power_kw: Floats
    capacity_rps: float  # within the delay bound

    @property
    def full_rate_rps(self) -> float:
        return float(self.load_rps[-1])

    def kw(self, load_rps: float) -> float:
        return float(np.interp(load_rps, self.load_rps, self.power_kw))

    def load_rps_within(self, power_kw: float) -> float:
        return float(np.interp(power_kw, self.power_kw, self.load_rps))


def power_curve(facility: Facility, models: ServerModels, powered: Floats, serving: Floats) -> PowerCurve:
    """The site's power curve if load is spread over the `serving` servers by their rates. The others idle."""
    it_kw = serving @ models.server_kw + (powered - serving) @ models.server_kw[:, 0]
    power_kw = facility.base_load_kw + with_overhead_kw(it_kw, float(powered @ models.server_kw[:, -1]), facility)
    return PowerCurve(models.shares * (serving @ models.rate_rps), power_kw, float(serving @ models.capacity_rps))


def pool_curves(
    facility: Facility, models: ServerModels, powered: Floats, serving: Floats, pools: Sequence[str]
) -> dict[str, PowerCurve]:
    """Each pool's power curve. `pools` names the pool of each cluster, and the first curve holds the base load."""
    if len(names := list(dict.fromkeys(pools))) == 1:
        return {names[0]: power_curve(facility, models, powered, serving)}
    curves: dict[str, PowerCurve] = {}
    for name in names:
        own = np.array([pool == name for pool in pools])
        curve = power_curve(facility, models, powered * own, serving * own)
        curves[name] = curve._replace(power_kw=curve.power_kw - (facility.base_load_kw if curves else 0.0))
    return curves


def frugal_power_curve(facility: Facility, models: ServerModels, powered: Floats, serving: Floats) -> PowerCurve:
    """The site's power curve if load fills the most efficient servers first, each up to its delay bound.

    No server goes beyond its bound until all have reached theirs.
    """
    idle_kw, peak_kw = models.server_kw[:, 0], models.server_kw[:, -1]
    kw_per_rps = dynamic_kw_per_rps(idle_kw, peak_kw, models.rate_rps, facility)
    order = np.argsort(kw_per_rps, kind="stable")
    within_rps, beyond_rps = serving * models.capacity_rps, serving * (models.rate_rps - models.capacity_rps)
    slices_rps = np.r_[0.0, within_rps[order], beyond_rps[order]]
    slices_kw = slices_rps * np.r_[0.0, kw_per_rps[order], kw_per_rps[order]]
    unloaded_kw = facility.base_load_kw + powered @ standing_kw(idle_kw, peak_kw, facility)
    return PowerCurve(np.cumsum(slices_rps), unloaded_kw + np.cumsum(slices_kw), float(within_rps.sum()))
