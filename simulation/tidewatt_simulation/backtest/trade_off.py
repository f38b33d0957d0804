"""Carbon against cost: the product at several prices of carbon, beside its rivals."""

from collections.abc import Sequence
from statistics import fmean

from tidewatt_agents.ports import CARBON, PRICE
from tidewatt_models.base import Record
from tidewatt_models.errors import InputError
from tidewatt_models.formats.problem import Costs
from tidewatt_simulation.backtest.policies import Policy
from tidewatt_simulation.backtest.settling import SettledTotals
from tidewatt_simulation.inputs import Inputs

RIVALS = ("autoscaler", "greedy")
MOST_PRICES = 12
_HIGHEST_PER_KG = 1e6
_SHARES_OF_PARITY = (0, 0.25, 1, 4)


class PricePoint(Record):
    """A run of tidewatt at one price of carbon."""

    carbon_per_kg: float
    """The price of a kg of carbon in this run."""
    totals: SettledTotals
    """The run's totals."""


class TradeOff(Record):
    """Carbon against cost."""

    days: int
    """How many days from the start these runs cover."""
    currency: str | None
    """The currency of the costs. It is null if no tariff names one."""
    points: list[PricePoint]
    """The runs of tidewatt, with the lowest price of carbon first."""
    rivals: dict[str, SettledTotals]
    """The runs of the autoscaler and `greedy`, with the scenario's own costs."""


def carbon_prices(inputs: Inputs, asked: Sequence[float]) -> list[float]:
    """The `asked` prices in rising order. They are refused unless the sites' bills can be added up."""
    if not 0 < len(asked) <= MOST_PRICES:
        raise InputError(f"--carbon-prices: has {len(asked)} values; give from 1 to {MOST_PRICES}")
    for price in asked:
        if isinstance(price, bool) or not isinstance(price, int | float) or not 0 <= price <= _HIGHEST_PER_KG:
            raise InputError(f"--carbon-prices: {price!r} should be a price per kg, from 0 to {_HIGHEST_PER_KG:,.0f}")
    if obstacle := _obstacle(inputs):
        raise InputError(f"--carbon-prices: {obstacle}")
    return sorted({float(price) for price in asked})


def usual_carbon_prices(inputs: Inputs) -> list[float]:
    """Prices around the one at which a kWh's carbon weighs as much as its cost. Empty if money plays no part."""
    scenario = inputs.scenario
    if _obstacle(inputs) or not (scenario.costs.energy_weight or any(site.tariff for site in scenario.sites)):
        return []
    per_kwh, g_per_kwh = (fmean(site.truth[signal].mean() for site in inputs.sites) for signal in (PRICE, CARBON))
    parity = 1000 * per_kwh / g_per_kwh if min(per_kwh, g_per_kwh) > 0 else Costs().carbon_per_kg
    return sorted({min(float(f"{share * parity:.1g}"), _HIGHEST_PER_KG) for share in _SHARES_OF_PARITY})


def at_carbon_price(per_kg: float) -> Policy:
    """tidewatt at this price of carbon. Money has a weight of 1, so the price is in the bills' currency."""
    return Policy(f"Carbon costs {per_kg:g} a kg.", overrides={"costs.carbon_per_kg": per_kg, "costs.energy_weight": 1})


def _obstacle(inputs: Inputs) -> str | None:
    if unpriced := [site.spec.name for site in inputs.sites if PRICE not in site.truth]:
        return f"site {unpriced[0]!r} has no cost to weigh carbon against; give it a tariff or price_per_kwh"
    if len(inputs.scenario.currencies) > 1:
        return "the sites' bills are added up, so they need one currency; a tariff names it"
    return None
