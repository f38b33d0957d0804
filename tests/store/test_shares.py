"""Sums by service, on SQLite and on a real PostgreSQL server."""

import csv
from datetime import timedelta

import pytest
from sqlalchemy import text

from support.records import pooled_step, save, step
from support.scenarios import HOUR, START
from support.sums import assert_sums_follow_from_rows, flat, table
from tidewatt_controller.store import Store, shares, turns
from tidewatt_controller.store import store as store_module
from tidewatt_controller.store.backup import back_up, restore
from tidewatt_controller.store.settings import Retention
from tidewatt_models.errors import InputError
from tidewatt_models.formats.late_intensities import LateIntensities, StepIntensity
from tidewatt_models.formats.messages import PoolUse
from tidewatt_models.ledger.corrections import CorrectionRequest
from tidewatt_models.ledger.services import ShareSubtotals, service_summary_from, service_summary_of


@pytest.fixture
def store(database, monkeypatch):
    monkeypatch.setattr(store_module, "REPLAY_SECONDS", 60)
    database.upgrade()
    return Store(database.engine, timeout_seconds=60)


def busy(hour, g_per_kwh=500, fields=(), **changes):
    """Each pool draws 20 kW. At 500 g/kWh, web and api emit 4 kg each, batch 2 and chat 10."""
    rps = {"web": 400, "api": 200, "chat": 10}
    return pooled_step(hour, g_per_kwh, rps=rps, jobs={"cpu": (200, 200)}, fields=fields, **changes)


def summed(store, *period):
    subtotals = ShareSubtotals()
    for part in store.ledger.shares(*period or (None, None, None)):
        subtotals.add(part)
    return service_summary_from(subtotals)


def by_label(summary):
    return {one.label: one for one in summary.signals[0].total}


def assert_shares_follow_from_rows(store, *period, totals=True):
    expected = flat(service_summary_of(store.ledger.rows(*period)).model_dump())
    assert flat(summed(store, *period).model_dump()) == pytest.approx(expected)
    if totals and not period:
        assert flat(store.ledger.service_totals().model_dump()) == pytest.approx(expected)


def correct(store, readings=(), site="a", **fields):
    request = CorrectionRequest(site=site, start=START, readings=dict(readings), by="kim", reason="test", **fields)
    return store.correct(request, START + 99 * HOUR)


def test_any_period_is_summed_without_reading_a_row_and_adds_no_tokens_to_requests(store, database):
    save(store, *(busy(hour) for hour in range(0, 72, 6)))
    save(store, step(6, rps=1000), site="b")
    assert_shares_follow_from_rows(store)
    assert_sums_follow_from_rows(store)
    assert store.ledger.summary(None, None, None).signals[0].total.operating_g_per_request is None
    assert next(csv.DictReader(table(store).splitlines()))["batch_served_rps"] == ""
    with database.engine.begin() as connection:
        connection.execute(text("UPDATE ledger SET body = ''"))
    for first, last, steps in [(0, 72, 12), (5, 55, 9), (24, 48, 4), (7, 19, 2)]:
        found = by_label(summed(store, "a", START + first * HOUR, START + last * HOUR))
        expected = {"api": 4 * steps, "chat": 10 * steps, "web": 4 * steps, "(batch on cpu)": 2 * steps}
        assert {name: one.operating_kg for name, one in found.items()} == pytest.approx(expected)
        assert found["chat"].operating_g_per_request == pytest.approx(10_000 / 36_000)


def test_latency_is_unknown_for_a_period_if_it_is_for_any_request(store):
    known = {"link_latency_ms": {"b": 30}}
    save(store, busy(0, fields=known, services={"web": {"b": 100}}), busy(1, services={"web": {"b": 100}}))
    first, both = (by_label(summed(store, None, None, START + hours * HOUR))["web"] for hours in (1, 2))
    assert (first.added_latency_ms, both.added_latency_ms, both.least_added_latency_ms) == (6, None, 3)


