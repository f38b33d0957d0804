"""The base class and field types of every message and file."""

import re
from collections import Counter
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import lru_cache
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import (
    AfterValidator,
    AwareDatetime,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetCoreSchemaHandler,
    ValidationError,
)
from pydantic_core import CoreSchema

from tidewatt_models.errors import InputError, describe

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

LARGEST_NUMBER = 1e12  # beyond this the solver's tolerances mean nothing
LARGEST_COUNT = 10_000_000
_WIDE_OR_FIXED_SPACE = re.compile(r"[\u00a0\u2000-\u200a\u202f\u205f\u3000]")
_JOINER = re.compile(r"(?<=\S)[\u200c\u200d](?=\S)")  # as in emoji, and in Persian or Indic words


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _written_time(value: Any) -> Any:
    # Pydantic would read 2022 or "20220130" as seconds since 1970.
    if isinstance(value, int | float) or (isinstance(value, str) and "-" not in value[1:]):
        raise ValueError("should be a time with an offset, such as 2026-01-05T13:00:00Z")
    return value


def _utc(value: datetime) -> datetime:
    if not 1970 <= value.year <= 2200:
        raise ValueError("should lie between the years 1970 and 2200")
    return value.astimezone(UTC)


def is_visible(text: str) -> bool:
    """Whether `text` holds no control character. Spaces of any width pass, and so do joiners inside it."""
    return _JOINER.sub("", _WIDE_OR_FIXED_SPACE.sub(" ", text)).isprintable()


@lru_cache(maxsize=4096)  # the same few names are checked in every cycle
def _printable(value: str) -> str:
    if not is_visible(value) or value != value.strip():
        raise ValueError("should hold no control character, and no space at either end")
    return value


def _no_slash(name: str) -> str:
    if "/" in name or name in (".", ".."):
        raise ValueError("should hold no slash, and be more than dots")
    return name


# Strict, so that `true` and "7" are not numbers.
Number = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-LARGEST_NUMBER, le=LARGEST_NUMBER)]
NonNegative = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=0, le=LARGEST_NUMBER)]
Positive = Annotated[float, Field(strict=True, allow_inf_nan=False, gt=0, le=LARGEST_NUMBER)]
Share = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=0, le=1)]
Count = Annotated[int, Field(strict=True, ge=0, le=LARGEST_COUNT), BeforeValidator(_whole)]
Flag = Annotated[bool, Field(strict=True)]
Name = Annotated[str, Field(strict=True, min_length=1, max_length=200), AfterValidator(_printable)]
PlainName = Annotated[Name, Field(max_length=100), AfterValidator(_no_slash)]  # fit for a part of a URL
Time = Annotated[AwareDatetime, BeforeValidator(_written_time), AfterValidator(_utc)]


def _stop_at_first_fault(schema: Any) -> None:
    """Make each list and table stop at its first fault. Otherwise a million bad values would make a million errors."""
    if isinstance(schema, dict):
        if schema.get("type") in ("list", "tuple", "dict"):
            schema["fail_fast"] = True
        schema = [part for key, part in schema.items() if key not in ("default", "metadata")]
    for part in schema if isinstance(schema, list | tuple) else ():
        _stop_at_first_fault(part)


class Record(BaseModel):
    """An immutable, checked value."""

    model_config = ConfigDict(extra="forbid", frozen=True, validate_by_name=True, serialize_by_alias=True)

    @classmethod
    def __get_pydantic_core_schema__(cls, source: type[BaseModel], handler: GetCoreSchemaHandler, /) -> CoreSchema:
        schema = handler(source)
        if not cls.__pydantic_complete__:
            _stop_at_first_fault(handler.resolve_ref_schema(schema))
        return schema

    @classmethod
    def parse(cls, data: Any, source: str, *, tolerant: bool = False) -> Self:
        """Check `data`, or raise InputError naming `source`, the place and the cause.

        Users' files are strict, because an unknown key is usually a typing error. Messages between daemons are
        `tolerant` of unknown keys, so that each daemon can be upgraded alone.
        """
        try:
            return cls.model_validate(data, extra="ignore" if tolerant else None)
        except ValidationError as error:
            raise InputError("\n".join(f"{source}: {line}" for line in describe(error, data).split("\n"))) from None

    def replace(self, **changes: Any) -> Self:
        """A copy with `changes`, which are not checked."""
        return self.model_copy(update=changes)


class MutableRecord(Record):
    """State that changes in place. It is checked only when it is read."""

    model_config = ConfigDict(frozen=False)


def require_unique(names: Iterable[object], what: str) -> None:
    names = list(names)
    if len(set(names)) == len(names):
        return
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{what} {name!r} appears {count} times")
