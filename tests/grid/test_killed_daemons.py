"""Grid events are kept while real daemons are killed. The simulated plant's own meter is the judge."""

from contextlib import ExitStack, closing

import numpy as np
import pytest

from grid.coordinated import run
from support.installation import Daemon
from support.processes import free_port, wait_for
from support.scenarios import BATTERY, HISTORY_HOURS, START, inputs_of, site, wave, write_minutes
from tidewatt_runtime.clock import FileClock
from tidewatt_runtime.http.server import serving
from tidewatt_simulation.demo.folder import DemoFolder
from tidewatt_simulation.demo.world_api import SharedWorld, build_world_api
from tidewatt_simulation.world import World

pytestmark = pytest.mark.slow

LIMIT_KW, MINUTES = 40, 30
SITES = ("by-hand", "by-schedule")


def test_an_event_is_kept_while_the_coordinator_and_then_the_agent_are_killed(fork, tmp_path):
    """Each site needs 3,000 / 10 x 0.25 = 75 kW, and later a fifth more. No plan foresees that rise."""
    load = np.interp(np.arange(1440), [14, 30], [3000, 3600])
    demand = write_minutes(tmp_path, "demand", wave(3000, 0, 0, seed=1, hours=HISTORY_HOURS), load)
    event = {"time": START, "site": "by-schedule", "hours": MINUTES / 60, "limit_kw": LIMIT_KW}
    carbon = np.where(np.arange(HISTORY_HOURS + 48) % 24, 800.0, 100.0)  # so the plan would rather charge now
    sites = [site(name, carbon, demand_rps=demand, battery=BATTERY) for name in SITES]
    changes = {"tick_minutes": 1, "days": 1, "window_hours": 3, "reserve": {"site_loss_share": 0}}
    inputs = inputs_of(tmp_path, sites, grid_events=[event], **changes)
    world, folder = World(inputs), DemoFolder(tmp_path)
    shared, clock, drawn_kw = SharedWorld(world), FileClock(folder.clock), {name: [] for name in SITES}
    clock.set(world.now)
    folder.new_token("simulator")

    def pass_minutes(minutes, awaited=SITES):
        for _ in range(minutes):
            with shared.changed:
                assert shared.changed.wait_for(lambda: not any(map(shared.due, awaited)), 90)
                for name, tick in world.tick().items():
                    drawn_kw[name].append(tick.flows.grid_kw)
                clock.set(world.now)
                shared.changed.notify_all()

    with ExitStack() as stack:
        port = stack.enter_context(serving(build_world_api(shared, folder.simulator_token.read()), "127.0.0.1:0"))
        address = f"127.0.0.1:{free_port()}"
        config, configs = folder.write_configs(inputs.scenario, address, f"http://127.0.0.1:{port}")
        coordinator = stack.enter_context(closing(Daemon(fork, "coordinator", config, address))).start()
        agents = [stack.enter_context(closing(Daemon(fork, "agent", path, ""))) for path in configs.values()]

        def settlements():
            return coordinator.get("/v1/settlements").get("events", [])

        for agent in agents:
            agent.start(wait=False)
        wait_for(lambda: len(coordinator.get("/v1/plan").get("sites", ())) == 2)
        remote = "--url", coordinator.url, "--token-file", tmp_path / "operator.token", "--by", "kim"
        assert run("curtail", "by-hand", "--limit-kw", LIMIT_KW, "--hours", MINUTES / 60, *remote).exit_code == 0
        wait_for(lambda: len(settlements()) == 2)
        pass_minutes(6)
        coordinator.kill()
        pass_minutes(4)
        for agent in agents:
            agent.kill()
        pass_minutes(3, awaited=())
        for agent in agents:
            agent.start(wait=False)
        pass_minutes(MINUTES - 13 + 5)
        coordinator.start()
        wait_for(lambda: [one["event"]["metered_hours"] > 0.4 for one in settlements()] == [True, True])
        settled = settlements()
    for name in SITES:
        assert max(drawn_kw[name][2:MINUTES]) <= LIMIT_KW < drawn_kw[name][-1]
    assert [(one["event"]["source"], one["kept"]) for one in settled] == [("operator", True), ("schedule", True)]
