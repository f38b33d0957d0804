"""The real daemons, as processes."""

import re
import sqlite3
from contextlib import closing

import pytest

from support.cli import tidewatt
from support.demo import demo
from support.processes import wait_for
from support.scenarios import SERVICES, both_ways, lively_sites, office, write_scenario
from tidewatt_models.errors import InputError
from tidewatt_simulation.demo.folder import DemoFolder, DemoState, identity
from tidewatt_simulation.demo.run import demo_inputs

pytestmark = pytest.mark.slow


def ledger(folder):
    with closing(sqlite3.connect(folder / "coordinator" / "tidewatt.db")) as database:
        return database.execute("SELECT site, time, operating_kg FROM ledger ORDER BY time, site").fetchall()


def test_failed_servers_leave_the_next_plan_and_a_repair_brings_them_back(tmp_path):
    def plan_with(available):
        plan = client.get("/v1/plan").json()
        clusters = {row["name"]: row for row in plan["sites"][1]["clusters"]}
        return (plan, clusters) if clusters["new"]["available"] == available else None

    def carried_rps(plan):
        return sum(row["load_rps"][14] for site in plan["sites"] for row in site["clusters"])

    sites = [spec | {"batch_share": 0, "demand_rps": 0.7 * spec["demand_rps"]} for spec in lively_sites()]
    scenario = write_scenario(tmp_path, sites, links=both_ways(capacity_rps=1500))
    with demo(tmp_path, "--scenario", scenario, "--step-seconds", 3600) as (client, _):
        before, clusters = wait_for(lambda: plan_with(500))
        assert clusters["new"]["primary"][14] > 200
        assert tidewatt("demo-fail", "clean", "new", 300, "--state", tmp_path / "state").returncode == 0
        during, clusters = wait_for(lambda: plan_with(200))
        assert (during["id"], during["status"]) == (before["id"] + 1, "ok")
        assert clusters["new"]["primary"][14] <= 200
        assert carried_rps(during) == pytest.approx(carried_rps(before))
        assert tidewatt("demo-fail", "clean", "new", 0, "--state", tmp_path / "state").returncode == 0
        assert wait_for(lambda: plan_with(500))[1]["new"]["primary"][14] > 200
        refused = tidewatt("demo-fail", "clean", "middling", 1, "--state", tmp_path / "state")
        assert (refused.returncode, "has no cluster 'middling'" in refused.stderr) == (2, True)

        access = "--url", client.base_url, "--token-file", tmp_path / "state" / "operator.token"
        paused = tidewatt("override", "pause", "--hours", 2, "--by", "kim", *access)
        assert paused.returncode == 0, paused.stderr
        [pause] = client.get("/v1/overrides").json()["overrides"]
        assert (pause["made_at"], pause["end"]) == ("2026-03-02T00:00:00Z", "2026-03-02T02:00:00Z"), "simulated time"


def test_a_demo_resumes_and_books_each_hour_once(tmp_path):
    scenario = write_scenario(tmp_path, lively_sites(), links=both_ways())
    flags = ["demo", "--hours", 2, "--step-seconds", 0, "--port", 0, "--state", tmp_path / "state"]
    first = tidewatt(*flags, "--scenario", scenario)
    assert first.returncode == 0, first.stderr
    booked = ledger(tmp_path / "state")
    total = re.search(r"Operating carbon, kg.* ([\d,]+) .$", first.stdout, re.MULTILINE)[1]
    assert total == f"{sum(row[2] for row in booked):,.0f}"
    second = tidewatt(*flags, "--scenario", scenario)
    assert "Resuming at 2026-03-02 02:00" in second.stdout
    rows = ledger(tmp_path / "state")
    assert rows[:4] == booked
    assert [time[11:13] for _, time, _ in rows] == ["00", "00", "01", "01", "02", "02", "03", "03"]
    other = tidewatt(*flags)
    assert (other.returncode, "holds a demo of another scenario" in other.stderr) == (2, True)


def test_each_service_moves_as_far_as_it_may_and_is_shown(tmp_path):
    links = [link | {"latency_ms": 0} for link in both_ways()]  # which is known, unlike one that is left out
    sites = [office("dirty", 800), office("clean", 50)]
    scenario = write_scenario(tmp_path, sites, links=links, services=SERVICES, window_hours=3)
    done = tidewatt("demo", "--hours", 2, "--step-seconds", 0, "--port", 0, "--scenario", scenario)
    assert done.returncode == 0, done.stderr
    assert "The service pay runs on the pool default, and may move nowhere." in done.stdout
    # The link carries 500 requests/s, with their margin of 5%: ten nodes' worth of chat, which is 20, and 480 of web.
    # So 20 / 1.05 of chat's 40 move, and 480 / 1.05 of web's 1,200.
    assert re.findall(r"(\w+) +(\d+)% moved", done.stdout)[-3:] == [("pay", "0"), ("web", "38"), ("chat", "48")]
    by_service = re.findall(r"^. (?:pay|web|chat|Idle pools) +. +([\d.]+) ", done.stdout, re.MULTILINE)
    total = re.search(r"Operating carbon, kg.* (\d+) .$", done.stdout, re.MULTILINE)[1]
    assert sum(map(float, by_service)) == pytest.approx(int(total), abs=0.7)


def test_the_company_resumes_without_its_flag_and_takes_no_other_demos_folder(tmp_path):
    folder = DemoFolder(tmp_path)
    company = demo_inputs(None, folder, None, 1, company=True).scenario
    saved = DemoState(sites={}, hours=1, scenario=identity(company))
    assert [one.name for one in demo_inputs(None, folder, saved, 1).scenario.services] == ["checkout", "web", "chat"]
    with pytest.raises(InputError, match="give --company a new folder"):
        demo_inputs(None, folder, saved.replace(scenario={}), 1, company=True)
    with pytest.raises(InputError, match="either that or --scenario"):
        demo_inputs(tmp_path / "scenario.toml", folder, None, 1, company=True)
