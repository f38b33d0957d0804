"""Tables, however they were saved: the one reader beneath series, inventories and lifetimes."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import chain, islice, repeat, takewhile, zip_longest
from pathlib import Path
from typing import Annotated

from pydantic import Field

from tidewatt_models.errors import InputError
from tidewatt_runtime.files.messages import listed, shown
from tidewatt_runtime.files.source import Source, TableOptions, read_source
from tidewatt_runtime.files.units import find_unit

FileName = Annotated[str, Field(strict=True, min_length=1, pattern=r"^[^\x00]*$")]

MAX_ROWS = 2_000_000
MAX_COLUMNS = 1_000
MAX_CELLS = 20_000_000
MISSING = frozenset({"", "-", "--", "\u2013", "\u2014", "na", "n/a", "#n/a", "nan", "null", "none", "undefined"})
# In place of a number or a date, as publishers, spreadsheets and databases write it. Some could be a model's name.
_NO_VALUE = MISSING | {"nd", "n/d", "n.d.", "n.d", "n.a.", "n.a", "n/e", "n/v", "n.v.", "k.a.", "s/d", "nc", "n.c."}
_NO_VALUE |= {
    "missing",
    "no data",
    "nodata",
    "no value",
    "not available",
    "unavailable",
    "unknown",
    "(null)",
    "(blank)",
}
_NO_VALUE |= {"---", "----", "?", "*", ".", "..", "...", "\u2026", ":", "\\n", "<na>", "<nil>", "nat", "-nan"}
_NO_VALUE |= {"#na", "#nv", "#n/d", "#value!", "#div/0!", "#ref!", "#num!", "#null!"}

_HEADER_WITHIN_ROWS = 200
_HEADER_WITHIN_CHARACTERS = 200_000
_LONGEST_DATUM = 100
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_NUMBER = re.compile(r"[-+\u2212($€£ ]*[.,]?\d[\d.,'\u2019\s]*(?:e[-+]?\d+)?[)$€£ ]*", re.IGNORECASE)
_WITH_UNIT = re.compile(
    r"([-+\u2212$€£]{0,2}[\d.,'\u2019\s]*\d(?:[eE][-+]?\d+)?+)\s*((?:[^\W\d_]|[%°¢]|[$€£]?/\D)[^:]{0,24})"
)
_DATE = re.compile(
    rf"(?:[a-z]{{3,9}},? )?(?:\d{{1,4}}[-/.] ?\d\d?[-/.] ?\d\d++(?!\.\d)|\d{{4}}[-/]\d\d?[-/]\d|\d{{8}}T\d"
    rf"|\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH}[-/, ]*\d|{_MONTH}[-/ ]\d\d?(?:st|nd|rd|th)?[-/, ]+\d)[^;|\t]*",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"|[-%$€£]|\(.*\)|\[.*\]|[kmg]?wh?|\S+/(?:[kmg]?wh|s|h)|utc|days|years|hours|kg|usd|eur|gbp|[ymd]{2,4}\W.*",
    re.IGNORECASE,
)
_WORD_EDGE = re.compile(r"(?<=[a-z\d])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")
_HEADING = re.compile(r"[^\W\d][^;|\t ]* [^;|\t]*")
_PLAIN_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]{0,14})(?:\.0+|(?:\.[0-9]{1,15})?E[-+][0-9]{2})?")
_TOTAL = re.compile(r"(?:grand |sub)?totals?:?|sum:?", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    source: str
    separator: str
    titles: list[str]  # the lines above the header
    header: list[str]
    rows: list[list[str]]  # each at least as long as the header
    lines: list[int]  # where each row starts in the file
    notes: list[str]  # what was left out or assumed; the readers above add to it
    row_name: str = "line"  # what `lines` counts

    def place(self, row: int) -> str:
        return f"{self.row_name} {self.lines[row]}"

    def column(self, index: int) -> "Column":
        return Column(self, self.header[index], [row[index].strip() for row in self.rows])

    def find(self, *names: str) -> "Column | None":
        """The column with the first of `names` that is there, whatever its case, spaces and punctuation."""
        keys = [key(name) for name in self.header]
        for name in names:
            found = [index for index, title in enumerate(self.header) if title == name]
            found = found or [index for index, title in enumerate(keys) if title and title == key(name)]
            columns = [self.column(index) for index in found]
            if any(column.cells != columns[0].cells for column in columns[1:]):
                raise self.fault(f"{len(found)} columns are called {shown(name)}; rename all but one")
            if columns:
                return columns[0]
        return None

    def require(self, name: str) -> "Column":
        column = self.find(name)
        if column is None:
            raise self.fault(f"no column is called {shown(name)}; the columns are {listed(self.header)}")
        return column

    def only(self, rows: list[int]) -> "Table":
        return replace(self, rows=[self.rows[row] for row in rows], lines=[self.lines[row] for row in rows])

    def where(self, wanted: Mapping[str, list[str]]) -> "Table":
        """The rows that hold, in each named column, one of its values. Letter case and spacing do not count."""
        table = self
        for name, values in wanted.items():
            cells = table.require(name).cells
            present = {cell: _comparable(cell) for cell in dict.fromkeys(cells)}
            kept = set(map(_comparable, values))
            if kept.isdisjoint(present.values()):
                raise self.fault(f"no row has {listed(values)} in column {shown(name)}, only {listed(present)}")
            if absent := [value for value in values if _comparable(value) not in present.values()]:
                self.notes.append(f"no row has {listed(absent)} in column {shown(name)}")
            table = table.only([row for row, cell in enumerate(cells) if present[cell] in kept])
        return table

    def fault(self, cause: str) -> InputError:
        return InputError(f"{self.source}: {cause}")


@dataclass(frozen=True)
class Column:
    table: Table
    name: str
    cells: list[str]

    def labels(self) -> list[str]:
        """The cells, with those that differ only in letter case or spacing given their commonest spelling."""
        counts = Counter(self.cells)
        spellings: dict[str, str] = {}
        labels = {}
        for cell in sorted(counts, key=lambda cell: (-counts[cell], cell)):
            labels[cell] = spellings.setdefault(_folded(cell), " ".join(cell.split()))
        return [labels[cell] for cell in self.cells]

    def fault(self, row: int, cause: str) -> InputError:
        """An error that reads `file: line 7, column 'kw': 'abc' <cause>`."""
        value = shown(self.cells[row]) if self.cells[row] else "the empty cell"
        return self.table.fault(f"{self.table.place(row)}, column {shown(self.name)}: {value} {cause}")

    def refuse(self, wrong: Iterable[object], cause: str) -> None:
        """Raise the fault of the first row for which `wrong` is true, if there is one."""
        for row, is_wrong in enumerate(wrong):
            if is_wrong:
                raise self.fault(row, cause)


def _folded(cell: str) -> str:
    return unicodedata.normalize("NFKC", " ".join(cell.split())).casefold()


def _comparable(cell: str) -> str | Decimal:
    """The cell in a form for comparing. 1 and 1.0 are equal, since a spreadsheet may save either."""
    return Decimal(cell) if _PLAIN_NUMBER.fullmatch(cell) else _folded(cell)


def key(name: str) -> str:
    return "".join(words(name))


def words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).casefold())


def name_words(name: str) -> list[str]:
    """The words of a column's name, also where only capitals part them, as in `HourUTC` or `GMTIntervalEnd`."""
    return words(_WORD_EDGE.sub(" ", name))


