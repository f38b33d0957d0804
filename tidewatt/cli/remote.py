"""How a command reaches the coordinator."""

import inspect
import os
from collections.abc import Callable, Container
from contextlib import closing
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tidewatt_models.errors import InputError

if TYPE_CHECKING:
    from tidewatt_runtime.config import Secret
    from tidewatt_runtime.http.client import Reply
    from tidewatt_runtime.http.peer import Endpoint

USUAL_URL = "http://127.0.0.1:9470"
_READER, _OPERATOR = "TIDEWATT_READER_TOKEN", "TIDEWATT_OPERATOR_TOKEN"


def _option(name: str, help: str) -> Any:
    variable = f"TIDEWATT_{name.upper().replace('-', '_')}"
    return typer.Option(f"--{name}", metavar=name.split("-")[-1].upper(), envvar=variable, help=help)


_OPTIONS = {
    "url": Annotated[
        list[str] | None, _option("url", f"The coordinator's URL, by default {USUAL_URL}. Repeat it for standbys.")
    ],
    "token_file": Annotated[
        Path | None, _option("token-file", f"The token's file. Without it, ${_READER} or ${_OPERATOR} is used.")
    ],
    "ca_file": Annotated[Path | None, _option("ca-file", "The authority that signed the coordinator's certificate.")],
    "cert_file": Annotated[Path | None, _option("cert-file", "A client certificate, if the coordinator asks for one.")],
    "key_file": Annotated[Path | None, _option("key-file", "The client certificate's key.")],
}


@dataclass(frozen=True)
class Remote:
    urls: list[str]  # none if the user named none
    token_file: Path | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None

    def get(self, path: str, **options: Any) -> Any:
        return self.call("GET", path, **options).json()

    def call(self, method: str, path: str, allow: Container[int] = (), **options: Any) -> "Reply":
        """Return a successful reply, or one whose status is in `allow`. Only GET may use the reader's token."""
        from tidewatt.onboarding.findings import printable
        from tidewatt_runtime.http.client import CallError
        from tidewatt_runtime.http.peer import PeerClient, plain_text_warnings

        endpoint, token = self.endpoint(), self.token(reading=method == "GET")
        for warning in plain_text_warnings(endpoint.urls if token else []):
            typer.echo(f"Warning: {warning}", err=True)
        try:
            with closing(PeerClient(endpoint, token)) as client:
                reply = client.call(method, path, **options)
            if reply.status == 429 or reply.status >= 500:
                raise CallError(reply.refusal())
        except CallError as error:
            typer.echo(printable(str(error) if endpoint.standby_urls else f"{endpoint.url}: {error}"), err=True)
            raise typer.Exit(1) from None
        if reply.status >= 300 and reply.status not in allow:
            hints = {401: "; see --token-file", 403: "; see --cert-file"}
            raise InputError(f"{client.url}: {printable(reply.refusal())}{hints.get(reply.status, '')}")
        return reply

    def endpoint(self, usual_url: str = USUAL_URL) -> "Endpoint":
        from tidewatt_runtime.http.peer import Endpoint

        url, *standby_urls = self.urls or [usual_url]
        files = {"ca_file": self.ca_file, "cert_file": self.cert_file, "key_file": self.key_file}
        return Endpoint.parse({"url": url, "standby_urls": standby_urls} | files, "the coordinator")

    def token(self, reading: bool) -> "Secret | None":
        from tidewatt_runtime.config import Secret

        if self.token_file:
            return Secret(file=self.token_file)
        if reading:
            return next((Secret(env=name) for name in (_READER, _OPERATOR) if os.environ.get(name)), None)
        if not os.environ.get(_OPERATOR):
            raise InputError(f"This needs the coordinator's operator_token. Give --token-file, or set {_OPERATOR}.")
        return Secret(env=_OPERATOR)


def remote_options(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's parameter `remote` with the options --url, --token-file and those for TLS."""

    @wraps(command)
    def run(**given: Any) -> None:
        urls, *files = (given.pop(name) for name in _OPTIONS)
        command(remote=Remote(urls or [], *files), **given)

    own = [parameter for parameter in inspect.signature(command).parameters.values() if parameter.name != "remote"]
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, annotation in _OPTIONS.items()
    ]
    run.__dict__["__signature__"] = inspect.Signature([*own, *added])
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *added)}
    return run
