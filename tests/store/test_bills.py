"""kWh, peak and money in the ledger, worked out on paper. A server draws 0.1 kW, and March has 744 hours."""

import csv
import json
from datetime import UTC, datetime

import pytest
from sqlalchemy import text

from support.records import ALL, billed, save, step
from support.scenarios import HOUR, START
from support.sums import assert_sums_follow_from_rows, table
from tidewatt_controller.store import Store
from tidewatt_models.errors import InputError
from tidewatt_models.formats.messages import BatteryRating, Changes, ShadowStep
from tidewatt_models.ledger.corrections import CorrectionRequest
from tidewatt_models.ledger.summary import unsettled_note


@pytest.fixture
def store(database):
    database.upgrade()
    return Store(database.engine, timeout_seconds=60)


def resting(hour, **fields):
    """6 kW, where the counterfactual has 10."""
    return step(hour, active=60, off={"new": 40}, fields=fields)


def bills(store):
    assert_sums_follow_from_rows(store)
    return store.ledger.summary(None, None, None).bills


def correct(store, hour, revert=False, **readings):
    request = CorrectionRequest(
        site="a", start=START + hour * HOUR, readings=readings, revert=revert, by="kim", reason="x"
    )
    store.correct(request, START)
    while store.continue_corrections():
        pass


def test_a_bill_and_its_saving_can_be_recomputed_from_the_table(store):
    """The evening charge begins at 1:30, so the 7 kW before that do not count for it."""
    charges = [ALL, {"name": '=late, "x"', "price_per_kw": 148.8, "periods": [{"start": "01:30", "end": "03:00"}]}]
    discharging = step(
        2, active=60, battery_kw=2, off={"new": 40}, battery=BatteryRating(capacity_kwh=100, efficiency=1)
    )
    save(store, billed(resting(0), [8, 6, 5, 5], demand_charges=charges))
    save(store, billed(resting(1), [7, 6, 5.5, 5.5], demand_charges=charges))
    save(store, billed(discharging, price=0.5, demand_charges=charges))
    (bill,) = bills(store)
    assert (bill.currency, bill.grid_kwh, bill.peak_kw, bill.coarse_steps) == ("EUR", 16, 8, 0)
    costs = bill.energy_cost, bill.demand_cost, bill.fixed_cost, bill.wear_cost, bill.cost
    assert costs == pytest.approx((4.4, 3 * (0.1 * 8 + 0.2 * 5.5), 3, 0.1, 13.2))
    saved = bill.saving
    assert (saved.saved_kwh, saved.saved_energy_cost, saved.saved_wear_cost) == pytest.approx((14, 4.6, -0.1))
    assert saved.saved_demand_cost == pytest.approx(3 * (0.1 * (10 - 8) + 0.2 * (10 - 7)))
    assert (saved.baseline_peak_kw, saved.modelled_peak_kw) == pytest.approx((10, 6))
    assert (saved.higher_peak, saved.like_for_like) == (False, False)

    rows, peaks = list(csv.DictReader(table(store).splitlines())), {}
    for row in rows:
        for charge in json.loads(row["demand_charges"]):
            cost = charge["price_per_kw"] * charge.get("peak_kw", float(row["peak_kw"]))
            peaks[charge["name"]] = max(peaks.get(charge["name"], 0), cost)
    assert sum(peaks.values()) * sum(float(row["month_share"]) for row in rows) == pytest.approx(bill.demand_cost)
    spared = [(float(row["baseline_grid_kw"]) - float(row["modelled_grid_kw"]), row["price_per_kwh"]) for row in rows]
    assert sum(kw * float(price) for kw, price in spared) == pytest.approx(saved.saved_energy_cost)


@pytest.mark.parametrize(
    ("records", "saved_kw"),
    [
        ([billed(resting(0))], 4),
        ([billed(resting(0), [12, 4, 4, 4])], 0),  # the step's mean fell, but not its peak
        ([billed(resting(0), [None] * 4)], 0),
        ([billed(resting(0), [None], metering_minutes=60)], 4),  # the step is the interval
        ([billed(resting(0), [7, 7, 5, 5]), billed(step(1, active=80, off={"new": 20}), [8, None, 8, 8])], 1),
        ([billed(resting(0)), billed(resting(1, changes=None), [9, 5, 5, 5])], 1),
        ([billed(resting(0.75, step_minutes=15), metering_minutes=60)], 0),
        ([billed(step(0), [25, 5, 5, 5])], 0),  # changing nothing loses nothing either
        ([billed(step(0, job=(0, 0), battery_kw=-3, battery=BatteryRating(capacity_kwh=100, efficiency=1)))], -3),
    ],
)
def test_step_means_never_earn_a_saving_that_the_intervals_may_not_bear_out(connect, records, saved_kw):
    (database := connect(None)).upgrade()
    store = Store(database.engine)
    save(store, *records)
    (bill,) = bills(store)
    assert bill.months[0].charges[0].saving.saved_kw == pytest.approx(saved_kw)
    assert bill.saving.higher_peak == (saved_kw < 0)


