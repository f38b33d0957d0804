"""The rows on peak and money in the demo's summary."""

from collections.abc import Sequence

from tidewatt_models.ledger.summary import LedgerSummary


def bill_rows(summary: LedgerSummary, sites: Sequence[str]) -> dict[str, list[str]]:
    """By label, a cell for each site and one for the total. Each currency has its own rows."""
    peaks_kw = {bill.site: bill.peak_kw for bill in summary.bills}
    rows = {"Peak from the grid, kW": [peaks_kw.get(site) for site in (*sites, None)]}
    for total in summary.bill_totals:
        by_site = {bill.site: bill for bill in summary.bills if bill.currency == total.currency}
        bills = [*map(by_site.get, sites), total]
        rows[f"The bill, {total.currency}"] = [bill.cost if bill else None for bill in bills]
        rows[f"Saved against always-on, {total.currency}"] = [
            bill.saving.saved_cost if bill else None for bill in bills
        ]
    return {label: ["-" if value is None else f"{value:,.0f}" for value in values] for label, values in rows.items()}
