import json
import tomllib
from datetime import date

import pytest
from typer.testing import CliRunner

from support.cli import tidewatt
from tidewatt.cli import app
from tidewatt_models.formats.problem import Cluster
from tidewatt_runtime.files.inventory import InventoryFile, read_inventory

INVENTORY = "name,model,calendar_age_days,operating_age_days,degraded\na,R640,900,300,no\nb,R640,2000,1500,yes\n"


def test_series_prints_json_alone_with_null_for_a_gap(saved):
    path = saved("time,x\n2026-06-10 12:00,1000\n2026-06-10 13:00,\n2026-06-10 14:00,0\nEnd of export\n")
    result = tidewatt("series", path, "--json", "--timezone", "Asia/Tokyo", "--unit", "lb/MWh")
    output = json.loads(result.stdout)
    assert output["unit"] == "g/kWh"
    assert output["points"] == [
        {"time": "2026-06-10T03:00:00Z", "value": 453.59237},
        {"time": "2026-06-10T04:00:00Z", "value": None},
        {"time": "2026-06-10T05:00:00Z", "value": 0},
    ]
    assert "line 5 was left out" in result.stderr


def test_series_shows_other_quantities_in_the_files_unit(saved):
    result = tidewatt("series", saved("time,solar_mw\n2026-06-10T12:00Z,0.25\n"))
    assert "MW; a site uses it in kW" in result.stdout
    assert "2026-06-10T12:00:00Z  0.25" in result.stdout


def test_cluster_prints_clusters_of_a_problem_and_says_what_it_assumed(saved, tmp_path):
    settings = tmp_path / "fleet.toml"
    settings.write_text("utilization = 0.5\n[hardware.R640]\nidle_kw = 0.25\n")
    result = tidewatt(
        "fleet", "cluster", saved(INVENTORY), "--json", "--settings", settings, "--default", "peak_kw=0.4"
    )
    clusters = [Cluster.parse(cluster, "output") for cluster in json.loads(result.stdout)["clusters"]]
    assert [(c.name, c.embodied_kg, c.idle_kw, c.peak_kw, c.remaining_life_days) for c in clusters] == [
        ("repair-1", 432, 0.25, 0.4, 1526.25),
        ("replace-1", 4320, 0.25, 0.4, 326.25),
    ]
    assert "model 'R640': assumed rate_rps = 20, embodied_kg = 4320" in result.stderr


def test_fit_falls_short_when_a_group_has_too_few_failures(saved):
    path = saved("Kind;Age (days);Failed\na;100,5;1\nA;300;1\na;400;0\nb;50;0\n")
    result = tidewatt("fleet", "fit", path, "--by", "kind")
    assert result.returncode == 1
    assert [line.split()[:3] for line in result.stdout.splitlines()[1:]] == [["a", "3", "2"], ["b", "1", "0"]]
    assert "group 'b': a fit needs at least two failures" in result.stderr


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("time,x\n2026-06-10 12:00,1\n", ["series"], "data.csv: line 2"),
        ("time,x\n2026-06-10 12:00,1\n", ["series", "--timezone", "Mars"], "timezone: should be a time zone"),
        (INVENTORY, ["fleet", "cluster", "--default", "peak_kw=0.01"], "idle_kw (0.1) is above peak_kw"),
        (INVENTORY, ["fleet", "cluster", "--default", "colour=red"], "colour: unknown key"),
        ("age_days,failed\n10,\n", ["fleet", "fit"], "line 2, column 'failed': the empty cell"),
        ("age_days,failed,entry_age_days\n10,1,20\n", ["fleet", "fit"], "'20' is above age_days"),
    ],
)
def test_bad_input_exits_with_2(saved, text, arguments, message):
    result = tidewatt(*arguments, saved(text), "--json")
    assert (result.returncode, result.stdout) == (2, "")
    assert message in result.stderr
    assert "Traceback" not in result.stderr


def test_every_command_that_names_a_table_takes_its_options(saved, tmp_path):
    def run(*arguments):
        result = CliRunner().invoke(app, [*map(str, arguments), "--encoding", "cp1250", "--where", "city=Łódź"])
        assert result.exit_code == 0, result.exception
        return result.stdout

    path = saved(
        "name,city,time,age_days,operating_age_days,failed\n"
        "a,Łódź,2026-01-01T00:00Z,100,50,1\nb,Łódź,2026-01-01T01:00Z,300,60,1\nc,Brno,2026-01-01T00:00Z,9,7,0\n",
        "cp1250",
    )
    points = json.loads(run("series", path, "--column", "age_days", "--json"))["points"]
    assert [point["value"] for point in points] == [100, 300]
    assert sum(one["servers"] for one in json.loads(run("fleet", "cluster", path, "--json"))["clusters"]) == 2
    assert json.loads(run("fleet", "fit", path, "--json"))["fits"][0]["units"] == 2
    run("init", tmp_path / "config", "--inventory", path, "--days", 0)
    written = tomllib.loads((tmp_path / "config/site-1.toml").read_text())["inventory"]
    assert read_inventory(InventoryFile(**written), tmp_path, date(2026, 1, 1)).names.tolist() == ["a", "b"]
