"""Drivers from other packages, found by entry point."""

from typing import Any, Literal

from tidewatt_agents.actuators.protocols import Dial, Drain, DriverSettings, JobGate, Power, Role, Router
from tidewatt_agents.plugins import Plugin
from tidewatt_models.errors import InputError

_PROTOCOLS: dict[Role, tuple[type, ...]] = {
    "routing": (Router,),
    "batch": (JobGate, Dial),
    "drain": (Drain,),
    "power": (Power,),
    "battery": (Dial,),
}


class PluginSettings(DriverSettings, Plugin):
    """A driver that another package has installed."""

    driver: Literal["plugin"]
    """Selects this driver."""

    def build(self, role: Role) -> Any:
        driver = self.load("tidewatt.actuators")
        if not isinstance(driver, _PROTOCOLS[role]):
            kinds = " or ".join(protocol.__name__ for protocol in _PROTOCOLS[role])
            raise InputError(f"plugin {self.name!r} cannot be the actuator for {role}: it is not a {kinds}")
        return driver
