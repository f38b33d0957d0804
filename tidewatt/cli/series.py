"""`tidewatt series`: how a time series file is read."""

import json
from math import isnan
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tidewatt_models.errors import InputError

if TYPE_CHECKING:
    from tidewatt_runtime.files.series import Series

app = typer.Typer()

AsJson = Annotated[bool, typer.Option("--json", help="Print only JSON.")]
DateOrder = Annotated[str | None, typer.Option(metavar="dmy|mdy|ymd", help="How to read a date such as 01/02/24.")]
Decimal = Annotated[str | None, typer.Option(metavar=".|,", help="The decimal mark, for a number such as 1,234.")]
Encoding = Annotated[
    str | None, typer.Option(metavar="NAME", help="The encoding of a text file, such as windows-1250.")
]
Sheet = Annotated[str | None, typer.Option(metavar="NAME", help="The sheet to read, if a workbook has several.")]
Where = Annotated[
    list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="Keep only the rows with this value. Repeatable.")
]

_HOURS_SHOWN_AT_EACH_END = 6


def table_options(encoding: str | None, sheet: str | None, where: list[str] | None) -> dict[str, Any]:
    """The flags that every table file takes, as its keys in TOML."""
    wanted: dict[str, list[str]] = {}
    for text in where or ():
        column, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"--where {text!r}: should be a column, an equals sign and a value")
        wanted.setdefault(column.strip(), []).append(value.strip())
    return {"encoding": encoding, "sheet": sheet, "where": wanted or None}


@app.command()
def series(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table with times and values.")],
    column: Annotated[str | None, typer.Option(metavar="NAME", help="The column of values.")] = None,
    time_column: Annotated[str | None, typer.Option(metavar="NAME", help="The column of times.")] = None,
    timezone: Annotated[
        str | None,
        typer.Option(metavar="ZONE", help="The zone of times that state none, such as UTC or Europe/Berlin."),
    ] = None,
    stamps: Annotated[
        str | None, typer.Option(metavar="start|end", help="Which end of its interval a time marks.")
    ] = None,
    year: Annotated[
        int | None, typer.Option(metavar="YYYY", help="The year, if the file has only months and days.")
    ] = None,
    date_order: DateOrder = None,
    decimal: Decimal = None,
    unit: Annotated[
        str | None,
        typer.Option("--unit", metavar="UNIT", help="The values' unit, such as g/kWh, lb/MWh, W, MW or USD/MWh."),
    ] = None,
    signal: Annotated[
        str | None, typer.Option(metavar="average|marginal", help="The kind of carbon intensity.")
    ] = None,
    as_json: AsJson = False,
    where: Where = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    missing: Annotated[
        list[str] | None, typer.Option(metavar="TEXT", help="The file's own mark for a missing value. Repeatable.")
    ] = None,
    cumulative: Annotated[
        bool | None, typer.Option("--cumulative/--no-cumulative", help="Whether the values are a running counter.")
    ] = None,
) -> None:
    """Show how a time series file is read, as hourly means in UTC.

    Carbon intensity is shown in g/kWh, and anything else in the file's own unit.
    """
    from tidewatt_runtime.files.series import SeriesFile, read_series

    options = {"column": column, "time_column": time_column, "timezone": timezone, "stamps": stamps, "year": year}
    options |= {"date_order": date_order, "decimal": decimal, "unit": unit, "signal": signal}
    more = table_options(encoding, sheet, where) | {"missing": missing or None, "cumulative": cumulative}
    found = read_series(SeriesFile.parse({"file": str(file), **options, **more}, "options"), Path())
    for note in found.notes:
        typer.echo(f"{file}: {note}", err=True)
    shown_unit, points = _points(found)
    if as_json:
        listed = [{"time": time, "value": value} for time, value in points.items()]
        typer.echo(json.dumps({"unit": shown_unit, "signal": found.signal, "column": found.column, "points": listed}))
    else:
        typer.echo("\n".join(_summary(found, shown_unit, points)))


def _points(found: "Series") -> tuple[str | None, dict[str, float | None]]:
    """The unit and the values to show, in a form that can be compared with the file."""
    unit, values = found.unit, found.values
    if found.written_unit and found.written_unit.kind != "intensity":
        unit, values = found.written_unit.name, values / found.written_unit.factor
    return unit, {
        f"{time:%Y-%m-%dT%H:%M:%SZ}": None if isnan(value) else float(f"{value:.14g}")
        for time, value in zip(values.index, values, strict=True)
    }


def _summary(found: "Series", unit: str | None, points: dict[str, float | None]) -> list[str]:
    times, known = list(points), [value for value in points.values() if value is not None]
    gaps = [time for time, value in points.items() if value is None]
    rows = [f"{time}  {'missing' if value is None else format(value, '.7g')}" for time, value in points.items()]
    if len(rows) > 2 * _HOURS_SHOWN_AT_EACH_END:
        rows[_HOURS_SHOWN_AT_EACH_END:-_HOURS_SHOWN_AT_EACH_END] = ["... (--json prints every hour)"]
    use = f"; a site uses it in {found.unit}" if unit != found.unit else ""
    return [
        f"Column   {found.column!r}",
        f"Unit     {unit or 'not stated (see --unit)'}{use}",
        *([f"Signal   {found.signal or 'not stated (see --signal)'}"] if unit == "g/kWh" else []),
        f"Hours    {len(times):,}, from {times[0]} to {times[-1]}",
        f"Missing  {len(gaps):,}" + (f", the first at {gaps[0]}" if gaps else ""),
        f"Values   least {min(known):.7g}, mean {sum(known) / len(known):.7g}, most {max(known):.7g}",
        "",
        *rows,
    ]
