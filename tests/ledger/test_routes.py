"""The ledger's routes and its command, against a running coordinator."""

import csv
import json
import sqlite3
from contextlib import closing
from datetime import timedelta
from types import SimpleNamespace

import pytest
from typer.testing import CliRunner

from support.installation import Installation
from support.records import save, step
from support.scenarios import START
from support.sums import flat
from tidewatt.cli import app
from tidewatt.cli.remote import Remote
from tidewatt_controller.store import Store, open_database
from tidewatt_models.ledger import paging
from tidewatt_models.ledger.rows import LedgerPage
from tidewatt_runtime.http import client

HOURS = 30


@pytest.fixture(scope="module")
def served(fork, tmp_path_factory):
    """Three sites whose work waits. An upgrade finds the second hour of c damaged."""
    folder = tmp_path_factory.mktemp("ledger")
    (folder / "coordinator").mkdir()
    path = folder / "coordinator/tidewatt.db"
    with closing(Store(open_database(path, durable=False))) as store:
        for site in "abc":
            save(store, *(step(hour, job=(100, 0), queues=["night"]) for hour in range(HOURS)), site=site)
        with closing(sqlite3.connect(path)) as connection, connection:
            connection.execute("UPDATE ledger SET body = '{half' WHERE site = 'c' AND time = '2026-03-02T01:00:00Z'")
            connection.execute("UPDATE marks SET unsummed_until = '2026-03-02T01:00:00Z'")
        rows = store.ledger.rows()
    with Installation(fork, folder) as installation:
        yield SimpleNamespace(coordinator=installation.coordinator(sites="abc").start(), rows=rows)


def run(served, *arguments):
    return CliRunner().invoke(app, ["ledger", "--url", served.coordinator.url, *map(str, arguments)])


def test_rows_are_streamed_in_the_shape_of_a_page_that_names_what_is_damaged(served):
    reply = served.coordinator.http.get("/v1/ledger")
    page = LedgerPage.parse(reply.json(), "the reply")
    assert (page.steps, page.truncated, reply.headers["transfer-encoding"]) == (served.rows, False, "chunked")
    assert reply.json()["damaged"] == [{"site": "c", "time": "2026-03-02T01:00:00Z"}]
    assert served.coordinator.get("/v1/ledger", site="none") == {"steps": [], "truncated": False}
    newest = served.coordinator.get("/v1/ledger", limit=1, opening="false")
    assert (newest["truncated"], "opening" in newest["steps"][0]["saving"]) == (True, False)


def test_the_table_is_refused_only_past_a_limit_that_was_given(served):
    rows = list(csv.DictReader(served.coordinator.http.get("/v1/ledger.csv").text.splitlines()))
    assert len(rows) == 3 * HOURS
    assert {name: cell for name, cell in rows[5].items() if cell} == {
        "time": "2026-03-02T01:00:00Z",
        "site": "c",
        "unknown": "the stored row is damaged",
    }
    statuses = [served.coordinator.http.get(f"/v1/ledger.csv?limit={limit}").status_code for limit in (89, 90)]
    assert statuses == [422, 200]


@pytest.mark.parametrize("first_page_rows", [1, 5])
def test_the_command_gives_the_same_from_a_coordinator_without_sums(served, tmp_path, monkeypatch, first_page_rows):
    """100 servers at 0.1 kW emit 4 kg an hour. No reply may be as large as all the rows."""
    monkeypatch.setattr(client, "MAX_REPLY_BYTES", 30_000)
    summed = json.loads(run(served, "--json", "--csv", tmp_path / "summed.csv").stdout)
    assert summed["signals"][0]["total"]["operating_kg"] == pytest.approx(4 * 89)
    assert summed["damaged_steps"] == {"c": 1}
    call = Remote.call
    monkeypatch.setattr(
        Remote, "call", lambda *to, **rest: call(*to[:2], to[2].replace("summary", "x"), *to[3:], **rest)
    )
    monkeypatch.setattr(paging, "FIRST_PAGE_ROWS", first_page_rows)
    monkeypatch.setattr(paging, "PAGE_BYTES", 20_000)
    paged = json.loads(run(served, "--json", "--csv", tmp_path / "paged.csv").stdout)
    assert flat(paged) == pytest.approx(flat(summed))
    assert (tmp_path / "paged.csv").read_text() == (tmp_path / "summed.csv").read_text()


def test_the_command_says_what_it_left_out_and_writes_no_empty_table(served, tmp_path):
    assert "Left out: 1 damaged row of c." in run(served).stdout
    assert run(served, "--end", (START - timedelta(days=1)).date(), "--csv", tmp_path / "out.csv").exit_code == 1
    assert run(served, "--csv", tmp_path / "no/out.csv").exception.args[0].endswith("No such file or directory")
    assert not list(tmp_path.iterdir())
