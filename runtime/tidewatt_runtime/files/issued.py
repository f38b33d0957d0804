"""Forecasts as they were issued: each row has a time of issue, the time that it is for, and a value."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from tidewatt_models.base import Floats, Ints, Name
from tidewatt_runtime.files.duplicates import distinct
from tidewatt_runtime.files.messages import listed, shown
from tidewatt_runtime.files.series import SeriesFile, Signal, carbon_signal_of, converted, dated_rows, read_values
from tidewatt_runtime.files.slots import slot_means
from tidewatt_runtime.files.source import read_source
from tidewatt_runtime.files.table import Column, Table, name_words, parse_table
from tidewatt_runtime.files.time_columns import TIME_NAMES, TimeColumns
from tidewatt_runtime.files.timeline import HOUR, read_intervals, row_lengths
from tidewatt_runtime.files.value_column import find_value_column

_ISSUE_WORDS = {"issued", "issue", "generated", "created", "published"}
_FORECAST_WORDS = {"forecast", "forecasts", "forecasted", "predicted"}
_ACTUAL_WORDS = {"actual", "actuals", "observed", "measured"}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class IssuedFile(SeriesFile):
    """A file of forecasts. Each row has a time of issue, the time that it is for, and a value.

    `shift_hours` moves the times of issue too. Two values for one issue and time are refused. A column of actual values
    is used only if `column` names it.
    """

    issued_column: Name | None = None
    """The column with each forecast's time of issue. By default it is the one with "issued", "issue", "generated",
    "created" or "published" in its name."""

    @model_validator(mode="after")
    def _no_counter(self) -> Self:
        if self.cumulative:
            raise ValueError("a forecast cannot be cumulative")
        return self


class Issue(NamedTuple):
    issued_at: datetime
    starts: Ints  # in microseconds since 1970, in order
    ends: Ints
    values: Floats

    def means(self, step_minutes: int) -> "pd.Series[float]":
        """The forecast's mean in each step that it covers, by the step's start."""
        starts, ends = (pd.to_datetime(edge, unit="us", utc=True) for edge in (self.starts, self.ends))
        return slot_means(starts, ends, self.values, step_minutes).dropna()


@dataclass(frozen=True, eq=False)
class Issues:
    issues: list[Issue]  # oldest first; each has a value
    signal: Signal | None
    notes: tuple[str, ...]


def read_issues(spec: IssuedFile, folder: Path) -> Issues:
    expected = [*TIME_NAMES, *filter(None, (spec.column, spec.time_column, spec.issued_column)), *(spec.where or ())]
    whole = parse_table(read_source(folder / spec.file, spec), expected).where(spec.where or {})
    issued = _issue_column(whole, spec)
    table, times = dated_rows(_without(whole, issued.name), spec)
    column = _forecast_column(table, spec, [*times.names, *(table.require(name).name for name in spec.where or ())])
    numbers, unit = read_values(column, None, spec)
    intervals = read_intervals(times, spec, np.isnan(numbers).tolist())
    cells = dict(zip(whole.lines, issued.cells, strict=True))
    issued_at = _instants(Column(table, issued.name, [cells[line] for line in table.lines]), spec)[intervals.rows]
    order, shift = np.argsort(issued_at, kind="stable"), round(spec.shift_hours * HOUR)
    issues = []
    for group in np.split(order, np.flatnonzero(np.diff(issued_at[order])) + 1):
        rows, starts, ends, end_stated = distinct(times, column, intervals.only(group), numbers)
        if len(rows) > 1 and not end_stated:  # the rows of other issues may lie between these
            ends = starts + row_lengths(starts)
        values, _ = converted(column, numbers[rows], (ends - starts) / HOUR, unit, spec)
        if (given := ~np.isnan(values)).any():
            time = _EPOCH + timedelta(microseconds=int(issued_at[group[0]]) + shift)
            issues.append(Issue(time, starts[given] + shift, ends[given] + shift, values[given]))
    return Issues(issues, carbon_signal_of(column, unit, spec), tuple(dict.fromkeys(table.notes)))


def _named(table: Table, words: set[str]) -> list[str]:
    return [name for name in table.header if not words.isdisjoint(name_words(name))]


def _issue_column(table: Table, spec: IssuedFile) -> Column:
    if spec.issued_column:
        return table.require(spec.issued_column)
    names = list(dict.fromkeys(_named(table, _ISSUE_WORDS)))
    if len(names) != 1:
        raise table.fault(
            f"{'several columns may say' if names else 'no column says'} when each forecast was issued; the columns "
            f"are {listed(table.header)}. Name one with issued_column"
        )
    return table.require(names[0])


def _without(table: Table, name: str) -> Table:
    kept = [index for index, title in enumerate(table.header) if title != name]
    rows = [[row[index] for index in kept] for row in table.rows]
    return replace(table, header=[table.header[index] for index in kept], rows=rows)


def _forecast_column(table: Table, spec: IssuedFile, taken: list[str]) -> Column:
    """The column of forecasts. Actual values are used only if named, since they would pass for a perfect forecast."""
    if spec.column:
        return find_value_column(table, spec.column, taken)
    actual = _named(table, _ACTUAL_WORDS)
    if forecasts := [name for name in _named(table, _FORECAST_WORDS) if name not in (*taken, *actual)]:
        return find_value_column(table, None, [name for name in table.header if name not in forecasts])
    if actual and all(name in (*taken, *actual) for name in table.header if name):
        raise table.fault(f"has actual values in column {shown(actual[0])}, but no column of forecasts")
    return find_value_column(table, None, [*taken, *actual])


def _instants(column: Column, spec: IssuedFile) -> Ints:
    """Each row's time of issue. Equal texts get the same time, even in an hour that the clocks repeat."""
    first_rows = {cell: row for row, cell in reversed(list(enumerate(column.cells)))}
    rows = sorted(first_rows.values())
    texts = Column(column.table.only(rows), column.name, [column.cells[row] for row in rows])
    read = read_intervals(TimeColumns(texts, None, [column.name], "start"), spec, [False] * len(rows))
    instants = dict(zip(texts.cells, read.starts.tolist(), strict=True))
    return np.array([instants[cell] for cell in column.cells], dtype=np.int64)
