"""The demo's main loop: wait until every agent has acted on this tick and the newest plan, then let it pass."""

import math
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from datetime import datetime, timedelta
from functools import partial
from itertools import chain
from pathlib import Path

from tidewatt_controller.overview.status import Status
from tidewatt_models.errors import InputError
from tidewatt_models.ledger.paging import pages
from tidewatt_models.ledger.rows import LedgerRow
from tidewatt_runtime.clock import FileClock
from tidewatt_runtime.http.client import CallError, HttpClient
from tidewatt_runtime.http.server import listen, serving
from tidewatt_runtime.process import sole_use, stop_event
from tidewatt_simulation.company import write_company
from tidewatt_simulation.demo.daemons import Daemon
from tidewatt_simulation.demo.display import Display
from tidewatt_simulation.demo.folder import DemoFolder, DemoState, identity
from tidewatt_simulation.demo.world_api import SharedWorld, build_world_api
from tidewatt_simulation.example import write_example
from tidewatt_simulation.inputs import Inputs, load_inputs
from tidewatt_simulation.world import World

DEFAULT_PORT = 9470
_POLL_SECONDS = 0.02
_HOLD_SECONDS = 0.5  # between two looks at the coordinator, while an agent is awaited
_PATIENCE_SECONDS = 150  # longer than the coordinator gives a solver


class DemoError(Exception):
    """The demo cannot go on."""


def run_demo(
    scenario: Path | None, hours: int, step_seconds: float, port: int | None, state: Path, company: bool = False
) -> bool:
    """Simulate `hours` more, and say whether the controller ran without fault."""
    folder = DemoFolder(state)
    stop = stop_event()
    with sole_use(folder.path), ExitStack() as running:
        address = f"127.0.0.1:{_free_port(port)}"
        saved = folder.load_world()
        inputs = demo_inputs(scenario, folder, saved, hours, company)
        world = World(inputs, saved)
        display = Display(inputs, generated=scenario is None)
        display.opening(world, hours, f"http://{address}", folder.path)
        demo = _Demo(world, inputs, folder, stop)
        demo.start(address, running)
        timing, tick_hours = inputs.scenario.timing, inputs.scenario.tick_minutes / 60
        began, last_step = timing.floor(world.now), world.step + timedelta(hours=hours) // timing.step
        next_at = time.monotonic()
        while world.step < last_step:
            status = demo.await_agents()
            next_at = max(next_at + step_seconds * tick_hours, time.monotonic())
            if stop.wait(max(0.0, next_at - time.monotonic())):
                break
            demo.tick()
            if world.between_steps:
                display.step(world.last_records(), world, status)

        stop.clear()
        demo.await_ledger(began)
        faults = demo.faults()
        display.summary(demo.rows(began), world, faults)
        return not faults


def _free_port(wanted: int | None) -> int:
    try:
        with listen(f"127.0.0.1:{DEFAULT_PORT if wanted is None else wanted}") as listener:
            return int(listener.getsockname()[1])
    except InputError:
        if wanted is not None:
            raise
        return _free_port(0)


def demo_inputs(
    scenario: Path | None, folder: DemoFolder, saved: DemoState | None, hours: int, company: bool = False
) -> Inputs:
    if company and scenario:
        raise InputError("--company is a scenario of its own: give either that or --scenario")
    if company and saved and not saved.scenario.get("services"):
        raise InputError(f"{folder.path}: holds a demo of another scenario; give --company a new folder")
    hours_done = saved.hours if saved else 0
    example = folder.path / "example" / "scenario.toml"  # a demo resumes on the one that it began with
    write = write_company if company else partial(write_example, billed=True)
    path = scenario or (example if saved and example.exists() else write(example.parent))
    inputs = load_inputs(path, days=math.ceil((hours_done + hours) / 24))
    if saved and saved.scenario != identity(inputs.scenario):
        raise InputError(f"{folder.path}: holds a demo of another scenario; give that with --scenario, or a new folder")
    return inputs


