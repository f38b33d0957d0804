"""The manual's commands are run as they stand, but for addresses and one cluster's name."""

import os
import re
import signal
import subprocess
import sys
import tomllib
from contextlib import closing, suppress
from pathlib import Path

import httpx
import psutil
import pytest
import typer

from live.harness import HOUR, NOON, write_series
from support.history import FIRST, FLEET, prometheus_with_history
from support.processes import free_port, wait_for
from support.prometheus import query
from support.receiver import SECRET, receiver
from tidewatt.cli import app
from tidewatt_agents.config import AgentConfig
from tidewatt_controller.config import CoordinatorConfig
from tidewatt_runtime.clock import FileClock

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_THE_GUIDE = ("status.md", "ledger.md", "takeover.md", "security.md", "runbook.md", "store.md")
WITH_THE_DEMO = ("architecture.md", "monitoring.md")


def blocks(name):
    page = next(page for page in PAGES if page.name == name)
    return re.findall(r"(?<!-->\n)```sh\n(.*?)```", page.read_text(), re.DOTALL)


class Terminal:
    """It keeps its folder from block to block, and ends what they leave running."""

    def __init__(self, folder, addresses):
        self.folder, self._log, self._addresses, self._groups = folder, folder / "output", addresses, []
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        self.environment = os.environ | {
            "PATH": path,
            "USER": "kim",
            "TIDEWATT_URL": self.local("http://127.0.0.1:9470"),
        }

    def local(self, text):
        return re.sub("|".join(map(re.escape, self._addresses)), lambda match: self._addresses[match[0]], text)

    def run(self, *scripts):
        where = self._log.with_name("where")
        with self._log.open("a") as log:
            command = ["bash", "-euo", "pipefail", "-c", self.local("".join(scripts)) + f"pwd > {where}"]
            shell = subprocess.Popen(
                command, cwd=self.folder, env=self.environment, stdout=log, stderr=log, start_new_session=True
            )
        self._groups.append(shell.pid)
        assert shell.wait(200) == 0, f"{scripts}\n{self.output[-3000:]}"
        self.folder = Path(where.read_text().strip())

    @property
    def output(self):
        return self._log.read_text()

    def close(self):
        left = []
        for process in psutil.process_iter():
            with suppress(ProcessLookupError, psutil.NoSuchProcess):
                if os.getpgid(process.pid) in self._groups:
                    process.send_signal(signal.SIGTERM)
                    left.append(process)
        psutil.wait_procs(left, 20)


@pytest.mark.prometheus
def test_the_guide_leads_from_a_backtest_to_control_and_the_other_pages_work_there(program, tmp_path):
    example, init, calibrate, export, start, ask, shadow, control, pause = blocks("guide.md")
    rows = (f"{name},{model.split()[0]},2024-01-01" for name, (model, *_) in FLEET.items())
    (tmp_path / "servers.csv").write_text("\n".join(["Hostname,Model,Purchased", *rows]))
    clock, port = FileClock(tmp_path / "clock"), free_port()
    clock.set(NOON - 1.5 * HOUR)
    with prometheus_with_history(program, tmp_path) as url, receiver() as balancer:
        addresses = {
            "http://prometheus:9090": url,
            "https://balancer.example.org/tidewatt": balancer.url,
            " repair-1": " small-repair-1",
            "127.0.0.1:9470": f"127.0.0.1:{port}",
            "127.0.0.1:9471": f"127.0.0.1:{free_port()}",
        }
        with closing(Terminal(tmp_path, addresses)) as terminal:
            terminal.run(example, init)
            site = terminal.folder
            write_series(site / "berlin-carbon.csv", "carbon_g_per_kwh", FIRST, [300] * 24 * 6)
            (site / "secrets/balancer.key").write_text(SECRET)
            for name, pace in (("coordinator", ""), ("berlin", "cycle_seconds = 0.5\n")):
                file = site / f"{name}.toml"
                text = terminal.local(file.read_text()).replace(
                    "share = 0.001", "share = 0.2"
                )  # for only three servers
                file.write_text(f'clock_file = "../clock"\n{pace}{text}')
            terminal.run(calibrate, export, start)
            assert all((tmp_path / name / "report.html").exists() for name in ("result", "site/report"))

            def overview():
                return httpx.get(f"http://127.0.0.1:{port}/v1/overview").json()

            clock.set(NOON - 0.5 * HOUR)
            wait_for(lambda: (seen := overview())["healthy"] and seen["carbon"] and seen["plan_id"] > 1)
            terminal.run(ask, *blocks("status.md"), *blocks("ledger.md"), shadow)
            wait_for(lambda: "reloaded the configuration" in terminal.output)
            assert ("In shadow: tidewatt changes nothing" in terminal.output, balancer.posts) == (True, [])
            terminal.run(control)
            wait_for(lambda: overview()["sites"][0]["levers"]["routing"] == "control")

            terminal.environment["TIDEWATT_OPERATOR_TOKEN"] = (site / "secrets/operator.token").read_text()
            backup, restore = blocks("store.md")
            terminal.run(pause, *blocks("takeover.md"), *blocks("security.md"), *blocks("runbook.md"), backup)
            terminal.close()
            terminal.run(restore)
    assert "Traceback" not in terminal.output


@pytest.mark.prometheus
def test_the_demo_can_be_broken_and_scraped(program, tmp_path):
    program("prometheus")
    (tmp_path / "deploy").symlink_to(ROOT / "deploy")
    with closing(Terminal(tmp_path, {"9470": str(free_port()), "9090": str(free_port())})) as terminal:
        terminal.run(*(block for page in WITH_THE_DEMO for block in blocks(page)))
        url = terminal.local("http://127.0.0.1:9090")
        wait_for(lambda: httpx.get(f"{url}/-/ready").is_success and len(query(url, "up == 1")) == 3)


def test_no_other_page_has_a_block_that_should_run():
    assert {page.name for page in PAGES if blocks(page.name)} == {"guide.md", *WITH_THE_GUIDE, *WITH_THE_DEMO}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_command_and_option_in_the_text_exists(page):
    for line in re.findall(r"(?m)(?:`|^    |bin/)tidewatt ([a-z][^`#\n]*)", page.read_text()):
        command, words = typer.main.get_command(app), line.split()
        while words and hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        options = {name for parameter in command.params for name in parameter.opts}
        assert set(re.findall(r"--[\w-]+", line)) <= options, line


@pytest.mark.parametrize("page", ["store.md", "security.md"])
def test_the_examples_of_configuration_are_valid(page):
    token = {"env": "TOKEN"}
    for text in re.findall(r"```toml\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL):
        tables = tomllib.loads(text) | {"state_dir": "."}
        if peer := tables.get("coordinator"):
            tables |= {"site": {"name": "a", "pue": 1}, "simulator": peer | {"token": token}}
            assert AgentConfig.parse(tables | {"coordinator": tables["simulator"]}, page).coordinator.url == peer["url"]
        else:
            config = CoordinatorConfig.parse(tables | {"sites": [{"name": "a", "token": token}]}, page)
            assert config.tls or config.database.url


@pytest.mark.parametrize("page", [*PAGES, *sorted(ROOT.glob("docs/reference/*.md"))], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings], anchor
