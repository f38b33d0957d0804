"""Energy, peak and money so far, against the same counterfactual as carbon. Currencies are never added."""

import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

from tidewatt_controller.overview.records import BillTotals
from tidewatt_controller.store import Store
from tidewatt_controller.store.totals import LedgerTotals
from tidewatt_models.grid_wording import kilowatts
from tidewatt_models.ledger.bills import Bill, BillSaving, peak_warnings
from tidewatt_models.ledger.groups import known_max, known_sum
from tidewatt_models.ledger.summary import LedgerSummary, unsettled_note
from tidewatt_models.wording import counted, listed, number, some_sites

_KEPT_SECONDS = 300
_MOST_WARNINGS = 2


class _Kept(NamedTuple):
    totals: Sequence[LedgerTotals]
    at: float
    bill: BillTotals | None


_lock = threading.Lock()
_kept: WeakKeyDictionary[Store, dict[str | None, _Kept]] = WeakKeyDictionary()


def bill_of(store: Store, site: str | None, totals: Sequence[LedgerTotals]) -> BillTotals | None:
    """The bill so far. Summing years is slow, so the result is cached for some minutes, or until `totals` change."""
    with _lock:
        kept = _kept.setdefault(store, {}).get(site)
        if not (kept and kept.bill and kept.totals == totals and time.monotonic() - kept.at < _KEPT_SECONDS):
            summary = store.ledger.summary(site, None, None) if totals else None
            _kept[store][site] = kept = _Kept(
                totals, time.monotonic(), _totals(summary) if summary and summary.bills else None
            )
        return kept.bill


def _totals(summary: LedgerSummary) -> BillTotals:
    bills = summary.bills
    grid_kwh, costs = known_sum(bill.grid_kwh for bill in bills), _money([(bill, bill.cost) for bill in bills], bills)
    sentences = [f"Saved on the bill: {_saved([(bill, bill.saving) for bill in bills], bills)}"]
    if estimates := [(bill, bill.estimate) for bill in bills if bill.estimate]:
        sentences.append(f"Estimate, had every lever been in control: {_saved(estimates, bills)}")
    energy = "an unknown amount" if grid_kwh is None else f"{number(grid_kwh)} kWh"
    sentences.append(
        f"Drawn from the grid since {summary.start:%Y-%m-%d}: {energy}{f', for {listed(costs)}' if costs else ''}."
    )
    sentences += [" ".join(said)] if (said := list(_peaks(bills))) else []
    notes = [*_left_out(bills), *filter(None, [unsettled_note(summary)])]
    warnings = peak_warnings(bills)
    if more := warnings[_MOST_WARNINGS:]:
        warnings = [*warnings[:_MOST_WARNINGS], f"tidewatt ledger has {counted(len(more), 'more such warning')}."]
    return BillTotals(
        grid_kwh=grid_kwh,
        saved_kwh=known_sum(bill.saving.saved_kwh for bill in bills),
        cost={bill.currency: bill.cost for bill in summary.bill_totals if bill.currency},
        saved_cost={bill.currency: bill.saving.saved_cost for bill in summary.bill_totals if bill.currency},
        sentences=sentences,
        notes=[*warnings, *notes],
    )


def _saved(savings: Sequence[tuple[Bill, BillSaving]], bills: Sequence[Bill]) -> str:
    if (kwh := known_sum(one.saved_kwh for _, one in savings)) is None:
        return "not known."
    parts = [f"{number(kwh)} kWh", *_money([(bill, one.saved_cost) for bill, one in savings], bills)]
    return listed([f"{part} (a loss)" if part.startswith("-") else part for part in parts]) + "."


def _money(amounts: Sequence[tuple[Bill, float | None]], bills: Sequence[Bill]) -> list[str]:
    """The sum in each currency, as text.

    Prices without a tariff name no currency, so they are shown only for one site.
    """
    sums: defaultdict[str, float] = defaultdict(float)
    for bill, amount in amounts:
        if amount is not None and (bill.currency or len(_sites(bills)) == 1):
            sums[bill.currency or "at the site's prices"] += amount
    return [f"{round(amount, 2) + 0.0:,.2f} {currency}" for currency, amount in sorted(sums.items())]


def _left_out(bills: Sequence[Bill]) -> Iterator[str]:
    unnamed = _sites([bill for bill in bills if bill.currency is None])
    if unnamed and len(_sites(bills)) > 1 and any(bill.cost is not None for bill in bills):
        yield f"Money leaves out {some_sites(unnamed)}, where no tariff names a currency."
    if steps := sum(bill.unpriced_steps for bill in bills if bill.currency or bill.cost is not None):
        yield f"The cost of energy is unknown for {counted(steps, 'site-step')}."


def _peaks(bills: Sequence[Bill]) -> Iterator[str]:
    """Sentences on the highest draw. Sites' peaks come at different times, so they are not added."""
    peaks = [(bill.peak_kw, bill.site) for bill in bills if bill.peak_kw is not None]
    if len(_sites(bills)) > 1:
        if peaks:
            yield f"The highest peak was {kilowatts(max(peaks)[0])}, at {max(peaks)[1]}."
        return
    if peaks:
        yield f"The peak was {kilowatts(max(peaks)[0])}."
    with_kw = known_max(bill.saving.modelled_peak_kw for bill in bills)
    without_kw = known_max(bill.saving.baseline_peak_kw for bill in bills)
    if with_kw is not None and without_kw is not None:
        against = f"against {kilowatts(without_kw)} without tidewatt"
        yield f"By the power model, the highest step drew {kilowatts(with_kw)}, {against}."


def _sites(bills: Sequence[Bill]) -> list[str]:
    return list(dict.fromkeys(bill.site or "" for bill in bills))
