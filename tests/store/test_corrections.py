"""Corrections in the store, on SQLite and on a real PostgreSQL server."""

import random
from datetime import timedelta

import pytest
from sqlalchemy import text

from support.records import save, step
from support.scenarios import HOUR, START
from support.sums import assert_sums_follow_from_rows, flat
from tidewatt_controller.store import Store, corrections
from tidewatt_controller.store import store as store_module
from tidewatt_controller.store.backup import back_up, restore
from tidewatt_controller.store.settings import Retention
from tidewatt_models.errors import InputError
from tidewatt_models.formats.messages import BatteryRating, Changes, QueueUse, ShadowStep
from tidewatt_models.ledger.corrections import CorrectionRequest

NOW = START + 100 * HOUR
BATTERY = BatteryRating(capacity_kwh=100, efficiency=0.9)


@pytest.fixture
def store(database, monkeypatch):
    monkeypatch.setattr(store_module, "REPLAY_SECONDS", 60)  # so that a slow machine finishes too
    database.upgrade()
    return Store(database.engine)


@pytest.fixture(autouse=True)
def in_one_go(monkeypatch):
    """However slow the machine is."""
    monkeypatch.setattr(store_module, "REPLAY_SECONDS", 600)


@pytest.fixture
def step_by_step(store, monkeypatch):
    monkeypatch.setattr(store_module, "REPLAY_SECONDS", 0)


def correct(store, hour, until=None, *, site="a", dry_run=False, revert=False, **readings):
    period = {"start": START + hour * HOUR, "end": until and START + until * HOUR}
    request = CorrectionRequest(site=site, **period, readings=readings, revert=revert, by="kim", reason="it's wrong")
    return store.correct(request, NOW, dry_run=dry_run)


def finish(store):
    while store.continue_corrections():
        pass


def metered(hour, kw, **changes):
    return step(hour, active=60, off={"new": 40}, fields={"power_kw": kw, "grid_kw": kw, "metered": True}, **changes)


def contents(store):
    listed = [store.corrections(one.id) for one in store.corrections()]
    return store.ledger.rows(), store.ledger.totals(), listed


def changed(correction):
    return {
        (row.site, (row.time - START) / HOUR, name): (change.before, change.after)
        for row in correction.rows
        for name, change in row.figures.items()
    }


def test_a_wild_or_stuck_meter_is_corrected_and_every_figure_stays_on_record(store):
    """An hour of 6 kW at 400 g/kWh is 2.4 kg."""
    save(store, metered(0, 6), metered(1, 4_294_967), metered(2, 0), metered(3, 0), metered(4, 6))
    first = contents(store)
    tried = correct(store, 1, power_kw=7, dry_run=True)
    assert contents(store) == first
    assert correct(store, 1, power_kw=7) == tried.replace(id=1)
    assert (correct(store, 1, power_kw=6).id, correct(store, 2, 4, power_kw=None).id) == (2, 3)

    rows, (totals,), listed = contents(store)
    assert [row.operating_kg for row in rows] == pytest.approx([2.4, 2.4, None, None, 2.4])
    assert (totals.operating_kg, totals.steps, totals.unmeasured_steps) == (pytest.approx(7.2), 5, 2)
    assert (totals.real, totals.embodied_kg) == (first[1][0].real, first[1][0].embodied_kg), "no meter enters those"
    assert [row.corrected and row.corrected.corrections for row in rows] == [None, [1, 2], [3], [3], None]
    assert rows[1].corrected.first_operating_kg == pytest.approx(1_717_986.8)
    assert [changed(one)["a", 1, "power_kw"] for (one,) in listed[:2]] == [(4_294_967, 7), (7, 6)]
    assert changed(listed[2][0])["a", 3, "operating_kg"] == (0, None)
    assert {(one.by, one.made_at, one.reason) for (one,) in listed} == {("kim", NOW, "it's wrong")}

    assert correct(store, 0, 5, revert=True).steps == 3
    assert [row.replace(corrected=None) for row in store.ledger.rows()] == first[0]
    assert len(store.corrections()) == 4


def test_a_wild_reading_no_longer_vouches_for_later_baselines(store):
    """The baseline draws 10 kW, and the meter has truly seen only 6."""
    all_on = step(0, fields={"power_kw": 4_294_967, "grid_kw": 4_294_967, "metered": True})
    save(store, all_on, metered(1, 6), metered(2, 6))
    assert [row.saving.beyond_metered for row in store.ledger.rows()[1:]] == [False, False]
    correct(store, 0, power_kw=None)
    save(store, metered(3, 6))
    assert [row.saving.beyond_metered for row in store.ledger.rows()[1:]] == [True, True, True]
    assert_sums_follow_from_rows(store)


def test_neither_a_step_nor_a_correction_that_is_sent_again_changes_anything(store):
    save(store, metered(0, 9000))
    correct(store, 0, power_kw=6)
    before = contents(store)
    save(store, metered(0, 9000), metered(0, 9000, g_per_kwh=123))
    assert correct(store, 0, power_kw=6).id is None
    assert contents(store) == before


