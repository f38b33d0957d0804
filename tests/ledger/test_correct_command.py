"""The manual's corrections, against a running coordinator."""

import csv
import json
import re
import shlex
from datetime import UTC, datetime
from pathlib import Path

import pytest
from typer.testing import CliRunner

from support.installation import OPERATOR
from support.records import step
from support.scenarios import HOUR
from tidewatt.cli import app
from tidewatt_models.errors import InputError
from tidewatt_models.formats.messages import Report

NOON = datetime(2026, 1, 5, 12, tzinfo=UTC)


def test_the_manuals_commands_mend_rows_sums_metrics_and_exports(installation):
    """An hour of 1.65 kW at 400 g/kWh is 0.66 kg."""
    installation.clock.set(NOON + 5 * HOUR)
    coordinator = installation.coordinator(sites=("berlin",)).start()
    readings = [{"power_kw": kw, "grid_kw": kw, "metered": True} for kw in (1.65, 4_294_967, 0, 0, 1.65)]
    steps = [step(0, fields=fields | {"time": NOON + hour * HOUR}) for hour, fields in enumerate(readings)]
    steps[0] = steps[0].replace(sent_rps={"=paris": 12.5})
    report = Report(sent_at=NOON + 5 * HOUR, start=NOON + 5 * HOUR, step_minutes=60, steps=steps).model_dump_json()

    def send():
        coordinator.http.post(
            "/v1/sites/berlin/report", content=report, headers={"Authorization": "Bearer token-of-berlin"}
        )

    def run(*arguments, token="operator-token"):
        environment = {"TIDEWATT_URL": coordinator.url, "TIDEWATT_OPERATOR_TOKEN": token, "LOGNAME": "kim"}
        return CliRunner().invoke(app, arguments, env=environment, catch_exceptions=False).stdout

    send()
    page = (Path(__file__).parents[2] / "docs/ledger.md").read_text().partition("## Corrections")[2]
    script, shown = re.findall(r"```(?:sh|text)\n(.*?)```", page, re.DOTALL)
    outputs = [run(*shlex.split(line, comments=True)[1:]) for line in script.replace("\\\n", "").splitlines()]
    assert outputs[0] == shown
    assert outputs[-1] == outputs[1], "the record says what the command did"
    send()

    total = json.loads(run("ledger", "--json"))["signals"][0]["total"]
    assert (total["operating_kg"], total["unmeasured_steps"], total["corrected_steps"]) == (pytest.approx(1.98), 2, 3)
    assert "Corrected by an operator: 3 site-steps" in run("ledger")
    labels = '{signal="average",site="berlin"}'
    assert coordinator.metric(f"operating_carbon_kg_total{labels}") == pytest.approx(1.98)
    assert coordinator.metric(f"ledger_unmeasured_steps_total{labels}") == 2
    assert coordinator.get("/v1/overview")["carbon"][0]["operating_kg"] == pytest.approx(1.98)
    table = csv.DictReader(coordinator.http.get("/v1/ledger.csv").text.splitlines())
    assert [(row["operating_kg"], row["corrections"], row["first_operating_kg"]) for row in table][:3] == [
        ("0.66", "", ""),
        ("0.66", "1", "1717986.8"),
        ("", "2", "0"),
    ]
    assert [row["sent_rps"] for row in coordinator.get("/v1/ledger")["steps"][:2]] == [{"=paris": 12.5}, None]

    for cause, *arguments in [
        ("^the row of site 'berlin' at 2026-01-05T12:00:00Z has no reading 'kw'", "--set", "kw=1"),
        ("^--set: should be like power_kw=1.65", "--set", "power_kw="),
        ("'power_kw' is given twice", "--set", "power_kw=1", "--missing", "power_kw"),
        ("either --at for one step, or", "--set", "power_kw=1", "--end", "2026-01-06"),
        ("either --set or --missing, or --revert",),
    ]:
        with pytest.raises(InputError, match=cause):
            run("correct", "berlin", "--at", "2026-01-05T12:00Z", "--reason", "why", *arguments)
    with pytest.raises(InputError, match="HTTP 401"):
        run("correct", "berlin", "--at", "2026-01-05T13:00Z", "--reason", "why", "--revert", token="token-of-berlin")
    body = {"site": "berlin", "start": "2026-01-05T12:00Z", "readings": {"power_kw": 1}, "by": "eve", "reason": "why"}
    assert coordinator.http.post("/v1/ledger/corrections", json=body).status_code == 401
    misspelt = coordinator.http.post("/v1/ledger/corrections", json=body | {"dryrun": True}, headers=OPERATOR)
    assert misspelt.status_code == 422
    assert [one["id"] for one in json.loads(run("corrections", "--json"))["corrections"]] == [1, 2]
