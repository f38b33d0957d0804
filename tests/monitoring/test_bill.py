"""The bill and grid events at a real coordinator: its commands, and the dashboard on a real Prometheus."""

import json
from contextlib import closing
from types import SimpleNamespace

import pytest
from typer.testing import CliRunner

from live.harness import NOON
from monitoring.shipped import PANELS
from support.installation import Installation
from support.processes import wait_for
from support.prometheus import prometheus, query
from support.records import billed, save, step
from support.scenarios import HOUR, START
from tidewatt.cli import app
from tidewatt_controller.store import Store, open_database
from tidewatt_models.errors import InputError
from tidewatt_models.formats.grid import GridReport, Settlement
from tidewatt_models.formats.messages import BatteryRating, Report

LAST = (NOON - START) // HOUR - 1
MARKUP = "<img src=x>"


def event(hour, **fields):
    start = NOON + hour * HOUR
    return Settlement(
        id=str(hour), source="schedule", limit_kw=5, start=start, end=start + 2 * HOUR, learned_at=start, **fields
    )


@pytest.fixture(scope="module")
def served(fork, tmp_path_factory):
    """In the last hour, east rested 4 of its 10 kW, and a site without a tariff charged its battery at 3 kW."""
    folder = tmp_path_factory.mktemp("bill")
    (folder / "coordinator").mkdir()
    with closing(Store(open_database(folder / "coordinator/tidewatt.db", durable=False))) as store:
        save(store, step(LAST, battery_kw=-3, battery=BatteryRating(capacity_kwh=9, efficiency=1)), site=MARKUP)
    metered = {"metered_hours": 1, "judged_hours": 1, "drawn_kwh": 6, "baseline_kw": 10}
    events = [event(-9, **metered), event(-1, missed_hours=0.5, **metered), event(3)]
    report = Report(
        sent_at=NOON,
        start=NOON,
        step_minutes=60,
        steps=[billed(step(LAST, active=60, off={"new": 40}), [8, 6, 5, 5])],
        grid=GridReport(grid_kw=6, limit_kw=5, kind="voluntary", events=events),
    )
    with Installation(fork, folder) as installation:
        coordinator = installation.coordinator().start()
        token = {"Authorization": "Bearer token-of-east"}
        coordinator.http.post(
            "/v1/sites/east/report", json=report.model_dump(mode="json"), headers=token
        ).raise_for_status()
        yield SimpleNamespace(coordinator=coordinator, folder=folder)


def run(served, *arguments):
    return CliRunner().invoke(app, [*map(str, arguments), "--url", served.coordinator.url])


@pytest.mark.prometheus
def test_every_query_of_the_dashboard_gives_its_figures(served, program):
    """An hour is a 720th of June."""
    energy, demand, fixed = 6 * 0.2, 8 * 74.4 / 720, 744 / 720
    expected = {
        "The bill": [[energy + demand + fixed]],
        "Money saved": [[4 * 0.2 + 2 * 74.4 / 720]],
        "Energy saved": [[4 - 3]],
        "The bill by part": [[0, demand, fixed, energy]],
        "Draw and the month's peaks": [[6], [8, 13], [8]],
        "Peak saved": [[-3, 4]],
        "Limit now": [[5]],
        "Next event in": [[3 * 3600]],
        "Events of the last week": [[0, 0, 1]],
        "Draw against the limit": [[6], [5]],
        "Asked and delivered": [[4], [5]],
        "Limit kept": [[1]],
    }
    job = {"job_name": "any", "static_configs": [{"targets": [served.coordinator.url.removeprefix("http://")]}]}
    with prometheus(program("prometheus"), served.folder / "prometheus", {"scrape_configs": [job]}) as url:
        wait_for(lambda: query(url, "tidewatt_month_cost"))
        for panel in (panel for name, panel in PANELS if name == "bill"):
            found = [query(url, target["expr"].replace("$sites", ".+")) for target in panel["targets"]]
            values = [sorted(float(series["value"][1]) for series in one) for one in found]
            assert values == list(map(pytest.approx, expected.pop(panel["title"]))), panel["title"]
    assert not expected


def test_the_ledger_prints_the_bill_and_warns_of_a_higher_peak_without_a_tariff(served):
    said = " ".join(run(served, "ledger").stdout.split())
    assert "east 6 8 EUR 1.20 0.83 1.03 0.00 3.06" in said
    assert "east 2026-06 all 8 EUR 74.40 595.20 0.1%" in said
    assert "east 4 10 6 EUR 0.80 0.21 0.00 1.01" in said
    assert "known only by step means, so it is not like for like" in said
    assert f"Warning: tidewatt raised the peak of {MARKUP} from 10 to 13 kW in 2026-06." in said


def test_the_auditors_report_is_the_same_from_the_command_and_the_route(served, tmp_path):
    done = run(served, "scope2", "--html", tmp_path / "report.html")
    assert "It is not market-based" in " ".join(done.stdout.split())
    assert json.loads(run(served, "scope2", "--json").stdout)["total"]["kg"] == pytest.approx((6 + 13) * 0.4)
    page = served.coordinator.http.get("/v1/ledger/scope2.html")
    assert (page.text, "<img" in page.text) == ((tmp_path / "report.html").read_text(), False)
    assert run(served, "scope2", "--site", "nowhere").exit_code == 1
    refused = run(served, "scope2", "--start", "2026-06-01T00:20Z").exception
    assert isinstance(refused, InputError)
    assert "start: should be a whole hour" in str(refused)
