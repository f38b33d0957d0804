from datetime import date

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tidewatt_models.errors import InputError
from tidewatt_runtime.files.inventory import InventoryFile, read_inventory

CLEAN = """name,model,purchase_date,operating_age_days,degraded,maintenance_cost,peak_kw,rack,team
a,R640,2025-01-13,200.5,false,0,0.35,r1,web
b,R640,2024-01-13,400,true,2750.5,,r2,db
"""
NETBOX = """Name,Status,Site,Rack,Role,Manufacturer,Type,Created
a,Active,North,r1,Server,Dell,R640,2026-01-01T02:05:55+00:00
b,Active,South,r1,Database Server,Dell,R750,2026-01-01T02:05:55+00:00
c,Planned,North,r1,Server,Dell,R640,2026-01-01T02:05:55+00:00
,Active,North,r1,Patch panel,Generic,48-port,2026-01-01T02:05:55+00:00
"""
AGES = {"default": {"calendar_age_days": 1000, "operating_share": 0.5}}
SAVED = {
    "clean": CLEAN,
    "german": CLEAN.replace(",", ";").replace(".", ",").replace("2025-01-13", "13.01.2025"),
    "american": CLEAN.replace("2025-01-13", "1/13/25").replace("2750.5", '"$2,750.50"').replace("true", "Yes"),
    "titles": "\ufeffFleet list\nOwner,Operations\n\n" + CLEAN.replace("\nb", "\n,,,\nb") + "Total,,,600.5\n",
    "other names": CLEAN.replace("name,model,purchase_date", "Host Name,Device Type,Purchased On"),
    "other units": CLEAN.replace("peak_kw", "Peak (W)").replace("0.35", "350"),
    "units in cells": CLEAN.replace("0.35", "350 W").replace("400", "9600 h").replace("2750.5", "2750.5 EUR"),
    "letter case": CLEAN.replace("b,R640", "b,r640").replace("true", "TRUE"),
}


@pytest.fixture
def inventory(saved):
    def read(text, **options):
        path = saved(text)
        spec = InventoryFile.parse({"file": path.name, **options}, "options")
        return read_inventory(spec, path.parent, date(2026, 1, 13))

    return read


@pytest.mark.parametrize("text", SAVED.values(), ids=SAVED)
def test_reads_as_the_clean_file(inventory, text):
    found = inventory(text)
    assert found.names.tolist() == ["a", "b"]
    assert found.models.tolist() == ["R640", "R640"]
    assert found.calendar_age_days.tolist() == [365, 731]
    assert found.operating_age_days.tolist() == [200.5, 400]
    assert found.degraded.tolist() == [False, True]
    assert found.maintenance_cost.tolist() == [0, 2750.5]
    assert_array_equal(found.hardware["peak_kw"].round(9), [0.35, np.nan])
    assert found.racks.tolist() == ["r1", "r2"]
    assert {name: values.tolist() for name, values in found.labels.items()} == {"team": ["web", "db"]}


def test_mapped_columns_keep_their_units(inventory):
    columns = {"name": "Asset", "calendar_age_days": "Owned (years)", "operating_age_days": "SMART hours"}
    found = inventory("Asset,Owned (years),SMART hours\nx,2,2400\n", columns=columns)
    assert (found.calendar_age_days[0], found.operating_age_days[0]) == (730.5, 100)
    assert [sentence.split()[1] for sentence in found.assumptions] == ["column", "degraded", "maintenance_cost"]


def test_the_file_outranks_a_models_defaults_which_outrank_the_general_ones(inventory):
    defaults = AGES | {"B": {"purchase_date": date(2026, 1, 3), "operating_age_days": 7, "degraded": True}, "Z": {}}
    found = inventory("name,model,age_days\na,A,\nb,B,\nc,B,50\n", defaults=defaults)
    assert found.calendar_age_days.tolist() == [1000, 10, 50]
    assert found.operating_age_days.tolist() == [500, 7, 7]
    assert found.degraded.tolist() == [False, True, True]
    assert "defaults for 'Z', but no such servers" in found.assumptions[-1]


