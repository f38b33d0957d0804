"""How much more a site may draw than its forecast says. A promise to the grid has to allow for it."""

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.formats.problem import Demand, Site
from tidewatt_models.physics.power import dynamic_kw_per_rps, kw_per_rps

SPARE_CHARGE = 0.1  # of the battery's band, which an event keeps from the plan, for surprises
PLANNED_SHARE = 0.92  # of a limit and of the battery's power; the rest is for guests and for servers that boot
METER_MARGIN = 0.02  # of the site's draw: the least by which the battery aims below a limit
# The part of a whole step's surge that may go on for hours, in the first step and from the seventh on.
_LASTING_STEPS, _LASTING_SHARES = (0, 6), (0.25, 0.5)


def surge_share(demand: Demand) -> Floats:
    """By step, how far arrivals may rise above their forecast for a short time."""
    return np.zeros(len(demand.rps)) + np.maximum(demand.headroom, demand.wake_headroom or 0.0)


def lasting_surge_share(demand: Demand) -> Floats:
    """By step, how far they may stay above it for hours."""
    return np.asarray(np.interp(np.arange(len(demand.rps)), _LASTING_STEPS, _LASTING_SHARES) * surge_share(demand))


def load_risk_kw(site: Site, pools: dict[str, tuple[str, float]]) -> Floats:
    """By step, the power for a lasting surge, and for the margin by which the battery aims below a limit.

    `pools` has each service's pool and its work per request.
    """
    risk_kw = np.zeros(site.steps)
    for name, demand in site.demands.items():
        pool, work = pools[name]
        own = [one for one in site.clusters if one.pool == pool]
        slope = max(dynamic_kw_per_rps(one.idle_kw, one.peak_kw, one.rate_rps, site) for one in own)
        each_kw = lasting_surge_share(demand) * kw_per_rps(site, pool) + np.asarray(demand.headroom) * slope
        risk_kw += np.array(demand.rps) * work * each_kw
    return risk_kw
