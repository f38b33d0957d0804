"""The two days a year on which the clocks change, as publishers write them. pandas gives the expected instants."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tidewatt_models.errors import InputError

BERLIN, CHICAGO = "Europe/Berlin", "America/Chicago"


def from_midnight(day, zone, values):
    times = pd.date_range(day, periods=len(values), freq="h", tz=zone).tz_convert("UTC")
    return dict(zip(times, values, strict=True))


def numbered(day, labels, name="Hour Ending"):
    return f"Date,{name},load\n" + "".join(f"{day},{label},{value}\n" for value, label in enumerate(labels))


@pytest.mark.parametrize("empty", ["", "N/A", "-"])
@pytest.mark.parametrize("form", ["2026-03-29 0{0}:00", "2026-03-29 0{0}:00,2026-03-29 0{1}:00"])
def test_the_skipped_hours_empty_row_is_left_out(series, form, empty):
    lines = [f"{form.format(hour, hour + 1)},{value}" for hour, value in enumerate([5, 6, empty, 7])]
    found = series("\n".join(["from,to,x" if "," in form else "time,x", *lines]), timezone=BERLIN)
    assert found.values.to_dict() == from_midnight("2026-03-29", BERLIN, [5, 6, 7])


@pytest.mark.parametrize("stamps", ["start", "end"])
def test_a_value_in_the_skipped_hour_is_refused_even_if_it_equals_the_next(series, stamps):
    text = "time,pv\n" + "".join(f"2026-03-29 0{hour}:00,0\n" for hour in (1, 2, 3))
    with pytest.raises(InputError, match=r"line 3.*never happened in Europe/Berlin.*only if the publisher says"):
        series(text, timezone=BERLIN, stamps=stamps)


def test_no_fixed_offset_is_suggested_for_a_file_that_follows_the_clocks(series):
    with pytest.raises(InputError, match=r"empty its value or remove it$"):
        series("time,x\n2026-03-29 02:00,0\n2026-10-25 02:00,1\n2026-10-25 02:00,2\n", timezone=BERLIN)


@pytest.mark.parametrize("timezone", [None, "UTC+1", BERLIN])
def test_a_header_that_names_winter_and_summer_time_outranks_a_fixed_offset(series, timezone):
    found = series("MTU (CET/CEST),x\n13.01.2026 12:00,1\n13.07.2026 12:00,2\n", timezone=timezone)
    assert (found.values.index[0].hour, found.values[found.values == 2].index[0].hour) == (11, 10)
    assert bool(found.notes) == (timezone == "UTC+1")


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("form", ["2026-10-25 0{0}:00", "2026-10-25 0{0}:00,2026-10-25 0{1}:00"])
def test_a_repeated_hour_listed_once_is_the_first_and_leaves_a_gap(series, form, direction):
    lines = [f"{form.format(hour, hour + 1)},{value}" for hour, value in enumerate([8, 5, 6, 4, 7])]
    found = series("\n".join(["from,to,kWh" if "," in form else "time,kWh", *lines[::direction]]), timezone=BERLIN)
    assert_array_equal(found.values, [8, 5, 6, np.nan, 4, 7])
    assert found.values.index[0] == pd.Timestamp("2026-10-24T22:00Z")
    assert "listed once" in found.notes[0]


def test_a_row_that_one_pass_lacks_is_placed_by_the_order(series):
    text = "time,x\n" + "".join(
        f"2026-10-25 {time},{x}\n" for x, time in enumerate(["02:00", "02:00", "02:30", "03:00"])
    )
    assert_array_equal(series(text, 30, timezone=BERLIN).values, [0, np.nan, 1, 2, 3])


@pytest.mark.parametrize(
    ("day", "labels"),
    [
        ("2026-11-01", range(1, 26)),
        ("2026-11-01", [f"{hour:02}:00" for hour in range(1, 26)]),
        ("2026-11-01", [1, 2, 25, *range(3, 25)]),
        ("2026-11-01", [1, 2, "02X", *range(3, 25)]),
        ("2026-11-01", ["01:00", "02:00", "02:00 DST", *(f"{hour:02}:00" for hour in range(3, 25))]),
        ("2026-11-01", [1, *range(1, 25)]),
        ("2026-11-01", [f"{hour}-{hour + 1}" for hour in range(25)]),
        ("2026-11-01", [f"{hour:02} - {(hour + 1) % 24:02}" for hour in (0, 1, *range(1, 24))]),
        ("2026-03-08", range(1, 24)),
        ("2026-03-08", [1, 2, *range(4, 25)]),
        ("2026-03-08", [1, *range(3, 25)]),
        ("2026-06-10", [f"HE{hour:02}" for hour in range(1, 25)]),
    ],
)
def test_hours_by_number(series, day, labels):
    found = series(numbered(day, labels), timezone=CHICAGO)
    assert found.values.to_dict() == from_midnight(day, CHICAGO, range(len(labels)))
    assert not found.notes


@pytest.mark.parametrize("name", ["Hour", "OPR_HR", "Ora"])
def test_hour_25_shows_that_hours_are_named_by_their_end(series, name):
    found = series(numbered("2026-10-25", range(1, 26), name), timezone=BERLIN)
    assert found.values.to_dict() == from_midnight("2026-10-25", BERLIN, range(25))


@pytest.mark.parametrize(("day", "zone"), [("2026-11-02", CHICAGO), ("2026-11-01", "UTC-6")])
def test_hour_25_of_an_ordinary_day_is_refused(series, day, zone):
    with pytest.raises(InputError, match=r"line 26.*hour 25 of a day of 24 hours"):
        series(numbered(day, range(1, 26)), timezone=zone)


@pytest.mark.parametrize("zone", [BERLIN, CHICAGO, "Australia/Sydney"])
@pytest.mark.parametrize("stamps", ["start", "end"])
def test_a_year_of_local_times(series, zone, stamps):
    times = pd.date_range("2026-03-01", "2026-11-10", freq="h", tz=zone)
    written = (times + pd.Timedelta(hours=int(stamps == "end"))).strftime("%Y-%m-%d %H:%M")
    found = series(
        "time,x\n" + "".join(f"{time},{x}\n" for x, time in enumerate(written)), timezone=zone, stamps=stamps
    )
    assert found.values.index[0] == times[0]
    assert_array_equal(found.values, range(len(times)))
