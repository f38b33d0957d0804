"""Numbers and yes-or-no answers in a column, as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Mapping
from itertools import islice

import numpy as np

from tidewatt_models.base import LARGEST_NUMBER, Floats
from tidewatt_runtime.files.messages import option
from tidewatt_runtime.files.source import DecimalMark
from tidewatt_runtime.files.table import Column, Table, is_missing

YES_OR_NO = dict.fromkeys(("1", "1.0", "1,0", "true", "t", "yes", "y", "x", "wahr", "vrai"), 1.0)
YES_OR_NO |= dict.fromkeys(("0", "0.0", "0,0", "false", "f", "no", "n", "falsch", "faux"), 0.0)

_ROWS_SEARCHED_FOR_A_MARK = 500
_DECORATION = str.maketrans("\u2212'\u2019", "-  ", "$€£¥")  # a minus sign, thousands marks, money
_FRACTION = re.compile(r"-?\d+[.,]\d+")
_SPELLING: dict[DecimalMark, re.Pattern[str]] = {
    ".": re.compile(r"[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:[, ]\d{3})+)(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:[. ]\d{3})+)(?:,\d*)?|,\d+)(?:[eE][-+]?\d+)?"),
}
_TO_PLAIN = {".": str.maketrans("", "", ", "), ",": str.maketrans(",", ".", ". ")}


def read_numbers(column: Column, decimal: DecimalMark | None = None, advice: str = "") -> Floats:
    """The column's numbers, with NaN where a cell is empty or marked as missing.

    The decimal mark is `decimal`, or else the one that the file shows. `advice` is added to the error for a cell that
    is no number under either mark.
    """
    spellings = {cell: _undecorated(cell) for cell in dict.fromkeys(column.cells) if not is_missing(cell)}
    mark = decimal or _decimal_mark(column, spellings)
    values = {}
    for cell, text in spellings.items():
        if not _SPELLING[mark].fullmatch(text):
            hint = f" with the decimal mark {mark!r}" if _marks(text) else advice
            raise column.fault(column.cells.index(cell), f"is not a number{hint}")
        values[cell] = float(text.translate(_TO_PLAIN[mark]))
    numbers = np.array([values.get(cell, np.nan) for cell in column.cells])
    column.refuse(np.abs(numbers) > LARGEST_NUMBER, f"is beyond the limit of {LARGEST_NUMBER:g}")
    return numbers


def read_amounts(column: Column, decimal: DecimalMark | None = None) -> Floats:
    """Numbers that cannot be negative."""
    numbers = read_numbers(column, decimal)
    column.refuse(numbers < 0, "is negative")
    return numbers


def read_answers(column: Column, meanings: Mapping[str, float] = YES_OR_NO) -> Floats:
    """1 for yes, 0 for no, and NaN where a cell is empty."""
    answers = [cell.casefold() for cell in column.cells]
    unknown = (answer not in meanings and not is_missing(answer) for answer in answers)
    column.refuse(unknown, "should be 1 or 0, true or false, or yes or no")
    return np.array([meanings.get(answer, np.nan) for answer in answers])


def _undecorated(cell: str) -> str:
    if cell.replace(".", "").isdigit() and cell.isascii():  # nearly always, and much quicker
        return cell
    text = unicodedata.normalize("NFKC", cell).translate(_DECORATION).strip()
    return f"-{text[1:-1].strip()}" if text.startswith("(") and text.endswith(")") else text


def _marks(text: str) -> list[DecimalMark]:
    """The decimal marks under which `text` is a number."""
    return [mark for mark, spelling in _SPELLING.items() if spelling.fullmatch(text)]


def _decimal_mark(column: Column, spellings: dict[str, str]) -> DecimalMark:
    doubtful = []
    for cell, text in spellings.items():
        if "." in text or "," in text:
            marks = _marks(text)
            if len(marks) == 1:
                return marks[0]
            if marks:
                doubtful.append(cell)
    # A point is in doubt only among semicolons, which are the sign of a country that writes 1.234 for 1234.
    if not doubtful or (column.table.separator != ";" and not any("," in cell for cell in doubtful)):
        return "."
    if len(elsewhere := _marks_in(column.table)) == 1:
        return elsewhere.pop()
    raise column.fault(
        column.cells.index(doubtful[0]),
        f"may have a decimal mark or a thousands mark; name the decimal mark with {option('decimal', '. or ,')}",
    )


def _marks_in(table: Table) -> set[DecimalMark]:
    cells = (cell.strip() for row in islice(table.rows, _ROWS_SEARCHED_FOR_A_MARK) for cell in row)
    return {marks[0] for cell in cells if _FRACTION.fullmatch(cell) and len(marks := _marks(cell)) == 1}
