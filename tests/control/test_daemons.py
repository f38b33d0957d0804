"""The real daemons and commands, from configuration files, on a site behind a webhook."""

import json
from contextlib import ExitStack
from datetime import UTC, datetime
from types import SimpleNamespace

import httpx
import pytest
import tomli_w

from live.harness import SERVERS, Telemetry, mock_server, site_config
from support.cli import tidewatt
from support.processes import free_port, wait_for
from support.receiver import SECRET, receiver
from tidewatt_models.errors import InputError

HOOK = {"driver": "webhook", "url": "http://127.0.0.1:1", "secret": {"file": "hook"}, "mode": "control"}
OPT_IN = {"opt_in": {"saving": ["yes"]}}


@pytest.fixture
def site(fork, tmp_path):
    """Ten servers that carry 14 requests/s each, and 20 requests/s. web9 has not opted in; web10 is protected."""
    folder = tmp_path / "east"
    folder.mkdir()
    rows = [f"{name},r1,{1000 + index},{'no' if name == 'web9' else 'yes'}" for index, name in enumerate(SERVERS)]
    lines = [f"{row},{500 + index},192.0.2.{index + 1}/24" for index, row in enumerate(rows)]
    header = "name,model,calendar_age_days,saving,operating_age_days,address"
    (folder / "inventory.csv").write_text("\n".join([header, *lines]))
    (folder / "hook").write_text(SECRET)
    (tmp_path / "operator").write_text("operator-token")
    coordinator, agent = (f"127.0.0.1:{free_port()}" for _ in range(2))
    with ExitStack() as stack:
        plant, telemetry = stack.enter_context(receiver(SERVERS)), Telemetry()
        for server in plant.state["servers"].values():
            server["busy"] = False
        up = {"up": lambda _: [({"instance": name}, int(name not in plant.off)) for name in SERVERS]}
        telemetry.values |= {"arrivals": 20, "served": 20} | up
        hook = HOOK | {"url": plant.url}
        site_config(
            folder,
            stack.enter_context(mock_server(telemetry)).url,
            datetime.now(UTC),
            cycle_seconds=0.2,
            listen=agent,
            timing={"window_hours": 3, "lead_minutes": 0},
            coordinator={"url": f"http://{coordinator}"},
            inventory={"address_column": "address"},
            actuators={"drain": [hook], "power": hook},
            control=OPT_IN | {"protected": ["web10"], "min_on_minutes": 0, "min_off_minutes": 0},
        )
        config = {
            "state_dir": "coordinator",
            "listen": coordinator,
            "operator_token": {"file": "operator"},
            "timing": {"window_hours": 3, "lead_minutes": 0},
            "schedule": {"debounce_seconds": 0, "tick_seconds": 0.2},
            "reserve": {"site_loss_share": 0.0},
            "sites": [{"name": "east", "token": {"file": "east/secret"}}],
        }
        (tmp_path / "coordinator.toml").write_text(tomli_w.dumps(config))

        def start(role, path):
            process = fork([role, "--config", path], tmp_path / f"{role}.log", quick_solver=False)
            stack.callback(lambda: process.is_running() and process.kill())
            return process

        yield SimpleNamespace(
            plant=plant,
            folder=folder,
            config=folder / "agent.toml",
            start=start,
            metrics=lambda: httpx.get(f"http://{agent}/metrics").text,
            through=["--url", f"http://{coordinator}", "--token-file", tmp_path / "operator"],
        )


