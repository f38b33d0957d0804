"""Configuration files of either daemon, as the commands take them."""

import json
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from tidewatt_agents.config import AgentConfig
from tidewatt_controller.config import CoordinatorConfig
from tidewatt_models.base import Record
from tidewatt_models.errors import InputError
from tidewatt_runtime.config import load_config
from tidewatt_runtime.files.documents import read_toml

KINDS: dict[str, type[Record]] = {"agent": AgentConfig, "coordinator": CoordinatorConfig}
UNHURRIED_SECONDS = 3600.0  # a command waits for every read; each call still has its own deadline


@dataclass(frozen=True)
class Configs:
    agents: dict[Path, AgentConfig]
    coordinator: CoordinatorConfig | None


def load_configs(paths: Sequence[Path]) -> Configs:
    """Any number of agents' files, and at most one coordinator's."""
    agents: dict[Path, AgentConfig] = {}
    coordinator = None
    for path in paths:
        keys = read_toml(path).keys()
        if "sites" in keys and "site" not in keys:
            if coordinator:
                raise InputError(f"{path}: is a second coordinator's file; give one")
            coordinator = load_config(CoordinatorConfig, path)
            continue
        config = load_config(AgentConfig, path)
        if config.simulator:
            raise InputError(f"{path}: describes a simulated site, which has no sources to read")
        if any(other.site.name == config.site.name for other in agents.values()):
            raise InputError(f"{path}: is a second file for site {config.site.name!r}")
        agents[path] = config
    return Configs(agents, coordinator)


@contextmanager
def copy_of_state(config: AgentConfig) -> Iterator[Path]:
    """A temporary copy of the agent's state, so that a command can read it and change nothing."""
    with TemporaryDirectory() as folder:
        for path in (*config.state_dir.glob("*.json"), *config.state_dir.glob("*.jsonl")):
            try:
                shutil.copy(path, folder)
            except OSError as error:
                raise InputError(f"{path}: cannot be read: {error.strerror}") from None
        yield Path(folder)


def json_schema(kind: str) -> str:
    schema = {"$schema": "https://json-schema.org/draft/2020-12/schema"} | KINDS[kind].model_json_schema()
    return json.dumps(schema, indent=2)
