"""Tariffs by step, and bills against hand calculations."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from support.tariffs import published
from tidewatt_models.errors import InputError
from tidewatt_models.formats.tariff import Tariff
from tidewatt_models.physics.bill import Meter, monthly_bills
from tidewatt_models.physics.tariff import local_steps, step_charges, step_prices

HOUR, FIVE = timedelta(hours=1), timedelta(minutes=5)
ALWAYS = {"name": "all", "price_per_kw": 10}


def tariff(**keys):
    return Tariff.parse({"currency": "USD", "price_per_kwh": 0.1} | keys, "tariff")


@pytest.mark.parametrize(
    ("utility", "zone", "month", "spikes", "energy_cost", "demand_cost"),
    [
        # 465, 124 and 155 hours off, part and on peak, and 250, 125 and 125 kWh of spikes. The spike of five minutes
        # is metered as 1,500 kW. One charge covers both part-peak periods, at 1,300 kW. The month's highest is 2,000.
        (
            "Pacific Gas",
            "America/Los_Angeles",
            7,
            [(7, 3, 15, 2000), (8, 17, 5, 2500), (9, 14, 15, 1200), (10, 22, 15, 1300)],
            82_646 + 24.54 + 18.105 + 14.66875,
            40_200 + 6_916 + 41_400,
        ),
        # The clocks go forward on the 14th: 322 hours on peak and 421 off. The next day's spikes lie just inside and
        # just outside the peak hours, and would change places on standard time.
        (
            "Con Edison",
            "America/New_York",
            3,
            [(15, 8, 15, 1400), (15, 22, 15, 1800)],
            12_010.11895 + 14_620.63722 + 3.72985 + 6.94567,
            19_544 + 7_578,
        ),
        # 22 weekdays have 88 morning and 88 evening hours, which leaves 544. The spike is on a Saturday.
        ("Salt River", "America/Phoenix", 11, [(6, 6, 15, 1600)], 6_168.8 + 5_913.6 + 25_513.6 + 7.035, 1_770 + 3_984),
    ],
)
def test_a_month_on_a_published_tariff(reference, utility, zone, month, spikes, energy_cost, demand_cost):
    """1,000 kW, but for spikes of (day, hour, minutes, kW)."""

    def at(month, day=1, hour=0):
        return datetime(2021, month, day, hour, tzinfo=ZoneInfo(zone)).astimezone(UTC)

    grid_kw = [1000.0] * ((at(month + 1) - at(month)) // FIVE)
    for day, hour, minutes, kw in spikes:
        first = (at(month, day, hour) - at(month)) // FIVE
        grid_kw[first : first + minutes // 5] = [kw] * (minutes // 5)
    rates = published(reference, utility)
    [(name, bill)] = monthly_bills(rates, zone, at(month), FIVE, grid_kw).items()
    assert (name, bill.share, bill.fixed_cost) == (f"2021-{month:02}", 1, rates.fixed_per_month)
    assert (bill.energy_cost, bill.demand_cost) == pytest.approx((energy_cost, demand_cost), abs=0.001)


@pytest.mark.parametrize("utility", ["Georgia", "Portland"])
def test_published_tiers_are_refused_by_name(reference, utility):
    with pytest.raises(InputError, match="tiers: not supported"):
        published(reference, utility)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"currency": "$"}, "such as USD"),
        ({"price_per_kwh": None, "periods": [{"price_per_kwh": 1}]}, "outside all periods"),
        ({"price_per_kwh": 1e9}, "its range"),
        ({"demand_charges": [ALWAYS, ALWAYS]}, "appears 2 times"),
        ({"demand_charges": [ALWAYS | {"ratchet": 0.8}]}, "ratchet: not supported"),
        ({"metering_minutes": 30, "demand_charges": [ALWAYS | {"periods": [{"start": "08:15"}]}]}, "08:15 is inside"),
    ],
)
def test_a_bad_tariff_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        tariff(**keys)


def test_each_local_month_pays_its_share_on_its_own_peak():
    start = datetime(2026, 4, 29, 22, tzinfo=UTC)  # the last day of April begins in Berlin
    rates = tariff(demand_charges=[ALWAYS], fixed_per_month=930)
    bills = monthly_bills(rates, "Europe/Berlin", start, HOUR, [300] * 24 + [62] * 48)
    assert [(one.demand_cost, one.fixed_cost) for one in bills.values()] == [
        pytest.approx((100, 31)),
        pytest.approx((40, 60)),
    ]


def test_readings_are_split_over_metering_intervals():
    start, rates = datetime(2026, 1, 5, tzinfo=UTC), tariff(periods=[{"start": "00:15", "price_per_kwh": 1}])
    [bill] = monthly_bills(rates, "UTC", start, 2 * FIVE, [0, 600, 300]).values()
    assert (bill.peak_kw, bill.energy_cost) == pytest.approx((400, 5 + 50 + 50))


def test_hourly_meters_follow_the_local_clock():
    rates = tariff(metering_minutes=60)
    twice = monthly_bills(rates, "America/New_York", datetime(2026, 11, 1, 5, tzinfo=UTC), HOUR, [100, 100])
    assert twice["2026-11"].peak_kw == 100  # 01:00 comes twice
    offset = monthly_bills(rates, "Asia/Kolkata", datetime(2026, 11, 2, tzinfo=UTC), HOUR, [0, 100, 0])
    assert offset["2026-11"].peak_kw == 50


def test_energy_without_a_price_has_no_cost_but_is_not_free():
    meter = Meter(tariff(price_per_kwh=None), "UTC")
    meter.add(datetime(2026, 1, 31, 22, tzinfo=UTC), HOUR, 10)
    meter.add(datetime(2026, 1, 31, 23, tzinfo=UTC), 2 * HOUR, 10, price_per_kwh=-0.5)
    assert [bill.energy_cost for bill in meter.bills().values()] == [None, -5]


def test_steps_across_the_end_of_a_month():
    june = {"name": "night", "price_per_kw": 5, "periods": [{"start": "23:00", "end": "00:30", "months": [6]}]}
    rates = tariff(periods=[{"start": "23:30", "price_per_kwh": 0.3}], demand_charges=[ALWAYS, june])
    steps = local_steps(datetime(2026, 5, 31, 20, tzinfo=UTC), 4, HOUR, "Europe/Berlin")  # from 22:00
    assert step_prices(rates, steps) == pytest.approx([0.1, 0.2, 0.1, 0.1])
    assert {charge.name: charge.applies for charge in step_charges(rates, steps).values()} == {
        "all, 2026-05": [True, True, False, False],
        "all, 2026-06": [False, False, True, True],
        "night, 2026-06": [False, False, True, False],
    }
