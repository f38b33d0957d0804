"""The sources of grid events that an agent's file names."""

from pathlib import Path

from tidewatt_agents.grid.curtailments import CurtailmentFile
from tidewatt_agents.grid.openadr.source import OpenAdr
from tidewatt_agents.grid.schedule import AHEAD, Schedule
from tidewatt_agents.grid.settings import GridSettings
from tidewatt_agents.grid.sources import EventSource
from tidewatt_models.formats.timing import Timing
from tidewatt_runtime.clock import Clock


def build_sources(
    grid: GridSettings, timezone: str, timing: Timing, clock: Clock, state_dir: Path
) -> list[EventSource]:
    ahead = max(AHEAD, (timing.steps + 1) * timing.step)
    sources: list[EventSource] = [CurtailmentFile(state_dir), Schedule(grid.events, grid.schedule, timezone, ahead)]
    return [*sources, OpenAdr(grid.openadr, timing, clock, state_dir, ahead)] if grid.openadr else sources
