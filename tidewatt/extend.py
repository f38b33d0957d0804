"""What a plugin implements and returns. See docs/extending.md."""

from tidewatt_agents.actuators.protocols import (
    Dial,
    Drain,
    Job,
    JobGate,
    Leg,
    NoRoomError,
    Power,
    Presence,
    Router,
    Scheduler,
)
from tidewatt_agents.telemetry.feeds.provider import Forecast, Provider
from tidewatt_agents.telemetry.steps import Interval

__all__ = [
    "Dial",
    "Drain",
    "Forecast",
    "Interval",
    "Job",
    "JobGate",
    "Leg",
    "NoRoomError",
    "Power",
    "Presence",
    "Provider",
    "Router",
    "Scheduler",
]
