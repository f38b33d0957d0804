"""The bill, as `tidewatt ledger` prints it."""

import textwrap
from collections.abc import Iterator, Sequence

from tidewatt.cli.text import table
from tidewatt_models.ledger.bills import Bill, BillSaving, peak_warnings
from tidewatt_models.ledger.summary import LedgerSummary, unsettled_note
from tidewatt_models.wording import counted, number

_WIDTH = 110
_BY_STEP_MEANS = (
    "The peak without tidewatt is known only by step means, so it is not like for like with the metered peak. This "
    "table therefore gives both peaks as modelled step means. A lower peak counts as saved only after adding the "
    "swings that the meter saw within each step."
)


def bill_lines(summary: LedgerSummary) -> Iterator[str]:
    if not (sites := summary.bills):
        return
    currencies = [bill.currency for bill in sites]
    bills = [*sites, *(one for one in summary.bill_totals if currencies.count(one.currency) > 1)]
    priced = any(bill.cost is not None for bill in sites)
    yield from ("", "The bill" if priced else "Energy from the grid")
    header = ["site", "kWh", "peak kW", "currency", "energy", "demand", "fixed", "battery wear", "in all"]
    yield from table([row[: None if priced else 3] for row in (header, *map(_paid, bills))])
    for bill in sites:
        if bill.unpriced_steps and (bill.currency or bill.cost is not None):
            yield f"Left out: the energy cost of {counted(bill.unpriced_steps, 'step')} at {bill.site}."
        if bill.coarse_steps:
            steps = counted(bill.coarse_steps, "step")
            yield f"At {bill.site}, the peak may be too low: of {steps}, not every metering interval was read."
    yield from _charges(sites)
    yield from _saved("Saved on it", [(bill, bill.saving) for bill in bills], priced)
    if estimates := [(bill, bill.estimate) for bill in bills if bill.estimate]:
        yield from _saved("Estimate only, had every lever been in control", estimates, priced)
    if not all(bill.saving.like_for_like for bill in sites):
        yield from textwrap.wrap(_BY_STEP_MEANS, _WIDTH)
    yield from textwrap.wrap(unsettled_note(summary) or "", _WIDTH)
    yield from (f"Warning: {warning}" for warning in peak_warnings(sites))


def _paid(bill: Bill) -> list[str]:
    costs = (bill.energy_cost, bill.demand_cost, bill.fixed_cost, bill.wear_cost, bill.cost)
    return [bill.site or "all", _figure(bill.grid_kwh), _figure(bill.peak_kw), *_money(bill, costs)]


def _charges(bills: Sequence[Bill]) -> Iterator[str]:
    rows = [
        [
            *(bill.site or "", month.month, charge.name, _figure(charge.peak_kw)),
            *_money(bill, (charge.price_per_kw, charge.cost)),
            f"{month.share:.1%}",
        ]
        for bill in bills
        for month in bill.months
        for charge in month.charges
    ]
    if rows:
        yield from ("", "Demand charges")
        header = ["site", "month", "charge", "peak kW", "currency", "for each kW", "whole month", "share booked"]
        yield from table([header, *rows])
        yield "The bill counts the booked share of each month's demand charges and fixed charge."


def _saved(title: str, savings: Sequence[tuple[Bill, BillSaving]], priced: bool) -> Iterator[str]:
    def row(bill: Bill, one: BillSaving) -> list[str]:
        costs = (one.saved_energy_cost, one.saved_demand_cost, one.saved_wear_cost, one.saved_cost)
        figures = (one.saved_kwh, one.baseline_peak_kw, one.modelled_peak_kw)
        return [bill.site or "all", *map(_figure, figures), *_money(bill, costs)]

    header = ["site", "kWh", "peak kW without", "with", "currency", "energy", "demand", "battery wear", "in all"]
    yield from ("", title)
    yield from table([one[: None if priced else 4] for one in (header, *(row(*pair) for pair in savings))])


def _money(bill: Bill, amounts: Sequence[float | None]) -> list[str]:
    cells = ["-" if amount is None else f"{round(amount, 2) + 0.0:,.2f}" for amount in amounts]
    return [bill.currency or ("-" if bill.cost is None else "unnamed"), *cells]


def _figure(value: float | None) -> str:
    return "-" if value is None else number(round(value, 6))
