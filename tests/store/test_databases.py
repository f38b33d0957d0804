"""Each test runs on SQLite and on a real PostgreSQL server."""

import gzip
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import event, text

from support.postgres import PASSWORD
from support.records import save, step
from support.scenarios import START
from tidewatt_controller.history.events import Event, Events
from tidewatt_controller.store import Store, schema
from tidewatt_controller.store.backup import back_up, restore
from tidewatt_controller.store.errors import DamagedError, NotLeaderError, StoreError
from tidewatt_controller.store.lease import Lease
from tidewatt_controller.store.settings import DatabaseSettings, Retention
from tidewatt_models.errors import InputError
from tidewatt_models.formats.heartbeat import Override
from tidewatt_models.ledger.rows import DamagedRow

PAUSE = Override(kind="pause", by="kim", id=1, made_at=START, reason='it\'s "Zürich"; --')
FIRST_SCHEMA_ROW = (
    '{"time":"2026-03-01T00:00:00Z","step_minutes":60,"grid_kw":10,"carbon_g_per_kwh":300,"site":"a",'
    '"operating_kg":3.0,"embodied_kg":null}'
)


def filled(database):
    database.upgrade()
    store = Store(database.engine)
    save(store, *(step(hour, active=60, off={"new": 40}) for hour in range(3)))
    store.save_override(PAUSE)
    return store


def contents(store):
    return store.ledger.rows(), store.ledger.totals(), store.overrides(), store.reports()


def test_the_migrations_build_the_schema_even_when_two_coordinators_start_at_once(connect, database_url):
    first, second = connect(database_url), connect(database_url)
    if database_url:
        with first.alone() as connection, ThreadPoolExecutor(1) as thread:
            waiting = thread.submit(second.upgrade)
            first.migrate(connection)
            connection.commit()
            waiting.result()
    first.upgrade()
    with second.engine.connect() as connection:
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []


def test_what_the_first_schema_holds_opens_whole(database):
    with database.alone() as connection:
        database.migrate(connection, "0001")
        row = text("INSERT INTO ledger VALUES ('a', '2026-03-01T00:00:00Z', 3, NULL, :body)")
        connection.execute(row, {"body": FIRST_SCHEMA_ROW})
        connection.execute(text("INSERT INTO totals VALUES ('a', 'average', 1, 0, 3, 0)"))
    store = filled(database)
    assert [(row.operating_kg, row.saving is None) for row in store.ledger.rows()[:2]] == [
        (3, True),
        (pytest.approx(2.4), False),
    ]
    (totals,) = store.ledger.totals()
    assert (totals.steps, totals.real.known_steps, totals.real.saved_kg) == (4, 3, pytest.approx(4.8))


def test_a_write_that_is_cut_halfway_leaves_the_whole_old_state(database):
    store = filled(database)
    before = contents(store)

    @event.listens_for(database.engine, "before_cursor_execute")
    def cut(connection, cursor, statement, *_):
        if statement.startswith("UPDATE reports"):  # the rows and their totals are written by now
            raise ConnectionAbortedError

    with pytest.raises(ConnectionAbortedError):
        save(store, step(3), step(4))
    assert contents(store) == before


def test_of_writers_that_overlap_only_the_newest_leader_proceeds(database):
    filled(database)
    old = Store(database.engine, lease := Lease.take(database, 60))
    if database.shared:
        assert Lease.take(database, 60) is None
        with database.engine.begin() as connection:  # as if the minute had passed, unseen by the old leader
            connection.execute(text("UPDATE lease SET renewed_at = renewed_at - 61"))
    new, start = Store(database.engine, Lease.take(database, 60)), threading.Barrier(2)
    assert lease.held()

    def write(store, g_per_kwh):
        start.wait()
        save(store, step(3, g_per_kwh))

    with ThreadPoolExecutor(2) as threads:
        refused, taken = threads.submit(write, old, 111), threads.submit(write, new, 222)
    assert (type(refused.exception()), taken.exception()) == (NotLeaderError, None)
    assert [row.carbon_g_per_kwh for row in new.ledger.rows()[3:]] == [222]


