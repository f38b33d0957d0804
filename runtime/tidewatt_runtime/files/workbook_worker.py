"""The child process of `workbook`: a workbook on standard input becomes JSON on standard output."""

import csv
import io
import json
import resource
import sys
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from typing import Any

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

_HALF_A_SECOND = timedelta(milliseconds=500)  # times are stored as fractions of a day, so 01:00 may be 00:59:59.999


def _text(cell: object, decimal: str) -> str:
    match cell:
        case float():
            return f"{cell:.15g}".replace(".", decimal) if abs(cell) < 1e15 else f"{cell:.0f}"
        case datetime():
            return f"{cell + _HALF_A_SECOND:%Y-%m-%d %H:%M:%S}"
        case time():
            return _text(datetime.combine(date.min, cell) - datetime.combine(date.min, time()), decimal)
        case timedelta():
            minutes, seconds = divmod(round(cell.total_seconds()), 60)
            return f"{minutes // 60:02}:{minutes % 60:02}" + (f":{seconds:02}" if seconds else "")
    return " ".join(str(cell).splitlines())


def _as_csv(sheet: CalamineSheet, decimal: str, most_characters: int) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in sheet.iter_rows() if sheet.height else ():
        writer.writerow(_text(cell, decimal) for cell in row)
        if text.tell() > most_characters:
            raise OverflowError("its cells hold more than the limit for a text file")
    return text.getvalue()


def convert(raw: bytes, name: str | None, decimal: str, characters: int) -> dict[str, Any]:
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    sheets: dict[str, str] = {}
    for sheet in workbook.sheets_metadata:
        named = name is not None and sheet.name.strip().casefold() == name.casefold()
        if sheet.typ == SheetTypeEnum.WorkSheet and (named if name else sheet.visible == SheetVisibleEnum.Visible):
            sheets[sheet.name] = _as_csv(workbook.get_sheet_by_name(sheet.name), decimal, characters)
            characters -= len(sheets[sheet.name])
    return {"names": workbook.sheet_names, "sheets": sheets}


def main() -> None:
    request = json.loads(sys.argv[1])
    for limit, size in ((resource.RLIMIT_AS, request.pop("memory_bytes")), (resource.RLIMIT_CORE, 0)):
        with suppress(ValueError):  # a lower limit holds already
            resource.setrlimit(limit, (size, size))
    try:
        answer = convert(sys.stdin.buffer.read(), **request)
    except (CalamineError, OverflowError) as error:
        answer = {"error": str(error)}
    json.dump(answer, sys.stdout)


if __name__ == "__main__":
    main()
