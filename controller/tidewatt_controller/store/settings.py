"""Where the store is, and what it keeps."""

from typing import Annotated, Any, Self
from urllib.parse import parse_qs, urlsplit

from pydantic import Field, field_validator, model_validator

from tidewatt_models.base import Count, Positive, Record
from tidewatt_runtime.config import Secret


class DatabaseSettings(Record):
    """Without a `url` it is SQLite, in the state folder."""

    url: Secret | str | None = Field(default=None, repr=False)
    password: Secret | None = None
    timeout_seconds: Annotated[Positive, Field(ge=1, le=600)] = 5.0  # to connect, for a statement, and for a lock
    lease_seconds: Annotated[Positive, Field(ge=1, le=600)] = 20.0

    @field_validator("url", mode="plain")
    @classmethod
    def _without_a_password(cls, given: Any) -> Secret | str | None:
        if not isinstance(given, str):
            return None if given is None else Secret.model_validate(given)
        if not given.startswith(("postgresql://", "postgres://")):
            raise ValueError("should start with postgresql://; leave it out for SQLite")
        user, at, _ = given.partition("://")[2].rpartition("@")
        if (at and ":" in user) or any("password" in key for key in parse_qs(urlsplit(given).query)):
            raise ValueError(
                'holds a password; give the password or the whole URL as { env = "NAME" } or { file = "PATH" }'
            )
        return given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.password and not self.url:
            raise ValueError("a password needs a url")
        return self


class Retention(Record):
    plans: Annotated[Count, Field(ge=1)] = 200
    ended_override_days: Annotated[Count, Field(ge=1, le=36_500)] = 365
    ledger_days: Annotated[Count, Field(ge=35, le=36_500)] | None = None  # an agent may report 31 days late
