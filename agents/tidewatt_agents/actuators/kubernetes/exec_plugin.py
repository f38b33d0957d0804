"""A kubeconfig's credential plugin, by the protocol client.authentication.k8s.io.

The Python clients for Kubernetes would run it without a time limit, and with the agent's terminal.
"""

import base64
import json
import math
import os
import re
import time
from dataclasses import dataclass
from datetime import datetime
from pathlib import PurePath
from typing import Annotated, Any, Literal, Self

import msgspec

from tidewatt_agents.actuators.kubernetes.kubeconfig import Context
from tidewatt_agents.actuators.programs import NotRunnableError, Runner
from tidewatt_agents.actuators.protocols import DriverError
from tidewatt_models.errors import InputError

_GROUP = "client.authentication.k8s.io"
_VERSIONS = (f"{_GROUP}/v1", f"{_GROUP}/v1beta1")
_TOKEN = re.compile(r"[!-~]*")  # what a header can hold


class _Variable(msgspec.Struct):
    name: str
    value: str


class _Exec(msgspec.Struct, rename="camel"):
    """The entry in a kubeconfig. The clouds' tools write null for what they leave out."""

    api_version: str
    command: Annotated[str, msgspec.Meta(min_length=1)]
    args: list[str] | None = None
    env: list[_Variable] | None = None
    install_hint: str | None = None
    provide_cluster_info: bool | None = None
    interactive_mode: Literal["Never", "IfAvailable", "Always", ""] | None = None


class Status(msgspec.Struct, rename="camel"):
    """The credential that a plugin prints."""

    token: str | None = None
    client_certificate_data: str | None = None
    client_key_data: str | None = None
    expiration_timestamp: Annotated[datetime, msgspec.Meta(tz=True)] | None = None

    def __repr__(self) -> str:
        return "Status(...)"

    @property
    def client_chain(self) -> str | None:
        return self.client_certificate_data and f"{self.client_certificate_data}\n{self.client_key_data or ''}"

    def seconds_left(self) -> float:
        expiry = self.expiration_timestamp
        return expiry.timestamp() - time.time() if expiry and expiry.year > 1 else math.inf  # Go's "unset" is year 1


class _ExecCredential(msgspec.Struct, rename="camel"):
    api_version: str
    status: Status


@dataclass(frozen=True, repr=False)
class ExecPlugin:
    api_version: str
    command: tuple[str, ...]
    variables: tuple[tuple[str, str], ...]
    install_hint: str
    deadline_seconds: float

    @classmethod
    def of(cls, context: Context, deadline_seconds: float) -> Self:
        try:
            entry = msgspec.convert(context.user["exec"], _Exec)
        except msgspec.ValidationError as error:
            raise InputError(f"the user's exec cannot be read: {error}") from None
        if entry.api_version not in _VERSIONS:
            raise InputError(f"the user's exec needs the apiVersion {' or '.join(_VERSIONS)}")
        if entry.interactive_mode == "Always":
            raise InputError("the user's credential plugin needs a terminal, and the agent has none")
        spec = {"interactive": False} | ({"cluster": _cluster_info(context)} if entry.provide_cluster_info else {})
        request = json.dumps({"apiVersion": entry.api_version, "kind": "ExecCredential", "spec": spec}, default=str)
        program = str(context.folder.absolute() / entry.command) if "/" in entry.command else entry.command
        return cls(
            api_version=entry.api_version,
            command=(program, *(entry.args or ())),
            variables=(*((one.name, one.value) for one in entry.env or ()), ("KUBERNETES_EXEC_INFO", request)),
            install_hint=" ".join((entry.install_hint or "").split())[:300],
            deadline_seconds=deadline_seconds,
        )

    @property
    def name(self) -> str:
        return PurePath(self.command[0]).name

    def run(self) -> Status:
        """Run the plugin and return its credential. An error never quotes its output, which may hold secrets."""
        try:
            output = Runner({**os.environ, **dict(self.variables)}, self.deadline_seconds).run(self.command)
        except NotRunnableError as error:
            raise DriverError(f"{error}. {self.install_hint}" if self.install_hint else str(error)) from None
        if output.status:
            raise DriverError(
                f"{self.name} ended with status {output.status}; to see why, use the kubeconfig with kubectl, as the "
                "agent's user and without a terminal"
            )
        try:
            answer = msgspec.json.decode(output.stdout, type=_ExecCredential)
        except (msgspec.DecodeError, ValueError, RecursionError):
            raise DriverError(f"{self.name} did not print an ExecCredential with a status") from None
        status = answer.status
        if answer.api_version != self.api_version:
            raise DriverError(f"{self.name} did not answer in the kubeconfig's apiVersion, {self.api_version}")
        if not (status.token or status.client_chain):
            raise DriverError(f"{self.name} gave neither a token nor a certificate")
        if not _TOKEN.fullmatch(status.token or ""):
            raise DriverError(f"{self.name} gave a token that is not one word of ASCII")
        return status


def _cluster_info(context: Context) -> dict[str, Any]:
    info = {key: context.cluster[key] for key in ("server", "tls-server-name") if context.cluster.get(key)}
    if authority := context.authority():
        info["certificate-authority-data"] = base64.b64encode(authority.encode()).decode()
    extensions = context.cluster.get("extensions")
    for extension in extensions if isinstance(extensions, list) else ():
        if isinstance(extension, dict) and extension.get("name") == f"{_GROUP}/exec":
            info["config"] = extension.get("extension")
    return info
