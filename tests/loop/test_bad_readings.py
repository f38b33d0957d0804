import math

import pytest

from support.scenarios import BATTERY, HOUR, site
from tidewatt_controller.overview.status import status_of


@pytest.mark.parametrize("soc", [0.12, 0.97, 0.199999999])
def test_a_battery_outside_its_band_only_moves_towards_it(new_loop, soc):
    loop = new_loop([site("only", battery=BATTERY | {"soc": soc})])
    assert loop.decide().outcome == "ok"
    assert loop.agents["only"].outlook.battery.soc == soc
    plan = loop.coordinator.plan.sites[0]
    for charge_kw, discharge_kw in zip(plan.charge_kw, plan.discharge_kw, strict=True):
        after = soc + (charge_kw * 0.95 - discharge_kw / 0.95) / 1000
        assert min(soc, 0.2) - 1e-5 <= after <= max(soc, 0.9) + 1e-5
        soc = after


@pytest.mark.parametrize(("soc", "cause"), [(1.4, "its charge reads 140%"), (None, "its charge is unknown")])
def test_an_impossible_charge_idles_the_battery(new_loop, monkeypatch, soc, cause):
    loop = new_loop([site("only", battery=BATTERY, pv_kw=400)])
    place = loop.world.telemetry["only"]
    observe = place.observe
    monkeypatch.setattr(place, "observe", lambda now: observe(now).replace(soc=soc))
    loop.decide()
    assert status_of(loop.coordinator).sites["only"].degraded == [f"the battery is idle: {cause}"]
    record = loop.advance()["only"]
    assert (record.charge_kw, record.discharge_kw) == (0, 0)


def test_demand_beyond_the_fleet_is_a_named_shortfall(new_loop):
    loop = new_loop([site("only", demand_rps=6000)])  # 600 servers' worth, on 500
    cycle = loop.decide()
    assert cycle.outcome == "short"
    unserved = [shortfall.amount for shortfall in loop.coordinator.plan.shortfalls if shortfall.kind == "interactive"]
    assert unserved == pytest.approx([1000] * 24, abs=0.5)
    assert loop.agents["only"].setpoint.active == {"new": 500}


@pytest.mark.parametrize("value", [math.nan, math.inf, True, -5])
def test_a_bad_demand_reading_never_reaches_the_solver(new_loop, monkeypatch, value):
    loop = new_loop([site("only")])
    loop.decide()
    running = loop.world.sites["only"].servers.serving.sum()
    place = loop.world.telemetry["only"]
    history = place.history

    def spoiled(start, end):
        signals = dict(history(start, end))
        return signals | {"interactive_rps": [*signals["interactive_rps"][:-1], value]}

    monkeypatch.setattr(place, "history", spoiled)
    loop.advance()
    assert loop.decide().outcome == "ok"
    agent = loop.agents["only"]
    assert agent.outlook.interactive_rps == pytest.approx([800] * 24, rel=0.01)
    assert agent.outlook.clusters[0].min_active == running
    causes = status_of(loop.coordinator).sites["only"].degraded
    assert any("no server will stop" in cause for cause in causes)
    if value == value:
        assert (
            f"interactive_rps at {(loop.world.now - HOUR):%Y-%m-%dT%H:%M:%SZ} is {value}, which was ignored" in causes
        )