def test_savings_change_in_later_steps_and_at_the_sender(store):
    """10 kWh of batch wait for an hour at 100 g/kWh, and b sends the work of 1 kWh here from 400 g/kWh."""
    save(store, step(0, 4000, rps=100, job=(1000, 0), queues=["night"]), step(1, 100, job=(0, 1000), queues=["night"]))
    save(store, step(0, 400, sent_rps={"a": 100}), site="b")
    made = correct(store, 0, carbon_g_per_kwh=300)
    assert changed(made)["a", 1, "saved_kg"] == pytest.approx((40 - 1, 3 - 1))
    assert changed(made)["b", 0, "saved_kg"] == pytest.approx((0.4 - 4, 0.4 - 0.3))
    assert made.saved_change_kg == pytest.approx(-37 + 3.7)
    assert {one.site: one.real.saved_kg for one in store.ledger.totals()} == pytest.approx({"a": 2, "b": 0.1})
    correct(store, 0, carbon_g_per_kwh=None)
    assert store.ledger.rows("b")[0].saving.unknown == "traffic went to a site with missing readings"


def test_correcting_a_step_that_came_late_loses_no_credit(store):
    hours = [step(0, 400, job=(1000, 0), queues=["night"]), step(2, 100, job=(0, 1000), queues=["night"]), step(1)]
    save(store, *hours)
    correct(store, 1, carbon_g_per_kwh=200)
    assert [row.saving.saved_kg for row in store.ledger.rows()] == pytest.approx([0, 0, 4 - 1])


def test_credit_for_work_that_never_waited_is_taken_back_past_a_step_that_came_late(store):
    save(store, step(0, 400, job=(1000, 0), queues=["night"]), step(2, 100, job=(0, 1000), queues=["night"]), step(1))
    assert correct(store, 0, **{"queues.night.arrived_rps": 0}).saved_change_kg == pytest.approx(-3)


def test_traffic_that_was_never_sent_leaves_the_destinations_baseline(store):
    save(store, step(0, rps=100))
    save(store, step(0, sent_rps={"a": 100}), site="b")
    assert changed(correct(store, 0, site="b", **{"sent_rps.a": 0}))["a", 0, "baseline_kg"] == pytest.approx((4, 4.4))


def random_step(draw, hour, others):
    """The arguments of `step`, with every lever in use and a shadow."""
    job = draw.choice([0, 300]), draw.choice([0, 100, 400])
    queues = [QueueUse(name="night", deadline_hours=24, arrived_rps=job[0], served_rps=draw.choice([0, 500]))]
    sent_rps = {to: draw.choice([0, 20, 50]) for to in others}
    changes = Changes(off={"new": 50}, queues=["night"], sent_rps=sent_rps)
    shadow = ShadowStep(changes=changes, interactive_served_rps=90, queues=queues, charge_kw=0, discharge_kw=0)
    return {
        "hour": hour,
        "g_per_kwh": draw.uniform(50, 600),
        "rps": draw.uniform(100, 400),
        "job": job,
        "battery_kw": draw.choice([-4.0, 0.0, 3.0]),
        "pv_kw": draw.choice([0.0, 2.0]),
        "active": 70,
        "off": {"new": 30},
        "queues": ["night"],
        "battery": BATTERY,
        "sent_rps": sent_rps,
        "fields": {"imagined": draw.choice([shadow, shadow, None]), "pv_used_kw": None},
    }


def spoiled(draw, right):
    """Other arguments, and the readings that put them right."""
    to, battery_kw = min(right["sent_rps"]), right["battery_kw"]
    return draw.choice(
        [
            ({"g_per_kwh": 4000}, {"carbon_g_per_kwh": right["g_per_kwh"]}),
            ({"g_per_kwh": None}, {"carbon_g_per_kwh": right["g_per_kwh"]}),
            ({"rps": 900}, {"interactive_served_rps": right["rps"]}),
            ({"job": (right["job"][0], 700)}, {"queues.night.served_rps": right["job"][1]}),
            ({"battery_kw": -6.0}, {"charge_kw": max(0, -battery_kw), "discharge_kw": max(0, battery_kw)}),
            ({"pv_kw": 50.0}, {"pv_kw": right["pv_kw"]}),
            ({"sent_rps": right["sent_rps"] | {to: 77}}, {f"sent_rps.{to}": right["sent_rps"][to]}),
        ]
    )


def figures(store):
    records = [*store.ledger.rows(), *sorted(store.ledger.totals(), key=lambda totals: totals.site)]
    return flat([record.model_dump(mode="json", exclude={"corrected", "pv_used_kw"}) for record in records])


