"""A record that a daemon keeps on disk."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Generic, TypeVar

from tidewatt_models.base import Record
from tidewatt_models.errors import InputError
from tidewatt_runtime.files.documents import parse_json
from tidewatt_runtime.files.text import write_text

Content = TypeVar("Content")
State = TypeVar("State", bound=Record)


class GuardedFile(ABC, Generic[Content]):
    """A state file that is never overwritten while it is unusable, and is reported for as long as it is there.

    A damaged file is set aside. One that may be sound, such as an unreadable or a newer one, stays in its place, and
    nothing is saved until a later `load` has read it.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._read_fault: str | None = None
        self._write_fault: str | None = None

    @abstractmethod
    def _parse(self, content: bytes) -> Content | None:
        """Parse the file's content, or raise InputError if it is damaged."""

    def load(self) -> Content | None:
        self._read_fault = None
        try:
            return self._read()
        except FileNotFoundError:
            return None
        except OSError as error:
            self._read_fault = f"cannot be read ({error.strerror})"
            return None

    def _read(self) -> Content | None:
        try:
            return self._parse(self.path.read_bytes())
        except InputError:
            names = (self.path.with_name(f"{self.path.name}.damaged-{number}") for number in itertools.count(1))
            self.path.rename(next(name for name in names if not name.exists()))
            return None

    def _replace(self, text: str) -> bool:
        return self._attempt(lambda: write_text(self.path, text))

    def _attempt(self, write: Callable[[], None]) -> bool:
        """Try a write, and return whether it worked. It does not raise, because a full disk must not stop control."""
        if self._read_fault:
            return False
        try:
            write()
        except OSError as error:
            self._write_fault = f"{self.path} cannot be written: {error.strerror}"
            return False
        self._write_fault = None
        return True

    def faults(self) -> list[str]:
        damaged = sorted(self.path.parent.glob(f"{self.path.name}.damaged-*"))
        faults = [f"{path} could not be read and was set aside; remove it once you have looked" for path in damaged]
        if self._read_fault:
            faults.append(f"{self.path} {self._read_fault}, and is left as it is; mend that, then restart")
        return [*faults, self._write_fault] if self._write_fault else faults


class StateFile(GuardedFile[State]):
    """One record as JSON, which every save replaces whole."""

    def __init__(self, path: Path, kind: type[State]) -> None:
        super().__init__(path)
        self._kind = kind

    def _parse(self, content: bytes) -> State | None:
        data = parse_json(content, str(self.path))
        own = self._kind.model_fields.get("format")
        stored = data.get("format") if isinstance(data, dict) else None
        if isinstance(stored, int) and stored > (own.default if own else 1):
            self._read_fault = "was written by a newer tidewatt"
            return None
        return self._kind.parse(data, str(self.path), tolerant=True)

    def save(self, state: State) -> bool:
        """Write the state, and return whether it is now on disk."""
        return self._replace(state.model_dump_json())
