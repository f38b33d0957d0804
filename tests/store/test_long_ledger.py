"""Booking in turns, daily sums and pages, on SQLite and on a real PostgreSQL server."""

import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext
from datetime import timedelta

import pytest
from sqlalchemy import event, text

from support.processes import wait_for
from support.records import save, step
from support.scenarios import HOUR, START
from support.sums import assert_sums_follow_from_rows, table
from tidewatt_controller.store import Store, booking, ledger, sqlite, turns
from tidewatt_controller.store import store as store_module
from tidewatt_controller.store.errors import DamagedError, StoreError
from tidewatt_controller.store.settings import Retention
from tidewatt_models.formats.messages import Changes, ShadowStep


@pytest.fixture
def store(database):
    database.upgrade()
    return Store(database.engine, timeout_seconds=60)


@pytest.fixture
def step_by_step(monkeypatch):
    monkeypatch.setattr(turns, "SHORTEST_SECONDS", 0)
    monkeypatch.setattr(turns, "LONGEST_SECONDS", 0)
    monkeypatch.setattr(store_module, "SUMMING_SECONDS", 0)


def resting(hour, **fields):
    """60 servers draw 6 kW, and 40 more would draw 4: an hour at 400 g/kWh emits 2.4 kg and saves 1.6."""
    return step(hour, active=60, off={"new": 40}, fields=fields)


def as_an_earlier_version_left_it(database):
    with database.engine.begin() as connection:
        for name in (
            "step_figures",
            "daily_sums",
            "daily_use",
            "step_shares",
            "daily_shares",
            "share_totals",
            "history",
            "settlements",
        ):
            connection.execute(text(f"DROP TABLE {name}"))
        connection.execute(text("ALTER TABLE marks DROP COLUMN unsummed_until"))
        connection.execute(text("ALTER TABLE marks DROP COLUMN shares_from"))
        connection.execute(text("UPDATE alembic_version SET version_num = '0004'"))
    database.upgrade()


def test_a_period_is_summed_from_whole_days_and_the_steps_at_its_ends(store):
    save(store, *(resting(hour) for hour in range(0, 96, 6)))
    for first, last, steps in [(0, 96, 16), (5, 73, 12), (24, 48, 4), (7, 19, 2), (18, 30, 2), (24, 61, 7)]:
        (signal,) = store.ledger.summary(None, START + first * HOUR, START + last * HOUR).signals
        total = signal.total
        assert (total.steps, total.missing_steps) == (steps, 5 * (steps - 1))
        assert (total.operating_kg, total.saving.saved_kg) == pytest.approx((2.4 * steps, 1.6 * steps))
    assert store.ledger.summary(None, START + HOUR, START + 2 * HOUR).signals == []
    assert store.ledger.summary("b", None, None).signals == []


def varied(store):
    shadow = ShadowStep(changes=Changes(off={"new": 50}), interactive_served_rps=0, charge_kw=0, discharge_kw=0)
    save(store, *(step(hour, rps=50, sent_rps={"b": 20}) for hour in (22, 23, 24, 25, 49)))
    save(store, resting(23, metered=True, power_kw=5.0), resting(24, imagined=shadow), step(25, None), site="b")
    save(store, resting(22, carbon_signal="marginal"), resting(48.25, step_minutes=15, changes=None), site="b")


def test_sums_and_table_follow_a_saving_that_another_site_settles_later(store):
    varied(store)
    for period in [(None, None, None), ("b", None, START + 49 * HOUR), ("a", START + 23 * HOUR, None)]:
        assert_sums_follow_from_rows(store, *period)
    assert store.ledger.summary("a", None, None).signals[0].total.saving.steps == 2


def test_rows_of_an_earlier_version_are_summed_in_the_background_while_steps_arrive(store, database, step_by_step):
    varied(store)
    before = table(store)
    as_an_earlier_version_left_it(database)
    assert (table(store), store.ledger.summary(None, None, None)) == (before, None)
    assert store.continue_summing()
    assert table(store) == before
    assert_sums_follow_from_rows(store, start=START + 49 * HOUR)
    save(store, resting(49), resting(21), resting(23), site="b")
    while store.continue_summing():
        assert len(table(store).splitlines()) == len(before.splitlines()) + 2
    assert_sums_follow_from_rows(store)


def test_a_days_embodied_carbon_adds_up_across_reports_an_upgrade_and_late_steps(store, database):
    """All day with 60 of 200 servers: 400 x 60^2 / (1000 x 60 + 500 x 200) = 9 kg."""
    save(store, *map(resting, range(4, 12)))
    as_an_earlier_version_left_it(database)
    save(store, *map(resting, range(10, 24)))
    save(store, resting(4.5, step_minutes=30), *map(resting, range(6)))
    assert (store.ledger.totals()[0].steps, store.ledger.totals()[0].embodied_kg) == (24, pytest.approx(9))