@pytest.mark.parametrize("seed", range(3))
def test_a_corrected_ledger_is_the_one_that_right_readings_would_have_given(store, connect, step_by_step, seed):
    """Steps go on arriving while the savings of several corrections are recomputed."""
    (database := connect(None, "right")).upgrade()
    draw, right, waiting = random.Random(seed), Store(database.engine), {}

    def correct_one(site):
        if waiting.get(site) and all(one.finished for one in store.corrections() if one.site == site):
            hour, readings = waiting[site].pop(draw.randrange(len(waiting[site])))
            assert correct(store, hour, site=site, **readings).id

    for hour in range(8):
        for site in "abc":
            arguments = random_step(draw, hour, sorted(set("abc") - {site}))
            save(right, step(**arguments), site=site)
            if hour < 5 and draw.random() < 0.4:
                wrong, readings = spoiled(draw, arguments)
                arguments |= wrong
                waiting.setdefault(site, []).append((hour, readings))
            save(store, step(**arguments), site=site)
            if hour > 2:
                correct_one(site)
                store.continue_corrections()
    while any(waiting.values()) or store.continue_corrections():
        finish(store)
        for site in "abc":
            correct_one(site)
    assert len(store.corrections()) >= 3
    last = step(**random_step(draw, 8, []))
    for one in (store, right):
        save(one, last)
    assert figures(store) == pytest.approx(figures(right), abs=1e-9)
    assert_sums_follow_from_rows(store)


@pytest.mark.postgres
def test_a_backup_holds_corrections_and_the_work_that_is_left(
    store, database, database_url, connect, postgres, tmp_path, step_by_step
):
    save(store, step(0, 4000, job=(1000, 0), queues=["night"]), step(1, 100, job=(0, 1000), queues=["night"]))
    assert not correct(store, 0, carbon_g_per_kwh=300).finished
    with pytest.raises(InputError, match="correction 1 are still being recomputed"):
        correct(store, 1, power_kw=1)
    back_up(database, tmp_path / "backup", START)
    other = connect(None if database_url else postgres.new_database(), "other")
    restore(other, tmp_path / "backup", tmp_path, START)
    restored = Store(other.engine)
    assert contents(restored) == contents(store)
    finish(restored)
    assert (restored.corrections()[0].finished, restored.ledger.totals()[0].real.saved_kg) == (True, pytest.approx(2))
    assert correct(restored, 0, revert=True).id == 2
    assert restored.ledger.rows()[0].carbon_g_per_kwh == 4000


def test_retention_removes_a_corrected_row_and_keeps_its_correction(store, step_by_step):
    store.retention, later = Retention(ledger_days=35), START + timedelta(days=36)
    save(store, metered(0, 9000), metered(36 * 24, 6))
    correct(store, 0, power_kw=6)
    assert not store.prune_ledger(later), "not before its savings are recomputed"
    finish(store)
    assert store.prune_ledger(later)
    assert (len(store.ledger.rows()), store.ledger.totals()[0].operating_kg) == (1, pytest.approx(4.8))
    assert changed(store.corrections(1)[0])["a", 0, "power_kw"] == (9000, 6)
    with pytest.raises(InputError, match="retention has removed the rows before 2026-03-03T00:00:00Z"):
        correct(store, 0, power_kw=7)


def test_a_correction_that_cannot_be_made_changes_nothing(store, monkeypatch):
    monkeypatch.setattr(corrections, "MAX_STEPS", 2)
    save(store, step(0, pv_kw=5.0), step(1, fields={"queues": []}), step(2, fields={"carbon_signal": "marginal"}))
    before = contents(store)
    for cause, period, options in [
        ("no row of site 'b'", [0], {"site": "b", "power_kw": 1}),
        ("begins at 2026-03-02T01:30:00Z; one begins at 2026-03-02T01:00:00Z", [1.5], {"power_kw": 1}),
        ("has no reading 'operating_kg', only power_kw, ", [0], {"operating_kg": 1}),
        ("01:00:00Z has no reading 'queues.night.served_rps'", [0, 2], {"queues.night.served_rps": 1}),
        ("00:00:00Z: power_kw: ", [0], {"grid_kw": 1e12}),
        ("the carbon signal changes", [1, 3], {"power_kw": 1}),
        ("at most 2 steps", [0, 3], {"power_kw": 1}),
    ]:
        with pytest.raises(InputError, match=cause):
            correct(store, *period, **options)
    assert contents(store) == before


def test_a_damaged_row_stops_neither_a_correction_nor_the_store(store, database):
    save(store, metered(0, 9000), metered(1, 6), metered(2, 6))
    with database.engine.begin() as connection:
        connection.execute(text("UPDATE ledger SET body = '{half' WHERE time = '2026-03-02T01:00:00Z'"))
    with pytest.raises(InputError, match="01:00:00Z is damaged"):
        correct(store, 0, 3, power_kw=6)
    assert store.degraded() == []
    assert correct(store, 0, power_kw=6).finished
    assert store.ledger.rows(start=START + 2 * HOUR)[0].saving.opening.metered is None
