"""A site's servers, from a plain table or an export of NetBox or Snipe-IT."""

from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Annotated, Self

import numpy as np
import pydantic

from tidewatt_models.base import Flag, Floats, Name, NonNegative, Record, Share, is_visible
from tidewatt_models.errors import InputError
from tidewatt_models.fleet import Inventory
from tidewatt_models.fleet.inventory import Flags, Texts
from tidewatt_models.fleet.settings import ANY_MODEL, DAYS_PER_YEAR
from tidewatt_runtime.files.cells import read_answers
from tidewatt_runtime.files.dates import DateOrder, read_stamps
from tidewatt_runtime.files.inventory_columns import (
    Field,
    cell_factor,
    expected_names,
    find_columns,
    how_to_map,
    unit_factor,
)
from tidewatt_runtime.files.inventory_rows import server_rows
from tidewatt_runtime.files.messages import listed, shown
from tidewatt_runtime.files.quantities import read_quantities
from tidewatt_runtime.files.source import TableOptions
from tidewatt_runtime.files.table import MISSING, Column, FileName, Table, read_table

MAX_AGE_DAYS = 50 * DAYS_PER_YEAR
MAX_SERVER_KW = 150  # a whole rack of accelerators
_MOST_WEAR_PER_DAY = 4  # twice what full load costs by default
_LONGEST_NAME, _LONGEST_MODEL = 200, 180  # a cluster's name holds its model's
_HARDWARE: tuple[Field, ...] = ("rate_rps", "idle_kw", "peak_kw", "embodied_kg", "part_embodied_kg", "replacement_cost")

Age = Annotated[NonNegative, pydantic.Field(le=MAX_AGE_DAYS)]
Choice = Annotated[list[Name], pydantic.Field(min_length=1)]


class ServerDefaults(Record):
    """What to use for a server of one model where the file has no value."""

    calendar_age_days: Age | None = None
    """The days since the server was bought."""
    purchase_date: date | None = None
    """The day on which the server was bought, in place of `calendar_age_days`."""
    operating_age_days: Age | None = None
    """The days of wear that the server has had."""
    operating_share: Share | None = None
    """The operating age as a share of the calendar age, in place of `operating_age_days`."""
    degraded: Flag | None = None
    """Whether the server would be replaced, and not repaired, at its next failure."""
    maintenance_cost: NonNegative | None = None
    """What the server's maintenance has cost so far."""

    @pydantic.model_validator(mode="after")
    def _said_once(self) -> Self:
        for pair in (("calendar_age_days", "purchase_date"), ("operating_age_days", "operating_share")):
            if all(getattr(self, name) is not None for name in pair):
                raise ValueError(f"give {pair[0]} or {pair[1]}, not both")
        return self


class InventoryFile(TableOptions):
    """A table of servers, or an export from NetBox or Snipe-IT."""

    file: FileName
    """The path of the file, relative to the TOML file."""
    columns: dict[Field, Name] = pydantic.Field(default={})
    """The file's own name for each field whose column is not recognised, as in `{ name = "Asset" }`."""
    roles: Choice | None = None
    """The roles to keep. In an export from NetBox or Snipe-IT, the default is the roles with the word "server", except
    those such as "Console Server" or "Server Rack". Snipe-IT's role is its `Category`, and an export of a single
    category is kept whole."""
    statuses: Choice | None = None
    """The statuses to keep. The default for NetBox is active. For Snipe-IT it is deployed, active, in use or in
    production, or else ready to deploy. A server without a name is left out, unless it has a Snipe-IT asset tag."""
    sites: Choice | None = None
    """The sites to keep, if the file lists several. Snipe-IT's site is its `Location`."""
    defaults: dict[Name, ServerDefaults] = pydantic.Field(default={})
    """The values to use where the file has none, by hardware model. Those under `default` apply to every model."""
    date_order: DateOrder | None = None
    """The order of day, month and year. It is needed if nothing in the file shows what 01/02/24 means."""


