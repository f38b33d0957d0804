"""Which columns of a series file hold its times."""

import re
from dataclasses import dataclass, replace
from typing import Annotated

from pydantic import AfterValidator, Field

from tidewatt_models.base import Count, Name, Record
from tidewatt_runtime.files.dates import FIRST_YEAR, LAST_YEAR, DateOrder
from tidewatt_runtime.files.hours import hour_numbers, range_starts
from tidewatt_runtime.files.messages import listed, option
from tidewatt_runtime.files.table import Column, Table, key, looks_like_date
from tidewatt_runtime.files.time_names import Edge, says, time_words, zone_in
from tidewatt_runtime.files.zones import find_zone

TIME_NAMES = ("time", "timestamp", "datetime", "hour")
_ROWS_SAMPLED = 20
# Under such a name a large number is a time.
_TIME_NAME = re.compile(r"(?:unix|epoch|utc|start|end)?(?:date|(?:date)?time(?:stamp)?|epoch|ts)(?:utc|unix|m?s)?")
_HOUR_NAMES = ("hour", "hr", "hour ending", "hour beginning", "he")
_HOUR_WORDS = {"hour", "hours", "hr", "he", "heure", "hora", "ora", "stunde"}
_MIDNIGHT = re.compile(r"[ T]0?0:00(?::00)?$")
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d.*|\d\d? ?[ap]\.?m\b.*", re.IGNORECASE)


def _known_zone(name: str) -> str:
    if find_zone(name) is None:
        raise ValueError("should be a time zone such as UTC, Europe/Berlin or UTC-6")
    return name


class TimeOptions(Record):
    """What to assume where a file does not say."""

    time_column: Name | None = None
    """The column of times. It is needed if several could be meant."""
    timezone: Annotated[Name, AfterValidator(_known_zone)] | None = None
    """The zone of times that state none, such as `UTC`, `Europe/Berlin` or `UTC-6`. Abbreviations in the file, such as
    `CST`, have their North American meaning unless this zone uses them.

    A value in the hour that the clocks skipped is refused. If the repeated hour is listed only once, its second pass is
    a gap. Hours that are numbered up to 23 or 25 on those days are counted from local midnight.
    """
    date_order: DateOrder | None = None
    """The order of day, month and year. It is needed if nothing in the file shows what 01/02/24 means."""
    year: Annotated[Count, Field(ge=FIRST_YEAR, le=LAST_YEAR)] | None = None
    """The year of a file that has only months and days, or of a typical year from PVGIS. In a leap year, a file without
    29 February leaves a gap."""
    stamps: Edge | None = None
    """Whether a time marks the `start` or the `end` of its interval. By default it is the start, unless the header says
    otherwise."""


@dataclass(frozen=True)
class TimeColumns:
    stamps: Column  # joined from several, if the file keeps date and time apart
    ends: Column | None  # if the file has both ends of each interval
    names: list[str]  # of every column that holds time, and so no values
    edge: Edge | None = None  # of the intervals, if the cells show which one `stamps` mark
    hours: list[int] | None = None  # of each row, if they have a column of their own


def find_time_columns(table: Table, options: TimeOptions) -> TimeColumns:
    dated = [table.column(index) for index in range(len(table.header)) if _holds_dates(table, index)]
    if options.time_column:
        chosen = table.require(options.time_column)
    elif dated:
        chosen = _likeliest(table, dated)
    else:
        return _from_calendar(table, options)
    names = [*(column.name for column in dated), chosen.name]
    if starts := range_starts(chosen):
        return TimeColumns(starts, None, names, "start")
    days_repeat = len(set(chosen.cells)) < len(chosen.cells)
    if days_repeat and all(map(_MIDNIGHT.search, filter(None, chosen.cells))):  # as a spreadsheet saves a bare date
        days = replace(chosen, cells=[_MIDNIGHT.sub("", cell) for cell in chosen.cells])
    else:
        days = chosen
    if _only_days(days) and (clock := _clock(table, options, days_repeat)):
        return _joined(days, clock, names)
    ends = [
        column for column in dated if column is not chosen and says(column.name, "end") and says(chosen.name, "start")
    ]
    ends = [column for column in ends if zone_in(column.name) == zone_in(chosen.name)] or ends
    return TimeColumns(chosen, ends[0] if len(ends) == 1 else None, names)


def _joined(days: Column, clock: TimeColumns, names: list[str]) -> TimeColumns:
    cells = [f"{day} {time}" if day and time else "" for day, time in zip(days.cells, clock.stamps.cells, strict=True)]
    stamps = Column(days.table, f"{days.name} + {clock.stamps.name}", cells)
    return replace(clock, stamps=stamps, names=[*names, *clock.names])


def _named(table: Table, *names: str) -> list[str]:
    return [name for name in table.header if key(name) in map(key, names)]


def _sample(table: Table, index: int) -> list[str]:
    return [cell for row in table.rows[:_ROWS_SAMPLED] if (cell := row[index].strip())]


