"""How a site treats grid events."""

from typing import Annotated

from pydantic import Field

from tidewatt_agents.grid.openadr.settings import OpenAdrSettings
from tidewatt_agents.grid.schedule import OneOffLimit, RecurringLimit
from tidewatt_models.base import Flag, NonNegative, Record


class GridSettings(Record):
    firm_floor_kw: NonNegative | None = None
    """The lowest limit that may outrank service. Without it, every event is voluntary."""
    battery_blocks_export: Flag = False
    """The battery's inverter never exports, whatever it is asked. Only then can a limit near zero be kept."""
    ramp_minutes: Annotated[NonNegative, Field(le=1440)] = 30.0
    """After an event, the limit rises to the site's earlier peak over this time."""
    recovery_hours: Annotated[NonNegative, Field(le=168)] = 24.0
    """For this long before and after an event, charging and batch that can wait stay below the site's earlier peak."""
    events: list[OneOffLimit] = Field(default_factory=list, max_length=10_000)
    """Limits that hold once."""
    schedule: list[RecurringLimit] = Field(default_factory=list, max_length=20)
    """Limits that recur."""
    openadr: OpenAdrSettings | None = None
    """A utility's OpenADR 3 server."""
