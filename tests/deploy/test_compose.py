"""No container engine runs. Each service's command runs as a local process, on the files that Compose would mount."""

import json
import os
import random
import re
import subprocess
import sys
import tomllib
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import urlsplit

import httpx
import pytest
import yaml

from support.chart import DEPLOY
from support.processes import running, wait_for
from support.prometheus import query
from support.warm import warm_python
from tidewatt.onboarding.init import InitOptions, write_configuration

pytestmark = pytest.mark.prometheus


class Project:
    """A Compose file, with one loopback address in place of all its hosts."""

    def __init__(self, program, file, folder, **variables):
        self.program, self.folder = program, folder
        self.host = f"127.{random.SystemRandom().randrange(1, 255)}.{os.getpid() % 256}.1"
        command = [program("docker-compose"), "--file", DEPLOY / "compose" / file, "config", "--format=json"]
        done = subprocess.run(command, env=variables, capture_output=True, text=True, check=False)
        assert (done.returncode, done.stderr) == (0, "")
        self.model = json.loads(done.stdout)
        self.services = self.model["services"]

    def mounts(self, name):
        """Local paths by those in the container, the longest first."""
        service, found = self.services[name], {}
        for volume in service.get("volumes", []):
            found[volume["target"]] = self.folder / "volumes" / volume["source"]  # a bind's source is absolute
            if volume["type"] == "volume":
                found[volume["target"]].mkdir(parents=True, exist_ok=True)
        for secret in service.get("secrets", []):
            found[f"/run/secrets/{secret['source']}"] = Path(self.model["secrets"][secret["source"]]["file"])
        assert [path for path in found.values() if not path.exists()] == []
        return dict(sorted(found.items(), key=lambda mount: -len(mount[0])))

    def path(self, name, inside):
        return next(
            local / Path(inside).relative_to(t) for t, local in self.mounts(name).items() if inside.startswith(t)
        )

    def local(self, name, text):
        mounts = self.mounts(name)
        hosts = "|".join(map(re.escape, ["0.0.0.0", "127.0.0.1", *self.services]))
        text = re.sub(rf"(?<![\w.-])({hosts})(?=:\d)", self.host, text)
        paths = "|".join(map(re.escape, mounts))
        return re.sub(rf"(?<![\w./-])({paths})", lambda match: str(mounts[match[0]]), text)

    def start(self, name, stack):
        service = self.services[name]
        arguments = [self.local(name, word) for word in service["command"]]
        if name == "prometheus":
            flag, _, file = arguments[0].partition("=")
            (self.folder / "prometheus.yml").write_text(
                re.sub(r"\b\d+s\b", "1s", self.local(name, Path(file).read_text()))
            )
            command = [self.program("prometheus"), f"{flag}={self.folder / 'prometheus.yml'}", *arguments[1:]]
        else:
            command = [warm_python(), "-m", "tidewatt", *arguments]
        return stack.enter_context(running(*command, log=self.folder / f"{name}.log"))

    def healthy(self, name):
        _, _, *arguments = self.services[name]["healthcheck"]["test"]
        command = [sys.executable, *(self.local(name, word) for word in arguments)]
        return subprocess.run(command, capture_output=True, check=False).returncode == 0

    def grafanas_prometheus(self):
        """Follows Grafana's settings to its dashboards, and gives the URL of its data source."""
        home = self.services["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
        [providers] = self.path("grafana", "/etc/grafana/provisioning/dashboards").iterdir()
        [provider] = yaml.safe_load(providers.read_text())["providers"]
        assert self.path("grafana", home) in self.path("grafana", provider["options"]["path"]).iterdir()
        [sources] = self.path("grafana", "/etc/grafana/provisioning/datasources").iterdir()
        [source] = yaml.safe_load(sources.read_text())["datasources"]
        assert urlsplit(source["url"]).hostname in ("prometheus", "127.0.0.1")
        return self.local("grafana", source["url"])

    def assert_confined(self):
        for service in self.services.values():
            assert (service["read_only"], service["cap_drop"]) == (True, ["ALL"])
            assert {port["host_ip"] for port in service.get("ports", [])} <= {"127.0.0.1"}
        assert self.services["grafana"]["environment"]["GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION"] == "true"


def answer(url, promql):
    """Nothing, until Prometheus is ready."""
    return query(url, promql) if httpx.get(f"{url}/-/ready").is_success else []


def assert_watching(url, daemons):
    wait_for(lambda: len(answer(url, "up == 1")) == daemons)
    assert len(query(url, "up")) == daemons
    rules = yaml.safe_load((DEPLOY / "prometheus" / "alerts.rules.yml").read_text())
    loaded = httpx.get(f"{url}/api/v1/rules").json()["data"]
    assert {group["name"] for group in loaded["groups"]} == {group["name"] for group in rules["groups"]}


def test_the_simulated_sites_get_plans_and_reach_grafanas_data_source(program, tmp_path):
    project = Project(program, "compose.yaml", tmp_path, STEP_SECONDS="1")
    project.assert_confined()
    assert not project.healthy("world")
    with ExitStack() as stack:
        processes = [project.start("world", stack)]
        wait_for(lambda: project.healthy("world"))
        processes += [project.start(name, stack) for name in ("coordinator", "agent-1", "agent-2", "prometheus")]
        url = project.grafanas_prometheus()
        assert_watching(url, 3)
        following = wait_for(lambda: len(found := answer(url, "tidewatt_agent_plan_id > 0")) == 2 and found, 150)
    ports = {one["metric"]["site"]: urlsplit(f"//{one['metric']['instance']}").port for one in following}
    assert ports == {"arizona": 9471, "texas": 9472}  # those of agent-1 and agent-2 in Prometheus's file
    assert [process.returncode for process in processes] == [0] * 5


def test_the_files_of_init_run_as_they_are(program, tmp_path):
    folder = tmp_path / "etc"
    variables = {"TIDEWATT_DIR": str(folder), "TIDEWATT_SITE": "berlin", "TIDEWATT_USER": "1000:1000"}
    project = Project(program, "live.yaml", tmp_path, **variables)
    project.assert_confined()
    urls = {"coordinator": "http://127.0.0.1:9470", "prometheus": "http://127.0.0.1:19090"}
    options = InitOptions(site=["berlin"], inventory=None, carbon="file", work_unit="cores", **urls)
    (folder / "state").mkdir(parents=True)
    (folder / "berlin-inventory.csv").write_text("name,calendar_age_days\nweb-1,100\n")
    (folder / "berlin-carbon.csv").write_text("time,carbon_g_per_kwh\n2025-01-01T00:00Z,300\n2025-01-01T01:00Z,310\n")
    for path in write_configuration(folder, options):
        path.write_text(project.local("agent", path.read_text()))
    with ExitStack() as stack:
        for name in ("coordinator", "agent", "prometheus"):
            project.start(name, stack)
        assert_watching(project.grafanas_prometheus(), 2)
    assert {path.name for path in (folder / "state").iterdir()} == {"coordinator", "berlin"}


def test_the_image_is_built_from_every_package_and_from_nothing_that_holds_secrets():
    root = DEPLOY.parent
    everything, *lines = re.findall(r"(?m)^[^#\n].*", (root / ".dockerignore").read_text())
    project = tomllib.loads((root / "pyproject.toml").read_text())
    needed = {path.split("/")[0] for path in project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]}
    needed |= {
        "pyproject.toml",
        "requirements.lock",
        project["project"]["readme"],
        *project["project"]["license-files"],
    }
    assert (everything, {line[1:] for line in lines if line.startswith("!")}) == ("*", needed)
