from contextlib import ExitStack, closing

import pytest
from pydantic import SecretStr

from tidewatt_controller.store.postgres import Postgres
from tidewatt_controller.store.sqlite import Sqlite


@pytest.fixture
def connect(tmp_path):
    with ExitStack() as opened:

        def made(url, name="db"):
            database = Postgres(SecretStr(url), None, 5) if url else Sqlite(tmp_path / name, durable=False)
            return opened.enter_context(closing(database))

        yield made


@pytest.fixture
def database(connect, database_url):
    return connect(database_url)
