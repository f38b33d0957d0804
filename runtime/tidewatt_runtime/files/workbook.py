"""A sheet of a spreadsheet workbook as CSV: xlsx, xlsm, xlsb, xls or ods."""

import io
import json
import re
import subprocess
import sys
import zipfile
from pathlib import Path

from tidewatt_models.errors import InputError
from tidewatt_runtime.files.messages import listed, option, shown
from tidewatt_runtime.files.text import MAX_FILE_BYTES

MAX_UNPACKED_BYTES = 256 * 2**20
MAX_MEMORY_BYTES = 2**30
MAX_SECONDS = 60

_ZIP, _COMPOUND_FILE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_WORKER = Path(__file__).with_name("workbook_worker.py")
_TWO_CELLS = re.compile(r"^,*[^,\n]+,+[^,\n].*", re.MULTILINE)


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((_ZIP, _COMPOUND_FILE))


def sheet_as_csv(raw: bytes, path: Path, name: str | None, decimal: str) -> str:
    """The sheet of that name, or else the only visible one with a table. Each row is one line."""
    if raw.startswith(_ZIP):
        _check_archive(raw, path)
    names, sheets = _convert(raw, path, name, decimal)
    if name and not sheets:
        raise InputError(f"{path}: no sheet is called {shown(name)}; the sheets are {listed(names)}")
    found = [title for title, text in sheets.items() if _has_table(text)] or [t for t in sheets if sheets[t].strip()]
    if len(found) > 1:
        raise InputError(f"{path}: has several sheets: {listed(found)}; choose one with {option('sheet', 'NAME')}")
    return sheets[found[0]] if found else ""


def _has_table(text: str) -> bool:
    """Whether a row of several cells with a number follows another. A cover or a page of notes has none."""
    rows = _TWO_CELLS.finditer(text)
    return next(rows, None) is not None and any(re.search(r"(?:^|,)\"?-?\d", row[0]) for row in rows)


def _unreadable(path: Path, cause: object) -> InputError:
    return InputError(f"{path}: not a text file, nor a workbook that can be read: {str(cause)[:200]!r}")


def _check_archive(raw: bytes, path: Path) -> None:
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            parts = archive.infolist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise _unreadable(path, error) from None
    if sum(part.file_size for part in parts) > MAX_UNPACKED_BYTES:
        raise InputError(f"{path}: unpacks to more than the limit of {MAX_UNPACKED_BYTES / 2**20:g} MiB")
    if not any(part.filename.lower().startswith(("xl/", "xl\\", "content.xml")) for part in parts):
        raise InputError(f"{path}: is an archive, not a workbook; unpack it, and name the table inside")


def _convert(raw: bytes, path: Path, name: str | None, decimal: str) -> tuple[list[str], dict[str, str]]:
    """Every sheet's name, and the text of those that could be meant.

    The library lays a sheet out in full, and aborts its process if that does not fit. Two cells in far corners are
    enough, so it runs in a child with a limit on memory.
    """
    request = {"name": name, "decimal": decimal, "memory_bytes": MAX_MEMORY_BYTES, "characters": MAX_FILE_BYTES}
    command = [sys.executable, "-P", str(_WORKER), json.dumps(request)]
    try:
        done = subprocess.run(command, input=raw, capture_output=True, timeout=MAX_SECONDS, check=False)
    except subprocess.TimeoutExpired:
        raise InputError(f"{path}: takes more than the limit of {MAX_SECONDS} s to read; save it as CSV") from None
    except OSError as error:
        raise _unreadable(path, error) from None
    if done.returncode:
        raise InputError(
            f"{path}: is damaged, or needs more than the limit of {MAX_MEMORY_BYTES / 2**20:g} MiB of memory; "
            "look for stray cells far from the table"
        )
    answer = json.loads(done.stdout)
    if "error" in answer:
        raise _unreadable(path, answer["error"])
    return answer["names"], answer["sheets"]
