"""Times of day that are no plain clock times: ranges such as `00 - 01`, and hours numbered up to 25."""

import re
from collections import defaultdict
from dataclasses import replace
from datetime import UTC, datetime, timedelta, tzinfo

from tidewatt_runtime.files.dates import Stamp
from tidewatt_runtime.files.table import Column
from tidewatt_runtime.files.zones import HOW_TO_DECLARE

_HOUR = timedelta(hours=1)
_LONGEST_RANGE = 100  # characters
_DASH = "[-\u2013\u2014~]"
_FULL_RANGE = re.compile(
    rf"(.*?\d(?::\d\d| ?[ap]m).*?)(?: (?:{_DASH}|to|until|bis) |[\u2013\u2014~]|(?<=[ap]m)-|[-/](?=\d+[-./]\d+[-./]\d))"
    r".*\d(?::\d\d| ?[ap]m).*",
    re.IGNORECASE,
)
_HOUR_RANGE = re.compile(
    rf"(?P<day>.{{6,}}\d,? )?(?P<start>\d\d?)(?P<minutes>:\d\d)?[abh]? ?(?:{_DASH}|to) ?(?P<end>\d\d?)(?::\d\d)?[abh]?",
    re.IGNORECASE,
)
# Such as 7, 07:00 or HE07. A letter or a star marks the repeated hour, which the order of the rows tells apart.
_NUMBERED = re.compile(r"(?:he? ?)?(\d\d?)(?:[.,]0+|:00(?::00)?)? ?[abx*]?", re.IGNORECASE)


def range_starts(column: Column) -> Column | None:
    """The start of each cell, if all are ranges. The rows' spacing gives the ends, which files often round down."""
    if hours := _all_matches(_HOUR_RANGE, column):
        ends = {match["end"] for match in hours.values()}
        short = all((int(match["end"]) - int(match["start"])) % 24 <= 2 for match in hours.values())
        # After a date, 04:00-05:00 may also be a time with its offset from UTC; but offsets hardly vary.
        with_offset = any(match["day"] and match["minutes"] for match in hours.values())
        if len(ends) > 2 or (short and (len(ends) > 1 or not with_offset)):
            starts = {cell: f"{m['day'] or ''}{m['start']}{m['minutes'] or ':00'}" for cell, m in hours.items()}
            return replace(column, cells=[starts.get(cell, "") for cell in column.cells])
    if ranges := _all_matches(_FULL_RANGE, column):
        return replace(column, cells=[ranges[cell][1] if cell else "" for cell in column.cells])
    return None


def hour_numbers(column: Column) -> list[int] | None:
    """The number in each cell, if all are whole hours; -1 where a cell is empty."""
    found = _all_matches(_NUMBERED, column)
    if not found or any(int(match[1]) > 25 for match in found.values()):
        return None
    return [int(found[cell][1]) if cell else -1 for cell in column.cells]


def _all_matches(pattern: re.Pattern[str], column: Column) -> dict[str, re.Match[str]] | None:
    found = {}
    for cell in filter(None, column.cells):
        if cell not in found:
            match = pattern.fullmatch(" ".join(cell.split())) if len(cell) <= _LONGEST_RANGE else None
            if match is None:
                return None
            found[cell] = match
    return found


def count_from_midnight(
    column: Column, stamps: list[Stamp], numbers: list[int], zone: tzinfo, at_end: bool
) -> list[Stamp]:
    """`stamps`, corrected on days whose hours are counted to 23 or 25 instead of named by the clock.

    The stamps were made from `numbers`, with 24 in place of 25.
    """
    days: dict[datetime, list[int]] = defaultdict(list)
    for row, (stamp, number) in enumerate(zip(stamps, numbers, strict=True)):
        days[stamp.wall.replace(minute=0) - min(number, 24) * _HOUR].append(row)
    corrected = list(stamps)
    for day, rows in days.items():
        midnight, following = ((day + hours * _HOUR).replace(tzinfo=zone).astimezone(UTC) for hours in (0, 24))
        length, listed = (following - midnight) / _HOUR, [numbers[row] for row in rows]
        if 25 in listed and (length != 25 or not at_end):
            cause = f"is hour 25 of a day of {length:g} hours in {zone}; declare the local zone with {HOW_TO_DECLARE}"
            raise column.fault(
                rows[listed.index(25)], "is hour 25, which can only be an end" if length == 25 else cause
            )
        if repeated := _repeated_by_25(listed):
            for row in (row for row in rows if numbers[row] == 25):
                corrected[row] = Stamp(stamps[row].wall - (24 - repeated) * _HOUR, "")
        elif (length == 25 and 24 + at_end in listed) or (
            length == 23 and set(listed) == {*range(at_end, 23 + at_end)}
        ):
            for row in rows:
                since_midnight = timedelta(hours=numbers[row], minutes=stamps[row].wall.minute)
                corrected[row] = Stamp(midnight.replace(tzinfo=None) + since_midnight, "Z")
    return corrected


def _repeated_by_25(numbers: list[int]) -> int | None:
    """The hour that 25 repeats, if a day is listed as 1, 2, 25, 3 and so on."""
    order = list(dict.fromkeys(numbers))
    others = [number for number in order if number != 25]
    if 25 not in order[1:-1] or others not in (sorted(others), sorted(others, reverse=True)):
        return None
    return min(order[order.index(25) - 1], order[order.index(25) + 1])
