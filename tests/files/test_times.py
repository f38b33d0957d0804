import pandas as pd
import pytest

from tidewatt_models.errors import InputError


def rows(*stamps, header="time"):
    return f"{header};load\n" + "".join(f"{stamp};{number}\n" for number, stamp in enumerate(stamps))


def hours(found):
    return {f"{time:%m-%d %H}": value for time, value in found.values.items()}


@pytest.mark.parametrize(
    "stamp",
    [
        "2026-06-14T12:00+09:00",
        "2026-06-14 12:00:00.000 +0900",
        "2026-06-14t03:00z",
        "2026-06-14 12:00",
        "2026/6/14 12:00",
        "14.06.2026 12:00",
        "14/06/26 12:00",
        "6/14/2026 12:00:00 PM",
        "6/13/2026 10 p.m. CDT",
        "14-Jun-2026 12:00",
        "June 14, 2026 at 12:00",
        "Sun, 14 Jun 2026 03:00:00 GMT",
        "Sun Jun 14 03:00:00 UTC 2026",
        "2026-06-14 05:00 Europe/Berlin",
        "20260614T030000Z",
        "2026061412",
        "1781406000",
        "1781406000000",
        "46187,5",
        "14.06.2026 12:00 - 14.06.2026 13:00",
    ],
)
def test_spellings_of_noon_in_tokyo(series, stamp):
    assert series(rows(stamp), timezone="Asia/Tokyo").values.index.tolist() == [pd.Timestamp("2026-06-14T03:00Z")]


def test_a_stamp_without_offset_or_declared_zone_is_refused(series):
    with pytest.raises(InputError, match=r"line 3, .*'2026-06-10 13:00' has no offset or time zone.*--timezone"):
        series(rows("2026-06-10T12:00+09:00", "2026-06-10 13:00"))


def test_the_header_outranks_the_option_and_says_so(series):
    found = series(rows("2026-06-10 12:00", header="Time (UTC+2)"), timezone="Asia/Tokyo")
    assert hours(found) == {"06-10 10": 0}
    assert "timezone was not used" in found.notes[0]


def test_a_declared_zone_settles_an_abbreviation(series):
    assert hours(series(rows("2026-01-10 12:00 CST"))) == {"01-10 18": 0}
    assert hours(series(rows("2026-01-10 12:00 CST"), timezone="Asia/Shanghai")) == {"01-10 04": 0}
    with pytest.raises(InputError, match="time zone that is not known"):
        series(rows("2026-01-10 12:00 IST"))


@pytest.mark.parametrize(("day", "length"), [("2026-03-29", 23), ("2026-10-25", 25)])
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("minutes", [60, 15])
def test_local_days_of_23_and_25_hours(series, day, length, direction, minutes):
    steps = length * 60 // minutes
    times = pd.date_range(day, periods=steps, freq=f"{minutes}min", tz="Europe/Berlin")
    lines = [f"{time:%Y-%m-%d %H:%M},{number}" for number, time in enumerate(times)]
    found = series("\n".join(["time,load", *lines[::direction]]), minutes, timezone="Europe/Berlin")
    assert times[-1].hour == 23
    assert found.values.to_dict() == dict(zip(times.tz_convert("UTC"), range(steps), strict=True))


@pytest.mark.parametrize(
    "name", ["HourUTC", "TIMESTAMPUTC", "utctime", "Minutes5UTC", "GMTIntervalStart", "INTERVALSTARTTIME_GMT"]
)
def test_utc_within_a_name(series, name):
    assert hours(series(rows("2026-06-10 12:00", header=name), timezone="Asia/Tokyo")) == {"06-10 12": 0}


@pytest.mark.parametrize("name", ["Dutch time", "mgmt_time", "Outcome date"])
def test_the_letters_of_utc_within_another_word(series, name):
    assert hours(series(rows("2026-06-10 12:00", header=name), timezone="Asia/Tokyo")) == {"06-10 03": 0}


