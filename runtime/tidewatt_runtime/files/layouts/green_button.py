"""Green Button downloads from North American utilities: the standard's XML (ESPI), and the usual CSV layouts."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime
from decimal import Decimal
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from tidewatt_runtime.files.layouts.layout import SeriesTable
from tidewatt_runtime.files.messages import listed, shown
from tidewatt_runtime.files.source import Source
from tidewatt_runtime.files.table import Table, key, looks_like_number, parse_table, words

MAX_TAGS = 4_000_000

_HEAD_CHARACTERS = 20_000
_CSV_HEADER = re.compile(
    r"^(?:.{0,200}energy.consumption.time.period|(?=.*\btype\b)(?=.*\bdate\b)(?=.*\bstart.time\b).*\b(?:usage|import)\b)",
    re.IGNORECASE | re.MULTILINE,
)
_OTHER_SUPPLIES = {"gas", "water", "steam"}
# The standard's codes.
_UNITS = {"72": "Wh", "38": "W"}
_FLOWS = {"1": "delivered", "4": "net", "19": "received", "20": "total"}
_ELECTRICITY = {"", "0", "1", "2"}
_PER_INTERVAL = "4"


def read_green_button(source: Source) -> SeriesTable | None:
    """None if the file is in no layout of Green Button."""
    head = source.text[:_HEAD_CHARACTERS]
    if head.lstrip().startswith("<") and "naesb.org/espi" in head:
        return _from_xml(source)
    header = _CSV_HEADER.search(head)
    if header is None:
        return None
    # The account's details above the header may have a stray quotation mark.
    text = "\n" * head.count("\n", 0, header.start()) + source.text[header.start() :]
    return _from_csv(parse_table(source.with_text(text)))


def _from_csv(table: Table) -> SeriesTable:
    if kinds := table.find("type"):
        electric = [row for row, kind in enumerate(kinds.cells) if _OTHER_SUPPLIES.isdisjoint(words(kind))]
        if 0 < len(electric) < len(table.rows):
            table.notes.append(f"{len(table.rows) - len(electric):,} rows that are not of electricity were left out")
            table = table.only(electric)
    usage = [name for name in table.header if words(name)[:1] == ["usage"]]
    defaults = {"column": usage[0]} if len(usage) == 1 else {}
    if (units := table.find("units")) and "usage" in map(key, usage):  # they may differ from row to row
        index = list(map(key, table.header)).index("usage")
        for row, unit in zip(table.rows, units.cells, strict=True):
            row[index] = f"{row[index].strip()} {unit}" if looks_like_number(row[index]) else row[index]
    return SeriesTable(table, {}, defaults | {"cumulative": False}, {"delivered": "kWh", "received": "kWh"})


def _from_xml(source: Source) -> SeriesTable:
    """One row for each reading. The columns `flow`, `interval` and `meter` tell a feed's series apart."""
    header = ["start", "end", "flow", "interval", "meter", *_UNITS.values()]
    table = Table(source.name, ",", [], header, [], [], source.notes, row_name="reading")
    accumulations, number, left_out = set(), 0, 0
    for meter, kind, reading in _readings(source):
        number += 1
        unit = _UNITS.get(kind.get("uom", ""))
        if unit is None or kind.get("commodity", "") not in _ELECTRICITY:
            left_out += 1
            continue
        try:
            start, seconds = (int(_field(reading, f"timePeriod/{{*}}{part}")) for part in ("start", "duration"))
            edges = [datetime.fromtimestamp(time, UTC).isoformat() for time in (start, start + seconds)]
            power = int(kind.get("powerOfTenMultiplier", "") or 0)
            value = str(Decimal(text).scaleb(power)) if (text := _field(reading, "value")) else ""
        except (ValueError, ArithmeticError, OSError):
            raise source.fault(
                f"reading {number}: its start, duration, value or multiplier is not a usable number"
            ) from None
        flow = kind.get("flowDirection", "") or "1"
        values = [value if name == unit else "" for name in _UNITS.values()]
        table.rows.append([*edges, _FLOWS.get(flow, flow), f"{seconds / 60:g} min", meter, *values])
        table.lines.append(number)
        accumulations.add(kind.get("accumulationBehaviour", ""))
    if not table.rows:
        raise source.fault("is a Green Button feed without readings of electricity in Wh or W")
    if left_out:
        table.notes.append(f"{left_out:,} readings that are not of electricity in Wh or W were left out")
    return SeriesTable(table, {"decimal": "."}, {"cumulative": False} if accumulations == {_PER_INTERVAL} else {})


def _readings(source: Source) -> Iterator[tuple[str, dict[str, str], Element]]:
    """Each IntervalReading, after the number of its MeterReading and its ReadingType. Atom links join them."""
    entries = list(_feed(source).iterfind(".//{*}entry"))
    kinds = [(entry, _fields(kind)) for entry in entries for kind in entry.iterfind("{*}content/{*}ReadingType")]
    kind_at = {link: kind for entry, kind in kinds for link in _links(entry, "self")}
    meter_at: dict[str, tuple[str, dict[str, str] | None]] = {}
    meters = (entry for entry in entries if entry.find("{*}content/{*}MeterReading") is not None)
    for number, entry in enumerate(meters, start=1):
        related = _links(entry, "related")
        linked = next((kind_at[link] for link in related if link in kind_at), None)
        meter_at |= dict.fromkeys([*related, *_links(entry, "self")], (f"#{number}", linked))
    for entry in entries:
        readings = entry.findall("{*}content//{*}IntervalReading")
        parents = [*_links(entry, "up"), *(link.partition("/IntervalBlock")[0] for link in _links(entry, "self"))]
        meter, kind = next((meter_at[link] for link in parents if link in meter_at), ("#1", None))
        if kind is None and len(kinds) == 1:
            kind = kinds[0][1]
        if kind is not None:
            yield from ((meter, kind, reading) for reading in readings)
        elif readings:
            raise source.fault(f"no ReadingType gives the unit of the readings at {listed(parents) or 'an entry'}")


def _feed(source: Source) -> Element:
    if source.text.count("<") > MAX_TAGS:
        raise source.fault(f"has more than the limit of {MAX_TAGS:,} tags")
    try:
        return fromstring(source.text.strip(), forbid_dtd=True)
    except ParseError as error:
        raise source.fault(f"not XML: {shown(str(error))}") from None
    except DefusedXmlException:
        raise source.fault("declares a document type, which a Green Button feed does not") from None


def _links(entry: Element, relation: str) -> list[str]:
    return [link.get("href", "").rstrip("/") for link in entry.iterfind("{*}link") if link.get("rel") == relation]


def _fields(element: Element) -> dict[str, str]:
    return {child.tag.rpartition("}")[2]: (child.text or "").strip() for child in element}


def _field(element: Element, path: str) -> str:
    return element.findtext(f"{{*}}{path}", "").strip()
