"""Equal ends: a run pays for the batch work that it leaves and the charge that it drains, so runs can be compared."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from pydantic import Field

from tidewatt_agents.ports import CARBON, PRICE
from tidewatt_models.base import Record
from tidewatt_models.formats.problem import Cluster
from tidewatt_models.physics.bill import Meter
from tidewatt_models.physics.embodied import marginal_kg_per_day
from tidewatt_models.physics.power import loaded_kw
from tidewatt_simulation.backtest.bills import total
from tidewatt_simulation.backtest.tally import RunTotals
from tidewatt_simulation.inputs import Inputs, SiteInputs
from tidewatt_simulation.scenario import Scenario
from tidewatt_simulation.world import World


class SettlingPrice(Record):
    """What one site's unfinished batch and change of charge cost, whatever the policy."""

    mean_carbon_g_per_kwh: float
    """The site's mean carbon intensity over the run."""
    batch_kwh_per_rps_hour: float
    """The energy of a unit of batch work, if it is spread over its whole pool at full load."""
    batch_operating_kg_per_rps_hour: float
    """The carbon of that energy, at the mean intensity and with no PV."""
    batch_embodied_kg_per_rps_hour: float
    """The embodied carbon of a unit of batch work, at the rate of each cluster's last server."""
    charge_kg_per_kwh: float | None
    """The carbon of storing a kWh: the mean intensity divided by the efficiency. It is null without a battery."""
    steady_cost_per_kwh: float | None = None
    """What a level draw pays for a kWh over the run, demand charges included. It is null without prices."""
    batch_cost_per_rps_hour: float | None = None
    """The cost of a unit of batch work at that price."""
    charge_cost_per_kwh: float | None = None
    """The cost of storing a kWh at that price."""


class SettledTotals(RunTotals):
    """The figures of one run. The settled ones include its unfinished batch and its change of charge."""

    settled_operating_kg: float
    """The operating carbon after settling."""
    settled_embodied_kg: float
    """The embodied carbon after settling."""
    settled_total_kg: float
    """The sum of those two."""
    ending_cost_by_site: dict[str, float | None] = Field(default_factory=dict)
    """The money that settling adds at each site. It is null at a site without prices."""
    settled_cost: float | None = None
    """All bills, plus what settling adds. It is null unless every site has prices, in one currency."""

    def settled_cost_at(self, site: str) -> float | None:
        return total((self.bills[site].cost, self.ending_cost_by_site.get(site)))


def settling_price(site: SiteInputs, clusters: Sequence[Cluster], scenario: Scenario) -> SettlingPrice:
    """The price at a site whose servers are `clusters` on the first day.

    Work is priced as if it were spread over its whole pool while that is full, with no PV. That is dearer than a
    policy usually finds it. Charge is priced at what it would emit and cost to put it back.
    """
    settings = site.spec.settings()
    clusters = [cluster for cluster in clusters if cluster.pool == site.spec.batch_pool] or clusters
    mean_g_per_kwh = float(site.truth[CARBON].mean())
    servers = [cluster.usable for cluster in clusters]

    def per_rps(cost: Callable[[Cluster], float]) -> float:
        costs_and_rps = [(cost(cluster), _expected_rps(cluster)) for cluster in clusters]
        mean_cost, mean_rps = np.average(costs_and_rps, axis=0, weights=servers if any(servers) else None)
        return float(mean_cost / mean_rps)

    kwh_per_rps_hour = per_rps(lambda cluster: loaded_kw(cluster, settings))
    cost_per_kwh, battery = _steady_cost_per_kwh(site, scenario), settings.battery
    return SettlingPrice(
        mean_carbon_g_per_kwh=mean_g_per_kwh,
        batch_kwh_per_rps_hour=kwh_per_rps_hour,
        batch_operating_kg_per_rps_hour=kwh_per_rps_hour * mean_g_per_kwh / 1000,
        batch_embodied_kg_per_rps_hour=per_rps(_last_kg_per_hour),
        charge_kg_per_kwh=mean_g_per_kwh / 1000 / battery.efficiency if battery else None,
        steady_cost_per_kwh=cost_per_kwh,
        batch_cost_per_rps_hour=None if cost_per_kwh is None else kwh_per_rps_hour * cost_per_kwh,
        charge_cost_per_kwh=cost_per_kwh / battery.efficiency if battery and cost_per_kwh is not None else None,
    )


def _steady_cost_per_kwh(site: SiteInputs, scenario: Scenario) -> float | None:
    """What a level draw pays for a kWh, with demand charges, since energy that a run put off lowered its peaks."""
    if PRICE not in site.truth:
        return None
    cost_per_kwh, tariff = float(site.truth[PRICE].mean()), site.spec.tariff
    if tariff and tariff.demand_charges:
        meter = Meter(tariff, site.spec.timezone)
        meter.add(scenario.start, scenario.steps * scenario.timing.step, 1.0)
        months = meter.bills().values()
        cost_per_kwh += sum(month.demand_cost for month in months) / sum(month.grid_kwh for month in months)
    return cost_per_kwh


def settling_prices(inputs: Inputs) -> dict[str, SettlingPrice]:
    sites = World(inputs).sites  # what it refuses must be said now, not by a worker
    return {
        site.spec.name: settling_price(site, sites[site.spec.name].fleet.clusters, inputs.scenario)
        for site in inputs.sites
    }


def settle(totals: RunTotals, prices: Mapping[str, SettlingPrice]) -> SettledTotals:
    """`totals`, with its carbon and cost once every site's ending is paid for. Charge that was gained is a credit."""
    operating_kg, embodied_kg = totals.operating_kg, totals.embodied_kg
    for site, ending in totals.endings.items():
        operating_kg += ending.backlog_rps_hours * prices[site].batch_operating_kg_per_rps_hour
        embodied_kg += ending.backlog_rps_hours * prices[site].batch_embodied_kg_per_rps_hour
    for site, change_kwh in totals.battery_change_kwh_by_site.items():
        kg_per_kwh = prices[site].charge_kg_per_kwh
        assert kg_per_kwh is not None, "a policy may take a battery away, but never adds one"
        operating_kg -= change_kwh * kg_per_kwh
    ending_costs = {site: _ending_cost(totals, site, prices[site]) for site in totals.endings}
    one_currency = len({bill.currency for bill in totals.bills.values()}) == 1
    costs = [*(bill.cost for bill in totals.bills.values()), *ending_costs.values()]
    return SettledTotals(
        **dict(totals),
        settled_operating_kg=operating_kg,
        settled_embodied_kg=embodied_kg,
        settled_total_kg=operating_kg + embodied_kg,
        ending_cost_by_site=ending_costs,
        settled_cost=total(costs) if one_currency else None,
    )


def _ending_cost(totals: RunTotals, site: str, price: SettlingPrice) -> float | None:
    if price.batch_cost_per_rps_hour is None:
        return None
    credit = totals.battery_change_kwh_by_site.get(site, 0.0) * (price.charge_cost_per_kwh or 0.0)
    return totals.endings[site].backlog_rps_hours * price.batch_cost_per_rps_hour - credit


def _expected_rps(cluster: Cluster) -> float:
    """What one powered server carries on average, since a failed one does no work."""
    return cluster.capacity_rps * (1 - cluster.failure_probability)


def _last_kg_per_hour(cluster: Cluster) -> float:
    """The embodied carbon of the cluster's last server. The formula is convex, so no other server adds more."""
    ages_days = cluster.calendar_age_days, cluster.remaining_life_days
    return float(marginal_kg_per_day(cluster.servers, cluster.servers, cluster.embodied_kg, *ages_days)) / 24
