"""Configuration: what `init` writes, what is refused, the schemas, and reloads."""

import json
import re
import signal
import tomllib
from pathlib import Path

import pytest

from live.company import company
from live.harness import merged
from support.cli import tidewatt
from support.processes import free_port
from tidewatt.onboarding.check import check
from tidewatt.onboarding.configs import json_schema, load_configs
from tidewatt.onboarding.init import InitOptions, write_configuration
from tidewatt_agents.config import AgentConfig
from tidewatt_agents.telemetry.source import LiveSource
from tidewatt_models.errors import InputError
from tidewatt_runtime.reload import Reloader

DOCS = Path(__file__).parents[2] / "docs"


def init(folder, **changes):
    """Only loaded, never run, unless the test gives addresses of its own."""
    options = {"site": ["a", "b"], "inventory": None, "carbon": "file", "work_unit": "requests/s"}
    options |= {"coordinator": "http://coordinator.invalid:9470", "prometheus": "http://prometheus.invalid"}
    return [
        path
        for path in write_configuration(folder, InitOptions.parse(options | changes, "options"))
        if path.suffix == ".toml"
    ]


@pytest.mark.parametrize("carbon", ["file", "electricity_maps", "watttime", "neso", "carbon_aware_sdk"])
@pytest.mark.parametrize("work_unit", ["requests/s", "cores"])
def test_what_init_writes_is_valid(tmp_path, carbon, work_unit):
    odd_name = 'a "b" \\ é.csv'
    configs = load_configs(init(tmp_path, carbon=carbon, work_unit=work_unit, inventory=odd_name))
    for agent, access in zip(configs.agents.values(), configs.coordinator.sites, strict=True):
        assert agent.coordinator.token.read() == access.token.read() != agent.failures.token.read()
        assert (agent.carbon_signal, agent.inventory.file) == (
            configs.coordinator.carbon_signal,
            str(tmp_path / odd_name),
        )
    assert {path.stat().st_mode & 0o777 for path in (tmp_path / "secrets").iterdir()} == {0o600}


def test_the_commented_examples_are_valid_too(tmp_path):
    paths = init(tmp_path)
    for path in paths:
        path.write_text(re.sub(r"(?m)^# (\[|\w+ = )", r"\1", path.read_text()))
    configs = load_configs(paths)
    assert configs.coordinator.links[0].to == "b"
    assert all(agent.pv and agent.price and agent.site.battery for agent in configs.agents.values())


def test_init_overwrites_nothing_and_refuses_odd_names(tmp_path):
    init(tmp_path)
    token = (tmp_path / "secrets" / "a.site.token").read_text()
    done = tidewatt("init", tmp_path, "--site", "a", "--days", 0)
    assert (done.returncode, "init overwrites nothing" in done.stderr) == (2, True)
    assert (tmp_path / "secrets" / "a.site.token").read_text() == token
    for names in (["../x"], ["coordinator"], ["a", "A"]):
        with pytest.raises(InputError, match="options: "):
            init(tmp_path / "other", site=names)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"carbon": None}, r"a real site needs \[carbon\]"),
        ({"carbon": {"provider": "coal"}}, "carbon: .*'electricity_maps'"),
        ({"carbon": {"unit": "furlongs"}}, "carbon, unit: the unit 'furlongs' is not known"),
        ({"carbon": {"file": 7}}, "carbon, file: should be a valid string"),
        ({"carbon": {"signal": None}}, "carbon, signal: missing"),
        ({"carbon": {"unit": "lb/MWh", "scale": 2}}, "carbon: give unit or scale"),
        ({"pv": {"provider": "open_meteo", "api_key": "hunter2"}}, r"pv, api_key: should say where (?!.*hunter2)"),
        ({"site": {"name": "a\u202eb"}}, "site, name: should hold no control character"),
        ({"site": {"name": "a\u00a0"}}, "site, name: .*no space at either end"),
        ({"prometheus": {"queries": {"up": None}}}, "needs the query up"),
        ({"prometheus": {"queries": {"arivals": "x"}}}, "prometheus, queries, arivals: unknown key"),
        ({"prometheus": {"token": "hunter2"}}, r"prometheus, token: (?!.*hunter2)"),
        ({"site": {"queues": [{"name": "jobs"}]}}, "queue 'jobs' needs backlog_rps_hours and deadline"),
        ({"pv": {"provider": "history", "capacity_kw": 5}}, "needs the query pv_kw"),
        ({"work_unit": "cores", "prometheus": {"presets": ["kubernetes"], "queries": None}}, "would count twice"),
        ({"listen": "0.0.0.0:1"}, "needs a reader_token"),
        ({"failures": {"token": {"env": "X"}}}, "needs an address to listen on"),
        ({"simulator": {"url": "http://simulator.invalid", "token": {"env": "X"}}}, "takes the place of"),
    ],
)
def test_bad_configuration_is_refused_with_its_place(configure, changes, message):
    with pytest.raises(InputError, match=f"agent.toml: .*{message}"):
        configure(**changes)


