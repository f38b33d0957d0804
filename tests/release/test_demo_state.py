"""A `--state` folder of the release resumes. Each holds three hours."""

import json
from contextlib import closing
from datetime import datetime, timedelta

import pytest

from release.stores import assert_holds, daemon_on, unpack
from support.cli import tidewatt


def resume(fork, folder, *flags):
    """Run one more hour. Gives the whole ledger, and the problem of the plan that follows it."""
    done = tidewatt("demo", "--hours", 1, "--step-seconds", 0, "--port", 0, "--state", folder / "state", *flags)
    assert done.returncode == 0, done.stdout + done.stderr
    assert " 03:00 UTC" in next(line for line in done.stdout.splitlines() if line.startswith("Resuming at"))
    assert not list(folder.rglob("*.damaged-*"))
    with closing(daemon_on(fork, "coordinator", folder / "state/coordinator.toml")) as coordinator:
        rows, problem = coordinator.start().get("/v1/ledger")["steps"], coordinator.get("/v1/problem")["problem"]
    old = json.loads((folder / "ledger.json").read_text())["steps"]
    assert_holds(rows[:6], old)
    start = datetime.fromisoformat(old[0]["time"])
    assert [(datetime.fromisoformat(row["time"]), row["site"]) for row in rows] == [
        (start + timedelta(hours=hour), row["site"]) for hour in range(4) for row in old[:2]
    ]
    assert all(row["operating_kg"] is not None and row["saving"]["saved_kg"] is not None for row in rows)
    return rows, {site["name"]: site for site in problem["sites"]}


@pytest.mark.parametrize(("kind", "cluster", "failed"), [("clusters", "new", 300), ("inventory", "repair-1", 7)])
def test_a_scenario_resumes_with_its_failed_servers_charge_and_backlog(fork, tmp_path, kind, cluster, failed):
    rows, sites = resume(fork, unpack(f"demo-{kind}", tmp_path), "--scenario", tmp_path / "scenario/scenario.toml")
    [broken] = (one for one in sites["clean"]["clusters"] if one["name"] == cluster)
    assert broken["servers"] - broken["available"] == failed
    for name, state in json.loads((tmp_path / "state/world.json").read_text())["sites"].items():
        own = [row for row in rows if row["site"] == name]
        gained_kwh = sum(0.95 * row["charge_kw"] - row["discharge_kw"] / 0.95 for row in own)
        assert state["soc"] == pytest.approx(0.5 + gained_kwh / 200, abs=1e-6)
        waiting = sum(row["batch_arrived_rps"] - row["batch_served_rps"] for row in own)
        assert sum(work["rps_hours"] for work in state["backlog"]) == pytest.approx(waiting, abs=0.01)


def test_the_default_demo_resumes(fork, release_fork, tmp_path):
    release_fork(["example", tmp_path / "state/example"], tmp_path / "log").wait(120)  # too large to store
    assert len(list((tmp_path / "state/example").glob("*.csv"))) == 4
    _, sites = resume(fork, unpack("demo-default", tmp_path))
    assert [sum(cluster["servers"] for cluster in site["clusters"]) for site in sites.values()] == [3750, 3750]
