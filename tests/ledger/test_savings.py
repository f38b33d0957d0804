import csv
import io
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.records import save, step
from tidewatt_controller.api.ledger_csv import as_csv
from tidewatt_controller.store import Store, open_database
from tidewatt_models.formats.messages import BatteryRating, Changes, MeteredRange, PowerModel, ShadowStep
from tidewatt_models.ledger.summary import summary_of

HELD = {"queues": ["night"]}
BATTERY = BatteryRating(capacity_kwh=100, efficiency=0.9)
JOB_RPS = 1000  # for an hour, which is 10 kWh


def saved(store, site=None):
    return [row.saving.saved_kg for row in store.ledger.rows(site)]


def test_a_job_that_moves_from_400_to_300_and_100_emits_2_kg_and_saves_2_kg_once(store):
    hours = [(400, (JOB_RPS, 0)), (300, (0, JOB_RPS / 2)), (100, (0, JOB_RPS / 2))]
    steps = [step(hour, g_per_kwh, job=job, **HELD) for hour, (g_per_kwh, job) in enumerate(hours)]
    save(store, steps[0])
    assert saved(store) == [0], "unfinished work is no saving"
    save(store, *steps, *steps)
    assert saved(store) == pytest.approx([0, 0.5, 1.5])
    (totals,) = store.ledger.totals()
    standing_kg = 10 * (0.4 + 0.3 + 0.1)
    assert (totals.operating_kg - standing_kg, totals.real.saved_kg) == pytest.approx((2, 2))


def test_12_kg_saved_and_the_credit_for_waiting_work_survive_a_restart(store, tmp_path):
    save(store, step(13, 1200, off={"new": 100}), step(14, 400, job=(JOB_RPS, 0), **HELD))
    store.close()
    with closing(Store(open_database(tmp_path / "db"))) as restarted:
        assert restarted.ledger.totals()[0].real.saved_kg == pytest.approx(12)
        save(restarted, step(14, 400, job=(JOB_RPS, 0), **HELD), step(15, 100, job=(0, JOB_RPS), **HELD))
        assert saved(restarted) == pytest.approx([12, 0, 3])


def test_boots_and_standby_come_off_the_saving_even_if_no_server_is_off_any_more(store):
    save(store, step(0, 500, off={"new": 100}, switching_kw=1), step(1, 500, switching_kw=4))
    assert saved(store) == pytest.approx([(10 - 1) * 0.5, -4 * 0.5])


def test_unmoved_work_saves_nothing_and_a_move_to_a_dirtier_hour_is_a_loss(store):
    save(store, step(0, job=(JOB_RPS, JOB_RPS), **HELD))
    save(store, step(1, 100, job=(JOB_RPS, 0), **HELD), step(2, 400, job=(0, JOB_RPS), **HELD))
    assert saved(store) == pytest.approx([0, 0, -3])


def test_servers_that_are_off_only_because_work_waits_earn_nothing_until_it_has_run(store):
    save(store, step(0, active=0, job=(1600, 0), off={"new": 100}, **HELD))
    assert saved(store) == [0]
    save(store, step(1, 100, job=(0, 1600), **HELD))
    assert saved(store) == pytest.approx([0, (10 + 16) * 0.4 - 16 * 0.1])


def test_drained_charge_is_no_saving_and_stored_charge_pays_for_its_losses(store):
    save(store, step(0, battery_kw=5, battery=BATTERY))
    save(store, step(1, 100, battery_kw=-10, battery=BATTERY), step(2, 500, battery_kw=10, battery=BATTERY))
    assert saved(store) == pytest.approx([0, 0, 8.1 * 0.5 - 10 * 0.1])


def test_servers_that_rest_save_their_standing_power_unless_spare_pv_would_have_covered_it(store):
    save(store, step(0, active=60, off={"new": 40}), step(1, active=60, pv_kw=9, off={"new": 40}))
    assert saved(store) == pytest.approx([4 * 0.4, 1 * 0.4])
    day_kg = [400 * on**2 / (1000 * on + 500 * 200) for on in (60, 100)]
    assert store.ledger.rows()[0].saving.saved_embodied_kg == pytest.approx((day_kg[1] - day_kg[0]) / 24)


def test_moved_traffic_is_unknown_until_its_destination_has_reported(store):
    save(store, step(0, 600, sent_rps={"b": 500}))
    assert (saved(store), store.ledger.totals()[0].real.saved_kg) == ([None], None)
    save(store, step(0, 100, rps=500), site="b")
    assert saved(store) == pytest.approx([5 * (0.6 - 0.1), 0])
    assert [(one.real.steps, one.real.known_steps) for one in store.ledger.totals()] == [(1, 1), (1, 1)]


@given(st.permutations(range(4)))
def test_the_order_in_which_sites_report_changes_nothing(tmp_path_factory, order):
    """c's PV covers the first 3 kW of its guests, whoever reports first."""
    steps = {
        "a": step(0, 600, sent_rps={"c": 400}),
        "b": step(0, 500, rps=100, sent_rps={"c": 200}),
        "c": step(0, 200, rps=600, pv_kw=13),
        "d": step(0, 900, sent_rps={"b": 100}),
    }
    with closing(Store(open_database(tmp_path_factory.mktemp("order") / "db", durable=False))) as store:
        for site in ("abcd"[index] for index in order):
            save(store, steps[site], site=site)
        expected = [2.4 - 0.6 * 2 / 3, 1.0 - 0.6 / 3, 0, 0.9 - 0.5]
        assert saved(store) == pytest.approx(expected)
        assert [one.real.saved_kg for one in sorted(store.ledger.totals(), key=lambda one: one.site)] == pytest.approx(
            expected
        )


