"""`check`, `calibrate` and `export`, on a real Prometheus and VictoriaMetrics that hold four days of known history."""

import json
import tomllib

import pytest
import tomli_w

from live.harness import DAY, HOUR, MINUTE, NOON, merged, site_config, write_series
from support.cli import tidewatt
from support.history import FIRST, FLEET, open_metrics, prometheus_with_history, utilization
from support.prometheus import victoria_metrics
from tidewatt.onboarding.calibrate import calibrate
from tidewatt.onboarding.check import check
from tidewatt.onboarding.export import TooLittleHistoryError, export
from tidewatt_agents.ports import CARBON, DEMAND
from tidewatt_agents.telemetry.prometheus.client import Prometheus, QueryError
from tidewatt_agents.telemetry.source import LiveSource
from tidewatt_runtime.clock import ManualClock
from tidewatt_simulation.inputs import load_inputs

pytestmark = pytest.mark.prometheus
on_both = pytest.mark.parametrize("server", ["prometheus", "victoria-metrics"])


@pytest.fixture(scope="module")
def urls(program, tmp_path_factory):
    with (
        prometheus_with_history(program, tmp_path_factory.mktemp("history")) as first,
        victoria_metrics(program("victoria-metrics"), tmp_path_factory.mktemp("vm"), lines=open_metrics()) as second,
    ):
        yield {"prometheus": first, "victoria-metrics": second}


@pytest.fixture
def server():
    return "prometheus"


@pytest.fixture
def site(urls, server, tmp_path):
    """The path of an agent's file."""

    def write(name="a", **changes):
        folder = tmp_path / name
        folder.mkdir(exist_ok=True)
        rows = [f"{host};{model};2024-01-01;600" for host, (model, *_) in FLEET.items()]
        (folder / "inventory.csv").write_text("\n".join(["Hostname;Model;Purchased;operating_age_days", *rows]))
        (folder / "now").write_text(NOON.isoformat())
        write_series(folder / "carbon.csv", "carbon_g_per_kwh", FIRST, [100 + hour for hour in range(5 * 24)])
        base = {"clock_file": "now", "backfill_days": 7, "carbon": {"file": "carbon.csv"}}
        prometheus = {"presets": ["node_exporter", "haproxy"], "queries": None} | changes.pop("prometheus", {})
        config = site_config(folder, urls[server], **merged(base, changes), prometheus=prometheus)
        write.config = config
        return folder / "agent.toml"

    return write


@pytest.mark.parametrize(("preset", "up"), [("kubernetes", {"a1", "b1"}), ("node_exporter", set(FLEET))])
@on_both
def test_the_ready_queries_count_cores(site, preset, up):
    site(work_unit="cores", site={"movable_share": 0}, prometheus={"presets": [preset]})
    source = LiveSource(site.config.live(), site.config.state_dir, ManualClock(NOON), 60)
    assert source.observe(NOON).degraded == []
    assert source.fleet.up == up
    assert source.fleet.names.values(source.gauges.utilization["default"]) == pytest.approx(
        [0.4] * len(FLEET), rel=0.02
    )
    expected = [6 * utilization(NOON - DAY + (hour + 0.5) * HOUR) for hour in range(24)]
    assert source.history(NOON - DAY, NOON)[DEMAND] == pytest.approx(expected, rel=0.01)


@on_both
def test_samples_come_at_the_times_that_were_asked_for(site):
    site()
    first, client = FIRST + 30 * MINUTE, Prometheus(site.config.prometheus)
    (series,) = client.between("vector(time())", first, first + 71 * HOUR, HOUR)
    assert series.samples == {seconds: seconds for seconds in (first.timestamp() + 3600 * n for n in range(72))}


@pytest.mark.parametrize(("server", "cause"), [("prometheus", "parse error"), ("victoria-metrics", "unexpected token")])
def test_a_long_querys_refusal_gives_the_cause(site, cause):
    site()
    with pytest.raises(QueryError, match=cause):
        Prometheus(site.config.prometheus).at("up + " * 100 + "sum(", NOON)


@on_both
def test_a_gauge_is_back_filled_as_each_steps_mean(site):
    site(prometheus={"queries": {"power_kw": "sum(node_hwmon_power_average_watt{$selector}) / 1000"}})
    source = LiveSource(site.config.live(), site.config.state_dir, ManualClock(NOON), 60)
    source.observe(NOON)
    records = source.records(NOON - 3 * DAY, NOON)
    # Three servers idle at 310 W together, and peak at 850.
    expected = [0.31 + 0.54 * utilization(NOON - 3 * DAY + (hour + 0.5) * HOUR) for hour in range(72)]
    assert [record.power_kw for record in records] == pytest.approx(expected, rel=0.005)


@on_both
def test_calibrate_finds_each_models_figures_and_its_output_is_configuration(site):
    path = site()
    done = tidewatt("calibrate", "--config", path)
    assert done.returncode == 0, done.stderr
    assert "R^2 1.000" in done.stdout
    for model, rate_rps, idle_w, peak_w in FLEET.values():
        expected = {"rate_rps": rate_rps, "idle_kw": idle_w / 1000, "peak_kw": peak_w / 1000}
        assert tomllib.loads(done.stdout)["fleet"]["hardware"][model] == pytest.approx(expected, rel=0.01)
    path.write_text(f"{path.read_text()}\n{done.stdout}")
    (capacity,) = (found for found in check([path])["site a"] if found.subject == "capacity")
    assert capacity.text == "the fleet can carry 154 requests/s, and arrivals peaked at 142"


