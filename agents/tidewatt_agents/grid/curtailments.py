"""Curtailments that are made at the site itself. They are a file, so they need no coordinator."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

from tidewatt_models.base import Record
from tidewatt_models.errors import InputError
from tidewatt_models.formats.curtailment import Curtailment, CurtailmentRequest
from tidewatt_models.formats.grid import GridEvent
from tidewatt_runtime.files.documents import read_json
from tidewatt_runtime.files.text import write_text

_MOST_ENDED = 200  # that stay on record, since the agent reads the file in every cycle


class _Content(Record):
    curtailments: list[Curtailment]


class CurtailmentFile:
    """Commands write it. The agent only reads it, as an `EventSource`."""

    name = "site"

    def __init__(self, state_dir: Path) -> None:
        self._path = state_dir / "curtailments.json"
        self.degraded: list[str] = []

    def all(self) -> list[Curtailment]:
        try:
            self._path.stat()
        except FileNotFoundError:
            return []
        except OSError as error:
            raise InputError(f"{self._path}: cannot be read: {error.strerror}") from None
        return _Content.parse(read_json(self._path), str(self._path), tolerant=True).curtailments

    def events(self, now: datetime) -> list[GridEvent] | None:
        try:
            events = [one.event(self.name) for one in self.all() if not one.over(now)]
        except ValueError as error:
            self.degraded = [f"the site's own curtailments are unknown, so the last known hold: {error}"]
            return None
        self.degraded = []
        return events

    def add(self, request: CurtailmentRequest, now: datetime) -> Curtailment:
        with self._changing() as stored:
            made = request.made(max((one.id for one in stored), default=0) + 1, now, stored)
            for ended in [one for one in stored if one.over(now)][:-_MOST_ENDED]:
                stored.remove(ended)
            stored.append(made)
        return made

    def lift(self, number: int, by: str, now: datetime) -> Curtailment:
        with self._changing() as stored:
            index = next((index for index, one in enumerate(stored) if one.id == number), None)
            if index is None:
                raise InputError(f"{self._path}: there is no curtailment {number}")
            if not stored[index].over(now):
                stored[index] = Curtailment.parse(dict(stored[index], lifted_by=by, lifted_at=now), "the lifting")
        return stored[index]

    @contextmanager
    def _changing(self) -> Iterator[list[Curtailment]]:
        """Under a lock on the folder, or of two commands at once one would be lost."""
        try:
            folder = os.open(self._path.parent, os.O_RDONLY)
            try:
                fcntl.flock(folder, fcntl.LOCK_EX)
                yield (stored := self.all())
                write_text(self._path, _Content(curtailments=stored).model_dump_json(exclude_none=True))
                self._path.chmod(0o644)  # the agent must read it, whatever the operator's umask
            finally:
                os.close(folder)
        except OSError as error:
            raise InputError(f"{self._path}: cannot be written: {error.strerror}") from None
