"""Time series from files: carbon intensity, PV, demand and prices."""

import re
from dataclasses import dataclass
from math import isclose
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import AfterValidator, Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from tidewatt_models.base import Floats, Ints, Name, Number
from tidewatt_models.errors import InputError
from tidewatt_runtime.files.cells import DecimalMark, read_numbers
from tidewatt_runtime.files.slots import slot_means
from tidewatt_runtime.files.table import (
    Column,
    FileName,
    Table,
    key,
    listed,
    looks_like_number,
    option,
    read_table,
    shown,
    words,
)
from tidewatt_runtime.files.timeline import (
    HOUR,
    TIME_NAMES,
    TimeColumns,
    TimeOptions,
    find_time_columns,
    read_intervals,
)
from tidewatt_runtime.files.units import Unit, find_unit, is_per_energy, parse_unit

Signal = Literal["average", "marginal"]

MAX_G_PER_KWH = 5_000  # four times the dirtiest coal plant
_MAX_SHIFT_HOURS = 50 * 366 * 24
_PREFERRED = (re.compile("lca|lifecycle"), re.compile("actual"), re.compile("acsystemoutput"))
_SIGNALS: dict[Signal, set[str]] = {
    "marginal": {"marginal", "moer"},
    "average": {"average", "avg", "aoer", "lca", "lifecycle", "life", "direct"},
}


def _known_unit(name: str) -> str:
    parse_unit(name)
    return name


class SeriesFile(TimeOptions):
    """One column of a file. Known units are converted, but a `scale` applies to the numbers as written."""

    file: FileName
    column: Name | None = None
    scale: Number = 1.0
    shift_hours: Annotated[Number, Field(ge=-_MAX_SHIFT_HOURS, le=_MAX_SHIFT_HOURS)] = 0.0  # later
    unit: Annotated[Name, AfterValidator(_known_unit)] | None = None
    signal: Signal | None = None
    decimal: DecimalMark | None = None

    @property
    def scaled(self) -> bool:
        return "scale" in self.model_fields_set

    @model_validator(mode="after")
    def _converted_once(self) -> Self:
        if self.scaled and self.unit and (unit := parse_unit(self.unit)).factor != 1:
            raise ValueError(
                f"give unit or scale, not both: scale applies to the numbers as written, so it should include the "
                f"factor of {unit.factor:g} from {unit.name} to {unit.standard}"
            )
        return self

    @model_serializer(mode="wrap")
    def _without_default_scale(self, handler: SerializerFunctionWrapHandler) -> dict[str, Any]:
        # Written out, the default would turn conversion off for whoever reads it back.
        return {name: value for name, value in handler(self).items() if name != "scale" or self.scaled}


@dataclass(frozen=True, eq=False)
class Series:
    values: "pd.Series[float]"  # by the start of each step, in UTC; NaN in gaps
    unit: str | None  # g/kWh, kW, or a price such as USD/kWh; None if unknown
    signal: Signal | None
    column: str = ""
    written_unit: Unit | None = None  # the unit that was converted from
    notes: tuple[str, ...] = ()  # what was assumed or left out
    intervals: tuple[pd.DatetimeIndex, pd.DatetimeIndex, Floats] | None = None  # starts, ends and values, as read

    def means_at(self, times: pd.DatetimeIndex, minutes: int) -> Floats:
        """The means over `minutes` from each of `times`, which follow each other. NaN in gaps."""
        assert self.intervals
        starts, ends, values = self.intervals
        near = (ends > times[0]) & (starts < times[-1] + pd.Timedelta(minutes=minutes))
        return np.asarray(slot_means(starts[near], ends[near], values[near], minutes).reindex(times), dtype=np.float64)


def read_series(spec: SeriesFile, folder: Path, step_minutes: int = 60) -> Series:
    """Time-weighted means where the file is finer than a step, and held values where it is coarser."""
    path = folder / spec.file
    table = read_table(path, [*TIME_NAMES, *filter(None, (spec.column, spec.time_column))])
    table, times = _dated_rows(table, spec)
    column = _value_column(table, times, spec.column)
    unit = _unit(column, spec)
    starts, ends = read_intervals(times, spec)
    numbers = read_numbers(column, spec.decimal)
    if np.isnan(numbers).all():
        raise table.fault(f"column {shown(column.name)} holds no values")
    values, unit_name = _converted(column, numbers, (ends - starts) / HOUR, unit, spec)
    rows = _distinct_rows(times.stamps, starts, numbers)
    begin, end = (
        pd.to_datetime(edge[rows] + round(spec.shift_hours * HOUR), unit="us", utc=True) for edge in (starts, ends)
    )
    try:
        means = slot_means(begin, end, values[rows], step_minutes)
    except InputError as error:
        raise table.fault(str(error)) from None
    written_unit = None if spec.scaled else unit
    signal, intervals = _signal(column, unit, spec), (begin, end, values[rows])
    return Series(means, unit_name, signal, column.name, written_unit, tuple(table.notes), intervals)


