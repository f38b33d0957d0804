"""Dates and times of day in a column, as written: placing them in a time zone is left to `zones`."""

import re
from collections.abc import Iterable
from datetime import UTC, date, datetime, timedelta
from typing import Literal, NamedTuple

from dateutil import parser

from tidewatt_runtime.files.messages import option
from tidewatt_runtime.files.table import Column, is_missing

DateOrder = Literal["dmy", "mdy", "ymd"]

FIRST_YEAR, LAST_YEAR = 1970, 2200
_SPREADSHEET_EPOCH = datetime.fromisoformat("1899-12-30")
_UNIX_EPOCH = datetime.fromisoformat("1970-01-01")
_CLOCK = re.compile(
    r"(?<![\d:+])(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m\b))"
    r"(?: ?(?P<half>[ap])\.?m\b\.?)?",
    re.IGNORECASE,
)
_BEFORE_CLOCK = re.compile(r"(?:(?<=\d)T|,? at |[ ,_-]{1,3})$", re.IGNORECASE)
_NUMERIC_DATE = re.compile(r"(\d{1,4}) ?([-/.]) ?(\d\d?) ?\2 ?(\d{1,4})\.?")
_YEAR_AT_END = re.compile(r"(?:^| )(\d{4})$")
_REPEAT_MARK = re.compile(r"^(?:DST|\*)$")  # beside the repeated hour, which the order of the rows tells apart
_COUNT = re.compile(r"(\d+)([.,]\d+)?")


class Stamp(NamedTuple):
    wall: datetime  # what the clock showed; it has no zone
    zone: str  # as written, such as Z, +09:00 or CST; "" if none is


class _Parts(NamedTuple):
    day: str  # not yet understood, because the order of day and month is a matter for the whole column
    clock: timedelta
    zone: str


def read_stamps(column: Column, order: DateOrder | None = None) -> list[Stamp | None]:
    """Each cell's time, or None if it is empty. Day and month come in `order`, or else as the column shows."""
    parts: dict[str, _Parts] = {}
    stamps: dict[str, Stamp] = {}
    days: dict[str, date] = {}
    cell = ""
    try:
        for cell in dict.fromkeys(column.cells):
            if not is_missing(cell):
                if stamp := _whole(cell):
                    stamps[cell] = stamp
                else:
                    parts[cell] = _split(cell)
    except (ValueError, OverflowError):
        raise column.fault(column.cells.index(cell), "is not a date or time") from None
    order = order or _order(column, parts)
    for cell, (day, clock, zone) in parts.items():
        try:
            days[day] = days.get(day) or _date(day, order)
            stamps[cell] = Stamp(datetime.combine(days[day], datetime.min.time()) + clock, zone)
        except (ValueError, OverflowError):
            hint = f" in the order {order}" if _year_last(day) else ""
            raise column.fault(column.cells.index(cell), f"is not a date or time{hint}") from None
    found = [stamps.get(cell) for cell in column.cells]
    strange = (stamp and not FIRST_YEAR <= stamp.wall.year <= LAST_YEAR for stamp in found)
    column.refuse(strange, f"is not between the years {FIRST_YEAR} and {LAST_YEAR}")
    return found


def _whole(cell: str) -> Stamp | None:
    """The time in a cell that is ISO 8601 or a count of time. None for any other spelling."""
    if count := _COUNT.fullmatch(cell):
        return _counted(count[1], float(cell.replace(",", ".")))
    try:
        moment = datetime.fromisoformat(cell)
    except ValueError:
        return None
    return Stamp(moment.replace(tzinfo=None), "Z" if moment.tzinfo is UTC else moment.strftime("%z")[:5])


