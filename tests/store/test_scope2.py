"""The Scope 2 report, worked out on paper. A step draws 10 kWh, and 2 March is hour 0."""

import csv

import pytest

from support.records import save, step
from support.scenarios import HOUR, START
from support.sums import table
from tidewatt_controller.audit.page import render
from tidewatt_controller.store import Store
from tidewatt_models.errors import InputError
from tidewatt_models.formats.billing import FactorSource
from tidewatt_models.ledger.corrections import CorrectionRequest
from tidewatt_models.ledger.scope2 import caveats

MAPS = FactorSource(name="Maps <b>DE</b>", emission_factors="lifecycle")
REASON = "<script>stuck</script>"


def read(hour, g_per_kwh=400, **fields):
    return step(hour, g_per_kwh, fields={"grid_metered": True, "carbon_source": MAPS} | fields)


@pytest.fixture
def store(database):
    """Site a has the last two hours of February, all of 1 March, and a bad morning. Site b is marginal."""
    database.upgrade()
    store = Store(database.engine)
    save(store, *map(read, range(-26, 0)), read(0, grid_metered=False), read(1, None), read(2, None))
    save(store, read(5, grid_kw=None), read(6), step(7, 100, pv_kw=4, fields={"metered": True}))
    save(store, read(0, 900, carbon_signal="marginal"), site="b")
    store.correct(
        CorrectionRequest(site="a", start=START + 6 * HOUR, readings={"grid_kw": 20}, by="kim", reason=REASON), START
    )
    return store


def report_of(store, site=None, start=None, end=None, now=START + 9.5 * HOUR):
    return store.ledger.scope2(site, (start, end), ["a", "silent"], now)


def test_energy_is_kept_apart_by_how_it_is_known_and_a_marginal_signal_gives_no_figure(store):
    report = report_of(store)
    february, march, _, marginal, *_ = report.months
    assert (february.month, february.hours, february.metered_kwh, february.kg) == ("2026-02", 2, 20, 8)
    assert (march.metered_kwh, march.modelled_kwh, march.corrected_kwh) == (260, 10 + 6, 20)
    assert (march.metered_kg, march.modelled_kg, march.corrected_kg) == pytest.approx((96, 4 + 0.6, 8))
    assert (march.hours, march.unknown_hours, march.unfactored_kwh) == (33, 4, 20)
    assert (marginal.metered_kwh, marginal.marginal_kwh, marginal.kg) == (10, 10, None)
    assert (report.sites[2].site, report.sites[2].unknown_hours, report.sites[2].kg) == ("silent", 35, None)
    rows = [row for row in csv.DictReader(table(store).splitlines()) if row["carbon_signal"] == "average"]
    recomputed = sum(float(row["grid_kwh"] or 0) * float(row["carbon_g_per_kwh"] or 0) / 1000 for row in rows)
    assert [report.total.kg, recomputed] == pytest.approx([116.6, 116.6])
    assert [(one.site, one.source, one.emission_factors, one.kg) for one in report.factors] == [
        ("a", MAPS.name, "lifecycle", pytest.approx(116)),
        ("a", None, None, pytest.approx(0.6)),
        ("b", MAPS.name, "lifecycle", None),
    ]
    assert "10.0 kWh were booked on a marginal signal, which is not a Scope 2 factor." in " ".join(caveats(report))


def test_gaps_and_corrections_are_those_of_the_period_and_users_text_stays_text(store):
    report = report_of(store, "a", START - 28 * HOUR, START + 900 * HOUR)
    assert [((gap.start - START) / HOUR, (gap.end - START) / HOUR, gap.cause) for gap in report.gaps] == [
        (-28, -26, "no readable row"),
        (1, 3, "no emission factor"),
        (3, 5, "no readable row"),
        (5, 6, "no energy reading"),
        (8, 9, "no readable row"),
    ]
    page = render(report)
    assert ("&lt;script&gt;stuck" in page, "<script" in page, "<b>DE" in page) == (True, False, False)
    sound = report_of(store, "a", START - 20 * HOUR, START - 10 * HOUR)
    assert (sound.gaps, sound.corrections, sound.total.kg) == ([], [], 40)
    with pytest.raises(InputError, match="at most 10 years"):
        report_of(store, start=START.replace(year=1990))
