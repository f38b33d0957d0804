"""The ledger as a table. What is unknown is an empty cell."""

import csv
import io
from collections.abc import Iterable
from operator import itemgetter

from tidewatt_models.ledger.bill_columns import BILL_COUNTS, SAVED_AMOUNTS, SAVED_PEAKS
from tidewatt_models.ledger.columns import READINGS, Columns, columns_of
from tidewatt_models.ledger.rows import DamagedRow, LedgerRow
from tidewatt_models.ledger.savings import PREFIXES, Figures
from tidewatt_models.ledger.services import share_figures
from tidewatt_runtime.spreadsheet import cell

_SAVING = (*Figures.model_fields, "unknown")
_OF_A_DAMAGED_ROW = dict.fromkeys(("step_minutes", *BILL_COUNTS))
_BASELINE = ("baseline_kw", "beyond_metered")
COLUMNS = (
    "time",
    "site",
    "step_minutes",
    "carbon_signal",
    *READINGS,
    "modelled_kw",
    "operating_g_per_request",
    *_SAVING,
    *(f"estimated_{name}" for name in _SAVING),
    *_BASELINE,  # new columns go last, for readers that count them
    *(f"estimated_{name}" for name in _BASELINE),
    "corrections",
    "first_operating_kg",
    *("grid_kwh", "grid_basis", "carbon_source", "emission_factors"),
    *("month", "month_share", "currency", "price_per_kwh", "energy_cost", "fixed_cost", "wear_cost"),
    *("metering_minutes", "intervals_per_step", "peak_kw", "peak_basis", "demand_charges"),
    *(prefix + name for prefix in PREFIXES.values() for name in (*SAVED_PEAKS, *SAVED_AMOUNTS)),
)
HEADER = ",".join(COLUMNS) + "\n"
SERVICE_COLUMNS = (
    *("time", "site", "step_minutes", "carbon_signal", "kind", "service", "pool", "work_unit"),
    *("operating_kg", "embodied_kg", "requests", "operating_g_per_request"),
    *("arrived_requests", "sent_requests", "untimed_requests", "added_latency_ms"),
)
SERVICE_HEADER = ",".join(SERVICE_COLUMNS) + "\n"


def as_csv(rows: Iterable[LedgerRow]) -> str:
    return HEADER + csv_lines(map(columns_of, rows))


def csv_lines(rows: Iterable[Columns]) -> str:
    known = (row if row["step_minutes"] else row | _OF_A_DAMAGED_ROW for row in rows)
    return _lines(known, COLUMNS)


def service_csv_lines(rows: Iterable[LedgerRow | DamagedRow]) -> str:
    return _lines((share for row in rows for share in share_figures(row)), SERVICE_COLUMNS)


def _lines(rows: Iterable[Columns], columns: tuple[str, ...]) -> str:
    text, values = io.StringIO(), itemgetter(*columns)
    csv.writer(text, lineterminator="\n").writerows(map(cell, values(row)) for row in rows)
    return text.getvalue()
