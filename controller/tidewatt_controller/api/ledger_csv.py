"""The ledger as a table. What is unknown is an empty cell."""

import csv
import io
from collections.abc import Iterable
from operator import itemgetter

from tidewatt_models.ledger.columns import READINGS, Columns, columns_of
from tidewatt_models.ledger.rows import LedgerRow
from tidewatt_models.ledger.savings import Figures
from tidewatt_runtime.spreadsheet import cell

_SAVING = (*Figures.model_fields, "unknown")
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
)
HEADER = ",".join(COLUMNS) + "\n"


def as_csv(rows: Iterable[LedgerRow]) -> str:
    return HEADER + csv_lines(map(columns_of, rows))


def csv_lines(rows: Iterable[Columns]) -> str:
    text, values = io.StringIO(), itemgetter(*COLUMNS)
    known = (row if row["step_minutes"] else row | {"step_minutes": None} for row in rows)  # a damaged row has none
    csv.writer(text, lineterminator="\n").writerows(map(cell, values(row)) for row in known)
    return text.getvalue()
