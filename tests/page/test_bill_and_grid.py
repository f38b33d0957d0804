"""Energy, money and grid events on the page and in the command."""

from contextlib import closing
from datetime import timedelta

from page.reported import Reported
from page.test_history import record
from page.test_truth import command
from support.records import billed, step
from support.scenarios import HOUR, START
from tidewatt_models.formats.curtailment import CurtailmentRequest
from tidewatt_models.formats.plan import Shortfall
from tidewatt_models.formats.timing import stamp

MINUTE = timedelta(minutes=1)


def test_each_currency_is_summed_alone_and_a_site_has_its_own_bill(tmp_path, monkeypatch):
    """Each site draws 6 kW for an hour where it would have drawn 10, at 0.5 for each kWh."""
    currencies = {"paris": "EUR", "berlin": "EUR", "ohio": "USD", "lagos": None}
    with closing(Reported(tmp_path, tuple(currencies))) as fleet:
        fleet.next_step()
        for name, currency in currencies.items():
            row = step(0, active=60, off={"new": 40}, fields={"price_per_kwh": 0.5})
            row = billed(row, price=0.5, currency=currency, demand_charges=[]) if currency else row
            fleet.tell(name, steps=[row.model_dump(mode="json")])
        bill = fleet.overview()["bill"]
        assert (bill["grid_kwh"], bill["saved_kwh"], bill["saved_cost"]) == (24, 16, {"EUR": 4, "USD": 2})
        for text in (fleet.text(), command(fleet, monkeypatch).stdout):
            assert "Saved on the bill: 16 kWh, 4.00 EUR and 2.00 USD." in text
            assert "Money leaves out lagos" in text
        assert "Saved on the bill: 4 kWh and 2.00 USD." in fleet.text(site="ohio")
        assert "the highest step drew 6 kW, against 10 kW without tidewatt" in fleet.text(site="ohio")
        assert "Saved on the bill: 4 kWh and 2.00 at the site's prices." in fleet.text(site="lagos")


def test_a_grid_event_is_shown_before_during_and_after_and_the_meter_decides(fleet, monkeypatch):
    times = {"learned_at": START, "start": START + 10 * MINUTE, "end": START + 40 * MINUTE}
    event = {"id": "1", "source": "openadr", "limit_kw": 30, "baseline_kw": 50} | {
        k: stamp(t) for k, t in times.items()
    }
    metered = event | {"metered_hours": 0.25, "drawn_kwh": 7, "judged_hours": 0.2}
    limit = "a voluntary limit of 30 kW (openadr)"
    outcome = "it was kept; from a baseline of 50 kW, a cut of 20 kW was asked, and 22 kW was delivered"

    fleet.tell("dirty", grid={"grid_kw": 50, "events": [event]})
    assert f"{limit} is to hold from 2026-03-02 00:10 UTC" in fleet.text()
    fleet.clock.advance(25 * MINUTE)
    fleet.tell("clean")
    fleet.tell("dirty", grid={"grid_kw": 28, "limit_kw": 30, "kind": "voluntary", "events": [metered]})
    plan, problem = fleet.coordinator.plan_and_problem()
    short = plan.replace(shortfalls=[Shortfall(kind="voluntary_limit", site="dirty", time=START, amount=5)])
    monkeypatch.setattr(fleet.coordinator, "plan_and_problem", lambda: (short, problem))
    said = command(fleet, monkeypatch)
    for text in (fleet.text(), said.stdout):
        assert "dirty draws 28 kW, within a voluntary limit of 30 kW." in text
        assert f"holds until 2026-03-02 00:40 UTC. So far {outcome}." in text
    assert (said.exit_code, "so the meter decides" in said.stdout) == (0, True)
    assert ("Grid limit 30" in fleet.text(site="dirty"), "limit" in fleet.text(site="clean")) == (True, False)

    fleet.clock.advance(20 * MINUTE)
    for _ in range(2):
        fleet.tell("dirty", grid={"grid_kw": 50, "events": [metered]})
        fleet.restart()
    assert record(fleet)[1:] == [f"dirty: {limit} began", f"dirty: {limit} ended, and {outcome}"]


def test_a_curtailment_is_listed_with_who_made_it(fleet):
    request = CurtailmentRequest(site="dirty", limit_kw=30, hours=1, start=START + HOUR, by="ops", reason="heat wave")
    fleet.coordinator.overrides.curtail(request, fleet.coordinator.sites())
    overview = fleet.overview(site="dirty")
    assert overview["overrides"] == [overview["events"][0]["text"]]
    assert overview["overrides"][0].endswith("02:00 UTC, by ops: heat wave")