def _dated_rows(table: Table, spec: SeriesFile) -> tuple[Table, TimeColumns]:
    """The table without rows that have neither a time nor a number, such as a row of remarks."""
    times = find_time_columns(table, spec)
    rows = [row for row, cell in enumerate(times.stamps.cells) if cell or any(map(looks_like_number, table.rows[row]))]
    if 0 < len(rows) < len(table.rows):
        table = table.only(rows)
        times = find_time_columns(table, spec)
    return table, times


def _value_column(table: Table, times: TimeColumns, name: str | None) -> Column:
    others = [index for index, title in enumerate(table.header) if title not in times.names]
    if name:
        partly = [index for index in others if words(name) and set(words(name)) <= set(words(table.header[index]))]
        return table.find(name) or (table.column(partly[0]) if len(partly) == 1 else table.require(name))
    # A column without a name is the row numbers of a data frame.
    found = [index for index in others if table.header[index]] or others
    intensities = [index for index in found if _is_intensity(table.header[index])]
    found = (
        intensities or [index for index in found if any(looks_like_number(row[index]) for row in table.rows)] or found
    )
    for preferred in _PREFERRED:
        found = [index for index in found if preferred.search(key(table.header[index]))] or found
    if not found:
        raise table.fault("has times but no column of values")
    if len(found) > 1:
        lacks = "" if intensities or _unit_in_titles(table) else "has no carbon intensity, and "
        names = listed([table.header[index] for index in found])
        raise table.fault(f"{lacks}has several columns of values: {names}; choose one with {option('column', 'NAME')}")
    return table.column(found[0])


def _is_intensity(name: str) -> bool:
    unit = find_unit(name)
    return unit is not None and unit.kind == "intensity"


def _unit_in_titles(table: Table) -> Unit | None:
    return next((find_unit(title) for title in table.titles if _is_intensity(title)), None)


def _unit(column: Column, spec: SeriesFile) -> Unit | None:
    stated = find_unit(column.name)
    if spec.unit:
        unit = parse_unit(spec.unit)
        if stated and (stated.kind, stated.factor) != (unit.kind, unit.factor):
            column.table.notes.append(f"read as {unit.name}, although the header says {stated.name}")
        return unit
    if stated is None and is_per_energy(column.name) and not spec.scaled:
        raise column.table.fault(
            f"column {shown(column.name)} has a unit that is not known; name it with {option('unit', 'g/kWh')}"
        )
    return stated or _unit_in_titles(column.table)


def _converted(
    column: Column, numbers: Floats, hours: Floats, unit: Unit | None, spec: SeriesFile
) -> tuple[Floats, str | None]:
    """The values to use, and their unit."""
    if unit is None:
        return numbers * spec.scale, None
    factor = spec.scale if spec.scaled else unit.factor
    if unit.kind == "intensity":
        impossible = (numbers < 0) | (numbers * unit.factor > MAX_G_PER_KWH)
        column.refuse(impossible, f"{unit.name} is no possible carbon intensity; leave a missing value empty")
    if unit.kind == "energy" and not spec.scaled:
        return numbers * factor / hours, "kW"
    if unit.kind != "energy" and (unit.factor == 1 or isclose(factor, unit.factor)):
        return numbers * factor, unit.standard
    column.table.notes.append(f"scale applies to the numbers as written, in {unit.name}; they were not converted")
    return numbers * factor, None


def _distinct_rows(stamps: Column, starts: Ints, numbers: Floats) -> Ints:
    """One row for each time. A time may be repeated only with the same value, or with none."""
    order = np.lexsort((np.isnan(numbers), starts))
    repeats = np.flatnonzero(np.diff(starts[order]) == 0) + 1
    for earlier, later in zip(order[repeats - 1], order[repeats], strict=True):
        if numbers[later] != numbers[earlier] and not np.isnan(numbers[later]):
            raise stamps.fault(
                later,
                f"is also on line {stamps.table.lines[earlier]}, with another value; keep one series in a file, "
                f"and if the times are local, declare their zone with {option('timezone', 'Europe/Berlin')}",
            )
    return np.delete(order, repeats)


def _signal(column: Column, unit: Unit | None, spec: SeriesFile) -> Signal | None:
    said = set(words(" ".join([column.name, *column.table.titles])))
    carbon = unit.kind == "intensity" if unit else not said.isdisjoint({"carbon", "co2", "moer", "aoer"})
    stated = next((signal for signal, signs in _SIGNALS.items() if carbon and said & signs), None)
    if spec.signal and stated and spec.signal != stated:
        raise column.table.fault(f"column {shown(column.name)} holds {stated} intensity, but signal is {spec.signal}")
    return spec.signal or stated
