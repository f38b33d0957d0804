"""The metrics of each site's newest month: energy, peak and money."""

from collections.abc import Iterator
from datetime import datetime, timedelta

from tidewatt_controller.store.figures import midnight
from tidewatt_controller.store.ledger import Ledger
from tidewatt_models.ledger.bills import Bill, BillSaving, MonthCosts
from tidewatt_models.ledger.groups import known_max, known_sum
from tidewatt_runtime.metrics import Reading

_LONGEST_MONTH = timedelta(days=32)
_KEPT_SECONDS = 60


class MonthReadings:
    """A cache of the month's metrics, which are summed again when the ledger's totals change or after a minute."""

    def __init__(self) -> None:
        self._kept: tuple[object, list[Reading]] = None, []

    def of(self, ledger: Ledger, totals: object, now: datetime) -> list[Reading]:
        key = totals, now.timestamp() // _KEPT_SECONDS
        if self._kept[0] != key:
            summary = ledger.summary(None, midnight(now - _LONGEST_MONTH), None)
            self._kept = summary and key, list(_readings(summary.bills if summary else []))
        return self._kept[1]


def _readings(bills: list[Bill]) -> Iterator[Reading]:
    """The metrics of each site's newest month. A month whose tariff changed may have a part in each currency."""
    sites: dict[str, list[tuple[str, MonthCosts]]] = {}
    for bill in bills:
        sites.setdefault(bill.site or "", []).append((bill.currency or "", bill.months[-1]))
    for site, own in sites.items():
        newest = max(month.month for _, month in own)
        parts = {currency: month for currency, month in own if month.month == newest}
        yield "month_grid_kwh", (site,), known_sum(month.grid_kwh for month in parts.values())
        yield "month_peak_kw", (site,), known_max(month.peak_kw for month in parts.values())
        yield from _saved(site, "real", {currency: month.saving for currency, month in parts.items()})
        yield from _saved(site, "estimate", {code: month.estimate for code, month in parts.items() if month.estimate})
        for currency, month in parts.items():
            for part in ("energy", "demand", "fixed", "wear") if currency else ():
                yield "month_cost", (site, currency, part), getattr(month, f"{part}_cost")
            for charge in month.charges:
                yield "month_charged_peak_kw", (site, currency, charge.name), charge.peak_kw
                yield "month_demand_charge", (site, currency, charge.name), charge.cost


def _saved(site: str, basis: str, savings: dict[str, BillSaving]) -> Iterator[Reading]:
    yield "month_saved_kwh", (site, basis), known_sum(one.saved_kwh for one in savings.values())
    for side in ("baseline", "modelled"):
        yield (
            f"month_{side}_peak_kw",
            (site, basis),
            known_max(getattr(one, f"{side}_peak_kw") for one in savings.values()),
        )
    for currency, one in savings.items():
        for part in ("energy", "demand", "wear") if currency else ():
            yield "month_saved_cost", (site, currency, part, basis), getattr(one, f"saved_{part}_cost")
