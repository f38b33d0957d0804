"""The gate around a simulated site of 500 servers, whose full rate is 10,000 requests/s."""

import pytest

from support.scenarios import BATTERY, HOUR, START, inputs_of, site
from tidewatt_agents.ports import CARBON, DEMAND
from tidewatt_agents.telemetry.gate.site import GatedSite
from tidewatt_models.rules import fallback_plan
from tidewatt_runtime.clock import ManualClock
from tidewatt_simulation.world import World


def spoil(monkeypatch, loop, method, change):
    place = loop.world.telemetry["only"]
    true = getattr(place, method)
    monkeypatch.setattr(place, method, lambda *arguments: change(true(*arguments)))


def first_row(loop):
    loop.decide()
    loop.advance()
    loop.decide()
    loop.decide()
    return loop.coordinator.store.ledger.rows()[0], "; ".join(loop.agents["only"].degraded)


@pytest.mark.parametrize(("signal", "usual"), [(DEMAND, 800), (CARBON, 400)])
def test_a_wild_step_of_history_reaches_no_forecast(new_loop, monkeypatch, signal, usual):
    loop = new_loop([site("only")], fallback_plan)
    spoil(monkeypatch, loop, "history", lambda past: past | {signal: [*past[signal][:-1], 83.0 * usual]})
    loop.decide()
    assert getattr(loop.agents["only"].outlook, signal) == pytest.approx([usual] * 24)
    assert any(cause.startswith("the reading") for cause in loop.agents["only"].degraded)


def test_a_site_that_always_gets_more_than_it_could_serve_is_believed_from_the_start(new_loop):
    row, causes = first_row(loop := new_loop([site("only", demand_rps=50_000)], fallback_plan))
    assert loop.agents["only"].outlook.interactive_rps == pytest.approx([50_000] * 24)
    assert row.interactive_arrived_rps == 50_000
    assert "the reading" not in causes


@pytest.mark.parametrize(
    ("wrong", "unknown"),
    [
        ({"power_kw": 4_294_967.0, "grid_kw": 4_294_967.0}, ("power_kw", "grid_kw", "operating_kg")),
        ({"power_kw": 0.0, "grid_kw": 0.0}, ("power_kw", "grid_kw", "operating_kg")),
        ({"interactive_arrived_rps": 66_000.0}, ("interactive_arrived_rps",)),
        ({"carbon_g_per_kwh": 400_000.0}, ("carbon_g_per_kwh", "operating_kg")),
    ],
)
def test_an_impossible_figure_is_booked_as_unknown(new_loop, monkeypatch, wrong, unknown):
    loop = new_loop([site("only")], fallback_plan)
    spoil(monkeypatch, loop, "records", lambda records: [record.replace(**wrong) for record in records])
    row, causes = first_row(loop)
    assert [getattr(row, name) for name in unknown] == [None] * len(unknown)
    assert (row.interactive_served_rps, row.metered) == (800, "power_kw" not in wrong)
    assert "gave in the step at 2026-03-02T00:00:00Z" in causes


def test_a_swapped_battery_is_noticed(new_loop, monkeypatch):
    loop = new_loop([site("only", battery=BATTERY)], fallback_plan)
    loop.decide()
    loop.world.sites["only"].plant.dials["battery"] = -100.0
    spoil(monkeypatch, loop, "records", lambda rows: [r.replace(charge_kw=0.0, discharge_kw=r.charge_kw) for r in rows])
    loop.advance()
    loop.decide()
    loop.decide()
    (row,) = loop.coordinator.store.ledger.rows()
    assert (row.end, row.charge_kw, row.discharge_kw) == (START + HOUR, None, None)
    assert "sign swapped" in "; ".join(loop.agents["only"].degraded)


def test_steps_wait_until_the_fleet_is_known(tmp_path):
    inputs = inputs_of(tmp_path, [site("only")])
    world = World(inputs)
    place, settings = world.telemetry["only"], world.sites["only"].settings
    record = world.advance()["only"]
    gated = GatedSite(place, place, settings, inputs.scenario.timing, ManualClock(world.now))
    with pytest.raises(LookupError):
        gated.records(START, world.now)
    assert gated.load().power_kw is None
    gated.observe(world.now)
    assert (gated.records(START, world.now), gated.load()) == ([record], place.load())
