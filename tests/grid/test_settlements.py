"""What the coordinator keeps of each grid event, and how it is listed."""

import csv
import json
from contextlib import closing

import pytest
from pydantic import SecretStr
from sqlalchemy import text

from grid.coordinated import NOW, Coordinated, run
from live.harness import DAY, HOUR
from tidewatt_controller.store import Store
from tidewatt_controller.store.backup import back_up, restore
from tidewatt_controller.store.postgres import Postgres
from tidewatt_controller.store.sqlite import Sqlite
from tidewatt_models.errors import InputError
from tidewatt_models.formats.grid import GridReport, Settlement

TERMS = {"id": "a", "source": "openadr", "limit_kw": 60, "start": NOW, "end": NOW + 2 * HOUR, "learned_at": NOW}
EVENT = Settlement(**TERMS, baseline_kw=100, baseline_method="plan", reason="=1+1")
HALF = EVENT.replace(metered_hours=1.0, drawn_kwh=55.0, judged_hours=0.9)
WHOLE = EVENT.replace(metered_hours=2.0, drawn_kwh=116.0, judged_hours=1.9, missed_hours=0.25)


@pytest.fixture
def served(tmp_path, monkeypatch):
    with Coordinated(tmp_path, monkeypatch) as made:
        made.tell = lambda *events, site="east": made.report(site, grid=GridReport(events=list(events)))
        yield made


def rows(*options):
    return [" ".join(line.split()) for line in run("settlements", *options).stdout.splitlines()[1:-1]]


def test_an_event_is_followed_to_its_end_and_outlasts_the_agents_memory(served):
    head = "east openadr 2026-01-05 12:00 2 60 100 (plan) 40"
    served.clock.jump(-HOUR)
    served.tell(EVENT)
    assert rows() == [f"{head} to come"]
    served.clock.advance(2 * HOUR)
    served.tell(HALF)
    assert rows() == [f"{head} 45 100% yes so far"]
    served.clock.advance(HOUR)
    served.tell(WHOLE)
    served.tell(HALF)  # a late report
    served.clock.advance(8 * DAY)
    served.tell()
    served.restart()
    assert rows() == rows("--site", "east", "--start", "2026-01-05") == [f"{head} 42 100% no, for 15 min"]
    assert rows("--site", "west") == rows("--start", "2026-01-05T14:00Z") == rows("--end", "2026-01-05T12:00Z") == []
    with pytest.raises(InputError, match="there is no site 'north'"):
        run("settlements", "--site", "north")


def test_one_that_is_called_off_before_it_begins_leaves_nothing(served):
    served.clock.jump(-HOUR)
    served.tell(EVENT)
    served.tell()
    assert rows() == []


def test_an_agent_that_lost_its_state_overwrites_nothing(served):
    served.clock.advance(HOUR)
    served.tell(HALF)
    served.clock.advance(HOUR)
    served.tell(HALF.replace(learned_at=NOW + HOUR, drawn_kwh=58.0))
    assert [row.split(" 40 ")[1] for row in rows()] == ["45 50% yes", "42 50% yes"]


def test_what_was_not_metered_is_unknown_in_every_format(served, tmp_path):
    served.clock.advance(2 * HOUR)
    served.tell(Settlement(**TERMS), site="west")
    served.tell(WHOLE)
    assert rows("--csv", tmp_path / "events.csv")[1].endswith("60 unknown unknown unknown 0% unknown")
    metered, unmetered = csv.DictReader((tmp_path / "events.csv").read_text().splitlines())
    names = "baseline_kw", "baseline_method", "asked_kw", "delivered_kw", "kept", "reason"
    assert [metered[name] for name in names] == ["100", "plan", "40", "42", "0", "'=1+1"]
    assert {unmetered[name] for name in names} == {""}
    listed = json.loads(run("settlements", "--json").stdout)["events"][1]
    assert [listed[name] for name in ("asked_kw", "delivered_kw", "kept")] == [None] * 3
    assert served.http.get("/v1/settlements?limit=1").json()["truncated"]


def test_a_damaged_row_is_counted(served):
    served.tell(EVENT)
    served.tell()
    with served.store._engine.begin() as connection:
        connection.execute(text("UPDATE settlements SET body = 'x'"))
    done = run("settlements")
    assert (done.exit_code, done.stderr) == (1, "Left out: 1 damaged row.\n")


def test_a_backup_restores_settlements_and_curtailments(served, tmp_path, database_url):
    served.tell(WHOLE)
    run("curtail", "east", "--limit-kw", 40, "--hours", 2)
    with closing(Sqlite(tmp_path / "tidewatt.db")) as source:
        back_up(source, tmp_path / "backup", NOW)
    with closing(Postgres(SecretStr(database_url), None, 5) if database_url else Sqlite(tmp_path / "new.db")) as target:
        restore(target, tmp_path / "backup", tmp_path, NOW)
        store = Store(target.engine)
        assert store.settlements("east", NOW, NOW + HOUR, 10) == [("east", WHOLE)]
        assert store.overrides() == served.coordinator.overrides.curtailments() != []
