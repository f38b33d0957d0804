"""The manual's examples are run as they stand, and `check` reads each actuator."""

import re
import subprocess
import tomllib
from pathlib import Path

import pytest

from live.harness import NOON, SERVERS, Telemetry, mock_server, site_config
from support.receiver import SECRET, receiver
from tidewatt.onboarding.check_actuators import actuator_findings
from tidewatt_agents.ports import CARBON
from tidewatt_agents.telemetry.site_inventory import stoppable
from tidewatt_agents.telemetry.source import LiveSource
from tidewatt_models.errors import InputError
from tidewatt_runtime.clock import ManualClock

DOCS = Path(__file__).parents[2] / "docs"
BATTERY = {"battery": {"capacity_kwh": 10, "power_kw": 2, "efficiency": 0.95, "min_soc": 0.2, "max_soc": 0.9}}


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


@pytest.fixture
def configure(tmp_path):
    with mock_server(Telemetry()) as monitor:
        needs = {"site": BATTERY, "prometheus": {"queries": {"battery_soc": "soc"}}}
        yield lambda **tables: site_config(tmp_path / "east", monitor.url, **needs | tables)


@pytest.fixture
def plugin_tables(tmp_path, monkeypatch):
    """The page's package, as an installer would leave it."""
    project, tables = map(tomllib.loads, examples("extending.md", "toml"))
    about = tmp_path / "tidewatt_acme-1.dist-info"
    about.mkdir()
    (about / "METADATA").write_text("Name: tidewatt-acme\nVersion: 1\n")
    groups = project["project"]["entry-points"]
    (about / "entry_points.txt").write_text("".join(f"[{group}]\nacme = {groups[group]['acme']}\n" for group in groups))
    (tmp_path / "tidewatt_acme.py").write_text(examples("extending.md", "python")[0])
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    return tables


def test_the_plugins_of_the_manual_work(configure, plugin_tables, tmp_path):
    config = configure(**plugin_tables)
    source = LiveSource(config.live(), config.state_dir, ManualClock(NOON), patience_seconds=60)
    source.observe(NOON)
    assert source.forecasts(NOON, 24)[CARBON] == [pytest.approx(120)] * 24
    drivers = config.actuators.build("east")
    drivers.battery.set(-1.5)
    assert ((tmp_path / "battery-kw").read_text(), drivers.in_control.battery) == ("-1.5", True)


@pytest.mark.parametrize(
    ("role", "change", "cause"),
    [
        ("battery", {"name": "acne"}, "no plugin 'acne' is installed in the group tidewatt.actuators; there are: acme"),
        ("battery", {"options": {}}, "plugin 'acme' cannot start: TypeError"),
        ("routing", {}, "cannot be the actuator for routing: it is not a Router"),
    ],
)
def test_a_plugin_that_does_not_fit_is_refused(configure, plugin_tables, role, change, cause):
    config = configure(actuators={role: plugin_tables["actuators"]["battery"] | change})
    with pytest.raises(InputError, match=cause):
        config.actuators.build("east")


def test_the_example_of_actuators_is_valid(configure):
    tables = tomllib.loads(examples("actuators.md", "toml")[0])
    config = configure(site={"queues": [{"name": "nightly"}]}, **tables)
    assert (config.actuators.in_control.routing, config.actuators.in_control.servers) == (True, False)


@pytest.mark.haproxy
def test_the_example_for_haproxy_is_valid(program, tmp_path):
    example = examples("actuators.md", "haproxy")[0].replace("west.example.org", "127.0.0.1")
    (tmp_path / "haproxy.cfg").write_text(f"defaults\n  mode http\n{example}")
    checked = subprocess.run([program("haproxy"), "-c", "-f", tmp_path / "haproxy.cfg"], capture_output=True, text=True)
    assert checked.returncode == 0, checked.stderr


def test_check_reads_every_actuator_and_writes_to_none(configure, monkeypatch):
    monkeypatch.setenv("HOOK", SECRET)
    with receiver(SERVERS[1:]) as plant:
        hook = {"driver": "webhook", "url": plant.url, "secret": {"env": "HOOK"}, "mode": "control"}
        actuators = {"routing": hook, "drain": [hook], "power": hook, "battery": hook | {"secret": {"file": "secret"}}}
        config = configure(actuators=actuators, control={"opt_in": {"model": ["none"]}})
        config = config.replace(control=config.control.replace(opt_in={}))
        fleet = LiveSource(config.live(), config.state_dir, ManualClock(NOON)).fleet
        findings = {found.subject: (found.status, found.text) for found in actuator_findings(config, fleet)}
    assert plant.posts == []
    assert findings["routing"] == ("ok", "in control; 0% goes to west")
    assert findings["drain 1"] == ("warn", "in control; it does not know 1 servers that could stop, such as 'web1'")
    assert (findings["power"][0], findings["battery"][0]) == ("warn", "fail")


def test_the_hosts_that_tidewatt_depends_on_never_stop(configure, monkeypatch):
    monkeypatch.setattr("socket.gethostname", lambda: "WEB3.example.org")
    routing = {"driver": "haproxy", "sockets": ["web2.example.org:9999"], "backend": "sites"}
    config = configure(coordinator={"url": "http://web1:9470"}, actuators={"routing": routing})
    fleet = LiveSource(config.live(), config.state_dir, ManualClock(NOON)).fleet
    assert stoppable(fleet, config.control, config.vital_hosts()) == set(SERVERS[3:])