@pytest.mark.postgres
def test_a_backup_restores_whole_into_the_other_kind_of_database(connect, database_url, postgres, tmp_path):
    source, target = connect(database_url), connect(None if database_url else postgres.new_database(), "other")
    store = filled(source)
    epoch = store.begin_epoch()[0]
    back_up(source, tmp_path / "backup", START)
    restore(target, tmp_path / "backup", tmp_path, START)
    assert contents(Store(target.engine)) == contents(store)
    assert Store(target.engine).begin_epoch()[0] > epoch + 1_000_000


def test_a_restore_refuses_a_cut_file_and_keeps_what_it_replaces(database, tmp_path):
    store, path = filled(database), tmp_path / "backup"
    back_up(database, path, START)
    save(store, step(3))
    later = contents(store)
    lines = gzip.decompress(path.read_bytes()).splitlines(keepends=True)
    for damaged in (path.read_bytes()[:-30], gzip.compress(b"".join(lines[:-2])), b"time,site\n"):
        (tmp_path / "bad").write_bytes(damaged)
        with pytest.raises(InputError, match="bad: is"):
            restore(database, tmp_path / "bad", tmp_path, START, replace=True)
    with pytest.raises(InputError, match="is not empty"):
        restore(database, path, tmp_path, START)
    with pytest.raises(InputError, match="is not a backup"):
        back_up(database, tmp_path / "bad", START)
    assert contents(store) == later
    kept = restore(database, path, tmp_path, START, replace=True).kept
    assert len(store.ledger.rows()) == 3
    restore(database, kept, tmp_path, START, replace=True)
    assert contents(store) == later


def test_retention_drops_whole_days_keeps_the_totals_and_books_no_dropped_hour_again(database):
    store = filled(database)
    store.retention = Retention(ledger_days=35)
    assert not store.prune_ledger(START + timedelta(days=1000)), "a clock that jumps ahead deletes nothing"
    save(store, step(24), step(36 * 24))
    assert [store.prune_ledger(START + timedelta(days=36)) for _ in range(2)] == [True, False]
    save(store, step(0))
    assert [(row.time - START).days for row in store.ledger.rows()] == [1, 36]
    assert (store.ledger.totals()[0].steps, store.ledger.totals()[0].real.saved_kg) == (5, pytest.approx(4.8))


def test_a_database_that_has_vanished_is_not_made_anew(connect, tmp_path):
    connect(None).prepare(tmp_path)
    with pytest.raises(DamagedError, match="is gone or empty"):
        connect(None, "elsewhere").prepare(tmp_path)


def test_a_damaged_row_is_named_and_one_that_can_be_replaced_is_set_aside(database, tmp_path):
    filled(database)
    with database.engine.begin() as connection:
        for table in ("reports", "ledger"):
            connection.execute(text(f"UPDATE {table} SET body = '{{half'"))
    store = Store(database.engine, state_dir=tmp_path)
    assert store.reports() == {}
    assert "a damaged row was set aside" in store.degraded()[0]
    (page,) = store.ledger.pages(store.ledger.window("a", None, None, 1))
    assert page == [DamagedRow(site="a", time=START + timedelta(hours=2))]


@pytest.mark.postgres
def test_a_password_reaches_no_message(connect, postgres):
    url = postgres.new_database().replace(PASSWORD, "wrong-s3cret")
    with pytest.raises(StoreError, match="authentication failed") as refused:
        connect(url).upgrade()
    with pytest.raises(InputError, match="holds a password") as in_the_file:
        DatabaseSettings.parse({"url": url}, "file")
    with pytest.raises(InputError, match="%40") as unescaped:
        connect(url.replace("wrong-", "wrong@"))
    assert "s3cret" not in f"{refused.value}{in_the_file.value}{unescaped.value}"


@pytest.mark.postgres
def test_the_record_of_events_is_rewritten_and_restored_in_either_database(connect, database_url, postgres, tmp_path):
    source, target = connect(database_url), connect(None if database_url else postgres.new_database(), "other")
    store, noted = filled(source), Event(time=START, kind="plan", text='it\'s "Zürich"\0; --')
    for count in (1, 2):
        rows = dict.fromkeys([("", "plan"), ("é" * 100, "override")], Events(events=[noted] * count))
        store.save_history(rows)
    back_up(source, tmp_path / "backup", START)
    restore(target, tmp_path / "backup", tmp_path, START)
    assert store.history() == Store(target.engine).history() == rows
