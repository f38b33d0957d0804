"""What the release stored of a step whose embodied carbon is not finite."""

import json
from contextlib import closing

import pytest
from pydantic import SecretStr

from support.records import save, step
from support.scenarios import START
from support.sums import assert_sums_follow_from_rows
from tidewatt_controller.store import Store
from tidewatt_controller.store.backup import back_up, restore
from tidewatt_controller.store.postgres import Postgres
from tidewatt_controller.store.sqlite import Sqlite

BOOK = """
import json, pathlib, sys, warnings
from pydantic import SecretStr
from tidewatt_controller.store import Store
from tidewatt_controller.store.postgres import Postgres
from tidewatt_controller.store.sqlite import Sqlite
from tidewatt_models.messages import Report

warnings.simplefilter("ignore")
url, path, reports = json.load(sys.stdin)
database = Postgres(SecretStr(url), None, 60) if url else Sqlite(pathlib.Path(path))
database.upgrade()
store = Store(database.engine)
for site, report in reports:
    store.save_report(site, Report.parse(report, "the report", tolerant=True))
print(json.dumps({one.site: one.embodied_kg for one in store.ledger.totals()}))
"""


def test_its_totals_are_mended_and_its_site_books_again(release_python, database_url, tmp_path):
    """A day's first hour with 60 servers adds 400 x 2.5^2 / (1000 x 2.5 + 500 x 200) kg, and saves 1.6 kg."""
    resting = [step(hour, active=60, off={"new": 40}) for hour in (0, 24, 48)]
    reports = []
    for site, life_days in (("a", 1e-310), ("b", 1e-300)):
        # SQLite refuses the saving that is not a number, so there the site only ran.
        changes = {"off": {"new": 40}, "job": (1000, 0), "queues": ["night"]} if database_url or site == "b" else {}
        wild = step(24, active=60, **changes)
        wild = wild.replace(clusters=[wild.clusters[0].replace(remaining_life_days=life_days, calendar_age_days=0.0)])
        steps = [one.model_dump(mode="json") for one in (resting[0], wild)]
        reports.append([site, {"sent_at": str(START), "start": str(START), "step_minutes": 60, "steps": steps}])
    spoiled = json.loads(release_python(BOOK, json.dumps([database_url, str(tmp_path / "db"), reports])))
    assert (spoiled["a"], spoiled["b"] > 1e300) == (float("inf"), True)

    old = Postgres(SecretStr(database_url), None, 60) if database_url else Sqlite(tmp_path / "db")
    with closing(old), closing(Sqlite(tmp_path / "restored")) as restored:
        back_up(old, tmp_path / "backup", START)
        restore(restored, tmp_path / "backup", tmp_path, START)
        for database in (old, restored):
            database.upgrade()
            store = Store(database.engine)
            assert [one.embodied_kg < 1 for one in store.ledger.totals()] == [True, True]
            while store.continue_summing():
                pass
            for site in "ab":
                save(store, resting[2], site=site)
            for one in store.ledger.totals():
                sums = store.ledger.summary(one.site, None, None).signals[0].total
                assert (one.steps, one.embodied_kg, sums.impossible_steps) == (3, pytest.approx(2 * 2500 / 102_500), 1)
                assert one.real.saved_embodied_kg == pytest.approx(sums.saving.saved_embodied_kg)
                assert one.real.saved_kg == pytest.approx(3.2)
            assert store.degraded() == []
            assert_sums_follow_from_rows(store)
