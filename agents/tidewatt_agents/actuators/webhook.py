"""Any role, through a receiver of the operator's own. GET reads its state, and POST asks for a change."""

import json
from collections.abc import Collection, Mapping
from typing import Any, Literal, TypeVar
from urllib.parse import quote, urlsplit

from tidewatt_agents.actuators.calls import call, successful, tls_context
from tidewatt_agents.actuators.protocols import DriverError, DriverSettings, Leg, PowerState, Presence, Role
from tidewatt_agents.actuators.signatures import Keys, signed_headers, signing_forms
from tidewatt_models.base import Flag, Name, Number, Positive, Record
from tidewatt_models.formats.services import DEFAULT
from tidewatt_runtime.config import LocalPath, Secret
from tidewatt_runtime.http.address import Url
from tidewatt_runtime.http.client import Reply

VALID_SECONDS = 300  # a number is sent again well within this, so a receiver can tell that the agent has died
_REFUSED = (400, 401, 403)

Entry = TypeVar("Entry")


class WebhookSettings(DriverSettings):
    """Lets your own HTTP service take any role. A GET reads its state, and a POST asks for a change.

    For a service other than `default`, a routing POST also has `service`, and both methods have the header
    `Tidewatt-Service` with the percent-encoded name. If services share a URL, the GET must return that `service` beside
    `legs`. A receiver that applies weights slowly can give a leg `"share_range": [0.2, 0.4]`, which is the least and
    the most that may leave meanwhile. A POST that sets a `value` also has `valid_seconds`, after which the receiver
    should restore by itself.
    """

    driver: Literal["webhook"]
    """Selects this driver."""
    url: Url
    """The receiver's address, for both methods."""
    secret: Secret
    """The key that signs each call, in the headers `Webhook-Id`, `Webhook-Timestamp` and `Webhook-Signature`. A
    signature is `v1,` and the base64 of an HMAC-SHA256 of `ID.TIMESTAMP.BODY`. A GET has an empty body, so with the
    standard's Python library call `verify(body, headers, json_parse=False)`.

    If the secret begins with `whsec_`, the header has two signatures: one keyed with the secret's text, and one with
    the secret decoded from base64. Otherwise it has only the first. A refused call is sent once more in the other form,
    so a receiver may see one refused call after each start or reload.
    """
    ca_file: LocalPath | None = None
    """The authority of the receiver's certificate. By default, the system's authorities are trusted."""
    deadline_seconds: Positive = 10.0
    """How long one call may take."""

    def hosts(self) -> list[str]:
        return [urlsplit(self.url).hostname or ""]


class _Server(Record):
    open: Flag
    healthy: Flag
    busy: Flag | None = None
    held: Flag = False
    protected: Flag = False

    def presence(self) -> Presence:
        """The server's status. A healthy server counts as busy unless the receiver says otherwise."""
        busy = self.healthy if self.busy is None else self.busy
        return Presence(self.open, self.healthy, busy, self.held, self.protected)


class _State(Record):
    legs: dict[Name, Leg] | None = None
    servers: dict[Name, _Server] | None = None
    power: dict[Name, PowerState] | None = None
    value: Number | None = None


def _given(table: dict[str, Entry] | None, key: str) -> dict[str, Entry]:
    """The table, which must be in the reply. Missing `legs` would otherwise read as no traffic sent away."""
    if table is None:
        raise DriverError(f"the receiver's state has no {key!r}")
    return table


class Receiver:
    def __init__(
        self,
        settings: WebhookSettings,
        site: str,
        role: Role,
        queue: str | None = None,
        service: str = DEFAULT,
        shared: bool = False,
    ) -> None:
        """A receiver that is `shared` by several services must name the service in each reply."""
        self._echo = service if shared and service != DEFAULT else None
        self._settings = settings
        self._forms = signing_forms(settings.secret.read().get_secret_value())
        self._accepted: set[str] = set()  # the methods that have succeeded
        self._tls = tls_context(settings.ca_file)
        self._about = {"site": site, "role": role} | ({"queue": queue} if queue else {})
        self._headers = {"Content-Type": "application/json"}
        if service != DEFAULT:
            self._about["service"] = service
            self._headers["Tidewatt-Service"] = quote(service, safe="")  # a GET has no body, and the URL stays as given

    def state(self) -> _State:
        answer = self._call("GET", b"").json()
        state = _State.parse(answer, "the receiver's state", tolerant=True)
        if self._echo and answer.get("service") != self._echo:
            raise DriverError(f"other services have this URL too, so its state must have 'service': {self._echo!r}")
        return state

    def post(self, action: str, **details: Any) -> None:
        self._call("POST", json.dumps(self._about | {"action": action} | details).encode())

    def _call(self, method: str, body: bytes) -> Reply:
        """A refused call is sent once more with the other form of signature, which is kept if it is accepted."""
        reply = self._send(method, body, self._forms[0])
        # A receiver that lets its verifier's exception through answers 500.
        refused = reply.status in _REFUSED or (reply.status >= 400 and method not in self._accepted)
        if refused and len(self._forms) > 1 and (second := self._send(method, body, self._forms[1])).status < 300:
            reply = second
            self._forms.reverse()
        successful(reply, "the receiver")
        self._accepted.add(method)
        return reply

    def _send(self, method: str, body: bytes, keys: Keys) -> Reply:
        settings, headers = self._settings, self._headers | signed_headers(keys, body)
        return call(method, settings.url, self._tls, settings.deadline_seconds, content=body, headers=headers)


class _Webhook:
    def __init__(self, receiver: Receiver) -> None:
        self._receiver = receiver


class WebhookRouter(_Webhook):
    def read(self) -> dict[str, Leg]:
        return _given(self._receiver.state().legs, "legs")

    def route(self, shares: Mapping[str, float]) -> None:
        self._receiver.post("route", shares=dict(shares))

    def restore(self) -> None:
        self._receiver.post("restore")


class WebhookDrain(_Webhook):
    def read(self) -> dict[str, Presence]:
        return {name: seen.presence() for name, seen in _given(self._receiver.state().servers, "servers").items()}

    def drain(self, server: str) -> None:
        self._receiver.post("drain", server=server)

    def restore(self, server: str) -> None:
        self._receiver.post("restore", server=server)


class WebhookPower(_Webhook):
    def read(self, servers: Collection[str]) -> dict[str, PowerState]:
        states = _given(self._receiver.state().power, "power")
        return {server: state for server, state in states.items() if server in servers}

    def switch(self, server: str, on: bool) -> None:
        self._receiver.post("on" if on else "off", server=server)


class WebhookDial(_Webhook):
    def read(self) -> float | None:
        return self._receiver.state().value

    def set(self, value: float) -> None:
        self._receiver.post("set", value=value, valid_seconds=VALID_SECONDS)

    def restore(self) -> None:
        self._receiver.post("restore")
