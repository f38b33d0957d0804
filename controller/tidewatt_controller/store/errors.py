"""How the store fails. A message names the cause, holds no secret, and is fit to show a user."""

from typing import TypeVar

from pydantic import ValidationError

from tidewatt_models.base import Record

Stored = TypeVar("Stored", bound=Record)


class StoreError(Exception):
    """The database did not do what was asked. A write must then not be acknowledged, though it may have been made."""


class AwayError(StoreError):
    """The database does not answer."""


class DamagedError(StoreError):
    """What is stored cannot be used, and waiting will not mend it."""


class DamagedRowError(DamagedError):
    """One row cannot be read. The database itself is sound."""


class NotLeaderError(StoreError):
    """Another coordinator leads, or may. Nothing was written."""

    def __init__(self) -> None:
        super().__init__("this coordinator is no longer the leader")


def parsed(kind: type[Stored], body: str | bytes, place: str) -> Stored:
    if (record := readable(kind, body)) is None:
        raise DamagedRowError(f"{place} is damaged, and was left as it is")
    return record


def readable(kind: type[Stored], body: str | bytes) -> Stored | None:
    try:
        return kind.model_validate_json(body, extra="ignore")
    except ValidationError:
        return None
