"""The flags `--pool` and `--service`, each a name with settings: `NAME:KEY=VALUE,KEY=VALUE+VALUE`."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Annotated, Any

from pydantic import AfterValidator, Field

from tidewatt_models.base import Name, NonNegative, PlainName, Record, Share
from tidewatt_models.errors import InputError
from tidewatt_models.formats.messages import WorkUnit
from tidewatt_models.formats.problem import WorkPerRequest

_NUMBERS = ("work_per_request", "max_latency_ms", "movable_share", "priority")


def _bare(name: str) -> str:
    """Check a name that will be a bare key of TOML, and a part of a back end's name."""
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,62}", name):
        raise ValueError("should be up to 63 ASCII letters, digits, - and _, and begin with a letter or digit")
    return name


BareName = Annotated[str, AfterValidator(_bare)]


class PoolOptions(Record):
    servers: dict[Name, list[Name]] = Field(default_factory=dict)
    work_unit: WorkUnit | None = None


class ServiceOptions(Record):
    pool: PlainName | None = None  # by default, the first
    work_per_request: WorkPerRequest | None = None
    max_latency_ms: NonNegative | None = None
    allowed_sites: list[PlainName] | None = None
    movable_share: Share | None = None
    priority: Annotated[int, Field(ge=-1000, le=1000)] | None = None


def service_selector(name: str) -> str:
    """The selector of a front end NAME, and of the back ends NAME_sites and NAME_pool."""
    return f'proxy=~"{name}(_sites|_pool)?"'


def pool_flags(texts: Sequence[str]) -> dict[str, Any]:
    """The pools that `--pool` gives. Any key but `work_unit` is a column of the inventory."""
    pools = {}
    for name, pairs in _tables(texts, "--pool").items():
        unit = {"work_unit": pairs.pop("work_unit")} if "work_unit" in pairs else {}
        pools[name] = unit | {"servers": {column: values.split("+") for column, values in pairs.items()}}
    return pools


def service_flags(texts: Sequence[str]) -> dict[str, Any]:
    def value(key: str, text: str) -> object:
        with suppress(ValueError):
            if key in _NUMBERS:
                return float(text)
        return text.split("+") if key == "allowed_sites" else text

    tables = _tables(texts, "--service")
    return {name: {key: value(key, text) for key, text in pairs.items()} for name, pairs in tables.items()}


def _tables(texts: Sequence[str], flag: str) -> dict[str, dict[str, str]]:
    tables: dict[str, dict[str, str]] = {}
    for text in texts:
        name, _, settings = (part.strip() for part in text.partition(":"))
        table = tables.setdefault(name, {})
        for pair in filter(None, settings.split(",")):
            key, _, value = (part.strip() for part in pair.partition("="))
            if not (key and value):
                raise InputError(f"{flag} {text!r}: should be NAME:KEY=VALUE,KEY=VALUE, with + between a key's values")
            if key in table:
                raise InputError(f"{flag} {text!r}: gives {key!r} twice; join its values with +")
            table[key] = value
    return tables