def is_missing(cell: str) -> bool:
    return cell.casefold() in _NO_VALUE


def looks_like_number(cell: str) -> bool:
    return len(cell) <= _LONGEST_DATUM and _NUMBER.fullmatch(cell.strip()) is not None


def looks_like_date(cell: str) -> bool:
    return len(cell) <= _LONGEST_DATUM and _DATE.fullmatch(" ".join(cell.split())) is not None


def looks_like_quantity(cell: str) -> bool:
    """Whether `cell` is a number, with or without a unit after it."""
    return looks_like_number(split_unit(cell.strip())[0])


def split_unit(cell: str) -> tuple[str, str]:
    """`11.2 kW` as its number and its unit. A cell of another shape comes back whole, with no unit."""
    match = _WITH_UNIT.fullmatch(cell) if len(cell) <= _LONGEST_DATUM else None
    return (match[1], " ".join(match[2].split())) if match else (cell, "")


def read_table(path: Path, expected: Iterable[str] = (), options: TableOptions | None = None) -> Table:
    """The rows of a file that `options` keep. `expected` is as for `parse_table`."""
    options = options or TableOptions()
    return parse_table(read_source(path, options), [*expected, *(options.where or ())]).where(options.where or {})


def parse_table(source: Source, expected: Iterable[str] = ()) -> Table:
    """A table with a header. `expected` are column names that help to tell the header from titles above it."""
    text, path = source.text, source.name
    if not text.strip():
        raise InputError(f"{path}: is empty")
    if text.lstrip().startswith(("{", "[{", "<?xml", "<!DOCTYPE", "<html")):
        raise InputError(f"{path}: holds JSON or markup, not a table; export it as CSV")
    separator, skipped = _find_header(source, {key(name) for name in expected})
    if text.count(separator) > MAX_CELLS:
        raise InputError(f"{path}: has more than the limit of {MAX_CELLS:,} cells")
    *titles, body = text.split("\n", skipped)
    records = read_records(body, separator, path, first_line=skipped + 1)
    header = [" ".join(name.split()) for name in next(records)[1]]
    if len(header) > MAX_COLUMNS:
        raise InputError(f"{path}: has more than the limit of {MAX_COLUMNS:,} columns")
    following = list(islice(records, 1))
    if following and _is_units(following[0][1]):
        header = list(map(_with_unit, header, chain(following.pop()[1], repeat(""))))
    table = Table(path, separator, titles, header, [], [], source.notes)
    _fill(table, chain(following, records))
    _drop_footer(table)
    if not table.rows:
        raise table.fault("has a header but no rows")
    return table