amounts = st.floats(0, 1e4)


@given(amounts, amounts, amounts, amounts, st.floats(-50, 50), st.none() | amounts)
def test_changing_nothing_saves_exactly_zero_whatever_the_meter_says(
    tmp_path_factory, rps, arrived, ran, pv_kw, battery_kw, metered_kw
):
    readings = {"power_kw": metered_kw, "grid_kw": metered_kw, "metered": True}
    with closing(Store(open_database(tmp_path_factory.mktemp("zero") / "db", durable=False))) as store:
        save(store, step(0, rps=rps, job=(arrived, ran), pv_kw=pv_kw, battery_kw=battery_kw, fields=readings))
        assert (saved(store), store.ledger.rows()[0].saving.saved_embodied_kg) == ([0], 0)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"carbon_g_per_kwh": None}, "no reading of carbon intensity"),
        ({"interactive_served_rps": None}, "no reading of the load served"),
        ({"changes": None}, "what tidewatt changed was not recorded"),
    ],
)
def test_a_missing_reading_makes_a_saving_unknown_and_not_zero(store, fields, cause):
    save(store, step(0, off={"new": 40}, fields=fields))
    total = summary_of(store.ledger.rows()).signals[0].total.saving
    assert (total.saved_kg, total.unknown_steps) == (None, {cause: 1})


def test_a_shadows_estimate_never_counts_as_saved(store):
    queues = step(0).queues
    imagined = ShadowStep(
        changes=Changes(off={"new": 40}), interactive_served_rps=0, queues=queues, charge_kw=0, discharge_kw=0
    )
    save(store, step(0, fields={"imagined": imagined}))
    (totals,) = store.ledger.totals()
    assert (totals.real.saved_kg, totals.estimate.saved_kg) == (0, pytest.approx(1.6))


def test_the_statement_gives_the_models_error_and_carbon_per_request(store):
    def metered(hour, kw):
        return step(hour, rps=1000, fields={"power_kw": kw, "grid_kw": kw, "metered": True})

    save(store, metered(0, 25), metered(1, 18), step(3, rps=1000))  # the model says 20 kW
    total = summary_of(store.ledger.rows()).signals[0].total
    assert (total.meter_error.steps, total.missing_steps) == (2, 1)
    assert (total.meter_error.bias, total.meter_error.absolute) == pytest.approx((-3 / 43, 7 / 43))
    assert total.operating_g_per_request == pytest.approx(63 * 400 / (3 * 3_600_000))


def reading(kw):
    return {"power_kw": kw, "grid_kw": kw, "metered": True}


def beyond(store):
    return [row.saving.beyond_metered for row in store.ledger.rows()]


def test_a_baseline_is_beyond_the_meter_until_it_has_seen_that_many_servers_power_and_so_light_a_load(store):
    def half_off(hour, rps):
        return step(hour, active=50, rps=rps, off={"new": 50}, fields=reading(5 + rps / 100))

    save(store, half_off(0, 600), step(1, rps=600, fields=reading(16)))
    save(store, half_off(2, 600), half_off(3, 800), half_off(4, 200))  # baselines of 16, 18 and 12 kW
    assert beyond(store) == [True, False, False, True, True]
    total = summary_of(store.ledger.rows()).signals[0].total.saving
    assert (total.beyond_metered_steps, total.beyond_metered_kg) == (3, pytest.approx(3 * 5 * 0.4))
    table = list(csv.DictReader(io.StringIO(as_csv(store.ledger.rows()))))
    assert [float(row["baseline_kw"]) for row in table] == pytest.approx([16, 16, 16, 18, 12])
    assert list(table[0])[34:37] == ["estimated_unknown", "baseline_kw", "beyond_metered"]


def test_without_a_meter_every_baseline_is_beyond_it_unless_calibration_saw_one(store):
    seen = PowerModel(pue=1, metered=MeteredRange(most_kw=20, most_servers=100, least_utilization=0))
    save(store, step(0), step(1, active=50, off={"new": 50}))
    save(store, step(2, active=50, off={"new": 50}, fields={"power_model": seen}))
    assert beyond(store) == [False, True, False]


def test_a_meter_in_shadow_covers_the_estimates_baseline(store):
    imagined = ShadowStep(
        changes=Changes(off={"new": 40}), interactive_served_rps=0, queues=step(0).queues, charge_kw=0, discharge_kw=0
    )
    save(store, step(0, fields={"imagined": imagined}), step(1, fields={"imagined": imagined} | reading(10)))
    assert [row.estimate.beyond_metered for row in store.ledger.rows()] == [True, False]


@pytest.mark.parametrize(("overhead", "kw"), [("peak", 50 * (0.1 + 0.5 * 0.3)), ("it", 50 * 0.1 * 1.5)])
def test_each_row_is_booked_by_the_overhead_that_it_states(store, overhead, kw):
    save(store, step(0, active=50, off={"new": 50}, fields={"power_model": PowerModel(pue=1.5, overhead=overhead)}))
    assert saved(store) == pytest.approx([kw * 0.4])


def test_a_measured_curve_prices_both_the_spread_load_and_the_packed_one(store):
    """100 servers at a quarter of their rate draw 0.2 kW each, and 50 at half of it 0.22 kW."""
    record = step(0, active=50, rps=500, off={"new": 50})
    curved = record.clusters[0].replace(power_curve_kw=(0.1, 0.2, 0.22, 0.25, 0.3))
    save(store, record.replace(clusters=[curved]))
    assert saved(store) == pytest.approx([(20 - 11) * 0.4])
