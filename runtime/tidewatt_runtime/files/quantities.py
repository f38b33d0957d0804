"""Numbers with a unit in the same cell, as dashboards export them: `950 W`, `1.2 kW`, `3.4K req/s`."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from tidewatt_models.base import LARGEST_NUMBER, Floats
from tidewatt_models.errors import InputError
from tidewatt_runtime.files.cells import read_numbers
from tidewatt_runtime.files.messages import shown
from tidewatt_runtime.files.source import DecimalMark
from tidewatt_runtime.files.table import Column, split_unit
from tidewatt_runtime.files.units import Unit, parse_unit

_MULTIPLES = {"k": 1e3, "K": 1e3, "M": 1e6, "Mil": 1e6, "Bil": 1e9}
_RARE_PREFIXES = {"\u00b5": 1e-6, "\u03bc": 1e-6, "m": 1e-3, "T": 1e12}  # in a header, letter case cannot be trusted
_MORE_THAN_NUMBERS = re.compile(r"[^-+.,0-9]")
_RARE_WATTS = re.compile(rf"([{''.join(_RARE_PREFIXES)}])(Wh?)")


def read_quantities(column: Column, decimal: DecimalMark | None, advice: str = "") -> tuple[Floats, list[str]]:
    """Each cell's number, and its unit or "". A word for thousands or millions is multiplied in."""
    if not _MORE_THAN_NUMBERS.search("".join(column.cells)):  # nearly always, and much quicker
        return read_numbers(column, decimal, advice), [""] * len(column.cells)
    parts = {cell: _parts(cell) for cell in dict.fromkeys(column.cells)}
    numbers = read_numbers(replace(column, cells=[parts[cell][0] for cell in column.cells]), decimal, advice)
    numbers *= [parts[cell][1] for cell in column.cells]
    column.refuse(np.abs(numbers) > LARGEST_NUMBER, f"is beyond the limit of {LARGEST_NUMBER:g}")
    return numbers, [parts[cell][2] for cell in column.cells]


def _parts(cell: str) -> tuple[str, float, str]:
    number, unit = split_unit(cell)
    word, _, rest = unit.partition(" ")
    if word in _MULTIPLES:
        return number, _MULTIPLES[word], rest
    if rare := _RARE_WATTS.fullmatch(unit):
        return number, _RARE_PREFIXES[rare[1]], rare[2]
    return number, 1.0, unit


def in_one_unit(column: Column, numbers: Floats, texts: list[str], stated: Unit | None) -> tuple[Floats, Unit | None]:
    """The numbers in the `stated` unit, or else in the one that their cells share, or else in the standard one.

    A unit that is not known must be the same in every cell, and leaves the numbers as they are.
    """
    units = {text: known_unit(text) for text in dict.fromkeys(texts) if text}
    if not units:
        return numbers, stated
    first, unit = next(iter(units.items()))
    other = f"is not in the unit of {column.table.place(texts.index(first))}, {shown(first)}"
    bare = [not text and bool(number) and not np.isnan(number) for text, number in zip(texts, numbers, strict=True)]
    if unit is None:
        if any(bare):
            raise column.fault(texts.index(first), "is not a number")
        column.refuse((text not in ("", first) for text in texts), other)
        return numbers, stated
    factors = {text: one.factor for text, one in units.items() if one and one.standard == unit.standard}
    column.refuse((text and text not in factors for text in texts), other)
    if stated and stated.kind != unit.kind:
        raise column.fault(texts.index(first), f"cannot be converted to {stated.name}")
    if not stated or set(factors.values()) != {stated.factor}:
        column.refuse(bare, "has no unit, unlike other cells of its column")
    target = stated or (unit if len(set(factors.values())) == 1 else parse_unit(unit.standard))
    return numbers * [factors.get(text, target.factor) / target.factor for text in texts], target


def known_unit(text: str) -> Unit | None:
    with suppress(InputError):
        return parse_unit(text)
    return None