@pytest.mark.parametrize("name", ["ops \U0001f469\u200d\U0001f4bb", "hall\u00a02", "東京\u3000第一"])
def test_a_name_may_hold_joined_emoji_and_any_space(configure, name):
    assert configure(site={"name": name}).site.name == name


def test_a_missing_secret_is_found_at_the_start(configure, clock):
    config = configure(prometheus={"token": {"env": "TIDEWATT_TEST_UNSET"}})
    with pytest.raises(InputError, match="TIDEWATT_TEST_UNSET: holds no secret"):
        LiveSource(config.live(), config.state_dir, clock)


def test_check_says_when_files_do_not_fit_together(configure, tmp_path, serve):
    coordinator = tmp_path / "coordinator.toml"
    sites = '[{ name = "a", token = { file = "a/secret" } }]'
    coordinator.write_text(f'state_dir = "."\nlisten = "127.0.0.1:{free_port()}"\nsites = {sites}')
    peer = {"coordinator": {"url": serve(lambda _: (401, None)).url}}
    configure("a", carbon={"signal": "marginal"}, **peer)
    configure("b", timing={"step_minutes": 30}, inventory={"file": "absent.csv"}, **peer)
    sections = check([coordinator, tmp_path / "a" / "agent.toml", tmp_path / "b" / "agent.toml"])
    failed = {
        name: {found.subject for found in findings if found.status == "fail"} for name, findings in sections.items()
    }
    assert failed["together"] == {"timing", "selector", "a", "b"}
    assert failed["site b"] >= {"inventory", "coordinator"}
    assert failed["coordinator"] == set()


@pytest.mark.parametrize("daemon", ["agent", "coordinator"])
def test_the_published_schema_is_current(daemon):
    published = json.loads((DOCS / "schemas" / f"{daemon}.json").read_text())
    assert published == json.loads(json_schema(daemon)), f"run: tidewatt schema {daemon} > docs/schemas/{daemon}.json"


def test_the_examples_in_the_docs_are_valid(configure):
    base = tomllib.loads((configure().state_dir / "agent.toml").read_text())
    examples = re.findall(r"```toml\n(.*?)```", (DOCS / "sources.md").read_text(), re.DOTALL)
    assert len(examples) >= 5
    (pools,) = re.findall(r"```toml\n(\[pools.*?)```", (DOCS / "configuration.md").read_text(), re.DOTALL)
    AgentConfig.parse(merged(merged(base, company(pools=None, services=None)), tomllib.loads(pools)), pools)
    for example in examples:
        AgentConfig.parse(merged(base, tomllib.loads(example)), example)


def test_a_reload_that_needs_a_restart_is_refused(configure, resources, caplog):
    resources.callback(signal.signal, signal.SIGHUP, signal.getsignal(signal.SIGHUP))
    first = configure()
    files = [configure(carbon={"signal": "marginal"}, timing={"lead_minutes": 5}), configure(site={"pue": 2})]
    reloader, adopted = Reloader(first, iter(files).__next__, ["carbon_signal"]), []
    reloader.reload_if_asked(adopted.append)
    assert not reloader.refused
    signal.raise_signal(signal.SIGHUP)
    reloader.reload_if_asked(adopted.append)
    assert (reloader.config, reloader.refused, adopted) == (first, True, [])
    assert "a change of timing or carbon_signal needs a restart" in caplog.text
    signal.raise_signal(signal.SIGHUP)
    reloader.reload_if_asked(adopted.append)
    assert (reloader.config.site.pue, reloader.refused, adopted) == (2, False, files[1:])