def test_joined_words_name_an_end_and_an_offset(series):
    assert hours(series(rows("2026-06-10 12:00", header="INTERVALENDTIME_GMT"))) == {"06-10 11": 0}
    assert hours(series(rows("2026-06-10 12:00", header="HourUTC+2"))) == {"06-10 10": 0}


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("Date;Hours", "10.06.2026;{0:02}\u00a0-\u00a0{1:02}"),
        ("Date;Slot", "2026-06-10;{0}-{1}"),
        ("Date;Hour ending", "2026-06-10;{0:02}:00-{1:02}:00"),
        ("Date;Time", "2026-06-10;{0:02}:00 \u2013 {0:02}:59"),
        ("Period", "10.06.2026 {0:02} - {1:02}"),
        ("Period", "2026-06-10 {0:02}:00-{1:02}:00"),
        ("From - to", "2026-06-10 {0:02}:00:00 to 2026-06-10 {1:02}:00:00"),
        ("Period", "2026-06-10T{0:02}:00+02:00/2026-06-10T{1:02}:00+02:00"),
    ],
)
def test_hours_as_ranges(series, header, form):
    text = rows(*(form.format(hour, hour + 1) for hour in (4, 5)), header=header)
    assert hours(series(text, timezone="Europe/Oslo")) == {"06-10 02": 0, "06-10 03": 1}


def test_an_offset_is_no_range(series):
    assert hours(series(rows("2026-06-10 04:00-05:00", "2026-06-10 05:00-05:00"))) == {"06-10 09": 0, "06-10 10": 1}


def test_a_date_saved_as_midnight_is_joined_with_its_hour(series):
    text = rows("2026-06-10 00:00:00;4", "2026-06-10 00:00:00;5", header="Date;Hour")
    assert hours(series(text, timezone="UTC")) == {"06-10 04": 0, "06-10 05": 1}


def test_a_spreadsheets_day_count_is_joined_with_its_time(series):
    assert hours(series(rows("46187;04:00", header="Date;Time"), timezone="UTC")) == {"06-14 04": 0}


def test_of_two_times_of_day_the_start_is_taken(series):
    text = rows("2026-06-10;04:59;04:00", header="Date;End time;Start time")
    assert hours(series(text, timezone="UTC")) == {"06-10 04": 0}


def test_an_end_may_be_the_last_minute_of_its_interval(series):
    text = "start,end,kWh\n2026-06-10T00:00Z,2026-06-10T00:14Z,1\n2026-06-10T00:15Z,2026-06-10T00:29Z,1\n"
    assert series(text).values.tolist() == [4]


def test_hours_named_by_their_end(series):
    text = rows("2026-06-10 23:00Z", "2026-06-10 24:00Z")
    assert hours(series(text, stamps="end")) == {"06-10 22": 0, "06-10 23": 1}
    # ERCOT's way: the hour that ends as the clocks go back is a second "hour ending 2".
    autumn = rows(*(f"2026-11-01;{hour}" for hour in (1, 2, 2, 3)), header="Date;Hour Ending")
    assert hours(series(autumn, timezone="America/Chicago")) == {f"11-01 0{5 + n}": n for n in range(4)}
    with pytest.raises(InputError, match="--stamps end"):
        series(rows("2026-06-10;23", "2026-06-10;24", header="Date;Hour"), timezone="UTC")


def test_date_and_time_apart_and_both_ends(series):
    assert hours(series(rows("13.01.2026;05:00", header="Datum;Uhrzeit"), timezone="UTC+1")) == {"01-13 04": 0}
    both = rows("2026-01-01T00:00Z;2026-01-01T02:00Z", header="from;to")
    assert hours(series(both)) == {"01-01 00": 0, "01-01 01": 0}


def test_day_or_month_first(series):
    text = rows("01/02/2024 00:00Z", "01/02/2024 01:00Z")
    with pytest.raises(InputError, match=r"line 2, .*'01/02/2024 00:00Z' may have the day or .*--date-order"):
        series(text)
    assert "02-01 00" in hours(series(text, date_order="dmy"))
    assert "01-02 00" in hours(series(text, date_order="mdy"))
    assert hours(series(rows("01/02/2024 23:00Z", "02/02/2024 00:00Z"))) == {"02-01 23": 0, "02-02 00": 1}
    with pytest.raises(InputError, match=r"line 3.*in the order dmy"):
        series(rows("13/02/2024 00:00Z", "02/14/2024 00:00Z"))


@pytest.mark.parametrize("stamp", ["2026-02-30T00:00Z", "2026-01-01 25:00Z", "June 2026", "0026-01-01T00:00Z", "soon"])
def test_impossible_times(series, stamp):
    with pytest.raises(InputError, match="line 4, column 'time'"):
        series(rows("2026-01-01T00:00Z", "2026-01-01T01:00Z", stamp))


def test_a_mistyped_year_is_refused_before_it_fills_memory(series):
    with pytest.raises(InputError, match="span more than the limit"):
        series(rows("2022-01-01T00:00Z", "2022-01-01T01:00Z", "2199-01-01T02:00Z"))
