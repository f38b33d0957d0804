"""A row of the ledger as plain columns: all that its sums and its CSV need. What is unknown is None."""

from math import isfinite
from typing import Any

from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.formats.timing import stamp
from tidewatt_models.ledger.bill_columns import (
    BILL_AMOUNTS,
    BILL_COUNTS,
    BILL_LABELS,
    BILL_PEAKS,
    SAVED_AMOUNTS,
    SAVED_PEAKS,
    bill_columns,
    saved_columns,
)
from tidewatt_models.ledger.modelled_power import modelled_kw
from tidewatt_models.ledger.possible import if_possible
from tidewatt_models.ledger.rows import DamagedRow, LedgerRow
from tidewatt_models.ledger.savings import NOT_RECORDED, PREFIXES, Figures, Kind, Saving

Columns = dict[str, Any]

DAMAGED = "the stored row is damaged"
BY_POOL = "by pool"  # the work_unit of a row with services
READINGS = (
    "carbon_g_per_kwh",
    "grid_kw",
    "operating_kg",
    "embodied_kg",
    "power_kw",
    "metered",
    "pv_used_kw",
    "charge_kw",
    "discharge_kw",
    "interactive_served_rps",
    "batch_served_rps",
)
_OF_A_SAVING = (*Figures.model_fields, "beyond_metered", "beyond_metered_kg", *SAVED_AMOUNTS)

# Rows that agree in these are summed together. None is ever None, and a damaged row has no carbon_signal.
GROUP = (
    "site",
    "carbon_signal",
    "step_minutes",
    "work_unit",
    "unknown",
    "estimated_unknown",
    *BILL_LABELS,
    *BILL_COUNTS,
)
# These add up over rows. A count is 1 or 0 in a row.
AMOUNTS = (
    "steps",
    "unmeasured_steps",
    "metered",
    "corrected_steps",
    "impossible_steps",
    "estimated_steps",
    "operating_kg",
    "embodied_kg",
    "requests",
    "requests_kg",
    "compared_steps",
    "compared_kwh",
    "error_kwh",
    "absolute_error_kwh",
    *BILL_AMOUNTS,
    *(prefix + name for prefix in PREFIXES.values() for name in _OF_A_SAVING),
)
# Of these, the highest counts.
PEAKS = (*BILL_PEAKS, *(prefix + name for prefix in PREFIXES.values() for name in SAVED_PEAKS))
# These are only listed.
DETAILS = (
    *(name for name in READINGS if name not in AMOUNTS),
    "modelled_kw",
    "operating_g_per_request",
    "baseline_kw",
    "estimated_baseline_kw",
    "first_operating_kg",
    "price_per_kwh",
)
_NOTHING: Columns = dict.fromkeys((*AMOUNTS, *PEAKS, *DETAILS, "corrections"))


def columns_of(row: LedgerRow | DamagedRow) -> Columns:
    key = _NOTHING | {"time": stamp(row.time), "site": row.site, "steps": 1.0}
    if isinstance(row, DamagedRow):
        return (
            key | dict.fromkeys(GROUP[1:], "") | dict.fromkeys(("step_minutes", *BILL_COUNTS), 0) | {"unknown": DAMAGED}
        )
    estimate = saving_columns(row, row.estimate, "estimate") if row.imagined else {"estimated_unknown": ""}
    return key | reading_columns(row) | saving_columns(row, row.saving, "real") | estimate


def reading_columns(row: LedgerRow) -> Columns:
    """The row's columns that do not depend on a saving."""
    model_kw, embodied_kg = modelled_kw(row), if_possible(row.embodied_kg)
    requests = None if row.operating_kg is None else row.requests
    # With services these would add different units. The table of shares has each one's.
    unsummed = dict.fromkeys(("interactive_served_rps", "batch_served_rps") if row.services else ())
    return (
        {name: getattr(row, name) for name in READINGS}
        | unsummed
        | bill_columns(row)
        | {
            "carbon_signal": row.carbon_signal,
            "step_minutes": row.step_minutes,
            "work_unit": BY_POOL if row.services else row.work_unit or "",
            "unmeasured_steps": float(row.operating_kg is None),
            "metered": float(row.metered),
            "corrected_steps": float(row.corrected is not None),
            "impossible_steps": float(embodied_kg is None and bool(row.clusters)),
            "estimated_steps": float(row.imagined is not None),
            "embodied_kg": embodied_kg,
            "requests": requests,
            "requests_kg": None if requests is None else row.operating_kg,
            "modelled_kw": if_possible(model_kw),
            "operating_g_per_request": ratio(1000 * (row.operating_kg or 0.0), requests),
            "corrections": " ".join(map(str, row.corrected.corrections)) if row.corrected else None,
            "first_operating_kg": row.corrected.first_operating_kg if row.corrected else None,
            **meter_columns(row, model_kw),
        }
    )


def meter_columns(record: StepRecord, model_kw: float | None) -> Columns:
    """The power model against the meter, if the step has both."""
    if not record.metered or record.power_kw is None or (model_kw := if_possible(model_kw)) is None:
        return dict.fromkeys(("compared_steps", "compared_kwh", "error_kwh", "absolute_error_kwh"))
    hours = record.step_minutes / 60
    error_kwh = (model_kw - record.power_kw) * hours
    return {
        "compared_steps": 1.0,
        "compared_kwh": record.power_kw * hours,
        "error_kwh": error_kwh,
        "absolute_error_kwh": abs(error_kwh),
    }


def saving_columns(record: StepRecord, saving: Saving | None, kind: Kind) -> Columns:
    saving = saving or Saving(unknown=NOT_RECORDED)
    columns: Columns = {name: if_possible(getattr(saving, name)) for name in (*Figures.model_fields, "baseline_kw")}
    columns["unknown"] = saving.unknown or ""
    columns["beyond_metered"] = None if saving.beyond_metered is None else float(saving.beyond_metered)
    columns["beyond_metered_kg"] = columns["saved_kg"] if saving.beyond_metered else None
    columns |= saved_columns(record, saving)
    return {PREFIXES[kind] + name: value for name, value in columns.items()}


def ratio(part: float | None, whole: float | None) -> float | None:
    return part / whole if part is not None and whole and isfinite(part / whole) else None
