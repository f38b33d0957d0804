"""JSON and TOML documents as plain data, with errors that name the place."""

import json
import tomllib
from pathlib import Path
from typing import Any

from tidewatt_models.errors import InputError
from tidewatt_runtime.files.text import MAX_FILE_BYTES, read_text

MAX_TOML_BYTES = 8 * 2**20


def parse_json(text: str | bytes, source: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(f"{source}: line {error.lineno}, column {error.colno}: not JSON: {error.msg}") from None
    except RecursionError:
        raise InputError(f"{source}: nested too deeply") from None
    except MemoryError:
        raise InputError(f"{source}: holds more values than fit in memory") from None
    except ValueError as error:
        raise InputError(f"{source}: {error}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"the key {key[:60]!r} appears twice in one object")
        found[key] = value
    return found


def read_json(path: Path, max_bytes: int = MAX_FILE_BYTES) -> Any:
    return parse_json(read_text(path, max_bytes), str(path))


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_TOML_BYTES)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path}: not TOML: {error}") from None