def test_netbox_keeps_active_servers_unless_told_otherwise(inventory):
    found = inventory(NETBOX, defaults=AGES)
    assert dict(zip(found.names, found.models, strict=True)) == {"a": "R640", "b": "R750"}
    assert all(word in " ".join(found.assumptions) for word in ("Patch panel", "Planned", "South"))
    chosen = inventory(NETBOX, defaults=AGES, roles=["server"], statuses=["active", "planned"], sites=["north"])
    assert chosen.names.tolist() == ["a", "c"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (NETBOX, {}, r"(?s)no calendar_age_days or purchase_date for 'a'.*no operating_age_days.*--default"),
        (NETBOX, {"roles": ["Compute"]}, "no row has the role 'Compute', only 'Database Server'"),
        (CLEAN, {"roles": ["Server"]}, "has no column for role"),
        (CLEAN, {"columns": {"name": "Asset"}}, "no column is called 'Asset'"),
        (CLEAN.replace("name,", "thing,"), {}, "has no server names.*--column name=NAME"),
        (CLEAN.replace("\nb,", "\na,"), {}, "line 3, column 'name': 'a' is also on line 2"),
        (CLEAN.replace("400", ""), {}, r"line 3: no operating_age_days for 'b' \(lacking for 1 of 2"),
        (CLEAN.replace("400", "-400"), {}, "line 3.*is negative"),
        (CLEAN.replace("400", "9600"), {}, "line 3.*is it in hours"),
        (CLEAN.replace("0.35", "350"), {}, "line 2.*if in watts"),
        (CLEAN.replace("true", "maybe"), {}, "line 3, column 'degraded': 'maybe' should be"),
        (CLEAN.replace("2025", "2027"), {}, "line 2.*is after today"),
        (CLEAN.replace("2025-01-13", "01/02/2025"), {}, "line 2.*--date-order"),
    ],
)
def test_refusals(inventory, text, options, message):
    with pytest.raises(InputError, match=message):
        inventory(text, **options)


@pytest.mark.parametrize("role", ["Console Server", "terminal-server", "Server Rack", "Server Access Switch"])
def test_netbox_equipment_that_is_only_called_a_server(inventory, role):
    text = f"{NETBOX}d,Active,North,r1,{role},Acme,X,\ne,Active,North,r1,Rack Servers,Acme,X,\n"
    assert inventory(text, defaults=AGES).names.tolist() == ["a", "b", "e"]
    assert inventory(text, defaults=AGES, roles=[role]).names.tolist() == ["d"]


def test_an_unnamed_netbox_server_is_left_out(inventory):
    found = inventory(f"{NETBOX},Active,North,r1,Server,Dell,R640,\n", defaults=AGES)
    assert found.names.tolist() == ["a", "b"]
    assert "no name for 1 of 3 servers, the first on line 6: left out" in found.assumptions


SNIPE_IT = """ID,Asset Name,Asset Tag,Model,Category,Purchased,Location,Type,Status
1,db-1,T1,R640,Servers,2026-01-03,North,location,Ready to Deploy (deployed)
2,,T2,R640,Servers,2026-01-03,South,location,Ready to Deploy (deployed)
3,spare,T3,R640,Servers,2026-01-03,North,,Ready to Deploy (deployable)
4,old,T4,R610,Servers,2012-01-03,North,,Scrapped (archived)
5,lap-1,T5,Thin 13,Laptops,,North,user,Ready to Deploy (deployed)
"""


def test_snipe_it_keeps_servers_in_use(inventory):
    found = inventory(SNIPE_IT, defaults=AGES)
    assert dict(zip(found.names, found.models, strict=True)) == {"db-1": "R640", "T2": "R640"}
    assert found.calendar_age_days.tolist() == [10, 10]
    assert inventory(SNIPE_IT, defaults=AGES, sites=["south"]).names.tolist() == ["T2"]
    assert inventory(SNIPE_IT.replace("Asset Name", "Note"), defaults=AGES).names.tolist() == ["T1", "T2"]
    never_checked_out = SNIPE_IT.replace("(deployed)", "(deployable)")
    assert inventory(never_checked_out, defaults=AGES).names.tolist() == ["db-1", "T2", "spare"]


def test_a_row_filter(inventory):
    assert inventory(CLEAN, where={"team": "DB"}).names.tolist() == ["b"]


def test_an_encoding_that_was_assumed_is_said_and_can_be_named(saved):
    path = saved("name,rack\na,Łódź\n", "cp1250")
    assumed, named = (
        read_inventory(InventoryFile(file=path.name, defaults=AGES, encoding=encoding), path.parent, date(2026, 1, 13))
        for encoding in (None, "windows-1250")
    )
    assert "'£ódŸ'; confirm or correct that with --encoding" in assumed.assumptions[0]
    assert named.racks.tolist() == ["Łódź"]
    assert "--encoding" not in " ".join(named.assumptions)
