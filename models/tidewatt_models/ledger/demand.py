"""A month's demand charges from the ledger's rows, and what tidewatt saved of them."""

import json
from collections.abc import Iterable
from functools import lru_cache
from operator import itemgetter
from typing import Any, NamedTuple

from tidewatt_models.base import Record
from tidewatt_models.ledger.bill_columns import BY_INTERVAL
from tidewatt_models.ledger.columns import Columns
from tidewatt_models.ledger.groups import highest, known_max
from tidewatt_models.ledger.savings import PREFIXES, Kind


class PeakSaving(Record):
    """The peak that was saved. The counterfactual has only step means, so both peaks are modelled step means."""

    baseline_peak_kw: float
    modelled_peak_kw: float
    saved_kw: float  # their difference; a gain only as far as it holds on the metering interval


class ChargeSum(Record):
    name: str
    price_per_kw: float  # the month's latest
    peak_kw: float | None  # the highest metering interval in its hours
    cost: float | None  # in full, if the month brings no higher peak
    saving: PeakSaving | None
    estimate: PeakSaving | None


class _Applied(NamedTuple):
    group: Columns
    price_per_kw: float
    peak_kw: float | None
    whole: bool  # it applied in all of each step


def charges_by_month(groups: Iterable[Columns]) -> dict[str, list[ChargeSum]]:
    """Each month's demand charges, for the rows of one site in one currency."""
    found: dict[str, dict[str, list[_Applied]]] = {}
    for group in sorted(groups, key=itemgetter("last")):
        for entry in _entries(group["demand_charges"]):
            applied = _Applied(
                group, entry["price_per_kw"], entry.get("peak_kw", group["peak_kw"]), "month" not in entry
            )
            found.setdefault(entry.get("month") or group["month"], {}).setdefault(entry["name"], []).append(applied)
    return {month: [_charge(name, own[name]) for name in sorted(own)] for month, own in found.items()}


@lru_cache(maxsize=256)
def _entries(text: str) -> list[dict[str, Any]]:
    return json.loads(text) if text else []


def _charge(name: str, applied: list[_Applied]) -> ChargeSum:
    price, peak_kw = applied[-1].price_per_kw, known_max(one.peak_kw for one in applied)
    return ChargeSum(
        name=name,
        price_per_kw=price,
        peak_kw=peak_kw,
        cost=None if peak_kw is None else price * peak_kw,
        saving=_saving(applied, "real"),
        estimate=_saving(applied, "estimate"),
    )


def _saving(applied: list[_Applied], kind: Kind) -> PeakSaving | None:
    prefix = PREFIXES[kind]
    applied = [one for one in applied if one.group[f"{prefix}steps"]]
    groups = [one.group for one in applied]
    baseline_kw, modelled_kw = (highest(groups, f"{prefix}{side}_grid_kw") for side in ("baseline", "modelled"))
    if baseline_kw is None or modelled_kw is None:
        return None
    saved_kw = baseline_kw - modelled_kw
    if saved_kw > 0:
        saved_kw = min(saved_kw, _sure_kw(applied, prefix))
    return PeakSaving(baseline_peak_kw=baseline_kw, modelled_peak_kw=modelled_kw, saved_kw=saved_kw)


def _sure_kw(applied: list[_Applied], prefix: str) -> float:
    """The saving if the counterfactual drew evenly within each step, and every swing on the meter was tidewatt's doing.

    A step that could not be compared counts with its own peak, and one whose intervals were not read with the
    largest swing of the others.
    """
    swing_kw, peaks_kw = highest((one.group for one in applied), "swing_kw"), []
    for group, _, peak_kw, _ in applied:
        modelled_kw = group[f"{prefix}modelled_peak_kw"]
        if not group["intervals_per_step"]:  # an interval spans two steps, so a step's mean bounds nothing
            return 0.0
        if modelled_kw is None:
            peaks_kw.append(peak_kw)
        elif group["peak_basis"] == BY_INTERVAL or group["intervals_per_step"] == 1:
            peaks_kw.append(modelled_kw)
        elif swing_kw is None:
            return 0.0
        else:
            peaks_kw.append(modelled_kw + swing_kw)
    baseline_kw = highest((one.group for one in applied if one.whole), f"{prefix}baseline_grid_kw")
    return max(0.0, (baseline_kw or 0.0) - (known_max(peaks_kw) or 0.0))
