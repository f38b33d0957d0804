"""Calls to the API server."""

from collections.abc import Iterator
from typing import Any, Generic, TypeVar
from urllib.parse import quote

import msgspec

from tidewatt_agents.actuators.calls import call, successful
from tidewatt_agents.actuators.kubernetes.credentials import Credential, credentials_of
from tidewatt_agents.actuators.kubernetes.kubeconfig import from_file, in_pod
from tidewatt_agents.actuators.protocols import DriverError, DriverSettings
from tidewatt_models.base import Name, Positive
from tidewatt_runtime.config import LocalPath
from tidewatt_runtime.http.client import Reply

PREFIX = "tidewatt/"  # of our labels and annotations
_PAGE = 500
_UNAUTHORIZED = 401

Item = TypeVar("Item")


class _Page(msgspec.Struct, Generic[Item]):
    items: list[Item]
    metadata: dict[str, Any]


class ApiSettings(DriverSettings):
    kubeconfig: LocalPath | None = None
    """The path of a kubeconfig. Without one, the agent acts as its pod's service account. The server's certificate is
    always verified. `proxy-url` and `as` are ignored, so set `HTTPS_PROXY` for a proxy.

    The user may have a token, a client certificate, or a credential plugin as on EKS, GKE and AKS. A plugin must log in
    without a terminal. The systemd unit hides home folders, so set `HOME` to the state folder if the plugin keeps
    files. Its output is never logged, so run `kubectl` as the agent's user to see why it fails. Plugins were tested
    with scripts, and never with a cloud's own.
    """
    context: Name | None = None
    """The kubeconfig's context to use. By default, it is the current context."""
    deadline_seconds: Positive = 10.0
    """How long one call may take, and one run of a credential plugin."""


def part(name: str) -> str:
    """A name as one part of a path."""
    if not name.strip("."):
        raise DriverError(f"{name!r} cannot be a name in Kubernetes")
    return quote(name, safe="")


class Api:
    def __init__(self, settings: ApiSettings) -> None:
        self._deadline_seconds = settings.deadline_seconds
        context = from_file(settings.kubeconfig, settings.context) if settings.kubeconfig else in_pod()
        self._url = str(context.cluster["server"]).rstrip("/")
        server_name = context.cluster.get("tls-server-name")
        self._extensions = {"sni_hostname": str(server_name)} if server_name else {}
        self._credentials = credentials_of(context, settings.deadline_seconds)

    def call(self, method: str, path: str, content_type: str = "application/json", **options: Any) -> Reply:
        def send(credential: Credential) -> Reply:
            bearer = {"Authorization": f"Bearer {credential.token}"} if credential.token else {}
            own = {"headers": {"Content-Type": content_type} | bearer, "extensions": self._extensions}
            return call(method, self._url + path, credential.tls, self._deadline_seconds, **own, **options)

        reply = send(credential := self._credentials.current())
        # The server has done nothing with a call that it refused, so a write may be repeated too.
        if reply.status == _UNAUTHORIZED and (renewed := self._credentials.replacement(credential)):
            return send(renewed)
        return reply

    def get(self, path: str, **query: str | int) -> Any:
        return successful(self.call("GET", path, params=query), f"GET {path}").json()

    def items(self, path: str, kind: Any = Any, **query: str) -> Iterator[Any]:
        """Every item of a list. With a msgspec `kind`, only its fields are built, which is far quicker."""
        params: dict[str, str | int] = {"limit": _PAGE, **query}
        while True:
            reply = successful(self.call("GET", path, params=params), f"GET {path}")
            try:
                page = msgspec.json.decode(reply.body, type=_Page[kind])
            except msgspec.DecodeError as error:
                raise DriverError(f"GET {path}: the reply is not such a list: {error}") from None
            yield from page.items
            if not (token := page.metadata.get("continue")):
                return
            params["continue"] = token

    def patch(self, path: str, change: dict[str, Any] | list[dict[str, Any]]) -> Reply:
        """A merge patch, or a JSON Patch if `change` is a list."""
        kind = "json-patch" if isinstance(change, list) else "merge-patch"
        reply = self.call("PATCH", path, f"application/{kind}+json", json=change, params={"fieldManager": "tidewatt"})
        return successful(reply, f"PATCH {path}")
