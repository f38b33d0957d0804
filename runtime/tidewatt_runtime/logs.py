"""Logs on standard error, one line each, as text or JSON."""

import json
import logging
from datetime import UTC, datetime
from typing import Literal

from tidewatt_models.base import Record
from tidewatt_models.formats.timing import stamp


class LogSettings(Record):
    format: Literal["text", "json"] = "text"
    """Whether each line of the log is text or JSON. The log goes to standard error."""
    level: Literal["debug", "info", "warning", "error"] = "info"
    """The least severe level that is logged."""


class _Formatter(logging.Formatter):
    def __init__(self, settings: LogSettings) -> None:
        super().__init__()
        self._as_json = settings.format == "json"

    def format(self, record: logging.LogRecord) -> str:
        time = stamp(datetime.fromtimestamp(record.created, UTC))
        trace = self.formatException(record.exc_info) if record.exc_info else None
        if self._as_json:
            line = {"time": time, "level": record.levelname.lower(), "message": record.getMessage()}
            return json.dumps(line | ({"trace": trace} if trace else {}))
        # A peer's text must not be able to forge a line.
        message = "".join(letter if letter.isprintable() else " " for letter in record.getMessage())
        return f"{time} {record.levelname:<7} {message}" + (f"\n{trace}" if trace else "")


def start_logging(settings: LogSettings) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(settings))
    logging.basicConfig(handlers=[handler], level=settings.level.upper(), force=True)
    # httpx logs whole URLs, which may hold a key. The others only repeat what a cycle's sentence says.
    for name in ("httpx", "httpcore", "apscheduler", "alembic", "uvicorn", "asyncio"):
        logging.getLogger(name).setLevel(logging.ERROR)
