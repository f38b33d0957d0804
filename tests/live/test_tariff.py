"""A real site with a tariff. Its ten servers could draw about 3 kW."""

from datetime import UTC, datetime

import pytest

from live.harness import DAY, HOUR, MINUTE, NOON, write_series
from tidewatt.onboarding.check_site import SiteCheck
from tidewatt.onboarding.check_tariff import currency_findings, tariff_findings
from tidewatt.onboarding.configs import Configs
from tidewatt_controller.config import CoordinatorConfig
from tidewatt_models.errors import InputError

EVENING = {"name": "evening", "price_per_kw": 5, "periods": [{"start": "17:00", "end": "21:00"}]}
TARIFF = {
    "currency": "EUR",
    "price_per_kwh": 0.1,
    "periods": [{"start": "14:30", "end": "20:00", "price_per_kwh": 0.3}],
    "demand_charges": [{"name": "all", "price_per_kw": 10}, EVENING],
}
METER = {"queries": {"grid_kw": "grid"}}
FIRST = datetime(2026, 5, 31, 22, tzinfo=UTC)  # June begins in Berlin
SPOT = {"provider": "time_of_use", "price_per_kwh": 0.25}


@pytest.fixture
def berlin(configure):
    def made(name="a", tariff=TARIFF, site=(), **changes):
        return configure(name, site={"timezone": "Europe/Berlin", "tariff": tariff, **dict(site)}, **changes)

    return made


def meter(*bursts):
    """2 kW, but for each burst's start, minutes and kW. A sample stands for the time before it."""
    return lambda time: next((kw for start, minutes, kw in bursts if start < time <= start + minutes * MINUTE), 2.0)


def peaks(loop):
    return {one.name: one.peak_so_far_kw for one in loop.agent.outlook.demand_charges}


def test_the_months_peak_is_read_back_and_outlasts_prometheus(berlin, start, telemetry, clock):
    """The peak lies before the day that is back-filled. May's does not count, and a glitch is not believed."""
    clock.advance(FIRST + 2 * DAY - NOON)
    bursts = (FIRST - HOUR, 60, 3.0), (FIRST + HOUR, 15, 2.9), (FIRST + 18 * HOUR, 6, 3.0), (FIRST + 2 * HOUR, 1, 9e6)
    telemetry.values["grid"] = meter(*bursts)
    (loop := start(config := berlin(prometheus=METER))).turn()
    expected = pytest.approx({"all, 2026-06": 2.9, "evening, 2026-06": 2 + 6 / 15})
    assert peaks(loop) == expected
    telemetry.values["grid"] = lambda time: 2.0 if time >= clock.now() else None
    (loop := start(config)).turn()
    assert peaks(loop) == expected
    assert list(tariff_findings(config.live(), loop.source.recorder.slots, clock.now()))[-1] == (
        "warn",
        "tariff",
        "Prometheus has no reading for 191 of this month's 191 metering intervals, so the peak may be too low",
    )


@pytest.mark.parametrize("query", ["grid_kw", "power_kw"])
def test_a_step_is_booked_with_its_intervals_and_its_price(berlin, start, telemetry, clock, query):
    """From 14:00 in Berlin, half an hour costs 0.1 and half 0.3. The meter is silent for the last quarter."""
    clock.advance(-9 * DAY)
    began = clock.now()
    telemetry.values["grid"] = meter((began + 15 * MINUTE, 15, 2.9), (began + 45 * MINUTE, 15, None))
    (loop := start(berlin(prometheus={"queries": {query: "grid"}}, carbon={"emission_factors": "direct"}))).turn()
    assert loop.source.load().grid_kw == 2
    loop.turn(61 * MINUTE)
    (row,) = loop.store.ledger.rows()
    assert (row.price_per_kwh, row.grid_kw, row.grid_metered) == (pytest.approx(0.2), pytest.approx(2.3), True)
    assert row.billing.interval_kw == [2, pytest.approx(2.9), 2, None]
    assert (row.carbon_source.name, row.carbon_source.emission_factors) == ("the file flat.csv", "direct")
    (bill,) = loop.store.ledger.summary(None, None, None).bills
    assert (bill.currency, bill.energy_cost, bill.coarse_steps) == ("EUR", pytest.approx(0.46), 1)
    assert bill.demand_cost == pytest.approx(10 * 2.9 / 720)


def test_a_price_feed_gives_the_prices_of_a_tariff_that_has_none(berlin, start, telemetry):
    telemetry.values["grid"] = 2.0
    (loop := start(berlin(tariff={"currency": "EUR"}, price=SPOT, prometheus=METER))).turn()
    loop.turn(61 * MINUTE)
    assert set(loop.agent.outlook.price_per_kwh) == {0.25}
    assert loop.store.ledger.summary(None, None, None).bill_totals[0].cost == pytest.approx(0.5)


@pytest.mark.parametrize("keys", [{"price": SPOT}, {"tariff": {"currency": "EUR"}}])
def test_prices_have_exactly_one_source(berlin, keys):
    with pytest.raises(InputError, match=r"either as price_per_kwh in \[site.tariff\], or in \[price\]"):
        berlin(**keys)


def test_pv_from_the_weather_is_no_meter(berlin, start, telemetry, tmp_path):
    telemetry.values["power"] = 2.0
    file = write_series(tmp_path / "pv.csv", "pv_kw", NOON - 2 * DAY, [0.5] * 100)
    config = berlin(
        prometheus={"queries": {"power_kw": "power"}}, pv={"provider": "file", "file": file, "capacity_kw": 1}
    )
    need = "demand charges need a meter, or the month's peak is unknown; give the query grid_kw, or pv_kw"
    assert ("fail", "tariff", need) in SiteCheck(config).findings()
    (loop := start(config)).turn()
    loop.turn(61 * MINUTE)
    (row,) = loop.store.ledger.rows()
    assert (row.grid_kw, row.grid_metered, row.billing.peak_kw) == (1.5, False, None)
    assert "the month's peak may be too low" in loop.degraded()


@pytest.mark.parametrize(
    ("weight", "status", "text"), [(0, "warn", "plans ignore prices"), (1, "fail", "a pays in EUR and b pays in USD")]
)
def test_check_says_how_plans_will_treat_money(berlin, weight, status, text):
    agents = {"a": berlin(), "b": berlin("b", TARIFF | {"currency": "USD"})}
    keys = {"state_dir": ".", "sites": [{"name": "a", "token": {"env": "PATH"}}], "costs": {"energy_weight": weight}}
    (found,) = currency_findings(Configs(agents=agents, coordinator=CoordinatorConfig.parse(keys, "file")))
    assert found.status == status
    assert text in found.text
