"""The table `[grid.openadr]`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from tidewatt_models.base import Name, NonNegative, Positive, Record
from tidewatt_models.formats.grid import LimitKind
from tidewatt_runtime.config import LocalPath, Secret
from tidewatt_runtime.http.address import Url


class OpenAdrSettings(Record):
    """A utility's OpenADR 3.1 server, which the agent polls for limits.

    `IMPORT_CAPACITY_LIMIT` is a limit, and `IMPORT_CAPACITY_SUBSCRIPTION` holds wherever no such limit does. Among
    events of one type, the lower `priority` number wins, and then the lower limit. An event that starts "now" starts
    when it was last modified. Deleting an event or giving it zero length cancels it. A limit longer than 31 days is
    settled by calendar month. Prices, reservations and `randomizeStart` are ignored.
    """

    url: Url
    """The server's address, without `/events`."""
    client_id: Name | None = None
    """The agent's OAuth2 client id. A public server needs none."""
    client_secret: Secret | None = None
    """The OAuth2 client secret. It is read again for each new token."""
    token_url: Url | None = None
    """The address that issues tokens. Without it, the secret is sent only to the host and port of `url`."""
    scope: Name | None = None
    """The OAuth2 scope to request."""
    program: Name | None = None
    """The program's name or id. Without it, the events of all programs count."""
    targets: list[Name] = Field(default_factory=list, max_length=50)
    """The site's targets. An event counts if it has one of them, or none at all."""
    kind: LimitKind = "voluntary"
    """Whether the server's limits are `voluntary` or `firm`. A firm limit outranks service, down to `firm_floor_kw`."""
    units: Literal["W", "KW", "MW"] | None = None
    """The unit of a limit whose event and program state none. Without this key, such an event is refused."""
    simple_limits_kw: dict[Literal["1", "2", "3"], NonNegative] = Field(default_factory=dict)
    """The limit for each level of a `SIMPLE` signal, such as `{ 2 = 400, 3 = 250 }`. Other levels set no limit."""
    emergency_limit_kw: NonNegative | None = None
    """The limit during an `ALERT_GRID_EMERGENCY`. Without it, an emergency sets no limit and degrades the site."""
    poll_seconds: Annotated[Positive, Field(le=3600)] = 30.0
    """How often the agent polls the server."""
    deadline_seconds: Annotated[Positive, Field(le=120)] = 10.0
    """The longest that one call to the server may take."""
    ca_file: LocalPath | None = None
    """A file of certificate authorities to trust in place of the public ones."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.client_id is None) != (self.client_secret is None):
            raise ValueError("give both client_id and client_secret, or neither")
        return self

    @property
    def secret_urls(self) -> list[str]:
        """Where the secret or a token goes."""
        return [url for url in (self.url, self.token_url) if url and self.client_secret]
