"""Time series from files: carbon intensity, PV, demand and prices."""

from dataclasses import dataclass, replace
from math import isclose
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import AfterValidator, Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from tidewatt_models.base import Flag, Floats, Name, Number
from tidewatt_models.errors import InputError
from tidewatt_runtime.files.counters import count_rises, increases, looks_cumulative
from tidewatt_runtime.files.duplicates import distinct
from tidewatt_runtime.files.layouts.aemo import read_aemo_report, recognise_aemo
from tidewatt_runtime.files.layouts.green_button import read_green_button
from tidewatt_runtime.files.layouts.layout import SeriesTable
from tidewatt_runtime.files.layouts.pvgis import read_pvgis
from tidewatt_runtime.files.messages import option, shown
from tidewatt_runtime.files.quantities import in_one_unit, known_unit, read_quantities
from tidewatt_runtime.files.slots import slot_means
from tidewatt_runtime.files.source import OneOrMoreCells, Source, TableOptions, read_source
from tidewatt_runtime.files.table import (
    Column,
    FileName,
    Table,
    is_heading,
    key,
    looks_like_quantity,
    parse_table,
    words,
)
from tidewatt_runtime.files.time_columns import TIME_NAMES, TimeColumns, TimeOptions, find_time_columns
from tidewatt_runtime.files.timeline import HOUR, Intervals, read_intervals
from tidewatt_runtime.files.units import Unit, find_unit, is_per_energy, parse_unit
from tidewatt_runtime.files.value_column import find_value_column, unit_in_titles

Signal = Literal["average", "marginal"]

MAX_G_PER_KWH = 5_000  # four times the dirtiest coal plant
_MAX_SHIFT_HOURS = 50 * 366 * 24
_SENTINELS = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999)  # that loggers write for "missing"
_IF_MISSING = f"; if it stands for a missing value, say so with {option('missing', 'TEXT')}"
_SIGNALS: dict[Signal, set[str]] = {
    "marginal": {"marginal", "moer"},
    "average": {"average", "avg", "aoer", "lca", "lifecycle", "life", "direct"},
}


def _known_unit(name: str) -> str:
    parse_unit(name)
    return name


class SeriesFile(TimeOptions, TableOptions):
    """A time series in one column of a file."""

    file: FileName
    """The path of the file, relative to the TOML file."""
    column: Name | None = None
    """The column of values, by its name or by words that only its name has. By default it is the carbon intensity, or
    else the only column of numbers. Lifecycle intensity is preferred to direct, actual values to forecasts, and
    PVWatts' AC output to its other columns."""
    scale: Number = 1.0
    """A factor on the numbers as written. Giving it turns the conversion of units off, so it cannot be combined with a
    `unit` that needs converting."""
    shift_hours: Annotated[Number, Field(ge=-_MAX_SHIFT_HOURS, le=_MAX_SHIFT_HOURS)] = 0.0
    """Moves the series later by this many hours."""
    unit: Annotated[Name, AfterValidator(_known_unit)] | None = None
    """The values' unit, if the header has none or a wrong one. Known units are g, kg, lb or t per kWh or MWh; W to GW;
    Wh to GWh; and prices per kWh or MWh, also in cents. Values in any other unit stay as written, but an unknown unit
    per kWh is refused. So is an intensity below 0 or above 5,000 g/kWh."""
    signal: Signal | None = None
    """Whether a carbon intensity is `average` or `marginal`, if the header does not say."""
    missing: OneOrMoreCells | None = None
    """The file's own marks for a missing value, such as `-1`. Usual marks such as `null` and `N/A` are known. So are
    -999 and its like, unless the column holds prices or other numbers below -100."""
    cumulative: Flag | None = None
    """`true` if the values are a running counter, and `false` if they only look like one. A counter's increase is the
    interval's energy, or a rate per second if it has no unit of energy. After a reset, the new reading is the increase.
    A dropout, a change of meter, or over an hour of missing rows leaves a gap."""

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
    """The series by step: time-weighted means where the file is finer than a step, and held values where coarser."""
    layout = _layout(read_source(folder / spec.file, spec), spec)
    defaults = {name: value for name, value in layout.defaults.items() if getattr(spec, name) is None}
    spec = spec.replace(**defaults, **layout.options)
    table, times = dated_rows(layout.table.where(spec.where or {}), spec)
    filters = [table.require(name).name for name in spec.where or ()]
    column = find_value_column(table, spec.column, [*times.names, *filters])
    numbers, unit = read_values(column, layout.units.get(key(column.name)), spec)
    intervals = distinct(times, column, read_intervals(times, spec, np.isnan(numbers).tolist()), numbers)
    intervals, amounts = _amounts(column, intervals, numbers[intervals.rows], unit, spec)
    values, unit_name = converted(column, amounts, (intervals.ends - intervals.starts) / HOUR, unit, spec)
    begin, end = (
        pd.to_datetime(edge + round(spec.shift_hours * HOUR), unit="us", utc=True)
        for edge in (intervals.starts, intervals.ends)
    )
    try:
        means = slot_means(begin, end, values, step_minutes)
    except InputError as error:
        raise table.fault(str(error)) from None
    written_unit = None if spec.scaled else unit
    signal = carbon_signal_of(column, unit, spec)
    return Series(means, unit_name, signal, column.name, written_unit, tuple(table.notes), (begin, end, values))