def _holds_dates(table: Table, index: int) -> bool:
    sample = _sample(table, index)
    counts = _TIME_NAME.fullmatch(key(table.header[index]))
    dates = sum(looks_like_date(cell) or bool(counts and re.fullmatch(r"\d{5,}([.,]\d+)?", cell)) for cell in sample)
    return 2 * dates > len(sample)


def _likeliest(table: Table, dated: list[Column]) -> Column:
    found = dated
    for fitting in (
        [column for column in dated if says(column.name, "start")],
        [column for column in dated if not time_words(column.name).isdisjoint({"utc", "gmt"})],
        [column for column in dated if key(column.name) in TIME_NAMES],
    ):
        found = [column for column in found if column in fitting] or found
    if len(found) > 1:
        names = listed([column.name for column in found])
        raise table.fault(f"several columns hold times: {names}; choose one with {option('time_column', 'NAME')}")
    return found[0]


def _only_days(column: Column) -> bool:
    cells = set(column.cells) - {""}
    return all(":" not in cell and (looks_like_date(cell) or len(cell) <= len("20240131")) for cell in cells)


def _whole(column: Column) -> list[str]:
    return [re.sub(r"[.,]0+$", "", cell) for cell in column.cells]


def _clock(table: Table, options: TimeOptions, days_repeat: bool) -> TimeColumns | None:
    """The time of day, where it has a column of its own."""
    ends_last = sorted(range(len(table.header)), key=lambda index: says(table.header[index], "end"))
    samples = {index: _sample(table, index) for index in ends_last}
    for index, sample in samples.items():
        if sample and all(map(_TIME_OF_DAY.fullmatch, sample)):
            column = table.column(index)
            plain = TimeColumns(column, None, [column.name, *_named(table, "minute")])
            return _by_range(column) or _by_number(column, None) or plain
    hours, minutes = table.find(*_HOUR_NAMES), table.find("minute")
    if hours and (clock := _by_range(hours)):
        return clock
    if hours is None and days_repeat:
        for index in (index for index in samples if not _holds_dates(table, index)):
            if clock := _by_range(table.column(index)):
                return clock
        named = (table.column(index) for index, name in enumerate(table.header) if time_words(name) & _HOUR_WORDS)
        hours = next((column for column in named if hour_numbers(column)), None)
    if hours is None:
        return None
    clock = _by_number(hours, minutes)
    if clock is None or clock.hours is None:
        wrong = (cell and not hour_numbers(replace(hours, cells=[cell])) for cell in hours.cells)
        hours.refuse(wrong, "should be an hour from 0 to 25")
        return None
    if 24 in clock.hours and not (options.stamps or clock.edge or says(hours.name, "end")):
        cause = f"suggests that hours are named by their end; if so, say {option('stamps', 'end')}"
        raise hours.fault(clock.hours.index(24), cause)
    return clock


def _by_range(column: Column) -> TimeColumns | None:
    starts = range_starts(column)
    return TimeColumns(starts, None, [column.name], "start", hour_numbers(starts)) if starts else None


def _by_number(hours: Column, minutes: Column | None) -> TimeColumns | None:
    numbers = hour_numbers(hours)
    if numbers is None:
        return None
    fields = zip(numbers, _whole(minutes) if minutes else ["0"] * len(numbers), strict=True)
    cells = [f"{min(hour, 24):02}:{minute:0>2}" if hour >= 0 and minute else "" for hour, minute in fields]
    names = [hours.name, *_named(hours.table, "minute")]
    return TimeColumns(replace(hours, cells=cells), None, names, "end" if 25 in numbers else None, numbers)


def _from_calendar(table: Table, options: TimeOptions) -> TimeColumns:
    """Stamps from columns for year, month, day and hour, as a modelled typical year has them."""
    years, months, days = table.find("year"), table.find("month"), table.find("day")
    if not (months and days and (clock := _clock(table, options, days_repeat=True))):
        raise table.fault(
            f"no column holds dates with times; the columns are {listed(table.header)}. "
            f"If one does, name it with {option('time_column', 'NAME')}"
        )
    if not (years or options.year):
        standard = any("pvwatts" in key(title) for title in table.titles)  # which ignores daylight saving
        what, example = ("the site's offset in winter", "UTC-6") if standard else ("its time zone", "ZONE")
        zone = "" if options.timezone else f", and {what} with {option('timezone', example)}"
        raise table.fault(f"has months and days but no year; give one with {option('year', '2025')}{zone}")
    year_cells = _whole(years) if years and not options.year else [str(options.year)] * len(table.rows)
    fields = zip(year_cells, _whole(months), _whole(days), strict=True)
    dates = Column(table, f"{months.name} + {days.name}", [f"{y}-{m}-{d}" if m or d else "" for y, m, d in fields])
    return _joined(dates, clock, _named(table, "year", "month", "day"))
