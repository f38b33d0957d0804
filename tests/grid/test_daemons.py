"""Every source of a real agent, as far as the coordinator's list."""

import signal
import tomllib
from pathlib import Path

import tomli_w

from grid.coordinated import run
from live.harness import MINUTE, NOON, mock_server
from support.openadr import CLIENT, SECRET, Vtn, event
from support.processes import wait_for
from tidewatt_agents.grid.settings import GridSettings


def test_sources_come_and_go_with_reloads(installation, tmp_path):
    coordinator, agent = installation.coordinator().start(), installation.agent().start()
    without = agent.config.read_text()
    (tmp_path / "oauth").write_text(SECRET)

    def reload(text):
        agent.config.write_text(text)
        agent.process.send_signal(signal.SIGHUP)

    def holding():
        events = coordinator.get("/v1/settlements")["events"]
        return {one["event"]["source"]: one["event"]["firm_kw"] for one in events if one["state"] != "ended"}

    wait_for(lambda: agent.state("following"))
    quoted = run("flex", "east", "--hours", 1, "--url", coordinator.url)
    assert (quoted.exit_code, "east can keep a limit of" in quoted.stdout) == (0, True)
    with mock_server(Vtn()) as server:
        server.answer.events = [event("a", 9, start=NOON.isoformat())]
        openadr = {"url": server.url, "client_id": CLIENT, "client_secret": {"file": "../oauth"}}
        grid = {"firm_floor_kw": 8, "schedule": [{"limit_kw": 7, "kind": "firm"}], "openadr": openadr}
        reload(without + tomli_w.dumps({"grid": grid}))
        run("curtail", "--config", agent.config, "--limit-kw", 10, "--hours", 1, "--by", "kim")
        wait_for(lambda: holding() == {"openadr": None, "schedule": 8, "site": None})
        assert SECRET not in agent.log.read_text()
    installation.advance(MINUTE)
    reload(without)
    wait_for(lambda: holding() == {"site": None})
    assert len(coordinator.get("/v1/settlements")["events"]) == 3


def test_the_manuals_examples_are_valid():
    _, *blocks = (Path(__file__).parents[2] / "docs/grid.md").read_text().split("```toml\n")
    grid = GridSettings.parse(tomllib.loads("".join(block.split("```")[0] for block in blocks))["grid"], "grid.md")
    assert (len(grid.events), len(grid.schedule), grid.openadr.simple_limits_kw["3"]) == (1, 1, 400)
