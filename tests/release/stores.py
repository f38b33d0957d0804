"""Reads what the release stored, and starts today's daemons on it. `record.py` says how it was made."""

import copy
import gzip
import json
import tarfile
import tomllib
from contextlib import ExitStack, closing

import pytest
import tomli_w

from live.harness import SERVERS, Telemetry, merged, mock_server
from release.record import OLD_FOLDER, STORED
from support.installation import Daemon
from support.processes import free_port
from support.receiver import receiver
from tidewatt_models.formats.messages import Report
from tidewatt_runtime.clock import FileClock


def stored(name):
    return json.loads(gzip.decompress((STORED / f"{name}.json.gz").read_bytes()))


def unpack(name, folder):
    with tarfile.open(STORED / f"{name}.tar.gz") as archive:
        for entry in archive:
            path, content = folder / entry.name, archive.extractfile(entry).read()
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content.replace(OLD_FOLDER.encode(), bytes(folder)) if path.suffix == ".toml" else content)
    return folder


def assert_holds(new, old, place=""):
    """`new` has every key and value of `old`, and may have more keys."""
    if isinstance(old, dict):
        assert isinstance(new, dict), place
        assert old.keys() <= new.keys(), place
        for key, value in old.items():
            assert_holds(new[key], value, f"{place}.{key}")
    elif isinstance(old, list):
        assert len(new) == len(old), place
        for index, (one, other) in enumerate(zip(new, old, strict=True)):
            assert_holds(one, other, f"{place}[{index}]")
    else:
        assert new == (pytest.approx(old, rel=1e-9, abs=1e-12) if isinstance(old, float) else old), place


def samples(metrics, *prefixes):
    """The samples of a scrape whose names start with one of `prefixes`, by series."""
    lines = (line.rpartition(" ") for line in metrics.splitlines() if line.startswith(prefixes))
    return {series: float(value) for series, _, value in lines}


def daemon_on(fork, role, config, **changes):
    """A daemon on an existing configuration, with `changes` and a free port."""
    address = f"127.0.0.1:{free_port()}"
    config.write_text(tomli_w.dumps(merged(tomllib.loads(config.read_text()), changes | {"listen": address})))
    return Daemon(fork, role, config, address)


class StoredInstallation(ExitStack):
    """The release's three live sites at 15:00, with their machines as it left them. No daemon has started."""

    def __init__(self, fork, folder):
        super().__init__()
        self.folder, self.clock, self.served = unpack("live", folder), FileClock(folder / "clock"), stored("served")
        self._fork = fork
        self.coordinator = self._daemon("coordinator", folder / "coordinator.toml", schedule={"report_wait_seconds": 5})

    def agent(self, name, rebooted=False, **changes):
        if not rebooted:
            self._move_to_this_boot(self.folder / name)
        plant, telemetry = self.enter_context(receiver(SERVERS)), Telemetry()
        plant.state.update(self.served[name]["plant"])
        telemetry.values |= self.served[name]["readings"]
        telemetry.values["up"] = lambda _: [({"instance": one}, int(one not in plant.off)) for one in SERVERS]
        config = self.folder / name / "agent.toml"
        old_hook = tomllib.loads(config.read_text())["actuators"]["power"]["url"]
        config.write_text(config.read_text().replace(old_hook, plant.url))
        prometheus = self.enter_context(mock_server(telemetry))
        peers = {"coordinator": {"url": self.coordinator.url}, "prometheus": {"url": prometheus.url}}
        agent = self._daemon("agent", config, **peers | changes)
        agent.plant, agent.telemetry = plant, telemetry
        return agent

    def _move_to_this_boot(self, folder):
        """The files hold monotonic times of another boot, which counted the seconds since midnight."""
        shift_seconds = self.clock.monotonic() - self.clock.now().timestamp() % 86400
        agent, control = (json.loads((folder / name).read_text()) for name in ("agent.json", "control.json"))
        for lease in agent["leases"]:
            lease |= {"boot": self.clock.boot, "ends_at": lease["ends_at"] + shift_seconds}
        control["clock_origin"] = self.clock.boot, control["clock_origin"][1] - shift_seconds
        (folder / "agent.json").write_text(json.dumps(agent))
        (folder / "control.json").write_text(json.dumps(control))

    def _daemon(self, role, config, **changes):
        return self.enter_context(closing(daemon_on(self._fork, role, config, **changes)))


def report(overhead="peak", pue=1.5, hardware=(), **keys):
    """A report of the release, with newer keys: ten servers that draw 0.1 to 0.2 kW, of which one never stops."""
    data = stored("messages")["east"]["report with steps"]["sent"]
    data["shadow"] = {"levers": data["levers"], "outlook": copy.deepcopy(data["outlook"])}
    data["steps"][0]["interactive_served_rps"] = 9.0
    outlooks = data["outlook"], data["shadow"]["outlook"]
    for facility in (*outlooks, data["steps"][0]["power_model"]):
        facility |= {"overhead": overhead, "pue": pue, "base_load_kw": 0.3}
    for holder in (*outlooks, data["steps"][0]):
        holder["clusters"][0] |= dict(hardware)
    for outlook in outlooks:
        outlook |= keys
    return Report.parse(data, "the report")
