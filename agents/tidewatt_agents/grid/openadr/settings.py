"""The table `[grid.openadr]`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from tidewatt_models.base import Name, NonNegative, Positive, Record
from tidewatt_models.formats.grid import LimitKind
from tidewatt_runtime.config import LocalPath, Secret
from tidewatt_runtime.http.address import Url


class OpenAdrSettings(Record):
    url: Url
    """The server's address, without `/events`."""
    client_id: Name | None = None
    """For OAuth2. A public server needs none."""
    client_secret: Secret | None = None
    """It is read again for each new token."""
    token_url: Url | None = None
    """Where the secret is sent. Without it, the server is asked, and may name only an address of its own."""
    scope: Name | None = None
    """The scope to ask a token for."""
    program: Name | None = None
    """The program's name or id. Without it, the events of all programs count."""
    targets: list[Name] = Field(default_factory=list, max_length=50)
    """The site's targets. An event counts if it has one of them, or none at all."""
    kind: LimitKind = "voluntary"
    """Of all the server's events. A firm limit outranks service, down to `firm_floor_kw`."""
    units: Literal["W", "KW", "MW"] | None = None
    """Of a limit for which neither the event nor its program states any. Without it, such an event is refused."""
    simple_limits_kw: dict[Literal["1", "2", "3"], NonNegative] = Field(default_factory=dict)
    """The limit for each level of a `SIMPLE` signal, such as `{ 2 = 400, 3 = 250 }`."""
    emergency_limit_kw: NonNegative | None = None
    """The limit during an `ALERT_GRID_EMERGENCY`."""
    poll_seconds: Annotated[Positive, Field(le=3600)] = 30.0
    """How often the server is asked."""
    deadline_seconds: Annotated[Positive, Field(le=120)] = 10.0
    """Of one call."""
    ca_file: LocalPath | None = None
    """Trusted in place of the public authorities."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.client_id is None) != (self.client_secret is None):
            raise ValueError("give both client_id and client_secret, or neither")
        return self

    @property
    def secret_urls(self) -> list[str]:
        """Where the secret or a token goes."""
        return [url for url in (self.url, self.token_url) if url and self.client_secret]