class _Demo:
    def __init__(self, world: World, inputs: Inputs, folder: DemoFolder, stop: threading.Event) -> None:
        self._world = world
        self._inputs = inputs
        self._folder = folder
        self._stop = stop
        self._shared = SharedWorld(world)
        self._timing = inputs.scenario.timing
        self._clock = FileClock(folder.clock)
        self._fallbacks = 0

    def start(self, address: str, running: ExitStack) -> None:
        folder = self._folder
        self._clock.set(self._world.now)
        folder.new_token("simulator")
        api = build_world_api(self._shared, folder.simulator_token.read())
        simulator_port = running.enter_context(serving(api, "127.0.0.1:0"))
        running.callback(self._save)  # keeps servers that were failed since the last step
        coordinator, agents = folder.write_configs(self._inputs.scenario, address, f"http://127.0.0.1:{simulator_port}")
        self._client = running.enter_context(closing(HttpClient(f"http://{address}", 30)))
        self._coordinator = running.enter_context(closing(Daemon("coordinator", coordinator)))
        self._agents = {name: running.enter_context(closing(Daemon("agent", path))) for name, path in agents.items()}
        self._wait(lambda status: not any(status.sites[name].silent for name in self._alive()))

    def get(self, path: str, **query: str | int) -> object:
        return self._client.fetch("GET", path, params=query)

    def rows(self, start: datetime) -> list[LedgerRow]:
        booked = pages(lambda query: self.get("/v1/ledger", **query), None, start, None)
        return [row for page in booked for row in page if isinstance(row, LedgerRow)]

    def await_ledger(self, began: datetime) -> None:
        """Wait until the last step is booked. An agent may act on a tick one cycle before it reports that step."""
        last = self._timing.floor(self._world.now) - self._timing.step
        self._wait(lambda _: last < began or {row.site for row in self.rows(last)} >= set(self._alive()))

    def await_agents(self) -> Status | None:
        """Wait until the coming step is planned, and every live agent has acted on this tick and on that plan."""
        shared, start = self._shared, self._timing.window_start(self._world.now)

        def acted(status: Status) -> bool:
            if status.planned_for != start:
                return False
            with shared.changed:
                shared.newest_plan_id = status.plan_id or 0
                shared.changed.notify_all()
                planned = [name for name in self._alive() if status.sites[name].planned]
                return shared.changed.wait_for(lambda: not any(map(shared.due, planned)), _HOLD_SECONDS)

        status = self._wait(acted)
        self._fallbacks += bool(status and status.fallback)
        return status

    def tick(self) -> None:
        with self._shared.changed:
            self._world.tick()
            if self._world.between_steps:
                self._save()
            self._clock.set(self._world.now)
            self._shared.changed.notify_all()

    def faults(self) -> list[str]:
        faults = [f"The agent of {name} has ended." for name in self._agents if name not in self._alive()]
        if self._fallbacks:
            faults.append("The solver's plan could not always be used; see the coordinator's log.")
        return faults

    def _alive(self) -> list[str]:
        return [name for name, agent in self._agents.items() if agent.alive]

    def _save(self) -> None:
        with self._shared.changed:
            self._folder.save_world(self._world, self._inputs)

    def _wait(self, condition: Callable[[Status], bool]) -> Status | None:
        """The first status that meets `condition`, or None if the demo is told to stop."""
        deadline = time.monotonic() + _PATIENCE_SECONDS
        obstacle = "the coordinator does not answer"
        while not self._stop.is_set():
            for daemon in (self._coordinator, *(() if self._alive() else self._agents.values())):
                if not daemon.alive:
                    raise DemoError(f"A daemon has ended. Its log closes with:\n{daemon.last_words()}")
            with suppress(CallError):
                status = Status.parse(self.get("/v1/status"), "the status")
                if condition(status):
                    return status
                obstacle = "; ".join(chain(status.degraded, *(site.degraded for site in status.sites.values())))
            if time.monotonic() > deadline:
                raise DemoError(f"No plan was followed within {_PATIENCE_SECONDS} s: {obstacle}")
            time.sleep(_POLL_SECONDS)
        return None