def _counted(digits: str, number: float) -> Stamp:
    if len(digits) == 5:  # days, as a spreadsheet counts them
        return Stamp(_SPREADSHEET_EPOCH + timedelta(minutes=round(number * 24 * 60)), "")
    if len(digits) in (8, 12, 14) or (len(digits) == 10 and digits.startswith("20")):
        return Stamp(datetime.fromisoformat(f"{digits[:8]}T{digits[8:] or '00'}"), "")
    if len(digits) in (10, 13, 16, 19):  # seconds since 1970, or thousandths of them, and so on
        return Stamp(_UNIX_EPOCH + timedelta(seconds=number / 10 ** (len(digits) - 10)), "Z")
    raise ValueError(digits)


def _split(cell: str) -> _Parts:
    text = " ".join(cell.split())
    clock = _CLOCK.search(text)
    if clock is None:
        return _Parts(text, timedelta(), "")
    day, zone = _BEFORE_CLOCK.sub("", text[: clock.start()]), text[clock.end() :].strip()
    zone = _REPEAT_MARK.sub("", zone)
    if year := _YEAR_AT_END.search(zone):  # as `date` prints it
        day, zone = f"{day} {year[1]}", zone[: year.start()]
    hour, minute, second = (
        int(clock["hour"]),
        int(clock["minute"] or 0),
        float((clock["second"] or "0").replace(",", ".")),
    )
    if minute > 59 or second >= 60 or (hour, minute, second) > (24, 0, 0) or (clock["half"] and hour > 12):
        raise ValueError(cell)
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] in "pP" else 0)
    return _Parts(day, timedelta(hours=hour, minutes=minute, seconds=second), zone)


def _year_last(day: str) -> re.Match[str] | None:
    match = _NUMERIC_DATE.fullmatch(day)
    return match if match and len(match[1]) <= 2 else None


def _order(column: Column, parts: dict[str, _Parts]) -> DateOrder:
    cells: dict[str, str] = {}  # the first of each day
    for cell, part in parts.items():
        cells.setdefault(part.day, cell)
    dates = [match for day in cells if (match := _year_last(day))]
    for match in dates:
        if int(match[1]) > 12 or int(match[3]) > 12:
            return "dmy" if int(match[1]) > 12 else "mdy"
    doubtful = [match for match in dates if int(match[1]) != int(match[3]) and match[2] != "."]
    if not doubtful:
        return "dmy"  # as it always is between points
    orders: tuple[DateOrder, ...] = ("dmy", "mdy")
    unbroken = [order for order in orders if _consecutive(cells, order)]
    if len(unbroken) == 1 and len({part.clock for part in parts.values()}) > 1:
        column.table.notes.append(f"dates were read as {unbroken[0]}, the only order in which the days follow on")
        return unbroken[0]
    raise column.fault(
        column.cells.index(cells[doubtful[0][0]]),
        f"may have the day or the month first; say which with {option('date_order', 'dmy or mdy')}",
    )


def _consecutive(days: Iterable[str], order: DateOrder) -> bool:
    try:
        dates = {_date(day, order) for day in days}
    except (ValueError, OverflowError):
        return False
    return (max(dates) - min(dates)).days == len(dates) - 1


def _date(day: str, order: DateOrder) -> date:
    if match := _NUMERIC_DATE.fullmatch(day):
        fields = dict(zip("ymd" if len(match[1]) > 2 else order, map(int, match.group(1, 3, 4)), strict=True))
        century = 0 if fields["y"] >= 100 else 1900 if fields["y"] >= FIRST_YEAR % 100 else 2000
        return date(century + fields["y"], fields["m"], fields["d"])
    if len(day) == 5 and day.isdecimal():
        return _counted(day, int(day)).wall.date()
    if not re.search("[a-zA-Z]{3}", day):
        return date.fromisoformat(day)
    # dateutil fills what is missing from a default; two defaults show whether anything was.
    defaults = (datetime.fromisoformat("2000-01-01"), datetime.fromisoformat("2004-03-03"))
    first, second = (
        parser.parse(day, default=default, ignoretz=True, yearfirst=order == "ymd") for default in defaults
    )
    if first != second or first.time() != datetime.min.time():
        raise ValueError(day)
    return first.date()
