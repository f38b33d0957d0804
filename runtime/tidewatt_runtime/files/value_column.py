"""Which column of a series file holds its values."""

import re
from collections.abc import Collection

from tidewatt_runtime.files.messages import listed, option
from tidewatt_runtime.files.table import Column, Table, looks_like_number, looks_like_quantity, name_words, words
from tidewatt_runtime.files.units import Unit, find_unit

_PREFERRED = [re.compile(rf"\b(?:{phrase})\b") for phrase in ("lca|life ?cycle", "actuals?", "ac ?system ?output")]


def find_value_column(table: Table, name: str | None, taken: Collection[str]) -> Column:
    """The column of that name, or else the only likely one. `taken` are the columns that hold something else."""
    others = [index for index, title in enumerate(table.header) if title not in taken]
    if name:
        partly = [index for index in others if words(name) and set(words(name)) <= set(words(table.header[index]))]
        return table.find(name) or (table.column(partly[0]) if len(partly) == 1 else table.require(name))
    # A column without a name is the row numbers of a data frame.
    found = [index for index in others if table.header[index]] or others
    intensities = [index for index in found if _is_intensity(table.header[index])]
    found = intensities or [index for index in found if _holds_numbers(table, index)] or found
    for preferred in _PREFERRED:
        found = [index for index in found if preferred.search(" ".join(name_words(table.header[index])))] or found
    if not found:
        raise table.fault("has times but no column of values")
    if len(found) > 1:
        lacks = "" if intensities or unit_in_titles(table) else "has no carbon intensity, and "
        names = listed([table.header[index] for index in found])
        raise table.fault(f"{lacks}has several columns of values: {names}; choose one with {option('column', 'NAME')}")
    return table.column(found[0])


def unit_in_titles(table: Table) -> Unit | None:
    return next((find_unit(title) for title in table.titles if _is_intensity(title)), None)


def _holds_numbers(table: Table, index: int) -> bool:
    """A label such as `15 min` has a number too, but it stays the same."""
    if any(looks_like_number(row[index]) for row in table.rows):
        return True
    return sum(map(looks_like_quantity, {row[index] for row in table.rows})) > 1


def _is_intensity(name: str) -> bool:
    unit = find_unit(name)
    return unit is not None and unit.kind == "intensity"
