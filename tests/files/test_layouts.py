"""Publishers' own layouts of a series, with invented values."""

import pandas as pd
import pytest

from tidewatt_models.errors import InputError


def hours(found):
    return {f"{time:%Y-%m-%d %H}": round(value, 9) for time, value in found.values.dropna().items()}


PVGIS = """Latitude (decimal degrees):\t41.000
Radiation database:\tPVGIS-SARAH3

Nominal power of the PV system (c-Si) (kWp):\t4.0
time,P,G(i),H_sun,Int
20200301:0910,600.0,200.1,20.0,0.0
20200301:1010,1800.0,500.2,30.0,0.0

P: PV system power (W)
G(i): Irradiance on the array, in its plane, and so on, and so forth, at length (W/m2)

PVGIS
"""


def test_pvgis_is_watts_in_utc(series):
    found = series(PVGIS, timezone="Europe/Madrid")
    # 10:00 to 11:00 has ten minutes of 0.6 kW and fifty of 1.8.
    assert (hours(found), found.unit) == ({"2020-03-01 09": 0.6, "2020-03-01 10": 1.6, "2020-03-01 11": 1.8}, "kW")
    with pytest.raises(InputError, match="line 7, column 'P'"):
        series(PVGIS.replace("1800.0", "lots"))


def test_pvgis_hourly_means_are_stamped_at_their_middle_and_move_to_another_year(series):
    text = PVGIS.replace("SARAH3", "ERA5").replace("10,", "30,").replace("Int\n", "Int\n20200229:0930,1,1,1,0\n")
    assert hours(series(text, year=2025)) == {"2025-03-01 09": 0.6, "2025-03-01 10": 1.8}
    with pytest.raises(InputError, match="holds several years"):
        series(text.replace("20200229", "20190228"), year=2025)


def test_a_typical_year_of_pvgis_needs_a_year(series):
    text = "month,year\n1,2011\n2,2007\ntime(UTC),T2m,G(h)\n20110131:2300,3.5,0.0\n20070201:0000,2.5,0.0\n"
    assert hours(series(text, column="T2m", year=2025)) == {"2025-01-31 23": 3.5, "2025-02-01 00": 2.5}
    with pytest.raises(InputError, match="--year"):
        series(text, column="T2m")


AEMO = """REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE
VIC1,2026/01/15 10:30:00,4000,40,TRADE
VIC1,2026/01/15 11:00:00,5000,60,TRADE
"""
NEMWEB = """C,NEMP.WORLD,DISPATCHIS,AEMO,PUBLIC,2026/01/15,10:55:07,1,DISPATCHIS,2
I,DISPATCH,CASE_SOLUTION,2,SETTLEMENTDATE,RUNNO
D,DISPATCH,CASE_SOLUTION,2,"2026/01/15 11:00:00",1
I,DISPATCH,PRICE,5,SETTLEMENTDATE,RUNNO,REGIONID,RRP,LASTCHANGED
D,DISPATCH,PRICE,5,"2026/01/15 10:55:00",1,SA1,-9,"2026/01/15 10:50:07"
D,DISPATCH,PRICE,5,"2026/01/15 10:55:00",1,VIC1,40,"2026/01/15 10:50:07"
D,DISPATCH,PRICE,5,"2026/01/15 11:00:00",1,SA1,-8,"2026/01/15 10:55:07"
D,DISPATCH,PRICE,5,"2026/01/15 11:00:00",1,VIC1,60,"2026/01/15 10:55:07"
C,"END OF REPORT",9
"""


@pytest.mark.parametrize("timezone", [None, "UTC+10", "Australia/Melbourne"])
def test_aemo_marks_ends_in_market_time(series, timezone):
    found = series(AEMO, column="RRP", timezone=timezone)
    assert (hours(found), found.unit) == ({"2026-01-15 00": 0.05}, "AUD/kWh")
    assert "the end of each interval in UTC+10" in found.notes[0]


def test_another_markets_settlement_date_is_a_day(series):
    found = series("SettlementDate,Hour,x\n2026-01-15,3,7\n", timezone="UTC")
    assert hours(found) == {"2026-01-15 03": 7}


def test_a_nemweb_report(series):
    assert hours(series(NEMWEB, column="RRP", where={"REGIONID": "VIC1"})) == {"2026-01-15 00": 0.05}
    for options, message in (({}, "several tables"), ({"column": "RRP"}, "--where REGIONID=VALUE")):
        with pytest.raises(InputError, match=message):
            series(NEMWEB, **options)


