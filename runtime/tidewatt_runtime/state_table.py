"""A table with a row for each server, kept on disk so that a write costs what changed."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Generic, TypeVar

from pydantic import TypeAdapter, ValidationError

from tidewatt_models.errors import InputError
from tidewatt_runtime.state_file import GuardedFile

Row = TypeVar("Row")

_LEAST_BYTES_TO_COMPACT = 65_536


class StateTable(GuardedFile[dict[str, Row]], Generic[Row]):
    """Lines of JSON. The first holds the whole table, and each later one the rows that changed, or null if removed.

    A last line that a crash cut short was never confirmed, and is left out.
    """

    def __init__(self, path: Path, row: type[Row]) -> None:
        super().__init__(path)
        self._line: TypeAdapter[dict[str, Row | None]] = TypeAdapter(dict[str, row | None])  # type: ignore[valid-type]
        self._room_bytes = 0  # for further lines; with none, the next save writes the whole table

    def _parse(self, content: bytes) -> dict[str, Row]:
        whole, *changes = content.split(b"\n")
        rows: dict[str, Row | None] = {}
        try:
            for line in (whole, *changes[:-1]):
                rows |= self._line.validate_json(line, extra="ignore")
        except ValidationError as error:
            raise InputError(f"{self.path}: {error}") from None
        return {name: row for name, row in rows.items() if row is not None}

    def save(self, changed: Mapping[str, Row | None], whole: Callable[[], Mapping[str, Row]]) -> bool:
        """Write the rows that have `changed` since the last call, and return whether the table is now on disk."""
        line = self._line.dump_json(dict(changed)) + b"\n"
        room_bytes, self._room_bytes = self._room_bytes, 0
        if len(line) <= room_bytes and self.path.exists():
            if saved := not changed or self._attempt(lambda: self._append(line)):
                self._room_bytes = room_bytes - len(line) * bool(changed)
            return saved
        text = self._line.dump_json(dict(whole())).decode() + "\n"
        if saved := self._replace(text):
            self._room_bytes = max(len(text), _LEAST_BYTES_TO_COMPACT)
        return saved

    def _append(self, line: bytes) -> None:
        with self.path.open("ab") as file:
            file.write(line)
            file.flush()
            os.fsync(file.fileno())