def test_money_that_rests_on_waiting_work_is_named(store):
    """Of 5 kW, 1 is the job that has yet to run, and 0.625 the servers that it would have needed."""
    save(store, billed(step(0, active=60, job=(100, 0), off={"new": 40}, queues=["night"])))
    assert unsettled_note(store.ledger.summary(None, None, None)).startswith(("About 32%", "About 33%"))
    save(store, billed(step(1, active=60, job=(0, 100), off={"new": 40}, queues=["night"])))
    assert unsettled_note(store.ledger.summary(None, None, None)) is None


def test_the_shadow_has_its_own_account(store):
    shadow = ShadowStep(changes=Changes(off={"new": 50}), interactive_served_rps=0, charge_kw=0, discharge_kw=0)
    save(store, billed(step(0, fields={"imagined": shadow}), [11, 9, 10, 10]))
    (bill,) = bills(store)
    assert bill.saving.saved_cost == 0
    assert (bill.estimate.saved_kwh, bill.estimate.saved_cost) == pytest.approx((5, 5 * 0.2 + 0.1 * (10 - 6)))


def test_each_site_pays_for_its_own_draw_and_currencies_are_not_added(store):
    """100 requests/s draw 1 kW."""
    save(store, billed(step(0, sent_rps={"b": 100}), demand_charges=[]))
    save(store, billed(step(0, rps=100), price=3, currency="SEK", demand_charges=[]), site="b")
    save(store, billed(step(0), demand_charges=[]), site="c")
    save(store, step(0, fields={"price_per_kwh": 1}), site="d")
    summary = store.ledger.summary(None, None, None)
    assert [one.saving.saved_cost for one in summary.bills] == pytest.approx([0.2, -3, 0, 0])
    assert [(one.currency, one.energy_cost, one.peak_kw) for one in summary.bill_totals] == [
        ("EUR", 4, None),
        ("SEK", 33, None),
    ]
    assert (summary.bills[3].currency, summary.bills[3].demand_cost, summary.bills[3].cost) == (None, None, 10)


def test_months_follow_the_sites_clock_even_within_a_step(store):
    """In India, April begins at 18:30 UTC."""
    hour = (datetime(2026, 3, 31, 18, tzinfo=UTC) - START) / HOUR
    save(store, *(billed(resting(hour + n), kw, timezone="Asia/Kolkata") for n, kw in enumerate([[5, 5, 9, 5], None])))
    assert [(one.month, one.charges[0].peak_kw) for one in bills(store)[0].months] == [("2026-03", 5), ("2026-04", 9)]


def test_what_is_unknown_is_not_zero(store):
    save(store, billed(resting(0, grid_kw=None), [None] * 4, price=None))
    (bill,) = bills(store)
    assert (bill.grid_kwh, bill.peak_kw, bill.demand_cost, bill.cost, bill.saving.saved_cost) == (None,) * 5
    assert (bill.unpriced_steps, bill.coarse_steps) == (1, 1)


def test_corrections_reach_the_bill(store):
    save(store, billed(resting(0), [900, 6, 5, 5]))
    correct(store, 0, price_per_kwh=1.0, peak_kw=8.0)
    (bill,) = bills(store)
    assert (bill.energy_cost, bill.peak_kw, bill.saving.saved_cost) == pytest.approx((6, 8, 4 + 0.1 * 2))
    with pytest.raises(InputError, match="a peak below its mean of 6 kW"):
        correct(store, 0, peak_kw=5.0)
    correct(store, 0, revert=True)
    assert bills(store)[0].peak_kw == 900
    correct(store, 0, grid_kw=7.0)
    assert (bills(store)[0].peak_kw, bills(store)[0].coarse_steps) == (7, 1)


def test_rows_from_before_the_bill_get_their_energy_and_warn_of_a_higher_peak(store):
    """The job would have run in hour 0, and runs on top of hour 1's load."""
    save(store, step(0, job=(200, 0), queues=["night"]), step(1, rps=300, job=(0, 200), queues=["night"]))
    with store._engine.begin() as connection:
        for time, body in connection.execute(text("SELECT time, body FROM savings")).all():
            old = {name: value for name, value in json.loads(body).items() if not name.endswith("_grid_kw")}
            connection.execute(text("UPDATE savings SET body = :b WHERE time = :t"), {"b": json.dumps(old), "t": time})
        connection.execute(text("UPDATE marks SET unsummed_until = (SELECT max(time) FROM ledger)"))
    while store.continue_summing():
        pass
    (bill,) = bills(store)
    assert (bill.grid_kwh, bill.peak_kw, bill.coarse_steps, bill.cost) == (25, 15, 2, None)
    assert (bill.saving.baseline_peak_kw, bill.saving.modelled_peak_kw) == pytest.approx((13, 15))
    assert bill.saving.higher_peak
