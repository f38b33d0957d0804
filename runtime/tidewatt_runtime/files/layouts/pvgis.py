"""PVGIS, of the European Commission's Joint Research Centre: its hourly series and typical years, as CSV.

Facts about the site come first, then the table, then a legend. Stamps such as 20220614:0810 are in UTC.
"""

import calendar
import re

from tidewatt_runtime.files.layouts.layout import SeriesTable
from tidewatt_runtime.files.messages import option
from tidewatt_runtime.files.source import Source
from tidewatt_runtime.files.table import parse_table

_STAMP = re.compile(r"(?<![\d.])(\d{4})(\d\d)(\d\d):(\d\d)(\d\d)(?![\d:])")
_HEADER = re.compile(rf"^(?=.*\btime\b).*\n(?=.*{_STAMP.pattern})", re.IGNORECASE | re.MULTILINE)
_HEADER_WITHIN_CHARACTERS = 10_000


def read_pvgis(source: Source, year: int | None) -> SeriesTable | None:
    """None if the file is not from PVGIS. With `year`, the rows are moved to that year."""
    header = _HEADER.search(source.text, 0, _HEADER_WITHIN_CHARACTERS)
    if header is None:
        return None
    facts, lines = source.text[: header.start()], source.text[header.end() :].split("\n")
    typical = re.search(r"^\W*month\W+year\b", facts, re.IGNORECASE | re.MULTILINE)
    if typical and not year:
        raise source.fault(f"is a typical year, with months from several; give one with {option('year', '2025')}")
    if year and not typical and len({stamp[1] for stamp in _STAMP.finditer(source.text)}) > 1:
        raise source.fault(f"holds several years, so it cannot be moved to {year}; leave year out, or download one")
    # ERA5 has the mean of each hour, stamped at its middle. The satellite databases have instants.
    hourly_means = "ERA5" in facts.upper()

    def iso(stamp: re.Match[str]) -> str:
        return f"{year or stamp[1]}-{stamp[2]}-{stamp[3]}T{stamp[4]}:{'00' if hourly_means else stamp[5]}Z"

    while not _STAMP.search(lines[-1]):  # the legend
        lines.pop()
    rows = [_STAMP.sub(iso, line, count=1) for line in lines]
    if year and not calendar.isleap(year):
        rows = ["" if f"{year}-02-29T" in row else row for row in rows]
    table = parse_table(source.with_text("\n" * facts.count("\n") + header[0] + "\n".join(rows)))
    return SeriesTable(table, defaults={"column": "P"} if table.find("P") else {}, units={"p": "W"})
