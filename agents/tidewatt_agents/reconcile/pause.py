"""The pause at a site itself. It is a file, so it needs neither a coordinator nor a living agent."""

from datetime import datetime
from pathlib import Path

from tidewatt_models.errors import InputError
from tidewatt_models.formats.heartbeat import Override
from tidewatt_runtime.files.documents import read_json
from tidewatt_runtime.files.text import make_folder, write_text


class PauseFile:
    def __init__(self, state_dir: Path) -> None:
        self._path = state_dir / "pause.json"
        self._history = state_dir / "pauses.jsonl"
        self.faults: list[str] = []

    def holding(self, now: datetime) -> Override | None:
        """The pause in force, if any. A file that cannot be read counts as a pause, since somebody meant one."""
        self.faults = []
        if not self._path.exists():
            return None
        try:
            pause = Override.parse(read_json(self._path), str(self._path), tolerant=True)
        except InputError as error:
            self.faults = [f"paused by a file that cannot be read: {error}"]
            return Override(kind="pause", by="unknown", id=0, made_at=now)
        return None if pause.over(now) else pause

    def begin(self, pause: Override) -> None:
        make_folder(self._path.parent)
        self._record(pause)
        write_text(self._path, pause.model_dump_json(exclude_none=True))

    def lift(self, by: str, now: datetime) -> Override | None:
        if pause := self.holding(now):
            self._record(pause.replace(lifted_by=by, lifted_at=now))
        self._path.unlink(missing_ok=True)
        return pause

    def _record(self, pause: Override) -> None:
        try:
            with self._history.open("a", encoding="utf-8") as history:
                history.write(pause.model_dump_json(exclude_none=True) + "\n")
        except OSError as error:
            raise InputError(f"{self._history}: cannot be written: {error.strerror}") from None