def read_inventory(spec: InventoryFile, folder: Path, today: date) -> Inventory:
    """The servers in the file's order. Columns with no other use become labels."""
    table = read_table(folder / spec.file, expected_names(spec.columns), spec)
    table, mapping = server_rows(table, spec.columns, {"site": spec.sites, "role": spec.roles, "status": spec.statuses})
    columns = find_columns(table, mapping)
    names, models = _names(table, columns), _models(table, columns)
    calendar_age_days, operating_age_days = _ages(table, columns, models, spec, today)
    degraded = read_answers(columns["degraded"]) if "degraded" in columns else np.full(len(names), np.nan)
    degraded = _filled(degraded, _declared("degraded", models, spec))
    cost = _filled(_amounts("maintenance_cost", table, columns, spec), _declared("maintenance_cost", models, spec))
    for field, values in (("degraded", degraded), ("maintenance_cost", cost)):
        if unknown := np.isnan(values).sum():
            table.notes.append(
                f"no {field} for {unknown:,} of {len(names):,} servers: assumed no reason to replace them"
            )
    if strangers := sorted(set(spec.defaults) - {ANY_MODEL, *models}):
        table.notes.append(f"there are defaults for {listed(strangers)}, but no such servers")
    return Inventory(
        names=names,
        models=models,
        calendar_age_days=calendar_age_days,
        operating_age_days=operating_age_days,
        degraded=degraded == 1,
        maintenance_cost=np.nan_to_num(cost),
        racks=_texts(columns["rack"]) if "rack" in columns else None,
        labels=_labels(table, columns),
        hardware=_hardware(table, columns, spec),
        assumptions=tuple(table.notes),
    )


def _texts(column: Column) -> Texts:
    return np.array(column.cells, dtype=object)


def _names(table: Table, columns: Mapping[Field, Column]) -> Texts:
    if "name" not in columns:
        raise table.fault(f"has no server names among {listed(table.header)}; {how_to_map('name')}")
    column = columns["name"]
    unfit = (not (0 < len(name) <= _LONGEST_NAME and is_visible(name)) for name in column.cells)
    column.refuse(unfit, f"should be a name of 1 to {_LONGEST_NAME} printable characters")
    first_rows: dict[str, int] = {}
    for row, name in enumerate(column.cells):
        if (first := first_rows.setdefault(name, row)) != row:
            raise column.fault(row, f"is also on line {table.lines[first]}; every server needs a name of its own")
    return _texts(column)


def _models(table: Table, columns: Mapping[Field, Column]) -> Texts:
    if "model" not in columns:
        table.notes.append(f"no column gives the model: all servers were taken to be of one, {ANY_MODEL!r}")
        return np.full(len(table.rows), ANY_MODEL, dtype=object)
    models = [ANY_MODEL if cell.casefold() in MISSING else cell for cell in columns["model"].labels()]
    unfit = (len(model) > _LONGEST_MODEL or not is_visible(model) for model in models)
    columns["model"].refuse(unfit, f"should be a name of at most {_LONGEST_MODEL} printable characters")
    return np.array(models, dtype=object)


def _amounts(field: Field, table: Table, columns: Mapping[Field, Column], spec: InventoryFile) -> Floats:
    if field not in columns:
        return np.full(len(table.rows), np.nan)
    column = columns[field]
    numbers, units = read_quantities(column, spec.decimal)
    column.refuse(numbers < 0, "is negative")
    factors = {unit: cell_factor(field, unit) if unit else unit_factor(field, column) for unit in set(units)}
    if None in factors.values():
        column.refuse((factors[unit] is None for unit in units), f"is not a number, or not in a unit of {field}")
    return np.asarray(numbers * np.array([factors[unit] for unit in units], dtype=float), dtype=np.float64)


def _filled(values: Floats, defaults: Floats) -> Floats:
    return np.where(np.isnan(values), defaults, values)


def _declared(field: str, models: Texts, spec: InventoryFile) -> Floats:
    """Each server's default for `field`, from its model's entry or else the general one; NaN if neither has it."""
    values = np.full(len(models), np.nan)
    for rows, defaults in _entries(models, spec):
        if (value := getattr(defaults, field)) is not None:
            values = _filled(values, np.where(rows, value, np.nan))
    return values


def _entries(models: Texts, spec: InventoryFile) -> list[tuple[Flags, ServerDefaults]]:
    """Each entry of the defaults with the servers it applies to, the general one last."""
    ordered = sorted(spec.defaults.items(), key=lambda item: item[0] == ANY_MODEL)
    return [((models == model) | (model == ANY_MODEL), defaults) for model, defaults in ordered]


