"""The release's database and its backup open whole."""

import csv
import json
import shutil

from release.stores import assert_holds, daemon_on, samples
from support.cli import tidewatt

LEDGER_METRICS = tuple(f"tidewatt_{word}_" for word in ("ledger", "operating", "embodied", "saved", "estimated"))


def assert_serves_the_same(coordinator, served):
    for path in ("/v1/ledger", "/v1/plan", "/v1/overrides?ended=true"):
        assert_holds(coordinator.http.get(path).json(), served[path], path)
    assert_holds(coordinator.get("/v1/problem")["problem"], served["/v1/problem"]["problem"])
    totals = samples(served["/metrics"], *LEDGER_METRICS)
    assert any(series.startswith("tidewatt_saved_") and value > 1 for series, value in totals.items())
    assert_holds(samples(coordinator.http.get("/metrics").text, *LEDGER_METRICS), totals)


def test_the_database_gives_the_rows_sums_plan_and_overrides_that_the_release_gave(upgraded):
    coordinator, served = upgraded.coordinator.start(), upgraded.served
    assert_serves_the_same(coordinator, served)
    assert {row["power_model"]["overhead"] for row in coordinator.get("/v1/ledger")["steps"]} == {"peak"}

    sums = json.loads(tidewatt("ledger", "--json", "--url", coordinator.url).stdout)
    assert_holds(sums["signals"], served["tidewatt ledger --json"]["signals"])
    old = list(csv.reader(served["/v1/ledger.csv"].splitlines()))
    new = csv.reader(coordinator.http.get("/v1/ledger.csv").text.splitlines())
    assert [row[: len(old[0])] for row in new] == old, "the old columns keep their places"

    assert coordinator.http.get("/").is_success
    assert coordinator.override().json()["id"] == 4


def test_the_backup_restores_whole(upgraded, fork, database_url):
    folder = upgraded.folder
    shutil.rmtree(folder / "coordinator")
    changes = {"database": {"url": {"file": "database"}}} if database_url else {}
    (folder / "database").write_text(database_url or "")
    coordinator = daemon_on(fork, "coordinator", folder / "coordinator.toml", **changes)
    upgraded.callback(coordinator.close)
    restored = tidewatt("restore", "--config", coordinator.config, folder / "coordinator.backup")
    assert restored.returncode == 0, restored.stderr
    assert_serves_the_same(coordinator.start(), upgraded.served)
