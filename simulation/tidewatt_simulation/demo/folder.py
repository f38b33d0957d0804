"""The demo's state folder: the world, the daemons' configuration, their tokens, state and logs."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import tomli_w

from tidewatt_controller.config import Schedule
from tidewatt_models.errors import InputError
from tidewatt_runtime.config import Secret
from tidewatt_runtime.files.documents import read_json
from tidewatt_runtime.files.text import make_folder, read_text, write_text
from tidewatt_runtime.http.client import HttpClient
from tidewatt_runtime.http.server import listen
from tidewatt_runtime.http.tokens import write_new_token
from tidewatt_simulation.inputs import Inputs
from tidewatt_simulation.scenario import Scenario, ScenarioSite
from tidewatt_simulation.world import World, WorldState

# A simulated hour may pass in a second, so every wait is short.
_SCHEDULE = Schedule(tick_seconds=0.05, report_wait_seconds=10, debounce_seconds=0.5, silent_after_seconds=20)
_CYCLE_SECONDS = 0.01  # the simulator holds an agent back until there is something to do
_LIMITS = {"requests_per_second": 1000}
_PROMETHEUS = """\
# For `prometheus --config.file`. Copy tidewatt's alerts.rules.yml beside it to have the alerts too.
global:
  scrape_interval: 1s
  evaluation_interval: 1s
rule_files: ["*.rules.yml"]
scrape_configs:
  - job_name: tidewatt
    file_sd_configs:
      - files: [targets.json] # written at each start, since the agents' ports change
"""


class DemoState(WorldState):
    hours: float
    scenario: dict[str, Any]


def identity(scenario: Scenario) -> dict[str, Any]:
    """What must stay the same for a demo to resume."""
    return scenario.model_dump(mode="json", exclude={"days"}, exclude_defaults=True)


class DemoFolder:
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.clock = self.path / "clock"
        self.simulator_token = Secret(file=self.path / "simulator.token")
        self._simulator_url = self.path / "simulator.url"
        self._world = self.path / "world.json"

    def load_world(self) -> DemoState | None:
        if not self._world.exists():
            return None
        return DemoState.parse(read_json(self._world), str(self._world), tolerant=True)

    def save_world(self, world: World, inputs: Inputs) -> None:
        hours = world.step * inputs.scenario.timing.step_hours
        state = DemoState(sites=world.state().sites, hours=hours, scenario=identity(inputs.scenario))
        write_text(self._world, state.model_dump_json())

    def simulator(self) -> HttpClient:
        if not self._simulator_url.exists():
            raise InputError(f"{self.path}: no demo has run in this folder")
        return HttpClient(read_text(self._simulator_url), 10, self.simulator_token.read())

    def new_token(self, name: str) -> dict[str, str]:
        path = self.path / f"{name}.token"
        if not path.exists():
            write_new_token(path)
        return {"file": str(path)}

    def configs(self, scenario: Scenario, coordinator_url: str, simulator_url: str) -> dict[str, dict[str, Any]]:
        """The daemons' settings by file name, with the coordinator's first and no `listen`.

        Agents' files are numbered, because a site's name may be any text.
        """
        write_text(self._simulator_url, simulator_url)
        common = {"clock_file": str(self.clock), "timing": scenario.timing.model_dump(), "limits": _LIMITS}
        tokens = {site.name: self.new_token(f"agent-{number}") for number, site in enumerate(scenario.sites, start=1)}
        planning = scenario.planning(_SCHEDULE).replace(reserve=scenario.sla.calibrated(scenario.reserve))
        sites = [{"name": name, "token": token} for name, token in tokens.items()]
        access = {"sites": sites, "operator_token": self.new_token("operator")}
        links = [  # a latency of 0 would be left out, and so be unknown
            link.model_dump() | ({} if link.stated_latency_ms is None else {"latency_ms": link.latency_ms})
            for link in planning.links
        ]
        return {"coordinator": common | access | planning.model_dump(exclude_none=True) | {"links": links}} | {
            f"agent-{number}": common
            | {
                "cycle_seconds": _CYCLE_SECONDS,
                "coordinator": {"url": coordinator_url, "token": tokens[site.name]},
                "simulator": {
                    "url": simulator_url,
                    "token": self.new_token("simulator"),
                    "tick_minutes": scenario.tick_minutes,
                },
                "control": site.control.model_dump(exclude_none=True),
                "sla": scenario.sla.model_dump(),
                "site": site.settings().model_dump(exclude_none=True),
            }
            | _service_tables(scenario, site)
            | _grid_table(scenario, site)
            for number, site in enumerate(scenario.sites, start=1)
        }

    def write_configs(self, scenario: Scenario, address: str, simulator_url: str) -> tuple[Path, dict[str, Path]]:
        """The coordinator's file, and each site's, for daemons on loopback."""
        addresses = _free_addresses(len(scenario.sites))
        self._write_targets({"tidewatt-coordinator": [address], "tidewatt-agent": addresses})
        configs = self.configs(scenario, f"http://{address}", simulator_url)
        coordinator, *agents = (
            self.write(name, config | {"listen": own})
            for (name, config), own in zip(configs.items(), (address, *addresses), strict=True)
        )
        return coordinator, {site.name: path for site, path in zip(scenario.sites, agents, strict=True)}

    def _write_targets(self, jobs: dict[str, list[str]]) -> None:
        groups = [{"targets": targets, "labels": {"job": job}} for job, targets in jobs.items()]
        write_text(self.path / "targets.json", json.dumps(groups, indent=2))
        write_text(self.path / "prometheus.yml", _PROMETHEUS)

    def write(self, name: str, config: dict[str, Any]) -> Path:
        make_folder(self.path / name)
        path = self.path / f"{name}.toml"
        write_text(path, tomli_w.dumps({"state_dir": name} | config))
        return path


def _grid_table(scenario: Scenario, site: ScenarioSite) -> dict[str, Any]:
    events = [event.model_dump(exclude={"site"}) for event in scenario.grid_events if event.site == site.name]
    return {"grid": scenario.rules(site).grid.model_dump(exclude_defaults=True) | {"events": events}}


def _service_tables(scenario: Scenario, site: ScenarioSite) -> dict[str, Any]:
    if not site.demand:
        return {}
    return {
        "pools": {pool: {"work_unit": unit} for pool, unit in scenario.work_units_at(site).items()},
        "services": {
            # A guard's key that is left out is as in the site's, and not at its default.
            service.name: service.model_dump(exclude={"name"}, exclude_none=True, exclude_unset=True)
            for service in scenario.services_at(site)
        },
    }


def _free_addresses(count: int) -> list[str]:
    with ExitStack() as held:  # all at once, so that they differ
        return [f"127.0.0.1:{held.enter_context(listen('127.0.0.1:0')).getsockname()[1]}" for _ in range(count)]
