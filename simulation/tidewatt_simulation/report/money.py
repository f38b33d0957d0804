"""Energy, peaks and money in words and cells, for the terminal and the report alike."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from tidewatt_simulation.backtest.bills import total
from tidewatt_simulation.backtest.settling import SettledTotals
from tidewatt_simulation.backtest.summary import RIVAL, Summary, higher_peaks, saved_share
from tidewatt_simulation.backtest.trade_off import TradeOff
from tidewatt_simulation.report.page import counted, figure

PART_MONTH = "A part of a month pays that share of its demand and fixed charges."
SETTLED = "Settled cost includes what was left: the batch undone and the change of charge."
NO_TARIFF = "Without a tariff, a site's cost is that of energy and battery wear alone."
_SITES_NAMED = 3


def by_currency(run: SettledTotals) -> list[tuple[str, list[str]]]:
    """For each currency, the cells of its sites: kWh, the highest peak, and then those of `costs`."""
    sites = defaultdict(list)
    for site, bill in run.bills.items():
        sites[bill.currency or ""].append(site)
    rows = []
    for currency, names in sites.items():
        kwh, peak_kw = sum(run.bills[name].grid_kwh for name in names), max(run.peak_kw[name] for name in names)
        rows.append((currency, [figure(kwh), figure(peak_kw), *costs(run, names)]))
    return rows


def costs(run: SettledTotals, sites: Sequence[str]) -> list[str]:
    """Energy, demand charges, fixed charges, wear, what was left, and their sum, over sites with one currency."""
    kinds = "energy_cost", "demand_cost", "fixed_cost", "wear_cost"
    amounts = [total(getattr(run.bills[site], kind) for site in sites) for kind in kinds]
    amounts += [total(map(run.ending_cost_by_site.get, sites)), total(map(run.settled_cost_at, sites))]
    return [figure(amount) for amount in amounts]


def notes(summary: Summary) -> list[str]:
    """What a reader of the costs has to know."""
    bills = [bill for run in summary.runs.values() for bill in run.bills.values() if bill.cost is not None]
    applying = {
        SETTLED: bool(bills),
        PART_MONTH: any(round(month.share, 6) < 1 for bill in bills for month in bill.months.values()),
        NO_TARIFF: any(bill.currency is None for bill in bills),
    }
    return [note for note, applies in applying.items() if applies]


class TradeOffRow(NamedTuple):
    label: str
    totals: SettledTotals
    carbon_saving: float | None  # of the autoscaler's settled operating carbon
    cost_saving: float | None
    higher_peaks: list[str]  # the sites whose peak is above the autoscaler's
    cost_per_tonne: float | None  # what each tonne less of total carbon costs, against the price before


def trade_off_rows(trade_off: TradeOff) -> list[TradeOffRow]:
    runs = [point.totals for point in trade_off.points]
    rows = [(name, run, None) for name, run in trade_off.rivals.items()] + [
        (f"tidewatt at {point.carbon_per_kg:g}", point.totals, before)
        for point, before in zip(trade_off.points, [None, *runs], strict=False)
    ]
    rival = trade_off.rivals[RIVAL]
    return [
        TradeOffRow(
            label,
            run,
            saved_share(run, rival, "settled_operating_kg"),
            saved_share(run, rival, "settled_cost"),
            higher_peaks(run, rival),
            _cost_per_tonne(before, run) if before else None,
        )
        for label, run, before in rows
    ]


def _cost_per_tonne(before: SettledTotals, after: SettledTotals) -> float | None:
    """What each tonne saved between two runs costs, or None if carbon fell too little to divide by."""
    saved_kg = before.settled_total_kg - after.settled_total_kg
    if before.settled_cost is None or after.settled_cost is None or saved_kg <= 0.001 * before.settled_total_kg:
        return None
    return 1000 * (after.settled_cost - before.settled_cost) / saved_kg


def peak_warning(summary: Summary, policy: str) -> str | None:
    """A warning that names the sites whose peak rose most under `policy`, or None if none rose."""
    rises = summary.peak_rises(policy)
    if not (rises and summary.peak_baseline):
        return None
    own_kw, before_kw = summary.policies[policy].peak_kw, summary.policies[summary.peak_baseline].peak_kw
    places = [
        f"{site} ({own_kw[site]:,.0f} kW against {before_kw[site]:,.0f}"
        + (f", {own_kw[site] / before_kw[site] - 1:+.0%})" if before_kw[site] else ")")
        for site in rises[:_SITES_NAMED]
    ]
    if rest := len(rises) - len(places):
        places.append(counted(rest, "other site"))
    return f"{policy} has a higher peak than {summary.peak_baseline} at {', '.join(places)}."
