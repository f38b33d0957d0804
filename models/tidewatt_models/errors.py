"""The error for bad input, and the sentences that say where it is."""

from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

_MOST_FAULTS_SHOWN = 10
_MOST_FAULTS_READ = 10_000
_LONGEST_VALUE_SHOWN = 60
_SECRET_WORDS = ("token", "password", "secret", "url", "api_key")
_NAMED_LISTS = {"batch": "queue"} | {f"{one}s": one for one in ("site", "cluster", "link", "flow", "service")}


class InputError(ValueError):
    """Input that cannot be used. The message names the place and the cause, and is fit to show a user."""


def describe(error: ValidationError, data: Any) -> str:
    """One line per fault, such as `site 'texas', interactive_rps, step 7: should be a finite number (got nan)`."""
    if error.error_count() > _MOST_FAULTS_READ:  # lists stop at their first fault, so these can only be keys
        return f"a table holds thousands of unknown keys; there are {error.error_count():,} faults in all"
    faults = error.errors(include_url=False)
    lines = [_sentence(fault, data) for fault in faults[:_MOST_FAULTS_SHOWN]]
    if len(faults) > len(lines):
        lines.append(f"and {len(faults) - len(lines)} more")
    return "\n".join(lines)


def _sentence(fault: ErrorDetails, data: Any) -> str:
    place = _place(fault, data)
    return f"{place}: {_cause(fault)}" if place else _cause(fault)


def _cause(fault: ErrorDetails) -> str:
    if fault["type"] == "extra_forbidden":
        return "unknown key"
    if fault["type"] == "missing":
        return "missing"
    cause = fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
    value = fault["input"]
    secret = any(word in str(key) for key in fault["loc"] for word in _SECRET_WORDS)
    if secret or isinstance(value, dict | list | tuple):
        return cause
    return f"{cause} (got {repr(value)[:_LONGEST_VALUE_SHOWN]})"


def _place(fault: ErrorDetails, data: Any) -> str:
    words: list[str] = []
    path = fault["loc"]
    for depth, key in enumerate(path, start=1):
        if isinstance(key, int) and isinstance(data, list) and key < len(data):
            data = data[key]
            if isinstance(data, dict) and words:
                name = data.get("name")
                label = repr(name[:_LONGEST_VALUE_SHOWN]) if isinstance(name, str) else f"no. {key + 1}"
                words[-1] = f"{_NAMED_LISTS.get(words[-1], words[-1])} {label}"
            else:
                words.append(f"step {key}" if not isinstance(data, str) else f"item {key + 1}")
        elif isinstance(data, dict) and key in data and not _is_tag(key, data, fault):
            words.append(str(key)[:_LONGEST_VALUE_SHOWN])
            data = data[key]
        elif depth == len(path) and fault["type"] == "missing":
            words.append(str(key))
        # Any other key is pydantic's label for a branch of a union, which means nothing to a user.
    return ", ".join(words)


def _is_tag(key: int | str, table: dict[Any, Any], fault: ErrorDetails) -> bool:
    """Whether `key` is the tag of a union's member, and not the key at fault.

    A table with `provider = "file"` has the tag "file", and may also have a valid key of that name.
    """
    value = table[key]
    return key in table.values() and not isinstance(value, dict | list) and value is not fault["input"]
