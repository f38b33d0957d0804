"""AEMO, the Australian Energy Market Operator: its monthly price and demand files, and its NEMWeb reports.

`SETTLEMENTDATE` is the end of an interval in market time, which is UTC+10 all year and in every region.
"""

import re

from tidewatt_runtime.files.layouts.layout import SeriesTable
from tidewatt_runtime.files.messages import listed, option, shown
from tidewatt_runtime.files.source import Source
from tidewatt_runtime.files.table import MAX_CELLS, MAX_COLUMNS, MAX_ROWS, Table, key, read_records
from tidewatt_runtime.files.time_columns import TimeOptions

_MARKET_TIME = "UTC+10"
_TIME = "SETTLEMENTDATE"
_UNITS = {"rrp": "AUD/MWh"} | dict.fromkeys(("totaldemand", "availablegeneration", "scadavalue"), "MW")
_OWN_COLUMNS = {"regionid", "duid", "periodtype", "scheduleddemandmw", *_UNITS}
_REPORT = re.compile(r"\s*(?:\"?C\"?[,;\t].*\n\s*)*+\"?I\"?([,;\t])\"?[A-Z_0-9]+\"?\1\"?[A-Z_0-9]*\"?\1\"?\d+\"?\1")
_LEADING_CELLS = 4  # the kind of row, the report, its table, and a version


def read_aemo_report(source: Source, column: str | None) -> Table | None:
    """The tables of a NEMWeb report that have `column`, as one. None if the file is no such report.

    A row that starts with I names the columns of the D rows below it, and one that starts with C is a comment.
    """
    report = _REPORT.match(source.text, 0, 10_000)
    if report is None:
        return None
    if source.text.count(report[1]) > MAX_CELLS:
        raise source.fault(f"has more than the limit of {MAX_CELLS:,} cells")
    headers: dict[str, list[str]] = {}
    table = Table(source.name, report[1], [], [], [], [], source.notes)
    wanted = False
    for line, cells in read_records(source.text, report[1], source.name):
        name, rest = "_".join(cells[1:3]), [cell.strip() for cell in cells[_LEADING_CELLS:]]
        if cells[0] == "I":
            if len(rest) > MAX_COLUMNS:
                raise source.fault(f"line {line}: has more than the limit of {MAX_COLUMNS:,} columns")
            headers[name] = rest
            wanted = column is None or key(column) in map(key, rest)
            if wanted and not table.header:
                table.header.extend(["TABLE", *rest])
        elif cells[0] == "D" and wanted and name in headers:
            if len(table.rows) == (most_rows := min(MAX_ROWS, MAX_CELLS // len(table.header))):
                raise source.fault(f"has more than the limit of {most_rows:,} rows")
            values = dict(zip(headers[name], rest, strict=False))
            table.rows.append([name, *(values.get(title, "") for title in table.header[1:])])
            table.lines.append(line)
    if column is None and len(headers) > 1:
        raise source.fault(f"has several tables: {listed(headers)}; name a column with {option('column', 'RRP')}")
    if not table.rows:
        raise source.fault(f"no table with rows has a column {shown(column)}" if column else "has a header but no rows")
    return table


def recognise_aemo(table: Table, spec: TimeOptions) -> SeriesTable | None:
    """The table with AEMO's options, or None if it is not AEMO's. Other markets' settlement dates have no time."""
    stamps = next((name for name in table.header if key(name) == key(_TIME)), None)
    if stamps is None:
        return None
    times = stamps == _TIME and any(":" in cell and " 00:00" not in cell for cell in table.require(stamps).cells)
    if not times and _OWN_COLUMNS.isdisjoint(map(key, table.header)):
        return None
    if spec.time_column and key(spec.time_column) != key(stamps):
        return SeriesTable(table, units=_UNITS)
    # A region's own zone would be wrong, but any other means that the user has converted the times.
    zone = spec.timezone if spec.timezone and not spec.timezone.startswith("Australia/") else _MARKET_TIME
    edge = spec.stamps or "end"
    table.notes.append(
        f"{shown(stamps)} was read as the {edge} of each interval in {zone}; AEMO gives the end in {_MARKET_TIME}"
    )
    return SeriesTable(table, {"time_column": stamps, "stamps": edge, "timezone": zone}, units=_UNITS)