def _ages(
    table: Table, columns: Mapping[Field, Column], models: Texts, spec: InventoryFile, today: date
) -> tuple[Floats, Floats]:
    """Calendar and operating age: from the file, else from the model's defaults, else from the general ones."""
    calendar = _amounts("calendar_age_days", table, columns, spec)
    if "purchase_date" in columns and np.isnan(calendar).any():
        calendar = _filled(calendar, _days_since(columns["purchase_date"], spec.date_order, today))
    operating = _amounts("operating_age_days", table, columns, spec)
    entries = _entries(models, spec)
    for rows, defaults in entries:
        bought = defaults.purchase_date
        if bought and bought > today:
            raise table.fault(f"the default purchase_date, {bought}, is after today, {today}")
        if (days := (today - bought).days if bought else defaults.calendar_age_days) is not None:
            calendar = _filled(calendar, np.where(rows, days, np.nan))
    for rows, defaults in entries:
        worn = defaults.operating_age_days if defaults.operating_share is None else defaults.operating_share * calendar
        if worn is not None:
            operating = _filled(operating, np.where(rows, worn, np.nan))
    _require_ages(table, columns, calendar, operating)
    return calendar, operating


def _days_since(column: Column, order: DateOrder | None, today: date) -> Floats:
    days = np.array([(today - stamp.wall.date()).days if stamp else np.nan for stamp in read_stamps(column, order)])
    column.refuse(days < 0, f"is after today, {today}")
    return days


def _require_ages(table: Table, columns: Mapping[Field, Column], calendar: Floats, operating: Floats) -> None:
    needs: tuple[tuple[Floats, str, Field, str], ...] = (
        (calendar, "calendar_age_days or purchase_date", "purchase_date", "purchase_date=2022-06-01"),
        (operating, "operating_age_days", "operating_age_days", "operating_share=0.7"),
    )
    lacks = []
    for values, what, field, example in needs:
        if len(rows := np.flatnonzero(np.isnan(values))):
            lacks.append(
                f"{table.source}: line {table.lines[rows[0]]}: no {what} for {shown(columns['name'].cells[rows[0]])} "
                f"(lacking for {len(rows):,} of {len(values):,} servers); {how_to_map(field)}, "
                f"or declare a default such as --default {example} (in TOML: defaults)"
            )
    if lacks:
        if not ("idle_kw" in columns and "peak_kw" in columns):
            lacks.append(f"{table.source}: has no power figures either (idle_kw, peak_kw); these have defaults")
        raise InputError("\n".join(lacks))
    if column := columns.get("calendar_age_days") or columns.get("purchase_date"):
        column.refuse(calendar > MAX_AGE_DAYS, "makes the server over 50 years old")
    if column := columns.get("operating_age_days"):
        impossible = operating > _MOST_WEAR_PER_DAY * (calendar + 1)
        column.refuse(impossible, f"is over {_MOST_WEAR_PER_DAY} times the calendar age; is it in hours?")


def _hardware(table: Table, columns: Mapping[Field, Column], spec: InventoryFile) -> dict[str, Floats]:
    found = {field: _amounts(field, table, columns, spec) for field in _HARDWARE if field in columns}
    for field, values in found.items():
        if field in ("rate_rps", "replacement_cost"):
            columns[field].refuse(values == 0, "should be above zero")
        if field.endswith("_kw"):
            columns[field].refuse(
                values > MAX_SERVER_KW, f"is over {MAX_SERVER_KW} kW; if in watts, say W in the header"
            )
    if "idle_kw" in found and "peak_kw" in found:
        columns["idle_kw"].refuse(found["idle_kw"] > found["peak_kw"], "is above the peak power")
    return {str(field): values for field, values in found.items()}


def _labels(table: Table, columns: Mapping[Field, Column]) -> dict[str, Texts]:
    used = {column.name for field, column in columns.items() if field not in ("role", "status", "site")}
    others = (table.column(index) for index, name in enumerate(table.header) if name and name not in used)
    return {column.name: _texts(column) for column in others if any(column.cells)}
