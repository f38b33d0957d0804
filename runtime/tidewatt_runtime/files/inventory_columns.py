"""Which column of an inventory holds what, and in which unit."""

from collections.abc import Mapping
from typing import Literal

from tidewatt_models.fleet.settings import DAYS_PER_YEAR
from tidewatt_runtime.files.messages import shown
from tidewatt_runtime.files.quantities import known_unit
from tidewatt_runtime.files.table import Column, Table, key, words
from tidewatt_runtime.files.units import find_unit

Field = Literal[
    "name",
    "model",
    "calendar_age_days",
    "purchase_date",
    "operating_age_days",
    "degraded",
    "maintenance_cost",
    "rack",
    "role",
    "status",
    "site",
    "rate_rps",
    "idle_kw",
    "peak_kw",
    "embodied_kg",
    "part_embodied_kg",
    "replacement_cost",
]

_DAYS_IN = {"hours": 1 / 24, "hrs": 1 / 24, "weeks": 7.0, "months": DAYS_PER_YEAR / 12, "years": DAYS_PER_YEAR}
_DAYS_IN_CELL = _DAYS_IN | {unit[:-1]: days for unit, days in _DAYS_IN.items()} | {"h": 1 / 24}
_DAYS_IN_CELL |= dict.fromkeys(("d", "day", "days"), 1.0)
_KG_IN_CELL = {"kg": 1.0, "t": 1000.0}


def _each(stems: str, endings: str) -> list[str]:
    return [f"{stem} {ending}" for stem in stems.split(", ") for ending in endings.split(", ")]


# Other names of each field, the likeliest first. Case, spaces and punctuation do not count.
_ALIASES: dict[Field, list[str]] = {
    "name": [
        "hostname",
        "server",
        "host",
        *_each("server, device, node", "name, id"),
        "node",
        "device",
        "asset name",
        "item name",
        "id",
    ],
    "model": ["hardware model", "server model", "device type", "type", "hardware", "sku"],
    "calendar_age_days": _each("calendar age, age", "days, years, months"),
    "purchase_date": [
        *("purchased", "date of purchase", "acquired", "installed", "commissioned", "in service since"),
        *_each("purchased, acquisition, install, installation, commissioning, in service", "date, on"),
    ],
    "operating_age_days": _each("operating age, operating, power on", "days, hours, years"),
    "degraded": ["is degraded"],
    "maintenance_cost": ["maintenance", "maintenance costs", *_each("maintenance cost", "usd, eur, gbp, total")],
    "rack": ["rack name", "cabinet"],
    "role": ["device role", "category"],
    "status": [],
    "site": [],
    "rate_rps": [],
    "idle_kw": _each("idle, idle power", "kw, w, watts"),
    "peak_kw": _each("peak, peak power, max power", "kw, w, watts"),
    "embodied_kg": _each("embodied, embodied carbon", "kg, kg co2e"),
    "part_embodied_kg": [],
    "replacement_cost": _each("replacement cost", "usd, eur, gbp"),
}


def expected_names(mapping: Mapping[Field, str]) -> list[str]:
    return [*mapping.values(), *_ALIASES, *(alias for aliases in _ALIASES.values() for alias in aliases)]


def find_column(table: Table, mapping: Mapping[Field, str], field: Field) -> Column | None:
    """The column that `mapping` names, or else one that goes by a known name and is not mapped to another field."""
    if field in mapping:
        return table.require(mapping[field])
    mapped = {key(name) for name in mapping.values()}
    names = [field, *_ALIASES[field], f"cf {field}"]  # cf: a custom field of NetBox
    return table.find(*(name for name in names if key(name) not in mapped))


def find_columns(table: Table, mapping: Mapping[Field, str]) -> dict[Field, Column]:
    return {field: column for field in _ALIASES if (column := find_column(table, mapping, field))}


def how_to_map(field: Field) -> str:
    return f"name its column with --column {field}=NAME (in TOML: columns)"


def cell_factor(field: Field, unit: str) -> float | None:
    """What turns a cell such as `350 W` or `3 years` into the unit of its field. None if it cannot be."""
    if field.endswith("_days"):
        return _DAYS_IN_CELL.get(unit.casefold())
    if field.endswith("_kw"):
        return found.factor if (found := known_unit(unit)) and found.kind == "power" else None
    if field.endswith("_kg"):
        return _KG_IN_CELL.get(key(unit).partition("co2")[0])
    return 1.0 if key(unit) in (("rps", "reqs") if field == "rate_rps" else ("usd", "eur", "gbp", "chf")) else None


def unit_factor(field: Field, column: Column) -> float:
    """What turns a column such as `Idle (W)` or `age_years` into the unit of its field."""
    if field.endswith("_days"):
        return next((_DAYS_IN[word] for word in words(column.name) if word in _DAYS_IN), 1.0)
    if field.endswith("_kw") and (unit := find_unit(column.name)):
        if unit.kind != "power":
            raise column.table.fault(f"column {shown(column.name)} is in {unit.name}, but {field} is a power")
        return unit.factor
    return 1.0
