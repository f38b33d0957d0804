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
    file: LocalPath | None = None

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

    cert_file: LocalPath  # with any intermediate certificates after it
    key_file: LocalPath
    client_ca_file: LocalPath | None = None  # if given, a caller needs a certificate from it as well as a token
    readers_need_certificate: Flag = True  # if not, Prometheus and browsers need only the reader's token


class Limits(Record):
    """What one caller may take of a daemon."""

    requests_per_second: Annotated[Positive, Field(ge=1)] = 100.0  # for each token
    request_seconds: Annotated[Positive, Field(le=3600)] = 30.0  # for the headers to arrive, and again for the body
    connections: Annotated[Count, Field(ge=8)] = 256  # besides one for each token


class ServerConfig(Record):
    tls: Tls | None = None
    limits: Limits = Limits()
    token_overlap_minutes: Annotated[NonNegative, Field(le=7 * 1440)] = 10.0  # how long a replaced token still holds


class DaemonConfig(ServerConfig):
    state_dir: LocalPath
    timing: Timing = Timing()
    log: LogSettings = LogSettings()
    clock_file: LocalPath | None = None  # simulated time, for the demo

    def clock(self) -> Clock:
        return FileClock(self.clock_file) if self.clock_file else SystemClock()
