"""What charge and backlog are worth when the window ends.

Without a value, each plan would end with an empty battery and all the work that may wait. The value is a share of
what a typical step of the window pays for the same energy, since both can be moved to a better step than that.
"""

import numpy as np

from tidewatt_models.formats.problem import Costs, Site
from tidewatt_models.physics.power import kw_per_rps

_SHARE_OF_TYPICAL = 0.8


def with_end_values(site: Site, costs: Costs) -> Site:
    """The site with values for its last charge and backlog. Its own values and any `final_soc` are kept."""
    cost_per_kwh = costs.per_kwh(site.carbon_g_per_kwh, site.price_per_kwh)
    value_per_kwh = _SHARE_OF_TYPICAL * max(0.0, float(np.median(cost_per_kwh)))
    battery = site.battery
    if battery and battery.final_soc is None and not battery.stored_value_per_kwh:
        less_wear = max(0.0, value_per_kwh - costs.energy_weight * battery.wear_cost_per_kwh)  # paid when it is used
        battery = battery.replace(final_soc=battery.min_soc, stored_value_per_kwh=less_wear)
    backlog_costs = {pool: value_per_kwh * kw_per_rps(site, pool) for pool in {queue.pool for queue in site.batch}}
    batch = [
        queue.replace(backlog_cost_per_rps_hour=queue.backlog_cost_per_rps_hour or backlog_costs[queue.pool])
        for queue in site.batch
    ]
    return site.replace(battery=battery, batch=batch)