def read_records(
    text: str, separator: str, path: str, first_line: int = 1, *, strict: bool = True
) -> Iterator[tuple[int, list[str]]]:
    """The line and cells of each row that holds anything."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict)
    line = first_line
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield line, cells
            line = first_line + reader.line_num
    except csv.Error as error:
        if strict:
            raise InputError(f"{path}: line {line}: a quotation mark is unclosed or out of place ({error})") from None


def _find_header(source: Source, expected: set[str]) -> tuple[str, int]:
    """The separator, and the number of lines above the header."""
    text, path = source.text[:_HEADER_WITHIN_CHARACTERS], source.name
    candidates = [
        (score, separator, line - 1)
        for separator in source.separators
        if separator in text or separator == ","
        for score, line in _header_scores(read_records(text, separator, path, strict=False), expected)
    ]
    if not candidates:
        raise InputError(f"{path}: has no header; add a first line that names the columns")
    return max(candidates, key=lambda candidate: candidate[0])[1:]


def _header_scores(
    records: Iterator[tuple[int, list[str]]], expected: set[str]
) -> Iterator[tuple[tuple[int, bool, int], int]]:
    """How much each row of words looks like the header: by expected names, then by data below it, then by width."""
    rows = list(islice(records, _HEADER_WITHIN_ROWS))
    data = [_count_data(cells) for _, cells in rows]
    body = [
        index
        for index, (_, cells) in enumerate(rows)
        if not (_is_comment(cells) or _is_units(cells) or is_heading(cells))
    ]
    for index, (line, cells) in enumerate(rows):
        known = len(expected.intersection(map(key, cells)))
        if data[index] and known < 2:
            continue
        below = list(takewhile(data.__getitem__, (row for row in body if row > index)))
        above_data = any(data[row] > 1 for row in below)
        width = sum(bool(cell.strip()) for cell in cells)
        # All rows that span their data tie, so that the first wins and no data is mistaken for titles.
        spans = above_data and width > 1 and not "".join(rows[below[0]][1][len(cells) :]).strip()
        yield (known if above_data or known > 1 else 0, above_data, MAX_COLUMNS if spans else width), line


def _count_data(cells: list[str]) -> int:
    """How many cells are dates or numbers. One such as `5 kW` could be a name, so it counts only beside a date."""
    dates = sum(map(looks_like_date, cells))
    return dates + sum(
        map(looks_like_quantity if dates else looks_like_number, (c for c in cells if not looks_like_date(c)))
    )


def _is_units(cells: list[str]) -> bool:
    return all(
        _UNIT.fullmatch(cell.strip()) and not (looks_like_date(cell) or looks_like_number(cell)) for cell in cells
    )


def _with_unit(name: str, unit: str) -> str:
    telling = find_unit(unit) or key(unit) in ("utc", "years", "hours")
    return (
        f"{name} ({unit.strip('()[] ')})" if telling and not find_unit(name) and key(unit) not in words(name) else name
    )


def _fill(table: Table, records: Iterator[tuple[int, list[str]]]) -> None:
    width = len(table.header)
    names = list(map(key, table.header))
    most_rows = min(MAX_ROWS, MAX_CELLS // width)
    for line, cells in records:
        if _is_comment(cells) or _repeats(cells, names):
            continue
        if "".join(cells[width:]).strip():
            raise table.fault(
                f"line {line}: has {len(cells)} cells, but the header has {width}; "
                f"a value that holds {table.separator!r} needs quotation marks"
            )
        if len(table.rows) == most_rows:
            raise table.fault(f"has more than the limit of {most_rows:,} rows")
        table.rows.append(cells + [""] * (width - len(cells)))
        table.lines.append(line)


def _repeats(cells: list[str], names: list[str]) -> bool:
    """Whether a row is the header again."""
    if cells[0][-1:].isdecimal() and not names[0][-1:].isdecimal():
        return False  # nearly always, and much quicker
    return all(key(cell) == name for cell, name in zip_longest(cells, names, fillvalue=""))


def is_heading(cells: list[str]) -> bool:
    """Whether a row is a few words in one cell, as above each day of some files."""
    if cells.count("") != len(cells) - 1:
        return False
    text = "".join(cells)
    return _HEADING.fullmatch(text) is not None and not looks_like_date(text)


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ") or (cells[0].startswith(("#", "```")) and not any(cells[1:]))


def _drop_footer(table: Table) -> None:
    """Leave out totals and remarks at the end."""
    while table.rows:
        first, *rest = [cell.strip() for cell in table.rows[-1] if cell.strip()]
        remark = not rest and len(table.header) > 1 and " " in first and not looks_like_date(first)
        if not (remark or _TOTAL.fullmatch(first)):
            return
        table.rows.pop()
        table.notes.append(f"line {table.lines.pop()} was left out as a footer: {shown(first)}")