@pytest.mark.parametrize(
    "text",
    [
        'For location: "1 EXAMPLE ST\n"Data for period starting: 2026-01-15 00:00:00 for 24 hours"\n'
        "Energy consumption time period,Usage(Real energy in kilowatt-hours),Reading quality\n"
        '"2026-01-15 00:00:00 to 2026-01-15 00:30:00","1.000",""\n\n"Data for period starting: 2026-01-15 00:30:00"\n'
        "Energy consumption time period,Usage(Real energy in kilowatt-hours),Reading quality\n"
        '"2026-01-15 00:30:00 to 2026-01-15 01:00:00","2.000",""\n',
        "Name,EXAMPLE\nAccount Number,1\n\nTYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES\n"
        "Electric usage,2026-01-15,00:00,00:29,1,kWh,$0.30,\nNatural gas usage,2026-01-15,00:00,23:59,9,therms,$9,\n"
        "Electric usage,2026-01-15,00:30,00:59,2,kWh,$0.60,\n",
        "Date,Energy Consumption time Period Start,Energy Consumption time Period End,Delivered\n"
        "01/15/2026 ,01/15/2026 12:00AM ,01/15/2026 12:30AM ,1\n"
        "01/15/2026 ,01/15/2026 12:30AM ,01/15/2026 01:00AM ,2\n",
    ],
)
def test_green_button_as_csv(series, text):
    found = series(text, timezone="America/Los_Angeles")
    assert (hours(found), found.unit) == ({"2026-01-15 08": 3}, "kW")


def channel(name, values, *, flow=1, uom=72, power=0):
    start = int(pd.Timestamp("2026-01-15T08:00Z").timestamp())
    readings = "".join(
        f"<e:IntervalReading><e:timePeriod><e:duration>1800</e:duration><e:start>{start + 1800 * index}</e:start>"
        f"</e:timePeriod><e:value>{value}</e:value></e:IntervalReading>"
        for index, value in enumerate(values)
    )
    return f"""
    <entry><link rel="self" href="/MeterReading/{name}"/><link rel="related" href="/MeterReading/{name}/IntervalBlock"/>
      <link rel="related" href="/ReadingType/{name}"/><content><e:MeterReading/></content></entry>
    <entry><link rel="self" href="/MeterReading/{name}/IntervalBlock/1"/>
      <content><e:IntervalBlock>{readings}</e:IntervalBlock></content></entry>
    <entry><link rel="self" href="/ReadingType/{name}"/><content><e:ReadingType>
      <e:accumulationBehaviour>4</e:accumulationBehaviour><e:flowDirection>{flow}</e:flowDirection>
      <e:powerOfTenMultiplier>{power}</e:powerOfTenMultiplier><e:uom>{uom}</e:uom></e:ReadingType></content></entry>"""


def feed(*channels):
    namespaces = 'xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi"'
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<feed {namespaces}>{"".join(channels)}</feed>'


def test_green_button_as_xml(series):
    used, gas = channel("a", [1_000_500, 1_999_500], power=-3), channel("b", [9, 9], uom=169)
    found = series(feed(gas, used))
    assert (hours(found), found.unit) == ({"2026-01-15 08": 3}, "kW")
    assert "2 readings that are not of electricity" in found.notes[0]
    both = feed(used, channel("c", [1, 4], flow=19, power=3))
    assert hours(series(both, where={"flow": "received"})) == {"2026-01-15 08": 5}
    with pytest.raises(InputError, match=r"reading 3.*'delivered', 'received'.*--where flow=VALUE"):
        series(both)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (feed(channel("a", [1]))[:-9], "not XML"),
        (feed(channel("a", ["many"])), "reading 1: .* not a usable number"),
        (feed(channel("a", [1], uom=169)), "without readings of electricity"),
        (feed(channel("a", [1])).replace("e:ReadingType", "e:Other"), "no ReadingType gives the unit"),
        (feed(channel("a", [1])).replace("<feed", '<!DOCTYPE feed [<!ENTITY a "b">]><feed'), "document type"),
    ],
)
def test_a_damaged_feed_is_refused(series, text, message):
    with pytest.raises(InputError, match=message):
        series(text)
