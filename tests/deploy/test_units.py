"""systemd does not run here: its own tools read the units, and install the users and folders under a scratch root."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from support.chart import DEPLOY
from tidewatt.onboarding.init import InitOptions, write_configuration
from tidewatt_agents.config import AgentConfig
from tidewatt_controller.config import CoordinatorConfig
from tidewatt_runtime.config import load_config

UNITS = DEPLOY / "systemd"
SERVICES = sorted(path.name for path in UNITS.glob("*.service"))


def setting(unit, key):
    return re.search(f"(?m)^{key}=(.*)", (UNITS / unit).read_text())[1].replace("%i", "berlin")


@pytest.fixture
def units(tmp_path):
    """With this checkout's command in place of the installed one."""
    copy = shutil.copytree(UNITS, tmp_path / "units")
    for path in copy.glob("*.service"):
        path.write_text(path.read_text().replace("/opt/tidewatt/bin", str(Path(sys.executable).parent)))
    return copy


def test_systemd_has_nothing_to_say_of_the_units(program, units):
    command = [program("systemd-analyze"), "verify", *units.glob("*.service"), *units.glob("*.timer")]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


@pytest.mark.parametrize("service", SERVICES)
def test_the_sandbox_reaches_every_service(program, units, service):
    command = [program("systemd-analyze"), "security", "--offline=true", "--threshold=14", units / service]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_pause_runs_as_the_agent_does():
    for key in ("User", "Group", "StateDirectory", "EnvironmentFile"):
        assert setting("tidewatt-pause@.service", key) == setting("tidewatt-agent@.service", key)


@pytest.fixture
def root(program, tmp_path):
    """A host after the manual's steps."""
    if os.geteuid():
        pytest.skip("needs root, to give files to other users")
    urls = {"coordinator": "http://127.0.0.1:9470", "prometheus": "http://127.0.0.1:9090"}
    options = InitOptions(site=["berlin"], inventory=None, carbon="file", work_unit="cores", **urls)
    write_configuration(tmp_path / "etc/tidewatt", options)
    for tool, *flags in (("sysusers",), ("tmpfiles", "--create")):
        command = [program(f"systemd-{tool}"), f"--root={tmp_path}", *flags, UNITS / f"{tool}.conf"]
        subprocess.run(command, check=True, capture_output=True)
    return tmp_path


@pytest.mark.parametrize(
    ("unit", "kind"), [("tidewatt-coordinator.service", CoordinatorConfig), ("tidewatt-agent@.service", AgentConfig)]
)
def test_a_daemon_can_read_the_tokens_of_init_and_keeps_its_state_where_it_may_write(root, unit, kind):
    config = load_config(kind, root / setting(unit, "ExecStart").split()[-1].lstrip("/"))
    state = config.state_dir.parent.readlink() / config.state_dir.name
    assert state == Path("/var/lib") / setting(unit, "StateDirectory")
    gid = int(re.search(rf"(?m)^{setting(unit, 'User')}:x:\d+:(\d+)", (root / "etc/passwd").read_text())[1])
    secrets = root / "etc/tidewatt/secrets"
    found = {(path.stat().st_gid, path.stat().st_mode & 0o777) for path in (secrets, *secrets.iterdir())}
    assert found == {(gid, 0o750), (gid, 0o640)}