def test_a_ledger_from_before_services_keeps_no_shares_until_they_come(store, database, monkeypatch):
    save(store, *(step(hour, rps=750, job=(0, 250)) for hour in (0, 23, 24, 25)), site="b")
    with database.engine.begin() as connection:
        for name in ("step_shares", "daily_shares", "share_totals", "history", "settlements"):
            assert not connection.scalar(text(f"SELECT count(*) FROM {name}"))
            connection.execute(text(f"DROP TABLE {name}"))
        connection.execute(text("ALTER TABLE marks DROP COLUMN shares_from"))
        connection.execute(text("UPDATE alembic_version SET version_num = '0005'"))
    database.upgrade()
    assert (by_label(summed(store))["default"].operating_kg, store.continue_summing()) == (pytest.approx(24), False)
    for module, name in ((turns, "SHORTEST_SECONDS"), (turns, "LONGEST_SECONDS"), (store_module, "SUMMING_SECONDS")):
        monkeypatch.setattr(module, name, 0)
    monkeypatch.setattr(shares, "_AT_ONCE_ROWS", 0)
    save(store, busy(25), busy(1), busy(26))
    correct(store, {"carbon_g_per_kwh": 800}, site="b")
    assert store.continue_summing()
    while store.continue_summing():
        assert_shares_follow_from_rows(store, totals=False)
    assert_shares_follow_from_rows(store)
    assert by_label(store.ledger.service_totals())["default"].operating_kg == pytest.approx(30)


def test_a_corrected_service_changes_power_the_sla_the_shares_and_nothing_after_a_revert(store):
    pools = [
        PoolUse(name="cpu", capacity_rps=1600, firm_rps=1000),
        PoolUse(name="gpu", capacity_rps=8000, firm_rps=5000),
    ]
    save(store, busy(0, fields={"pools": pools, "sla_violated": False}))
    before = store.ledger.service_totals()
    correct(store, {"services.chat.served_rps": 18})
    (row,) = store.ledger.rows()
    assert (row.power_kw, row.pools[1].firm_rps, row.sla_violated) == (pytest.approx(48), 9000, True)
    assert (row.interactive_served_rps, row.pools[0].firm_rps) == (618, 1000)
    assert by_label(store.ledger.service_totals())["chat"].operating_kg == pytest.approx(14)
    correct(store, {"services.chat.served_rps": None})
    assert by_label(store.ledger.service_totals())["chat"].operating_kg is None
    assert_shares_follow_from_rows(store)
    correct(store, revert=True)
    assert flat(store.ledger.service_totals().model_dump()) == pytest.approx(flat(before.model_dump()))


def test_a_corrected_flow_changes_the_saving_and_a_sum_of_services_cannot_be_corrected(store):
    save(store, busy(0, services={"chat": {"b": 4}}))
    save(store, busy(0, 100), site="b")
    assert correct(store, {"services.chat.sent_rps.b": 1}).saved_change_kg == pytest.approx(-3 * 0.4)
    assert_shares_follow_from_rows(store)
    for readings, cause in [
        ({"interactive_served_rps": 1}, "has no reading"),
        ({"services.chat.sent_rps.b": None}, "needs a figure"),
        ({"services.chat.sent_rps.b": 15}, "more than the 14"),
        ({"services.chat.arrived_rps": 0.5}, "correct services.chat.sent_rps.b too"),
    ]:
        with pytest.raises(InputError, match=cause):
            correct(store, readings)


def test_a_late_intensity_gives_each_service_its_carbon(store):
    save(store, busy(0, None, off={"h100": 4}))
    assert by_label(summed(store))["web"].unmeasured_steps == 1
    steps = [StepIntensity(time=START, carbon_g_per_kwh=500)]
    store.book_intensities("a", LateIntensities(step_minutes=60, carbon_signal="average", steps=steps))
    assert (by_label(summed(store))["web"].operating_kg, store.ledger.rows()[0].saving.saved_kg) == pytest.approx(
        (4, 2)
    )
    assert_shares_follow_from_rows(store)


def test_retention_keeps_the_totals_and_a_backup_restores_them(store, database, connect, tmp_path):
    save(store, busy(0), busy(24), busy(36 * 24))
    store.retention = Retention(ledger_days=35)
    assert store.prune_ledger(START + timedelta(days=36))
    back_up(database, tmp_path / "backup", START)
    restore(target := connect(None, "other"), tmp_path / "backup", tmp_path, START)
    for one in (store, Store(target.engine)):
        assert [by_label(sums)["web"].steps for sums in (summed(one), one.ledger.service_totals())] == [2, 3]
