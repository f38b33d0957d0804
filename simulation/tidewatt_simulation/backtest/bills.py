"""Each site's energy, peak and money over one run."""

from collections.abc import Iterable
from datetime import datetime, timedelta

from tidewatt_agents.ports import PRICE
from tidewatt_models.base import Record
from tidewatt_models.physics.bill import Meter, MonthBill
from tidewatt_simulation.inputs import SiteInputs
from tidewatt_simulation.scenario import Scenario
from tidewatt_simulation.world.ticks import Flows


class SiteBill(Record):
    """One site's bill over a run."""

    currency: str | None
    """The tariff's currency. It is null without a tariff."""
    grid_kwh: float
    """The energy drawn from the grid."""
    energy_cost: float | None
    """The cost of that energy. It is null without prices."""
    demand_cost: float | None
    """The demand charges. It is null without a tariff."""
    fixed_cost: float | None
    """The fixed charges. It is null without a tariff."""
    wear_cost: float
    """The cost of the battery's wear."""
    months: dict[str, MonthBill]
    """The bill of each calendar month. It is empty without a tariff."""

    @property
    def cost(self) -> float | None:
        """All that the scenario puts a price on. Without a tariff, that is energy and wear alone."""
        return total((self.energy_cost, self.demand_cost or 0.0, self.fixed_cost or 0.0, self.wear_cost))


def total(amounts: Iterable[float | None]) -> float | None:
    """The sum of `amounts`, or None if any is unknown."""
    known = list(amounts)
    return None if None in known else sum(amount or 0.0 for amount in known)


class SiteMeter:
    def __init__(self, site: SiteInputs, scenario: Scenario) -> None:
        self._spec, self._prices = site.spec, site.truth.get(PRICE)
        self._tick, self._meter = scenario.tick, Meter(site.spec.tariff, site.spec.timezone)
        self._discharged_kwh = 0.0

    def add_tick(self, start: datetime, step: int, flows: Flows) -> None:
        """Meter one tick. A price from a series is that of the whole step, as in steps.csv."""
        self._meter.add(start, self._tick, flows.grid_kw, None if self._prices is None else float(self._prices[step]))
        self._discharged_kwh += flows.discharge_kw * (self._tick / timedelta(hours=1))

    @property
    def peak_kw(self) -> float:
        return max((month.peak_kw for month in self._meter.bills().values()), default=0.0)

    def bill(self) -> SiteBill:
        tariff, battery, months = self._spec.tariff, self._spec.battery, self._meter.bills()
        return SiteBill(
            currency=tariff.currency if tariff else None,
            grid_kwh=sum(month.grid_kwh for month in months.values()),
            energy_cost=total(month.energy_cost for month in months.values()),
            demand_cost=sum(month.demand_cost for month in months.values()) if tariff else None,
            fixed_cost=sum(month.fixed_cost for month in months.values()) if tariff else None,
            wear_cost=self._discharged_kwh * battery.wear_cost_per_kwh if battery else 0.0,
            months=months if tariff else {},
        )