def test_booking_a_step_reads_no_earlier_row(store, database):
    save(store, *map(resting, range(3)))
    statements = []
    event.listen(database.engine, "before_cursor_execute", lambda *call: statements.append(call[2]))
    save(store, resting(3))
    assert [one for one in statements if "INSERT INTO ledger" in one]
    assert not [one for one in statements if "ledger.body" in one]


def test_the_lease_and_then_another_site_go_ahead_of_the_rest_of_a_catch_up(store, database, step_by_step, monkeypatch):
    order, go_on, book_row, fenced = [], threading.Event(), booking._book_row, store._fenced

    def held_up(connection, site, *rest):
        order[-1] = site
        go_on.wait(60)
        return book_row(connection, site, *rest)

    monkeypatch.setattr(booking, "_book_row", held_up)
    monkeypatch.setattr(store, "_fenced", lambda: order.append("lease") or fenced())
    with ThreadPoolExecutor(3) as threads:
        calls = [threads.submit(save, store, *map(resting, range(3)))]
        wait_for(lambda: order == ["a"])
        for waiting, call in enumerate([lambda: save(store, resting(0), site="b"), store.heartbeat], start=1):
            calls.append(threads.submit(call))
            wait_for(lambda waiting=waiting: len(store._turns._waiting) == waiting)
        go_on.set()
    assert ([call.exception() for call in calls], order) == ([None] * 3, ["a", "lease", "b", "a", "a"])


def test_a_writer_that_gave_up_waiting_blocks_nobody():
    lock = turns.Turns()
    assert lock.take(0)
    assert not lock.take(0.01)
    lock.release()
    assert lock.take(0)


def test_a_catch_up_that_is_cut_keeps_its_first_steps_and_books_each_once(store, database, step_by_step):
    def cut(connection, cursor, statement, *_):
        if statement.startswith("UPDATE reports"):
            raise StoreError("the disk is full")

    event.listen(database.engine, "before_cursor_execute", cut)
    with pytest.raises(StoreError):
        save(store, *map(resting, range(4)))
    assert (len(store.ledger.rows()), store.reports()) == (3, {})
    assert_sums_follow_from_rows(store)
    event.remove(database.engine, "before_cursor_execute", cut)
    save(store, *map(resting, range(4)))
    assert (store.ledger.totals()[0].steps, store.ledger.totals()[0].real.saved_kg) == (4, pytest.approx(6.4))


def test_pages_end_at_their_size_and_give_each_row_once(store, monkeypatch):
    for site in "cab":
        save(store, *map(resting, range(3)), site=site)
    whole = table(store)
    monkeypatch.setattr(ledger, "PAGE_ROWS", 4)
    monkeypatch.setattr(ledger, "_FETCHED_ROWS", 2)
    monkeypatch.setattr(ledger, "PAGE_BYTES", 1)
    window = store.ledger.window(None, None, None, 7)
    save(store, resting(3))
    pages = [[f"{row.site}{row.time.hour}" for row in page] for page in store.ledger.pages(window)]
    assert (pages, window.truncated) == ([["c0", "a1"], ["b1", "c1"], ["a2", "b2"], ["c2"]], True)
    assert table(store, end=START + 3 * HOUR) == whole
    assert not store.ledger.window(None, None, None, 10).truncated


@pytest.mark.parametrize("name", ["ledger", "reports"])
def test_a_large_sqlite_file_is_checked_at_the_start_but_for_its_ledger(connect, tmp_path, monkeypatch, name):
    (database := connect(None)).upgrade()
    save(Store(database.engine), resting(0))
    database.close()
    with closing(sqlite3.connect(tmp_path / "db")) as connection:
        (page,) = connection.execute("SELECT rootpage FROM sqlite_master WHERE name = ?", [name]).fetchone()
    with (tmp_path / "db").open("r+b") as file:
        file.seek((page - 1) * 4096)
        file.write(b"half a write")
    with pytest.raises(DamagedError):
        database.upgrade()
    monkeypatch.setattr(sqlite, "MAX_CHECKED_BYTES", 0)
    with pytest.raises(DamagedError) if name == "reports" else nullcontext():
        database.upgrade()


def test_retention_takes_a_days_sums_with_its_rows(store):
    save(store, resting(0), resting(24), resting(36 * 24))
    store.retention = Retention(ledger_days=35)
    assert store.prune_ledger(START + timedelta(days=36))
    assert store.ledger.summary(None, None, None).signals[0].total.steps == 2
    assert_sums_follow_from_rows(store)
