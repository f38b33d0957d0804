"""What both daemons' configuration files share. Relative paths start from the file's folder."""

import os
from contextvars import ContextVar
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

from pydantic import AfterValidator, Field, SecretStr, model_validator

from tidewatt_models.base import Count, Flag, Name, NonNegative, Positive, Record
from tidewatt_models.errors import InputError
from tidewatt_models.formats.timing import Timing
from tidewatt_runtime.clock import Clock, FileClock, SystemClock
from tidewatt_runtime.files.documents import read_toml
from tidewatt_runtime.files.text import read_text
from tidewatt_runtime.logs import LogSettings

_MAX_SECRET_BYTES = 2**16
_folder: ContextVar[Path] = ContextVar("folder")


def _from_folder(path: Path) -> Path:
    return _folder.get(Path()) / path


LocalPath = Annotated[Path, AfterValidator(_from_folder)]
LocalFileName = Annotated[
    str, Field(strict=True, pattern=r"^[^\x00]+$"), AfterValidator(lambda name: str(_from_folder(Path(name))))
]
Config = TypeVar("Config", bound=Record)


def load_config(kind: type[Config], path: Path) -> Config:
    restore = _folder.set(path.absolute().parent)
    try:
        return kind.parse(read_toml(path), str(path))
    finally:
        _folder.reset(restore)


class Secret(Record):
    """Where a secret is kept: `{ env = "NAME" }` or `{ file = "PATH" }`. It never stands in the file itself."""

    env: Name | None = None
    """The environment variable that holds the secret."""
    file: LocalPath | None = None
    """The file that holds the secret, on one line."""

    @model_validator(mode="before")
    @classmethod
    def _not_itself(cls, given: Any) -> Any:
        if isinstance(given, str):
            raise ValueError('should say where the secret is kept: { env = "NAME" } or { file = "PATH" }')
        return given

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if (self.env is None) == (self.file is None):
            raise ValueError("give one of env and file")
        return self

    def read(self) -> SecretStr:
        place = self.file or f"the environment variable {self.env}"
        value = (read_text(self.file, _MAX_SECRET_BYTES) if self.file else os.environ.get(self.env or "", "")).strip()
        if not value:
            raise InputError(f"{place}: holds no secret")
        if not value.isprintable():
            raise InputError(f"{place}: a secret is one line of text")
        return SecretStr(value)


class Tls(Record):
    """The certificate that a daemon listens with. All files are PEM."""

    cert_file: LocalPath
    """The daemon's certificate, followed by any intermediate certificates. SIGHUP takes up a renewed one."""
    key_file: LocalPath
    """The certificate's private key."""
    client_ca_file: LocalPath | None = None
    """If it is given, a caller needs a certificate from this authority as well as a token. Any such certificate is
    accepted, and revocation lists are not read."""
    readers_need_certificate: Flag = True
    """If it is false, Prometheus and browsers need only the reader's token, even with `client_ca_file`."""


class Limits(Record):
    """Limits that keep one faulty caller from starving the others. They are no defence against a flood."""

    requests_per_second: Annotated[Positive, Field(ge=1)] = 100.0
    """The rate allowed for each token, in bursts of up to five seconds' worth. Each 16 KiB of a body counts as one more
    request. Beyond the rate, the reply is 429 with `Retry-After`."""
    request_seconds: Annotated[Positive, Field(le=3600)] = 30.0
    """The time allowed for a request's headers to arrive, and again for its body. After that, the reply is 408 or the
    connection is closed."""
    connections: Annotated[Count, Field(ge=8)] = 256
    """The most open connections, besides one for each token. Beyond that, the caller that holds the most loses its
    oldest."""


class ServerConfig(Record):
    tls: Tls | None = None
    """The certificate to listen with. Without it, the daemon speaks plain HTTP."""
    limits: Limits = Limits()
    """Limits on each caller's requests and connections."""
    token_overlap_minutes: Annotated[NonNegative, Field(le=7 * 1440)] = 10.0
    """How long the old token stays valid after a token's file has changed."""


class DaemonConfig(ServerConfig):
    state_dir: LocalPath
    """The folder for the daemon's state. A second process on the same folder is refused. Its file `lock` holds the
    process id."""
    timing: Timing = Timing()
    """The length of a step and of a plan. It must be the same at the coordinator and at every site."""
    log: LogSettings = LogSettings()
    """The log's format and level."""
    clock_file: LocalPath | None = None
    """A file that holds simulated time, which then replaces the system's clock. The demo uses it."""

    def clock(self) -> Clock:
        return FileClock(self.clock_file) if self.clock_file else SystemClock()