def _layout(source: Source, spec: SeriesFile) -> SeriesTable:
    """The table, from a publisher's own reader if one knows the file."""
    if found := read_green_button(source) or read_pvgis(source, spec.year):
        return found
    expected = [*TIME_NAMES, *filter(None, (spec.column, spec.time_column)), *(spec.where or ())]
    table = read_aemo_report(source, spec.column) or parse_table(source, expected)
    return recognise_aemo(table, spec) or SeriesTable(table)


def dated_rows(table: Table, spec: SeriesFile) -> tuple[Table, TimeColumns]:
    """The table without headings between its rows, and without rows that have neither a time nor a number."""
    if (headings := [row for row, cells in enumerate(table.rows) if is_heading(cells)]) and len(headings) < len(
        table.rows
    ):
        more = f", and {len(headings) - 1:,} more like it" if len(headings) > 1 else ""
        table.notes.append(f"{table.place(headings[0])} was left out as a heading{more}")
        table = table.only(sorted(set(range(len(table.rows))).difference(headings)))
    times = find_time_columns(table, spec)
    rows = [
        row for row, cell in enumerate(times.stamps.cells) if cell or any(map(looks_like_quantity, table.rows[row]))
    ]
    if 0 < len(rows) < len(table.rows):
        table = table.only(rows)
        times = find_time_columns(table, spec)
    return table, times


def read_values(column: Column, usual_unit: str | None, spec: SeriesFile) -> tuple[Floats, Unit | None]:
    """The number in each row, and the unit that they are in."""
    if spec.missing:
        marks = {mark.casefold() for mark in spec.missing}
        column = replace(column, cells=["" if cell.casefold() in marks else cell for cell in column.cells])
    numbers, texts = read_quantities(column, spec.decimal, _IF_MISSING)
    cell_units = sorted(set(texts) - {""})
    if spec.scaled and len({unit.factor for unit in map(known_unit, cell_units) if unit}) > 1:
        raise column.table.fault(f"column {shown(column.name)} has several units, so no scale fits; leave scale out")
    stated = _stated_unit(column, usual_unit, spec)
    numbers, unit = in_one_unit(column, numbers, texts, None if spec.scaled and cell_units else stated)
    unit = unit or stated
    if not (unit or spec.scaled) and any(map(is_per_energy, [column.name, *cell_units])):
        raise column.table.fault(
            f"column {shown(column.name)} has a unit that is not known; if it is one of those in the manual, "
            f"name it with {option('unit', 'UNIT')}, and otherwise convert it with scale in TOML"
        )
    unit = unit or unit_in_titles(column.table)
    numbers = _without_sentinels(column, numbers, unit)
    if np.isnan(numbers).all():
        raise column.table.fault(f"column {shown(column.name)} holds no values")
    _check_possible(column, numbers, unit)
    return numbers, unit


