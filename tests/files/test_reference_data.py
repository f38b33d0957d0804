"""Files as their publishers wrote them. The expected figures are those that come with the reference data."""

import json
from datetime import date
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from support.cli import tidewatt
from tidewatt.cli import app
from tidewatt_models.errors import InputError
from tidewatt_runtime.files.inventory import InventoryFile, read_inventory
from tidewatt_runtime.files.series import SeriesFile, read_series

ERCO = "electricitymaps_US-TEX-ERCO_2022_hourly"
WATTTIME = "watttime_reexport_CAISO_NORTH"


def raw(reference, name, step_minutes=60, **options):
    return read_series(SeriesFile(file=f"{name}.csv", **options), reference / "data/raw", step_minutes)


@pytest.mark.parametrize(
    ("name", "options", "steps", "start", "value", "unit"),
    [
        (ERCO, {}, 336, "2022-01-01T00:00Z", 367.57, "g/kWh"),
        (ERCO, {"column": "direct"}, 336, "2022-01-01T00:00Z", 319.19, "g/kWh"),
        ("electricitymaps_DE_2024_hourly", {}, 24, "2024-01-01T00:00Z", 178.76, "g/kWh"),
        ("neso_national", {}, 25, "2026-01-19T00:00Z", 166, "g/kWh"),
        ("neso_regional", {"column": "North Scotland"}, 25, "2025-04-06T00:00Z", 0, "g/kWh"),
        ("neso_regional", {"column": "london", "step_minutes": 30}, 49, "2025-04-06T00:00Z", 71, "g/kWh"),
        ("eia930_ERCO_generation", {"column": "wind"}, 697, "2021-01-19T05:00Z", 20_103_000, "kW"),
        ("eia930_CAL_demand", {}, 182, "2022-04-09T06:00Z", 31_695_000, "kW"),
        (
            WATTTIME,
            {"timezone": "UTC", "unit": "g/kWh", "step_minutes": 5},
            2016,
            "2023-06-08T00:00Z",
            425.016,
            "g/kWh",
        ),
    ],
)
def test_downloads(reference, name, options, steps, start, value, unit):
    found = raw(reference, name, **options)
    assert (found.values.count(), found.values.index[0], found.unit) == (steps, pd.Timestamp(start), unit)
    assert found.values.iloc[0] == pytest.approx(value, abs=1e-3)


def test_a_typical_year_of_pv(reference):
    values = raw(reference, "pvwatts_hourly", year=2022, timezone="UTC-6").values
    assert (values.count(), values.index[0]) == (2160, pd.Timestamp("2022-01-01T06:00Z"))
    assert (values.iloc[8], values.max(), values.sum()) == pytest.approx((0.05841, 3.09901, 1014.7), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("neso_regional", "'London'.*--column"),
        ("eia930_ERCO_generation", "no carbon intensity.*--column"),
        ("pvwatts_hourly", "no year.*--year.*--timezone"),
        (WATTTIME, "no offset.*--timezone"),
    ],
)
def test_what_a_download_lacks_is_named(reference, name, message):
    with pytest.raises(InputError, match=message):
        raw(reference, name)


@pytest.mark.parametrize("folder", ["grid", "pv", "price", "workload", "forecast"])
def test_prepared_series_agree_with_pandas(reference, folder):
    paths = sorted((reference / "data" / folder).glob("*.csv"))
    assert paths
    for path in paths:
        found = read_series(SeriesFile(file=path.name, scale=1), path.parent)
        expected = pd.read_csv(path, index_col="time", parse_dates=["time"])
        assert found.values.to_dict() == expected["actual" if folder == "forecast" else expected.columns[0]].to_dict()


def test_a_netbox_export(reference):
    spec = InventoryFile(
        file="netbox_devices.csv", defaults={"default": {"calendar_age_days": 9, "operating_share": 1}}
    )
    found = read_inventory(spec, reference / "data/raw", date(2026, 6, 1))
    assert found.names.tolist() == ["ubuntu-server-01", "win-server-01"]


def test_titan(reference):
    result = tidewatt("fleet", "fit", reference / "data/failures/titan_gpu.csv", "--by", "batch", "--json")
    new, old = json.loads(result.stdout)["fits"]
    assert (old["group"], round(old["shape"], 2), round(old["scale_days"] / 365.25, 1)) == ("old", 2.64, 7.1)
    assert round(new["shape"], 2) == 1.02
    assert "group 'new': the scale lies far beyond" in result.stderr


def test_files_in_publishers_layouts(reference, monkeypatch):
    """Each comes with its command, and with its right result or the words of its refusal."""
    monkeypatch.chdir(reference / "faults/files")
    cases = json.loads(Path("expected.json").read_text())
    assert cases
    for case in cases:
        expected = {name: value for name, value in case["expect"].items() if name != "note"}
        result = CliRunner().invoke(app, case["args"])
        if "refused" in expected:
            assert isinstance(result.exception, InputError), case["args"]
            assert expected["refused"] in str(result.exception)
            continue
        assert result.exit_code == 0, (case["args"], result.exception)
        output = json.loads(result.stdout)
        if "clusters" in output:
            found = {"servers": sum(cluster["servers"] for cluster in output["clusters"])}
        else:
            ends = {"first": output["points"][0], "last": output["points"][-1]}
            found = {f"{end}_{name}": value for end, point in ends.items() for name, value in point.items()}
            found["count"] = len(output["points"])
        assert found == expected, case["args"]
