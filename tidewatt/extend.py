"""What a plugin implements and returns. docs/extending.md has an example.

The table in the agent's file decides which protocol a plugin must follow:

    [carbon], [pv], [price]    Provider
    [actuators.routing]        Router
    [[actuators.drain]]        Drain, and also Scheduler if a server's work needs room on other servers
    [actuators.power]          Power
    [actuators.batch.NAME]     JobGate to admit single jobs, or Dial to set the queue's rate
    [actuators.battery]        Dial

A source gets the cache, range checks and age limit of any feed. An actuator gets the shadow mode, safety rules, retries
and drift reports of any other. In shadow, only its constructor, `read` and a Scheduler's questions are called.
"""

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
