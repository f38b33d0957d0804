"""The simulated world: a plant for each site, on real or generated series."""

from tidewatt_simulation.world.site import SimulatedSite
from tidewatt_simulation.world.telemetry import SiteTelemetry
from tidewatt_simulation.world.world import World, WorldState

__all__ = ["SimulatedSite", "SiteTelemetry", "World", "WorldState"]
