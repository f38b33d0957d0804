"""From the settings to a database. Nothing is opened yet."""

from pathlib import Path

from pydantic import SecretStr

from tidewatt_controller.store.database import Database
from tidewatt_controller.store.settings import DatabaseSettings
from tidewatt_controller.store.sqlite import Sqlite
from tidewatt_models.errors import InputError


def database_of(settings: DatabaseSettings, state_dir: Path, command: str = "coordinator") -> Database:
    if settings.url is None:
        return Sqlite(state_dir / "tidewatt.db", settings.timeout_seconds)
    try:
        from tidewatt_controller.store.postgres import Postgres
    except ImportError:
        raise InputError("database, url: PostgreSQL needs a driver: pip install 'tidewatt[postgres]'") from None
    url = SecretStr(settings.url) if isinstance(settings.url, str) else settings.url.read()
    password = settings.password.read() if settings.password else None
    return Postgres(url, password, settings.timeout_seconds, f"tidewatt {command}")
