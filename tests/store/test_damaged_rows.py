"""One site's damaged or impossible row costs no other site anything, on SQLite and on a real PostgreSQL server."""

import pytest
from sqlalchemy import text

from support.records import save, step
from support.scenarios import HOUR, START
from support.sums import assert_sums_follow_from_rows
from tidewatt_controller.store import Store
from tidewatt_controller.store import store as store_module
from tidewatt_models.ledger.corrections import CorrectionRequest


@pytest.fixture
def store(database):
    database.upgrade()
    return Store(database.engine)


def resting(hour, **changes):
    """It emits 2.4 kg, and saves 1.6."""
    return step(hour, active=60, off={"new": 40}, **changes)


@pytest.mark.parametrize(
    "facts",
    [
        {"remaining_life_days": 1e-310, "calendar_age_days": 0.0},
        {"remaining_life_days": 1e-300, "calendar_age_days": 0.0},
    ],
)
def test_an_impossible_step_is_booked_as_unknown_and_spoils_no_sum(store, facts):
    """The first step with 60 servers adds 400 x 2.5^2 / (1000 x 2.5 + 500 x 200) kg of embodied carbon."""
    waiting = [resting(hour, job=(100, 0), queues=["night"]) for hour in (1, 2)]
    wild = [one.replace(clusters=[one.clusters[0].replace(**facts)]) for one in waiting]
    save(store, resting(0), *wild)
    save(store, resting(24, job=(0, 200), queues=["night"]))
    save(store, step(1, rps=50, sent_rps={"a": 20}), site="b")

    a, b = sorted(store.ledger.totals(), key=lambda one: one.site)
    assert (a.embodied_kg, a.real.known_steps, a.real.saved_kg) == pytest.approx((2 * 2500 / 102_500, 2, 3.2))
    assert b.real.known_steps == 1
    sums = store.ledger.summary("a", None, None).signals[0].total
    assert (sums.impossible_steps, sums.saving.unknown_steps) == (2, {"the step gives an impossible figure": 2})
    assert "02:00:00Z is impossible" in store.health.notices("a")[0]
    assert (store.degraded(), store.health.notices("b")) == ([], [])
    assert_sums_follow_from_rows(store)


@pytest.mark.parametrize(
    "damage",
    [
        "ledger SET body = '{half'",
        "savings SET body = '{half'",
        "savings SET sent_to = '7'",
        "accounts SET body = '{half'",
        "daily_use SET body = '{half'",
    ],
)
def test_a_damaged_row_stops_no_step_of_its_own_site_or_of_one_that_it_exchanged_traffic_with(store, database, damage):
    save(store, resting(0))
    with database.engine.begin() as connection:
        connection.execute(text(f"UPDATE {damage}"))
    save(store, step(0, rps=50, sent_rps={"a": 20}), site="b")
    save(store, resting(0), resting(1))
    assert {one.site: one.steps for one in store.ledger.totals()} == {"a": 2, "b": 1}
    assert store.ledger.rows("a")[-1].saving.saved_kg == pytest.approx(1.6)
    lost = store.ledger.rows("b")[0].saving.unknown == "traffic went to a site whose row is missing"
    assert lost == damage.startswith(("ledger", "savings SET body"))
    assert (store.degraded(), bool(store.health.notices("a"))) == ([], damage.startswith("accounts"))


def test_bytes_that_are_no_text_damage_one_row(connect):
    (database := connect(None)).upgrade()
    store = Store(database.engine)
    save(store, resting(0), resting(1))
    with database.engine.begin() as connection:
        connection.execute(text("DELETE FROM daily_use"))
        connection.execute(text("UPDATE ledger SET body = replace(body, 'night', x'ff') WHERE time LIKE '%T00:%'"))
    save(store, resting(0), resting(2))
    assert ([row.time.hour for row in store.ledger.rows()], store.ledger.totals()[0].steps) == ([1, 2], 3)


@pytest.mark.parametrize("name", ["replays", "corrections"])
def test_a_damaged_record_of_a_correction_is_no_failure_of_the_store(store, database, monkeypatch, name):
    monkeypatch.setattr(store_module, "REPLAY_SECONDS", 0)
    save(store, *map(resting, range(3)))
    request = {"site": "a", "start": START, "end": START + 3 * HOUR, "by": "kim", "reason": "the feed was wrong"}
    assert not store.correct(CorrectionRequest(**request, readings={"carbon_g_per_kwh": 200}), START).finished
    with database.engine.begin() as connection:
        connection.execute(text(f"UPDATE {name} SET body = '{{half'"))
    assert not all(store.continue_corrections() for _ in range(9))
    assert (len(store.corrections()), store.degraded()) == (name == "replays", [])
    assert_sums_follow_from_rows(store)
