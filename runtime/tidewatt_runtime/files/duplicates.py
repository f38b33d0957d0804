"""Rows of a series file that share a time."""

import shlex

import numpy as np

from tidewatt_models.base import Floats, Ints
from tidewatt_runtime.files.messages import listed, option, shown
from tidewatt_runtime.files.table import Column, looks_like_number
from tidewatt_runtime.files.time_columns import TimeColumns
from tidewatt_runtime.files.timeline import HOUR, Intervals
from tidewatt_runtime.files.zones import HOW_TO_DECLARE


def distinct(times: TimeColumns, values: Column, intervals: Intervals, numbers: Floats) -> Intervals:
    """One interval for each time, in order. A time may be repeated only with the same value, or with none."""
    ordered = intervals.only(np.lexsort((np.isnan(numbers[intervals.rows]), intervals.starts)))
    found = numbers[ordered.rows]
    repeats = np.flatnonzero(np.diff(ordered.starts) == 0) + 1
    clashes = repeats[(found[repeats] != found[repeats - 1]) & ~np.isnan(found[repeats])]
    if len(clashes):
        earlier, later = ordered.rows[clashes[0] - 1], ordered.rows[clashes[0]]
        advice = _filter_advice(times, values, ordered, earlier, later) or _time_advice(times, ordered.starts, clashes)
        raise times.stamps.fault(later, f"is also on {values.table.place(earlier)}, with another value; {advice}")
    return ordered.only(np.delete(np.arange(len(found)), repeats))


def _filter_advice(times: TimeColumns, values: Column, intervals: Intervals, earlier: int, later: int) -> str | None:
    """How to choose a series, if a column with few values tells the two rows apart."""
    table = values.table
    at_once = np.unique(intervals.starts, return_counts=True)[1].max()
    differing = (
        table.column(index)
        for index, name in enumerate(table.header)
        if name and name not in (*times.names, values.name) and table.rows[earlier][index] != table.rows[later][index]
    )
    labels = [column for column in differing if len(set(column.cells)) <= at_once]
    if not labels:
        return None
    column = min(labels, key=lambda column: looks_like_number(column.cells[earlier]))
    example = shlex.quote(f"{column.name[:60]}=VALUE") if column.name.isprintable() else "COLUMN=VALUE"
    return (
        f"column {shown(column.name)} may name several series: {listed(dict.fromkeys(column.cells))}. "
        f"If so, keep one with {option('where', example)}"
    )


def _time_advice(times: TimeColumns, starts: Ints, clashes: Ints) -> str:
    if all(":" not in cell and len(cell) <= len("2024-01-31") and not cell.isdecimal() for cell in times.stamps.cells):
        return "no column gives a time of day that can be read, such as 13:00, 13 - 14, or a number under 'Hour'"
    gaps = np.diff(starts[clashes])
    if ((gaps < HOUR) | (gaps > 300 * 24 * HOUR)).all() and 2 * len(clashes) < len(starts):
        return f"remove the wrong row, or if the clocks went back then, declare the local zone with {HOW_TO_DECLARE}"
    return f"keep one series in the file, or choose its rows with {option('where', 'COLUMN=VALUE')}"