def test_calibrate_gives_no_figure_that_the_data_does_not_show(site):
    queries = {"server_power_kw": "absent_metric", "server_load_rps": 'up{job="node"} * (time() % 7)'}
    (model, _) = calibrate(site(prometheus={"queries": queries}), 4).models
    assert (model.rate_rps, model.idle_kw) == (None, None)
    assert "does not follow utilisation" in model.rate_fit.fault
    assert "too few samples" in model.power_fit.fault


def test_check_shows_what_it_read_and_how_to_mend_the_rest(site):
    queries = {"power_kw": "sum(", "grid_kw": "no_such_metric", "served_rps": "vector(10)"}
    queries |= {"arrivals_rps": None, "up": None}
    path = site(prometheus={"queries": queries}, carbon={"file": "absent.csv"})
    done = tidewatt("check", "--config", path, "--json")
    found = {row["subject"]: f"{row['status']}: {row['text']}" for row in json.loads(done.stdout)["findings"]}
    assert done.returncode == 1
    assert found["arrivals_rps"].startswith("ok: 87.")
    assert found["up"] == "ok: 3 servers up, 0 off on purpose, 0 failed"
    assert found["history"].startswith("warn: 4.0 days of arrivals")
    assert "parse error" in found["power_kw"]
    assert found["grid_kw"].startswith("fail: matches no series; check its metric names")
    assert "absent.csv: cannot be read" in found["carbon"]
    assert "counted as arrivals a second time" in found["balance"]
    assert found["capacity"].endswith("check rate_rps")
    assert not list(path.parent.glob("*.json"))


def test_moved_traffic_adds_up_over_the_sites(site):
    paths = [
        site(name, prometheus={"queries": {"arrivals_rps": "vector(100)", "served_rps": f"vector({served})"}})
        for name, served in (("a", 60), ("b", 140))
    ]
    assert [found.status for found in check(paths)["together"] if found.subject == "balance"] == ["ok"]
    assert [found.status for found in check(paths[:1])["together"]] == ["warn"]


@on_both
def test_an_export_loads_as_a_scenario(site, tmp_path):
    queue = {"backlog_rps_hours": "vector(0)", "deadline": "time()", "arrivals_rps": "vector(22)"}
    tariff = {"provider": "time_of_use", "price_per_kwh": 0.2}
    hardware = {"hardware": {"small": {"rate_rps": 50}, "default": {"rate_rps": 120}}}
    paths = [
        site("a", price=tariff, fleet=hardware, site={"timezone": "Europe/Berlin"}),
        site("b", site={"queues": [{"name": "jobs", "deadline_hours": 12}]}, prometheus={"queues": {"jobs": queue}}),
        tmp_path / "coordinator.toml",
    ]
    sites = [{"name": name, "token": {"env": "UNREAD"}} for name in "abc"]
    links = [{"from": "a", "to": to, "capacity_rps": 50} for to in "bc"]
    paths[2].write_text(
        tomli_w.dumps({"state_dir": ".", "sites": sites, "links": links, "sla": {"violation_share": 0.01}})
    )
    done = tidewatt(
        "export", *(part for path in paths for part in ("--config", path)), "--out", tmp_path / "out", "--days", 7
    )
    assert done.returncode == 0, done.stderr

    inputs = load_inputs(tmp_path / "out" / "scenario.toml")
    scenario, (a, b) = inputs.scenario, inputs.sites
    assert (scenario.start, scenario.days, scenario.sla.violation_share) == (FIRST + DAY, 3, 0.01)
    assert [(link.source, link.to) for link in scenario.links] == [("a", "b")]
    expected = [220 * utilization(scenario.start + (hour + 0.5) * HOUR) for hour in range(72)]
    assert a.truth[DEMAND] == pytest.approx(expected, rel=0.01)
    assert a.truth[CARBON].tolist() == list(range(124, 196))
    assert (set(a.truth["active_servers"]), set(a.truth["price_per_kwh"]), a.spec.timezone) == (
        {3},
        {0.2},
        "Europe/Berlin",
    )
    assert a.inventory.hardware_values("rate_rps", a.spec.fleet).tolist() == [50, 50, 120]
    assert a.inventory.operating_age_days.tolist() == [597] * 3
    assert (b.spec.batch_share, b.spec.batch_deadline_hours) == (pytest.approx(22 / (22 + 88), abs=0.002), 12)


def test_an_export_needs_two_days_and_takes_them_from_the_agents_memory_too(site, tmp_path, start):
    path = site()
    carbon = path.with_name("carbon.csv")
    whole = carbon.read_text()
    write_series(carbon, "carbon_g_per_kwh", NOON - DAY, [300] * 30)
    with pytest.raises(TooLittleHistoryError, match=r"carbon_g_per_kwh of site 'a' has only 1\.0"):
        export([path], tmp_path / "out", 7)
    carbon.write_text(whole)
    start(site.config).turn()
    write_series(carbon, "carbon_g_per_kwh", NOON - DAY, [300] * 30)
    scenario, _ = export([path], tmp_path / "out", 7)
    assert load_inputs(scenario).sites[0].truth[CARBON].tolist() == [*range(124, 172), *[300] * 24]
