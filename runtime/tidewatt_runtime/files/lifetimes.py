"""Observed lifetimes: how old each unit was when it failed, or when it was last seen working."""

from pathlib import Path

import numpy as np

from tidewatt_models.base import Floats, Name
from tidewatt_models.fleet import Lifetimes
from tidewatt_models.fleet.inventory import rows_by_value
from tidewatt_runtime.files.cells import read_amounts, read_answers
from tidewatt_runtime.files.messages import shown
from tidewatt_runtime.files.source import TableOptions
from tidewatt_runtime.files.table import Column, FileName, read_table

ONE_GROUP = "all"
MAX_GROUPS = 1_000


class LifetimesFile(TableOptions):
    file: FileName
    by: Name | None = None


def read_lifetimes(spec: LifetimesFile, folder: Path, notes: list[str] | None = None) -> dict[str, Lifetimes]:
    """The columns `age_days`, `failed` and, if it is there, `entry_age_days`, for each value of the column `by`.

    What was assumed or left out is added to `notes`.
    """
    by, decimal = spec.by, spec.decimal
    table = read_table(folder / spec.file, ["age_days", "failed", "entry_age_days", *([by] if by else [])], spec)
    age_column, failed_column = table.require("age_days"), table.require("failed")
    ages = _complete(age_column, read_amounts(age_column, decimal))
    failed = _complete(failed_column, read_answers(failed_column)) == 1
    entries = np.zeros(len(ages))
    if entry_column := table.find("entry_age_days"):
        entries = _complete(entry_column, read_amounts(entry_column, decimal))
        entry_column.refuse(entries > ages, "is above age_days")
    groups = rows_by_value(table.require(by).labels() if by else [ONE_GROUP] * len(ages))
    if len(groups) > MAX_GROUPS:
        raise table.fault(f"column {shown(by or '')} has {len(groups):,} values; the limit is {MAX_GROUPS:,} groups")
    if notes is not None:
        notes += table.notes
    return {name: Lifetimes(ages[rows], failed[rows], entries[rows]) for name, rows in groups.items()}


def _complete(column: Column, values: Floats) -> Floats:
    column.refuse(np.isnan(values), "should hold a value; fill it in, or remove the row")
    return values
