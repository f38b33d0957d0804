"""The interval that each row of a series file stands for."""

from collections.abc import Sequence
from datetime import datetime, tzinfo
from typing import NamedTuple

import numpy as np

from tidewatt_models.base import Ints
from tidewatt_runtime.files.dates import Stamp, read_stamps
from tidewatt_runtime.files.hours import count_from_midnight
from tidewatt_runtime.files.slots import MICROSECONDS_PER_MINUTE, microseconds
from tidewatt_runtime.files.table import Column
from tidewatt_runtime.files.time_columns import TimeColumns, TimeOptions
from tidewatt_runtime.files.time_names import says, zone_in
from tidewatt_runtime.files.zones import end_instant, find_zone, to_instants

HOUR = 60 * MICROSECONDS_PER_MINUTE
_SLACK = 1.15  # a day of 25 hours, or a month of 31 days, is no gap


class Intervals(NamedTuple):
    rows: Ints  # of the table
    starts: Ints  # in microseconds since 1970
    ends: Ints
    end_stated: bool  # by the file; otherwise each row lasts until the next

    def only(self, kept: Ints) -> "Intervals":
        return Intervals(self.rows[kept], self.starts[kept], self.ends[kept], self.end_stated)


def read_intervals(columns: TimeColumns, options: TimeOptions, empty: Sequence[bool]) -> Intervals:
    """The interval of each row, except those that are `empty` and lie in an hour that the clocks skipped."""
    column = columns.stamps
    edge = columns.edge or options.stamps or ("end" if says(column.name, "end") else "start")
    at_end = edge == "end" and not columns.ends
    stamps, zone = _stamps(column, options), _declared_zone(column, options)
    if columns.hours and zone:
        stamps = count_from_midnight(column, stamps, columns.hours, zone, at_end)
    found = {row: instant for row, instant in enumerate(to_instants(column, stamps, zone, empty, at_end)) if instant}
    rows, instants = np.array(list(found), dtype=np.int64), microseconds(list(found.values()))
    if columns.ends:
        stamps, zone = _stamps(columns.ends, options), _declared_zone(columns.ends, options)
        ends = microseconds([end_instant(columns.ends, row, stamps[row], zone, start) for row, start in found.items()])
        return Intervals(rows, instants, _exclusive(instants, ends), True)
    if at_end:
        return Intervals(rows, instants - row_lengths(-instants), instants, True)
    return Intervals(rows, instants, instants + row_lengths(instants), False)


def _stamps(column: Column, options: TimeOptions) -> list[Stamp]:
    read = read_stamps(column, options.date_order)
    column.refuse((stamp is None for stamp in read), "should hold a time")
    return [stamp for stamp in read if stamp]


def _declared_zone(column: Column, options: TimeOptions) -> tzinfo | None:
    given = find_zone(options.timezone) if options.timezone else None
    name = zone_in(column.name)
    if name is None:
        return given
    stated = find_zone(name)
    if given and stated and _winter_and_summer(given) == _winter_and_summer(stated):
        return given if "/" in name else stated
    if given and (note := f"timezone was not used, because the header says {name}") not in column.table.notes:
        column.table.notes.append(note)
    return stated


def _winter_and_summer(zone: tzinfo) -> list[object]:
    return [datetime(2020, month, 1, tzinfo=zone).utcoffset() for month in (1, 7)]


def _exclusive(starts: Ints, ends: Ints) -> Ints:
    """The true ends, if the file gives the last minute or second of each interval, as in 00:00 to 00:14."""
    for tick in (MICROSECONDS_PER_MINUTE, MICROSECONDS_PER_MINUTE // 60):
        if ((ends + tick - starts) % (5 * MICROSECONDS_PER_MINUTE) == 0).all():
            return ends + tick
    return ends


def row_lengths(instants: Ints) -> Ints:
    """How long each row lasts: until the next one, unless that is so far off that rows are missing."""
    distinct, position = np.unique(instants, return_inverse=True)
    gaps = np.diff(distinct)
    if not len(gaps):
        return np.full(len(instants), HOUR)
    usual = np.sort(gaps)[(len(gaps) - 1) // 2]
    # A file may change its resolution, as day-ahead prices have from hours to quarter hours.
    run = np.concatenate([[0], np.cumsum(np.diff(gaps) != 0)])
    steady = (np.bincount(run)[run] >= 3) & (gaps <= HOUR)
    lengths = np.where((gaps <= _SLACK * usual) | steady, gaps, usual)
    return np.append(lengths, lengths[-1] if steady[-1] else usual)[position]
