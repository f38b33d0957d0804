"""Changing a scenario's values by dotted key, such as `sites.*.battery.capacity_kwh`."""

import copy
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

from tidewatt_models.errors import InputError

MAX_SWEEP_VALUES = 50
_TABLES_WITH_DEFAULTS = ("control", "true_power")  # every site has these, whether or not it writes them


def with_overrides(document: dict[str, Any], overrides: Mapping[str, Any], *, strict: bool = True) -> dict[str, Any]:
    """A changed copy. In a list, `*` is every item that has the key's tables, and a name or number is one item.

    If `strict`, a key that matches nothing is refused.
    """
    changed = copy.deepcopy(document)
    for key, value in overrides.items():
        if not _assign(changed, key.split("."), value, create=True) and strict:
            raise InputError(f"{key}: matches nothing in the scenario")
    return changed


def _assign(node: Any, path: list[str], value: Any, *, create: bool) -> int:
    """Set `value` at `path`, and return how many places took it."""
    head, rest = path[0], path[1:]
    if isinstance(node, list) and rest:
        items = [
            item
            for number, item in enumerate(node, start=1)
            if isinstance(item, dict) and head in ("*", item.get("name"), str(number))
        ]
        return sum(_assign(item, rest, value, create=head != "*") for item in items)
    if not isinstance(node, dict):
        return 0
    if not rest:
        node[head] = copy.deepcopy(value)
        return 1
    if head not in node and (create or head in _TABLES_WITH_DEFAULTS) and rest[0] != "*":
        node[head] = {}
    return _assign(node.get(head), rest, value, create=create)


def parse_assignment(text: str, option: str) -> tuple[str, list[Any]]:
    """The key and values of `KEY=VALUE,VALUE`. A value is TOML, and quotes around a word may be left out."""
    key, _, values = (part.strip() for part in text.partition("="))
    if not key or not values:
        raise InputError(f"{option} {text}: should look like sites.*.pue=1.2")
    parsed = parse_values(values)
    if len(parsed) > MAX_SWEEP_VALUES:
        raise InputError(f"{option} {key}: has {len(parsed)} values; the limit is {MAX_SWEEP_VALUES}")
    return key, parsed


def parse_values(text: str) -> list[Any]:
    parsed = _toml(f"[{text}]")
    return parsed if isinstance(parsed, list) else [_toml(value.strip()) for value in text.split(",")]


def parse_changes(texts: Iterable[str]) -> dict[str, Any]:
    """The overrides that `--set` gives."""
    overrides = {}
    for text in texts:
        key, values = parse_assignment(text, "--set")
        if len(values) != 1:
            raise InputError(f"--set {text}: takes one value; use a backtest's --sweep for several")
        overrides[key] = values[0]
    return overrides


def _toml(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text
