import sqlite3
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.records import save
from support.scenarios import HOUR, START
from tidewatt_agents.state import AgentMemory, memory_file
from tidewatt_controller.store import Store, open_database
from tidewatt_models.errors import InputError
from tidewatt_models.formats.messages import ClusterUse, StepRecord


def record(hour, active=50, **changes):
    use = ClusterUse(
        name="new", active=active, servers=100, embodied_kg=400, calendar_age_days=1000, remaining_life_days=500
    )
    fields = {"time": START + hour * HOUR, "step_minutes": 60, "grid_kw": 10, "carbon_g_per_kwh": 300}
    return StepRecord(**fields | changes, clusters=[use])


@given(st.permutations([*range(24), 3, 3, 17]))
def test_a_day_is_booked_once_in_any_order(tmp_path_factory, hours):
    with closing(Store(open_database(tmp_path_factory.mktemp("store") / "db", durable=False))) as store:
        save(store, *(record(hour, active=100 * (hour % 2)) for hour in hours))
        (totals,) = store.ledger.totals()
    assert totals.steps == 24
    assert totals.operating_kg == pytest.approx(24 * 3)
    assert totals.embodied_kg == pytest.approx(400 * 50**2 / (1000 * 50 + 500 * 100))


def test_a_missing_reading_is_not_booked_as_zero(tmp_path):
    with closing(Store(open_database(tmp_path / "db"))) as store:
        save(store, record(0, carbon_g_per_kwh=None), record(1, carbon_g_per_kwh=0))
        assert [row.operating_kg for row in store.ledger.rows()] == [None, 0]
        assert store.ledger.totals()[0].unmeasured_steps == 1


def test_average_and_marginal_carbon_are_summed_apart(tmp_path):
    with closing(Store(open_database(tmp_path / "db"))) as store:
        save(store, record(0), record(1), record(2, carbon_signal="marginal"))
        assert {row.carbon_signal: row.operating_kg for row in store.ledger.totals()} == {"average": 6, "marginal": 3}


def test_a_shorter_step_inside_a_booked_hour_is_not_booked_again(tmp_path):
    with closing(Store(open_database(tmp_path / "db"))) as store:
        save(store, record(0), record(0.5, step_minutes=30), record(1, step_minutes=30))
        assert [row.operating_kg for row in store.ledger.rows()] == [3, 1.5]


def test_a_damaged_or_newer_database_is_refused_and_left_alone(tmp_path):
    damaged, newer = tmp_path / "damaged", tmp_path / "newer"
    damaged.write_bytes(b"half a write" * 100)
    open_database(newer).dispose()
    with closing(sqlite3.connect(newer)) as connection, connection:
        connection.execute("UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(InputError, match="damaged: cannot be opened"):
        open_database(damaged)
    with pytest.raises(InputError, match="newer: was written by a newer tidewatt"):
        open_database(newer)
    assert damaged.read_bytes() == b"half a write" * 100


def test_an_agents_damaged_state_is_kept_and_reported(tmp_path):
    file = memory_file(tmp_path)
    memory = AgentMemory(highest_rank=(3, 9), outbox=[record(0)])
    file.save(memory)
    assert file.load() == memory
    half = (tmp_path / "agent.json").read_text()[:40]
    (tmp_path / "agent.json").write_text(half)
    assert file.load() is None
    assert (tmp_path / "agent.json.damaged-1").read_text() == half
    assert "could not be read and was set aside" in file.faults()[0]
