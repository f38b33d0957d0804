"""Text files, however they were saved."""

import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from charset_normalizer import from_bytes

from tidewatt_models.errors import InputError

MAX_FILE_BYTES = 64 * 2**20
LEGACY_ENCODING = "cp1252"


def read_text(path: Path, max_bytes: int = MAX_FILE_BYTES) -> str:
    """UTF-8, UTF-16 or Windows-1252, with or without a byte-order mark. Line ends become `\\n`."""
    return decode(read_bytes(path, max_bytes), path)[0]


def read_bytes(path: Path, max_bytes: int = MAX_FILE_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(raw) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes / 2**20:g} MiB")
    return raw


def decode(raw: bytes, path: Path, encoding: str | None = None) -> tuple[str, str]:
    """The text, and the encoding that it was read in."""
    # The library takes the first encoding that fits. With more than one byte to judge by, it misreads short files.
    allowed = [encoding] if encoding else [json.detect_encoding(raw).removesuffix("-sig"), LEGACY_ENCODING]
    reading = from_bytes(
        raw, steps=1, chunk_size=1, threshold=math.inf, cp_isolation=allowed, preemptive_behaviour=False
    ).best()
    if reading is None:
        raise InputError(f"{path}: not a text file in {encoding or 'UTF-8, UTF-16 or Windows-1252'}; save it as UTF-8")
    text = str(reading).removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}: not a text file: line {line} holds a NUL character")
    return text, reading.encoding


def write_text(path: Path, text: str, *, private: bool = False) -> None:
    with replacing(path, private=private) as file:
        file.write(text.encode())


@contextmanager
def replacing(path: Path, *, private: bool = False) -> Iterator[BinaryIO]:
    """Replace the file in one step, so that a reader or a crash sees the whole old or the whole new content."""
    scratch = path.with_name(f".{path.name}.{os.getpid()}")
    descriptor = os.open(scratch, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600 if private else 0o666)
    try:
        with os.fdopen(descriptor, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
    with suppress(OSError):  # some file systems cannot
        _sync_folder(path.parent)


def _sync_folder(path: Path) -> None:
    """Flush the folder to disk, so that a power cut cannot bring the old file back."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def remove_cut_writes(folder: Path) -> None:
    """Remove what processes left of their JSON files when they were killed in `write_text`."""
    for scratch in folder.glob(".*.json.*"):
        pid = scratch.suffix[1:]
        if pid.isdecimal() and not Path("/proc", pid).exists():
            with suppress(OSError):
                scratch.unlink()


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be used as a folder: {error.strerror}") from None
