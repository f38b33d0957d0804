"""The room that a voluntary limit leaves for batch that yields. Everything else at the site keeps its servers."""

from collections.abc import Callable

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.rules.pool import PoolRounding
from tidewatt_models.window import SiteArrays

_HALVINGS_OF_A_SERVER = 6


def yielding_rooms_rps(pools: list[PoolRounding], arrays: list[SiteArrays], supply_kw: Floats) -> list[Floats]:
    """The rate of preemptible batch that each pool may run on `supply_kw`.

    All pools get the same share of what they run now. Power beyond that is shared evenly, for catching up.
    """
    powers = [pool.yielding_kw() for pool in pools]
    least_kw = np.array([power_kw(np.zeros(len(supply_kw))) for power_kw in powers])
    asked_kw = np.array([power_kw(pool.yielding_rps) for power_kw, pool in zip(powers, pools, strict=True)]) - least_kw
    spare_kw, all_kw = supply_kw - least_kw.sum(axis=0), asked_kw.sum(axis=0)
    share = np.clip(spare_kw, 0, all_kw) / np.where(all_kw > 0, all_kw, 1)
    beyond_kw = np.maximum(spare_kw - all_kw, 0) / sum(pool.preemptible.any() for pool in arrays)
    rooms = []
    for row, pool in enumerate(pools):
        allowed_kw = least_kw[row] + share * asked_kw[row] + beyond_kw
        most_rps = _most_rps(arrays[row], powers[row], np.where(spare_kw >= all_kw, pool.yielding_rps, 0), allowed_kw)
        rooms.append(np.where(np.isposinf(supply_kw), np.inf, most_rps * (spare_kw >= 0)))
    return rooms


def _most_rps(pool: SiteArrays, power_kw: Callable[[Floats], Floats], rps: Floats, allowed_kw: Floats) -> Floats:
    """The highest rate whose power is within `allowed_kw`, found by bisection upwards from `rps`."""
    stride_rps = float(pool.capacity_rps[:, 0] @ pool.available[:, 0]) * np.isfinite(allowed_kw)
    for _ in range(int(pool.available.sum()).bit_length() + _HALVINGS_OF_A_SERVER if pool.preemptible.any() else 0):
        stride_rps = stride_rps / 2
        rps = np.where(power_kw(rps + stride_rps) <= allowed_kw, rps + stride_rps, rps)
    return rps
