"""Rows that get their carbon intensity after they were booked."""

from contextlib import closing

import pytest

from support.records import save, step
from support.scenarios import HOUR, START
from tidewatt_controller.store import Store, open_database
from tidewatt_models.errors import InputError
from tidewatt_models.formats.late_intensities import LateIntensities, StepIntensity
from tidewatt_models.formats.messages import BatteryRating
from tidewatt_models.ledger.corrections import CorrectionRequest

LEVERS = {"battery": BatteryRating(capacity_kwh=100, efficiency=0.9), "queues": ["night"], "off": {"new": 20}}
INTENSITIES = [600, 100, 300, 500, 200]


@pytest.fixture
def store(database):
    database.upgrade()
    return Store(database.engine)


def complete(store, g_per_kwh, **changes):
    steps = [StepIntensity(time=START + hour * HOUR, carbon_g_per_kwh=value) for hour, value in g_per_kwh.items()]
    late = LateIntensities(**{"step_minutes": 60, "carbon_signal": "average", "steps": steps} | changes)
    return store.book_intensities("a", late)


def correct(store, **fields):
    return store.correct(CorrectionRequest(site="a", start=START, by="kim", reason="test", **fields), START + 9 * HOUR)


def book(store, intensities):
    """Site a shifts work and energy, and site b sends it traffic."""
    jobs, battery_kw = [(500, 0), (0, 200), (0, 0), (0, 300), (0, 0)], [0, -8, -2, 5, 3]
    for hour, g_per_kwh in enumerate(intensities):
        save(store, step(hour, g_per_kwh, rps=100, job=jobs[hour], battery_kw=battery_kw[hour], **LEVERS))
        save(store, step(hour, 700, sent_rps={"a": 100}), site="b")


@pytest.mark.parametrize("batches", [[range(5)], [[0], [1], [2], [3], [4]], [[3, 4], [1], [0, 2]]])
def test_the_ledger_ends_as_if_the_intensities_had_come_in_time(store, tmp_path, batches):
    book(store, [None] * 5)
    for hours in batches:
        assert complete(store, {hour: INTENSITIES[hour] for hour in hours})
        while store.continue_corrections():
            pass
    with closing(Store(open_database(tmp_path / "timely", durable=False))) as timely:
        book(timely, INTENSITIES)
        assert store.ledger.rows() == timely.ledger.rows()
        totals = (sorted(one.ledger.totals(), key=lambda total: total.site) for one in (store, timely))
        for late, expected in zip(*totals, strict=True):
            assert (late.unmeasured_steps, late.real.known_steps) == (0, 5)
            assert (late.operating_kg, late.real.saved_kg) == pytest.approx(
                (expected.operating_kg, expected.real.saved_kg)
            )


def test_no_other_row_changes_and_none_is_added(store):
    save(store, step(0, 400), step(1, None))
    before = store.ledger.rows(), store.ledger.totals()
    complete(store, {0: 1, 7: 1})
    complete(store, {1: 1}, carbon_signal="marginal")
    complete(store, {1: 1}, step_minutes=15)
    assert (store.ledger.rows(), store.ledger.totals()) == before


@pytest.mark.parametrize(
    ("readings", "kg"), [({"power_kw": 20.0}, 8), ({"carbon_g_per_kwh": 100.0}, 1), ({"carbon_g_per_kwh": None}, None)]
)
def test_an_operators_figures_stand_and_a_revert_keeps_the_intensity(store, readings, kg):
    save(store, step(0, None))
    correct(store, readings={"price_per_kwh": 0.1} | readings)
    complete(store, {0: 400})
    assert store.ledger.rows()[0].operating_kg == pytest.approx(kg)
    correct(store, revert=True)
    assert (store.ledger.rows()[0].operating_kg, store.ledger.totals()[0].operating_kg) == pytest.approx((4, 4))


def test_a_site_takes_nothing_more_while_its_savings_are_recomputed(store, monkeypatch):
    monkeypatch.setattr("tidewatt_controller.store.store.REPLAY_SECONDS", 0)
    book(store, [None] * 5)
    assert (complete(store, {0: 600}), complete(store, {1: 100})) == (True, False)
    with pytest.raises(InputError, match="savings of a late intensity"):
        correct(store, readings={"power_kw": 1.0})
    while store.continue_corrections():
        pass
    assert complete(store, {1: 100})
