"""Where the store is, and what it keeps."""

from typing import Annotated, Any, Self
from urllib.parse import parse_qs, urlsplit

from pydantic import Field, field_validator, model_validator

from tidewatt_models.base import Count, Positive, Record
from tidewatt_runtime.config import Secret


class DatabaseSettings(Record):
    """The coordinator's database. Without a `url` it is SQLite, in the state folder."""

    url: Secret | str | None = Field(default=None, repr=False)
    """A `postgresql://` URL. One that holds a password must be given as a secret."""
    password: Secret | None = None
    """The password of the URL's user."""
    timeout_seconds: Annotated[Positive, Field(ge=1, le=600)] = 5.0
    """The longest wait to connect, for a statement, or for a lock. An agent sends a report that timed out again."""
    lease_seconds: Annotated[Positive, Field(ge=1, le=600)] = 20.0
    """The lease's lifetime: a standby takes over this long after the leader's last renewal."""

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
    """How long the store keeps things."""

    plans: Annotated[Count, Field(ge=1)] = 200
    """The number of plans to keep."""
    ended_override_days: Annotated[Count, Field(ge=1, le=36_500)] = 365
    """How long an override stays on record after it has ended."""
    ledger_days: Annotated[Count, Field(ge=35, le=36_500)] | None = None
    """How long ledger rows are kept, by default for ever. The least is 35, since an agent may report 31 days late.
    Removed rows cannot be corrected. They still count in the metrics' totals, and their corrections stay on record.
    """
