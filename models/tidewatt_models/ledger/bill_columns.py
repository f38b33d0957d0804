"""A row's energy, peak and money as columns. What is unknown is None."""

import json
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from tidewatt_models.formats.billing import StepBilling, interval_starts
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.ledger.possible import if_possible
from tidewatt_models.ledger.rows import LedgerRow
from tidewatt_models.ledger.savings import Saving
from tidewatt_models.physics.bill import month_share
from tidewatt_models.physics.tariff import month_of

BY_INTERVAL, BY_STEP = "intervals", "step"  # how a row's peak is known
METERED, MODELLED, CORRECTED = "metered", "modelled", "corrected"  # where its grid energy comes from
OPERATORS_FACTOR = "an operator's correction"
_UNSTATED = StepBilling()

BILL_LABELS = ("month", "currency", "demand_charges", "peak_basis", "grid_basis", "carbon_source", "emission_factors")
BILL_COUNTS = ("metering_minutes", "intervals_per_step")
BILL_AMOUNTS = ("month_share", "grid_kwh", "factored_kwh", "priced_steps", "energy_cost", "fixed_cost", "wear_cost")
BILL_PEAKS = ("peak_kw", "swing_kw")
SAVED_AMOUNTS = ("saved_kwh", "saved_energy_cost", "saved_wear_cost")
SAVED_PEAKS = ("baseline_grid_kw", "modelled_grid_kw", "modelled_peak_kw")


def bill_columns(row: LedgerRow) -> dict[str, Any]:
    billing, hours = row.billing or _UNSTATED, row.step_minutes / 60
    month, kwh = month_of(row.time.astimezone(ZoneInfo(billing.timezone))), _times(row.grid_kw, hours)
    share, cost = month_share(month, 3600 * hours, billing.timezone), _times(kwh, row.price_per_kwh)
    starts = interval_starts(row.time, row.end, billing.timezone, billing.metering_minutes)
    fits = starts[:1] == [row.time] and billing.metering_minutes <= row.step_minutes
    wear_cost = _times(row.discharge_kw, hours * billing.wear_cost_per_kwh) if billing.wear_cost_per_kwh else 0.0
    return {
        "month": month,
        "month_share": share,
        "currency": billing.currency or "",
        "metering_minutes": billing.metering_minutes,
        "intervals_per_step": len(starts) if fits else 0,
        "demand_charges": _charges(row, billing, starts, month) if billing.charges else "",
        "peak_basis": BY_INTERVAL if _all_read(row) else BY_STEP,
        "peak_kw": _peak_kw(row),
        "swing_kw": _swing_kw(row),
        "grid_kwh": kwh,
        "grid_basis": _grid_basis(row),
        "factored_kwh": None if row.operating_kg is None else kwh,
        "price_per_kwh": row.price_per_kwh,
        "priced_steps": float(cost is not None),
        "energy_cost": cost,
        "fixed_cost": share * billing.fixed_per_month if billing.currency else None,
        "wear_cost": wear_cost if row.billing else None,
        **_factor_source(row),
    }


def saved_columns(record: StepRecord, saving: Saving) -> dict[str, float | None]:
    """The energy and money that a step saved, at the site's own prices and with the power model on both sides."""
    if saving.saved_kg is None:
        return dict.fromkeys((*SAVED_AMOUNTS, *SAVED_PEAKS))
    hours, billing = record.step_minutes / 60, record.billing
    baseline_kw = _grid_kw(saving.baseline_grid_kw, saving.baseline_kg, record)
    modelled_kw = _grid_kw(saving.modelled_grid_kw, saving.modelled_kg, record)
    if baseline_kw is None or modelled_kw is None:  # as when nothing was changed, and a reading is missing
        kwh, peak_kw = 0.0 if saving.baseline_kg is None else None, _peak_kw(record)
    else:
        kwh, peak_kw = (baseline_kw - modelled_kw) * hours, modelled_kw + (_swing_kw(record) or 0.0)
    return {
        "saved_kwh": kwh,
        "saved_energy_cost": _times(kwh, record.price_per_kwh),
        "saved_wear_cost": 0.0 - saving.discharged_kw * hours * billing.wear_cost_per_kwh if billing else None,
        "baseline_grid_kw": baseline_kw,
        "modelled_grid_kw": modelled_kw,
        "modelled_peak_kw": peak_kw,
    }


def _times(one: float | None, other: float | None) -> float | None:
    return None if one is None or other is None else one * other


def _grid_kw(stated_kw: float | None, kg: float | None, record: StepRecord) -> float | None:
    """The stated draw, or else the draw that `kg` implies, since an earlier version booked only carbon."""
    if stated_kw is None and kg is not None and record.carbon_g_per_kwh:
        stated_kw = kg * 60_000 / record.step_minutes / record.carbon_g_per_kwh
    return if_possible(stated_kw)


def _all_read(record: StepRecord) -> bool:
    return record.billing is not None and None not in record.billing.interval_kw


def _peak_kw(record: StepRecord) -> float | None:
    """The highest interval. Where one was not read, the step's mean stands in for it."""
    return _highest(record.billing.interval_kw if record.billing else [None], record.grid_kw)


def _highest(interval_kw: list[float | None], mean_kw: float | None) -> float | None:
    filled = (mean_kw if kw is None else kw for kw in interval_kw)
    return max((kw for kw in filled if kw is not None), default=None)


def _swing_kw(record: StepRecord) -> float | None:
    """How far the highest interval lay above the step's mean."""
    peak_kw = _peak_kw(record) if _all_read(record) else None
    return None if peak_kw is None or record.grid_kw is None else max(0.0, peak_kw - record.grid_kw)


def _charges(row: StepRecord, billing: StepBilling, starts: list[datetime], month: str) -> str:
    """The demand charges that applied, as JSON. One that applied in part of the step has its own peak and month."""
    zone, entries = ZoneInfo(billing.timezone), []
    months = [month_of(start.astimezone(zone)) for start in starts][: len(billing.interval_kw)]
    for charge in billing.charges:
        entry = {"name": charge.name, "price_per_kw": charge.price_per_kw}
        if charge.intervals is None and set(months) <= {month}:
            entries.append(entry)
            continue
        parts: dict[str, list[float | None]] = {}
        for place, own_month in enumerate(months):
            if charge.intervals is None or place in charge.intervals:
                parts.setdefault(own_month, []).append(billing.interval_kw[place])
        entries += [entry | {"month": own, "peak_kw": _highest(part, row.grid_kw)} for own, part in parts.items()]
    return json.dumps(entries, ensure_ascii=False, separators=(",", ":"))


def _grid_basis(row: LedgerRow) -> str:
    if row.grid_kw is None:
        return ""
    if row.corrected and row.corrected.grid_changed:
        return CORRECTED
    # An older agent does not say whether its PV was read or came from the weather.
    metered = row.metered and not row.pv_kw if row.grid_metered is None else row.grid_metered
    return METERED if metered else MODELLED


def _factor_source(row: LedgerRow) -> dict[str, str]:
    if row.corrected and row.corrected.given.get("carbon_g_per_kwh") is not None:
        return {"carbon_source": OPERATORS_FACTOR, "emission_factors": ""}
    source = row.carbon_source
    return {
        "carbon_source": source.name if source else "",
        "emission_factors": (source and source.emission_factors) or "",
    }
