"""The options that every table file has, and its content as text."""

import codecs
import re
import unicodedata
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from tidewatt_models.base import Name, Record
from tidewatt_models.errors import InputError
from tidewatt_runtime.files.messages import option, shown
from tidewatt_runtime.files.text import LEGACY_ENCODING, decode, read_bytes
from tidewatt_runtime.files.workbook import is_workbook, sheet_as_csv

DecimalMark = Literal[".", ","]

_WORD_BEYOND_ASCII = re.compile(r"[a-zA-Z]{0,20}[^\x00-\x7f\xa0][^\s,;|\"]{0,20}")


def _known_encoding(name: str) -> str:
    try:
        return codecs.lookup(name).name.removesuffix("-sig")
    except LookupError:
        raise ValueError("should be an encoding such as utf-8, windows-1250 or shift_jis") from None


def _as_texts(value: Any) -> Any:
    return [str(one) if type(one) in (int, float) else one for one in (value if isinstance(value, list) else [value])]


CellTexts = Annotated[list[Annotated[str, Field(strict=True, max_length=200)]], Field(min_length=1)]
OneOrMoreCells = Annotated[CellTexts, BeforeValidator(_as_texts, json_schema_input_type=CellTexts | str | float)]


class TableOptions(Record):
    """How to open a table, and which of its rows to keep."""

    encoding: Annotated[Name, AfterValidator(_known_encoding)] | None = None
    """The text's encoding, such as `windows-1250` or `shift_jis`. By default, text that is not UTF-8 or UTF-16 is read
    as Windows-1252, with a note."""
    sheet: Name | None = None
    """The workbook's sheet. It is needed if several visible sheets hold a table."""
    where: dict[Name, OneOrMoreCells] | None = None
    """The rows to keep, as in `{ NODE = "NP15" }`. A row must match in every named column, and a list gives
    alternatives. Letter case is ignored."""
    decimal: DecimalMark | None = None
    """The decimal mark. It is needed if nothing in the file shows what 1,234 means."""


@dataclass(frozen=True)
class Source:
    name: str
    text: str
    separators: str = "\t;|,"  # that it may have
    notes: list[str] = field(default_factory=list)

    def with_text(self, text: str) -> "Source":
        return replace(self, text=text)

    def fault(self, cause: str) -> InputError:
        return InputError(f"{self.name}: {cause}")


def read_source(path: Path, options: TableOptions) -> Source:
    """The text of a file, or a workbook's sheet as CSV. The content decides which it is, since endings often lie."""
    raw = read_bytes(path)
    if is_workbook(raw):
        text = sheet_as_csv(raw, path, options.sheet, options.decimal or ".")
        return Source(str(path), unicodedata.normalize("NFC", text), ",")
    text, encoding = decode(raw, path, options.encoding)
    source = Source(str(path), unicodedata.normalize("NFC", text))
    if options.sheet:
        source.notes.append("sheet was not used, because the file is not a workbook")
    if encoding == LEGACY_ENCODING and not options.encoding and (word := _WORD_BEYOND_ASCII.search(text)):
        source.notes.append(
            f"is not UTF-8, and was read as Windows-1252, in which it holds {shown(word[0])}; "
            f"confirm or correct that with {option('encoding', 'NAME')}"
        )
    return source
