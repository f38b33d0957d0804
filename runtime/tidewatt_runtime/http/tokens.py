"""Bearer tokens that change under a running daemon."""

import logging
import os
import secrets
import shutil
import time
from collections.abc import Callable
from pathlib import Path

from pydantic import SecretStr

from tidewatt_models.errors import InputError
from tidewatt_runtime.config import Secret
from tidewatt_runtime.files.text import write_text

logger = logging.getLogger(__name__)


def write_new_token(path: Path) -> None:
    write_text(path, _fresh() + "\n", private=True)


def previous_file(path: Path) -> Path:
    return path.with_name(f"{path.name}.previous")


def rotate_token(path: Path) -> None:
    """Write a new token. The old one goes to `FILE.previous` first, so that it is valid at every instant."""
    old, previous = Secret(file=path).read(), previous_file(path)
    if _version(previous):
        raise InputError(f"{previous}: is there from the last rotation; finish that with tidewatt token retire")
    owner, scratch = path.stat(), path.with_name(f".{path.name}.new")
    try:
        for target, value in ((previous, old.get_secret_value()), (path.resolve(), _fresh())):
            write_text(scratch, value + "\n", private=True)
            os.chown(scratch, owner.st_uid, owner.st_gid)  # or a daemon's own user could not read it
            shutil.copymode(path, scratch)
            scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _fresh() -> str:
    return secrets.token_urlsafe(32)


class Token:
    """One holder's token. Its file is read again whenever it has changed, and so is `FILE.previous`."""

    def __init__(self, source: Secret | SecretStr, overlap_seconds: float = 0.0) -> None:
        self._source = source
        self._overlap_seconds = overlap_seconds
        self._file = source.file if isinstance(source, Secret) else None
        self._seen = self._versions()
        self._stored = self._read()
        self._replaced: dict[SecretStr, float] = {}  # until when each still holds

    def values(self) -> list[SecretStr]:
        """The tokens that are valid now, the newest first."""
        now = time.monotonic()
        return [*self._stored, *(value for value, until in self._replaced.items() if now < until)]

    def refresh(self, vet: Callable[[list[SecretStr]], None] = lambda _: None) -> None:
        """Read the files again if they have changed. If that fails, or `vet` raises InputError, the old tokens stay."""
        versions = self._versions()
        if versions == self._seen:
            return
        self._seen = versions
        try:
            stored = self._read()
            vet(stored)
        except InputError as error:
            logger.error("kept the old token: %s", error)
            return
        if stored[0] != self._stored[0]:
            now = time.monotonic()
            # Counted from the change, since we look only when somebody calls.
            age_seconds = max(time.time() - versions[0][-1], 0) if versions[0] else 0
            self._replaced = {value: until for value, until in self._replaced.items() if now < until}
            self._replaced[self._stored[0]] = now + self._overlap_seconds - age_seconds
            logger.info("took up the new token in %s", self._file)
        self._stored = stored

    def _read(self) -> list[SecretStr]:
        values = [self._source.read() if isinstance(self._source, Secret) else self._source]
        if self._file and _version(previous_file(self._file)):
            values.append(Secret.model_construct(file=previous_file(self._file)).read())
        return values

    def _versions(self) -> list[tuple[float, ...]]:
        return [_version(self._file), _version(previous_file(self._file))] if self._file else []


def _version(path: Path) -> tuple[float, ...]:
    """A value that changes when the file does, and is empty for a missing or empty file.

    It follows links, which is how Kubernetes swaps a secret.
    """
    try:
        found = path.stat()
    except OSError:
        return ()
    return (found.st_ino, found.st_size, found.st_ctime) if found.st_size else ()
