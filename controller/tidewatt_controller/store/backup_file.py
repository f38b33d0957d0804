"""The backup's format: gzip of JSON lines. A header, each table's heading and rows, and a count of all rows."""

import gzip
import json
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from tidewatt_models.base import Name, Record, Time
from tidewatt_models.errors import InputError
from tidewatt_runtime.files.documents import parse_json
from tidewatt_runtime.files.text import replacing

VERSION = 1
FORMAT = "tidewatt backup"
_MAX_LINE_BYTES = 256 * 2**20

Cells = list[Any]


class Header(Record):
    format: str = FORMAT
    version: int = VERSION
    revision: Name  # of the tables
    made_at: Time


class Heading(Record):
    table: Name
    columns: list[Name]


def write_backup(path: Path, header: Header, entries: Iterable[Heading | Cells]) -> int:
    """Write the file, and return its number of rows. It appears only when whole, and only its owner can read it."""
    rows = 0
    with replacing(path, private=True) as file, gzip.GzipFile("", "wb", 6, file) as packed:
        packed.write(header.model_dump_json().encode() + b"\n")
        for entry in entries:
            rows += not isinstance(entry, Heading)
            packed.write(json.dumps(dict(entry) if isinstance(entry, Heading) else entry).encode() + b"\n")
        packed.write(json.dumps({"rows": rows}).encode() + b"\n")
    return rows


def read_header(path: Path) -> Header:
    first = next(_lines(path), None)
    if not isinstance(first, dict) or first.get("format") != FORMAT:
        raise InputError(f"{path}: is not a tidewatt backup")
    if first.get("version") != VERSION:
        raise InputError(f"{path}: was made by a newer tidewatt")
    return Header.parse(first, f"{path}: line 1", tolerant=True)


def read_entries(path: Path) -> Iterator[Heading | Cells]:
    """The file's headings and rows. Damage may raise InputError as late as after the last row."""
    lines, heading, rows = _lines(path), None, 0
    next(lines, None)
    for number, line in enumerate(lines, start=2):
        if isinstance(line, dict) and "table" in line:
            yield (heading := Heading.parse(line, f"{path}: line {number}"))
        elif heading and isinstance(line, list) and len(line) == len(heading.columns):
            rows += 1
            yield line
        elif line == {"rows": rows} and not any(True for _ in lines):  # reading on checks gzip's checksum
            return
        else:
            raise InputError(f"{path}: is damaged at line {number}")
    raise InputError(f"{path}: is cut short")


def _lines(path: Path) -> Iterator[Any]:
    try:
        with gzip.open(path) as file:
            for number, line in enumerate(iter(lambda: file.readline(_MAX_LINE_BYTES), b""), start=1):
                yield parse_json(line, f"{path}: is damaged or no backup: line {number}")
    except EOFError:
        raise InputError(f"{path}: is cut short") from None
    except (gzip.BadGzipFile, zlib.error):
        raise InputError(f"{path}: is damaged, or is not a tidewatt backup") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
