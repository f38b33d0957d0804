"""The ledger as a table. What is unknown is an empty cell."""

import csv
import io
from collections.abc import Iterable

from tidewatt_models.formats.timing import stamp
from tidewatt_models.ledger.modelled_power import modelled_kw
from tidewatt_models.ledger.rows import LedgerRow
from tidewatt_models.ledger.savings import NOT_RECORDED, Figures
from tidewatt_models.ledger.summary import g_per_request
from tidewatt_runtime.spreadsheet import cell

_READINGS = (
    "site",
    "step_minutes",
    "carbon_signal",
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
_SAVING = (*Figures.model_fields, "unknown")
_BASELINE = ("baseline_kw", "beyond_metered")
COLUMNS = (
    "time",
    *_READINGS,
    "modelled_kw",
    "operating_g_per_request",
    *_SAVING,
    *(f"estimated_{name}" for name in _SAVING),
    *_BASELINE,  # new columns go last, for readers that count them
    *(f"estimated_{name}" for name in _BASELINE),
    "corrections",
    "first_operating_kg",
)


def as_csv(rows: Iterable[LedgerRow]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(COLUMNS)
    for row in rows:
        values = [stamp(row.time), *(getattr(row, name) for name in _READINGS), modelled_kw(row), g_per_request([row])]
        for saving, expected in ((row.saving, True), (row.estimate, row.imagined)):
            figures = dict(saving) if saving else {"unknown": NOT_RECORDED if expected else None}
            values += [figures.get(name) for name in _SAVING]
        values += [getattr(saving, name, None) for saving in (row.saving, row.estimate) for name in _BASELINE]
        mark = row.corrected
        values += [" ".join(map(str, mark.corrections)), mark.first_operating_kg] if mark else [None, None]
        writer.writerow(map(cell, values))
    return text.getvalue()
