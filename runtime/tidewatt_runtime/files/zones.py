"""From stamps as written to instants, across changes of daylight saving."""

import re
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from itertools import pairwise
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from tidewatt_runtime.files.dates import Stamp
from tidewatt_runtime.files.messages import option
from tidewatt_runtime.files.table import Column

Readings = tuple[datetime, ...]  # the instants that a stamp can mean, earliest first: none, one or two

_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+\u2212])(\d\d?)(?::?([0-5]\d))?(?: UTC| \(.*\))?", re.IGNORECASE)
# Hours east of UTC. The North American meanings, which EIA's files use; a declared zone that uses the name overrules.
_ABBREVIATIONS = {"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_ABBREVIATIONS |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_ABBREVIATIONS |= {"AKST": -9, "AKDT": -8, "HST": -10, "JST": 9, "KST": 9, "AWST": 8, "AEST": 10, "AEDT": 11}
_MOMENT, _DAY = timedelta(microseconds=1), timedelta(days=1)
HOW_TO_DECLARE = option("timezone", "ZONE, such as UTC or Europe/Berlin")


@lru_cache(maxsize=256)
def find_zone(name: str) -> tzinfo | None:
    """The zone for an IANA name, or for an offset such as UTC-6 or +09:00."""
    if offset := _OFFSET.fullmatch(name):
        size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(size if offset[1] == "+" else -size) if size <= timedelta(hours=14) else None
    if name.upper() in ("Z", "UTC", "GMT"):
        return UTC
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None


def to_instants(
    column: Column, stamps: list[Stamp], declared: tzinfo | None, empty: Sequence[bool], at_end: bool = False
) -> list[datetime | None]:
    """UTC instants, or None for an `empty` row at a time that the clocks skipped.

    `declared` is the zone of stamps that state none. With `at_end`, the stamps mark the ends of intervals.
    """
    readings = [_readings(column, row, stamp, declared) for row, stamp in enumerate(stamps)]
    plain = list(readings)
    if at_end:
        readings = [_end_readings(column, row, stamp, declared, plain[row]) for row, stamp in enumerate(stamps)]
    filled = {found[0] for found, is_empty in zip(plain, empty, strict=True) if found and not is_empty}
    for row, found in enumerate(readings):
        if not plain[row] and not empty[row] and (not found or found[0] in filled):
            raise column.fault(row, _never_happened(stamps[row], declared, plain))
    return _in_order(column, readings, plain)


def end_instant(column: Column, row: int, stamp: Stamp, declared: tzinfo | None, start: datetime) -> datetime:
    """The first instant after `start` that the end of its row can mean."""
    found = _readings(column, row, stamp, declared)
    if not found or (declared and _is_repeated(start.astimezone(declared))):
        found = _end_readings(column, row, stamp, declared, found)
    if not found:
        raise column.fault(row, _never_happened(stamp, declared, []))
    for instant in found:
        if instant > start:
            return instant
    raise column.fault(row, "is not after the start of its row")


def _is_repeated(local: datetime) -> bool:
    return local.replace(fold=0).utcoffset() != local.replace(fold=1).utcoffset()


def _in_order(column: Column, readings: list[Readings], plain: list[Readings]) -> list[datetime | None]:
    """One instant for each row. The order of the rows tells the two passes through a repeated hour apart."""
    instants = [found[0] if found else None for found in readings]
    known = list(filter(None, instants))
    newest_first = 2 * sum(later < earlier for earlier, later in pairwise(known)) > len(known)
    rows = [row for row, found in enumerate(readings) if len(found) > 1][:: -1 if newest_first else 1]
    listings = Counter(readings[row] for row in rows)
    seen: Counter[Readings] = Counter()
    last: datetime | None = None  # of the row before
    noted = {found[0].date() for found, count in listings.items() if count > 1}
    for row in rows:
        first, second = found = readings[row]
        if last and abs(first - last) > _DAY:
            last = None
        if listings[found] > 1:
            last = found[seen[found] % 2]
            seen[found] += 1
        elif last is None and len(plain[row]) == 1:  # an end that is in doubt only if rows lead up to it
            last = plain[row][0]
        else:
            last = second if last and first <= last else first
            if first.date() not in noted:
                noted.add(first.date())
                column.table.notes.append(
                    f"{column.table.place(row)}: the hour that the clocks repeated is listed once; "
                    "it was taken for the first, and the second is a gap"
                )
        instants[row] = last
    return instants


def _never_happened(stamp: Stamp, declared: tzinfo | None, readings: list[Readings]) -> str:
    cause = (
        f"never happened in {stamp.zone or declared}, as the clocks went forward; "
        "if the row is only a placeholder, empty its value or remove it"
    )
    twice = any(count > 1 for count in Counter(found for found in readings if len(found) > 1).values())
    if twice or stamp.zone:  # the file does follow the clocks
        return cause
    return (
        f"{cause}. Change the time zone only if the publisher says that the file ignores daylight saving: "
        "its standard offset is then right, and otherwise moves every summer value by an hour"
    )


def _end_readings(column: Column, row: int, stamp: Stamp, declared: tzinfo | None, plain: Readings) -> Readings:
    """The instants that an interval's end can mean. Where the clocks change, files give the old time or the new."""
    if stamp.zone and len(plain) == 1:
        return plain
    before = _readings(column, row, Stamp(stamp.wall - _MOMENT, stamp.zone), declared)
    return tuple(sorted({*plain, *(instant + _MOMENT for instant in before)}))


def _readings(column: Column, row: int, stamp: Stamp, declared: tzinfo | None) -> Readings:
    name = stamp.zone.strip("()[]")
    if declared and name.isalpha():
        for fold in (0, 1):
            if (local := stamp.wall.replace(tzinfo=declared, fold=fold)).tzname() == name.upper():
                return (local.astimezone(UTC),)
    if name.upper() in _ABBREVIATIONS:
        return (stamp.wall.replace(tzinfo=UTC) - timedelta(hours=_ABBREVIATIONS[name.upper()]),)
    zone = find_zone(name) if name else declared
    if zone is None and name:
        raise column.fault(row, f"has a time zone that is not known; declare a zone that uses it with {HOW_TO_DECLARE}")
    if zone is None:
        raise column.fault(
            row, f"has no offset or time zone; declare the one whose clock it shows with {HOW_TO_DECLARE}"
        )
    first, second = (stamp.wall.replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1))
    return () if first > second else (first,) if first == second else (first, second)