def test_one_command_restores_everything_with_the_agent_running_or_dead(site, tmp_path):
    def resting():
        return len(site.plant.off) >= 4 and site.metrics().count('phase="off"') == len(site.plant.off)

    def restored():
        return not site.plant.off and all(server["open"] for server in site.plant.state["servers"].values())

    coordinator, agent = site.start("coordinator", tmp_path / "coordinator.toml"), site.start("agent", site.config)
    wait_for(resting, 200)
    assert 'tidewatt_agent_servers{cluster="repair-1",site="east",state="failed"} 0.0' in site.metrics()
    assert 'resting_address_info{address="192.0.2.8",server="web8",site="east"} 1.0' in site.metrics()
    assert 'server="web9"' not in site.metrics()

    made = tidewatt("override", "pause", "east", "--hours", 2, "--by", "kim", "--reason", "storm\x1b[2J", *site.through)
    assert made.stdout.startswith("1: pause of east, until "), made.stderr
    assert "\x1b" not in made.stdout
    wait_for(restored)
    assert tidewatt("override", "resume", "--by", "lee", *site.through).returncode == 0
    [record] = json.loads(tidewatt("override", "list", "--ended", "--json", *site.through).stdout)["overrides"]
    assert (record["by"], record["lifted_by"]) == ("kim", "lee")
    wait_for(resting)

    paused = tidewatt("pause", "--config", site.config, "--by", "kim")
    assert (paused.returncode, restored()) == (0, True), paused.stdout + paused.stderr
    assert tidewatt("resume", "--config", site.config, "--by", "lee").stdout == "east is resumed.\n"
    wait_for(resting)

    for daemon in (agent, coordinator):
        daemon.kill()
        daemon.wait()
    site.plant.status = 503
    failed = tidewatt("pause", "--config", site.config, "--by", "kim", "--wait-minutes", 0)
    assert failed.returncode == 1
    assert "Not restored: server 'web8'" in failed.stdout
    site.plant.status = 200
    paused = tidewatt("pause", "--config", site.config, "--by", "kim")
    assert (paused.returncode, restored()) == (0, True), paused.stdout + paused.stderr

    assert not {"web9", "web10"} & {post["server"] for post in site.plant.posts}
    history = [json.loads(line) for line in (site.folder / "pauses.jsonl").read_text().splitlines()]
    assert [(entry["by"], entry.get("lifted_by")) for entry in history[:2]] == [("kim", None), ("kim", "lee")]
    assert SECRET not in (tmp_path / "agent.log").read_text()


def test_an_agent_that_has_lost_its_memory_still_wakes_what_it_stopped(site, tmp_path):
    coordinator, agent = site.start("coordinator", tmp_path / "coordinator.toml"), site.start("agent", site.config)
    wait_for(lambda: len(site.plant.off) >= 4, 200)
    agent.kill()
    agent.wait()
    (site.folder / "failures.jsonl").unlink()
    agent = site.start("agent", site.config)
    wait_for(lambda: 'tidewatt_agent_state{site="east",state="following"} 1.0' in site.metrics())
    assert 'tidewatt_agent_servers{cluster="repair-1",site="east",state="failed"} 0.0' in site.metrics()

    for daemon in (coordinator, agent):
        daemon.kill()
        daemon.wait()
    (site.folder / "control.json").write_text("{")
    assert "could not be read" in tidewatt("pause", "--config", site.config, "--by", "kim").stdout
    site.start("agent", site.config)
    wait_for(lambda: not site.plant.off and all(server["open"] for server in site.plant.state["servers"].values()))


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"actuators": {"power": HOOK}, "control": OPT_IN}, "needs a drain"),
        ({"actuators": {"power": HOOK, "drain": [HOOK | {"mode": "shadow"}]}}, "only if every drain is"),
        ({"actuators": {"power": HOOK, "drain": [HOOK]}}, "needs opt_in"),
        ({"actuators": {"battery": HOOK}}, "needs a battery"),
        ({"actuators": {"batch": {"night": HOOK}}}, "names the queue 'night'"),
        ({"actuators": {"routing": {"driver": "redfish"}}}, "does not match any of the expected tags: 'haproxy'"),
        ({"actuators": {"routing": {"driver": "haproxy", "sockets": ["/s"], "backend": "a;b"}}}, "only letters"),
    ],
)
def test_an_unsafe_or_impossible_configuration_is_refused(tmp_path, tables, cause):
    with pytest.raises(InputError, match=cause):
        site_config(tmp_path / "east", "http://127.0.0.1:1", **tables)


def test_an_actuator_is_in_shadow_unless_it_is_told_otherwise(tmp_path):
    routing = {"driver": "haproxy", "sockets": ["lb-1.example:9999"], "backend": "sites"}
    config = site_config(tmp_path / "east", "http://monitor.example", actuators={"routing": routing})
    assert not config.actuators.in_control
    assert {"lb-1.example", "monitor.example"} <= set(config.vital_hosts())