def _stated_unit(column: Column, usual_unit: str | None, spec: SeriesFile) -> Unit | None:
    in_header = find_unit(column.name) or (parse_unit(usual_unit) if usual_unit else None)
    if not spec.unit:
        return in_header
    unit = parse_unit(spec.unit)
    if in_header and (in_header.kind, in_header.factor) != (unit.kind, unit.factor):
        column.table.notes.append(f"read as {unit.name}, although the header says {in_header.name}")
    return unit


def _check_possible(column: Column, numbers: Floats, unit: Unit | None) -> None:
    if unit and unit.kind == "intensity":
        impossible = (numbers < 0) | (numbers * unit.factor > MAX_G_PER_KWH)
        column.refuse(impossible, f"{unit.name} is no possible carbon intensity{_IF_MISSING}")


def _without_sentinels(column: Column, numbers: Floats, unit: Unit | None) -> Floats:
    """The numbers with NaN for marks such as -999, unless they are prices or the column has real values that low."""
    marked = np.isin(numbers, _SENTINELS)
    if not marked.any() or (unit and unit.kind == "price") or (numbers[~marked] < -100).any():
        return numbers
    first = int(np.argmax(marked))
    more = f", and so were {marked.sum() - 1:,} more like it" if marked.sum() > 1 else ""
    column.table.notes.append(f"{column.table.place(first)}: {numbers[first]:g} was read as missing{more}")
    return np.where(marked, np.nan, numbers)


def _amounts(
    column: Column, intervals: Intervals, numbers: Floats, unit: Unit | None, spec: SeriesFile
) -> tuple[Intervals, Floats]:
    """What belongs to each interval: its row's number, or the increase of a counter."""
    table, is_energy = column.table, unit is not None and unit.kind == "energy"
    if not spec.cumulative:
        doubtful = spec.cumulative is None and (is_energy or unit is None)
        if doubtful and looks_cumulative(column.name, intervals.starts, numbers, is_energy):
            raise table.fault(
                f"column {shown(column.name)} only rises or starts again, as a cumulative counter does. If it is one, "
                f"say {option('cumulative')}; if each value belongs to its own interval, say --no-cumulative "
                "(in TOML: cumulative = false)"
            )
        if doubtful and is_energy and count_rises(numbers) >= 3:
            table.notes.append(f"the values only rise; if they are a counter's, say {option('cumulative')}")
        return intervals, numbers
    if unit and not is_energy:
        raise table.fault(f"column {shown(column.name)} is in {unit.name}, which cannot be cumulative")
    intervals, gains = increases(intervals, numbers)
    if np.isnan(gains).all():
        raise table.fault(f"column {shown(column.name)} has no two readings in a row that a counter could give")
    if is_energy:
        return intervals, gains
    table.notes.append(
        f"the counter has no unit of energy, so it was read as a rate per second; see {option('unit', 'kWh')}"
    )
    return intervals, gains / ((intervals.ends - intervals.starts) / HOUR * 3600)


def converted(
    column: Column, numbers: Floats, hours: Floats, unit: Unit | None, spec: SeriesFile
) -> tuple[Floats, str | None]:
    """The values to use, and their unit."""
    if unit is None:
        return numbers * spec.scale, None
    factor = spec.scale if spec.scaled else unit.factor
    if unit.kind == "energy" and not spec.scaled:
        return numbers * factor / hours, "kW"
    if unit.kind != "energy" and (unit.factor == 1 or isclose(factor, unit.factor)):
        return numbers * factor, unit.standard
    column.table.notes.append(f"scale applies to the numbers as written, in {unit.name}; they were not converted")
    return numbers * factor, None


def carbon_signal_of(column: Column, unit: Unit | None, spec: SeriesFile) -> Signal | None:
    said = set(words(" ".join([column.name, *column.table.titles])))
    carbon = unit.kind == "intensity" if unit else not said.isdisjoint({"carbon", "co2", "moer", "aoer"})
    stated = next((signal for signal, signs in _SIGNALS.items() if carbon and said & signs), None)
    if spec.signal and stated and spec.signal != stated:
        raise column.table.fault(f"column {shown(column.name)} holds {stated} intensity, but signal is {spec.signal}")
    return spec.signal or stated
