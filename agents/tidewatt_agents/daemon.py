"""The agent as a process."""

import logging
from collections.abc import Callable
from contextlib import ExitStack, closing

from fastapi import FastAPI

from tidewatt_agents.agent import Agent
from tidewatt_agents.api import build_api
from tidewatt_agents.config import AgentConfig
from tidewatt_agents.grid.build import build_sources
from tidewatt_agents.measured import without_rates
from tidewatt_agents.metrics import build_registry
from tidewatt_agents.plant.remote import RemotePlant
from tidewatt_agents.ports import Source
from tidewatt_agents.reconcile.control import Control
from tidewatt_agents.reconcile.memory import StoredControlState
from tidewatt_agents.reconcile.metrics import control_collector
from tidewatt_agents.reconcile.ports import SiteInventory
from tidewatt_agents.state import memory_file
from tidewatt_agents.telemetry.gate.site import GatedSite
from tidewatt_agents.telemetry.meanings import forget_other_loads, load_meanings
from tidewatt_agents.telemetry.signal import forget_other_signal
from tidewatt_agents.telemetry.site_inventory import LiveInventory
from tidewatt_agents.telemetry.source import LiveSource
from tidewatt_agents.uplink.http import HttpUplink
from tidewatt_runtime.http.client import CallError
from tidewatt_runtime.http.peer import Peer, PeerClient, plain_text_warnings
from tidewatt_runtime.http.server import serving
from tidewatt_runtime.logs import start_logging
from tidewatt_runtime.process import sole_use, stop_event
from tidewatt_runtime.reload import Front, Reloader

logger = logging.getLogger(__name__)

_FIXED = ("site.name", "simulator", "work_unit", "carbon_signal")  # the stored history would mean something else


def run_agent(config: AgentConfig, reread: Callable[[], AgentConfig] | None = None) -> None:
    """Run the agent until it is told to stop. With `reread`, SIGHUP reloads the configuration."""
    start_logging(config.log)
    stop = stop_event()
    reloader = Reloader(config, reread, _FIXED)
    with sole_use(config.state_dir), closing(_Parts(reloader)) as parts, ExitStack() as server:
        if config.listen:
            logger.info("listening on port %d", server.enter_context(serving(parts.front, config.listen)))
        said = ""
        while not stop.is_set():
            reloader.reload_if_asked(parts.reload)
            sentence = parts.cycle()
            level = logging.WARNING if parts.agent.degraded else logging.INFO
            logger.log(logging.DEBUG if without_rates(sentence) == said else level, sentence)
            said = without_rates(sentence)
            stop.wait(reloader.config.cycle_seconds)


def _layout(config: AgentConfig) -> object:
    return config.work_units, {name: service.pool for name, service in config.services.items()}


class _Parts:
    """The objects built from a configuration. A reload replaces all but the live source, with its fleet and caches."""

    def __init__(self, reloader: Reloader[AgentConfig]) -> None:
        config = reloader.config
        self.front = Front()
        self._reloader = reloader
        self._clock = config.clock()
        self._live = None
        if config.simulator is None:
            self._live = LiveSource(config.live(), config.state_dir, self._clock)
            forget_other_signal(config.state_dir, self._live.settings.carbon.signal)
            forget_other_loads(config.state_dir, self._live.settings)
        self._clients = ExitStack()
        self.agent, self._plant = self._agent(config, self._clients)
        self.front.current = self._api(config, self.agent)

    def cycle(self) -> str:
        sentence = self.agent.cycle()
        if self._plant:
            try:
                self._plant.send_commands(self.agent.newest_plan_id)
            except CallError as error:
                sentence += f"; cannot command the simulator: {error}"
        return sentence

    def reload(self, config: AgentConfig) -> None:
        with ExitStack() as clients, ExitStack() as undo:
            if self._live and load_meanings(self._live.settings) != load_meanings(config.live()):
                config.drivers()  # the likely faults come first, so that a refused file costs no history
                self._live.try_out(config.live())
                undo.callback(forget_other_loads, config.state_dir, self._live.settings)
                forget_other_loads(config.state_dir, config.live())
            agent, plant = self._agent(config, clients)
            api = self._api(config, agent)
            if self._live:
                self._live.reconfigure(config.live())
            # Nothing fails from here on.
            undo.pop_all()
            agent.state = self.agent.state
            if _layout(config) == _layout(self._reloader.config):  # or else these speak of other clusters and loads
                agent.observation, agent.setpoint = self.agent.observation, self.agent.setpoint
            self._clients.close()
            self._plant = plant
            self.agent, self.front.current, self._clients = agent, api, clients.pop_all()
        start_logging(config.log)

    def _agent(self, config: AgentConfig, clients: ExitStack) -> tuple[Agent, RemotePlant | None]:
        def client(peer: Peer) -> PeerClient:
            for warning in plain_text_warnings(peer.urls):
                logger.warning(warning)
            return clients.enter_context(closing(PeerClient(peer, peer.token)))

        uplink, state = HttpUplink(client(config.coordinator), config.site.name), StoredControlState(config.state_dir)
        source: Source
        inventory: SiteInventory
        plant, clock = None, self._clock
        if config.simulator:
            clock = plant = RemotePlant(client(config.simulator), config.site, clock.now())
            source = inventory = GatedSite(
                plant, plant, config.site, config.timing, plant, services=config.rules.services
            )
            drivers = plant.drivers(list(config.services))
        else:
            assert self._live
            source, inventory = self._live, LiveInventory(self._live, config.control, config.vital_hosts(), clock)
            drivers = config.drivers()
            state.assume_off(self._live.fleet.off, clock.now())
            # Before the first observation, which would take them for failed if the fleet's own record was lost.
            self._live.fleet.set_off(state.phases.index.named(state.phases.switched_off()))
        for warning in plain_text_warnings(config.grid.openadr.secret_urls if config.grid.openadr else []):
            logger.warning(warning)
        events = build_sources(config.grid, config.site.timezone, config.timing, self._clock, config.state_dir)
        control = Control(config.rules, config.timing, drivers, inventory, uplink.exchange, clock, state, events)
        memory = memory_file(config.state_dir)
        return Agent(control, config.timing, config.sla, source, uplink, self._clock, memory), plant

    def _api(self, config: AgentConfig, agent: Agent) -> FastAPI:
        registry = build_registry(agent, self._live, self._clock, lambda: self._reloader.refused)
        registry.register(control_collector(agent.control, config.site.name))
        return build_api(config, registry, self._live.fleet if self._live else None, agent)

    def close(self) -> None:
        self._clients.close()
        if self._live:
            self._live.fleet.save()
