"""Control's times move with the wall clock, so that a jump neither ends a boot early nor shortens an on-time."""

from datetime import datetime, timedelta

from tidewatt_agents.reconcile.memory import ControlMemory, SteeringMemory
from tidewatt_runtime.clock import Clock

_LEAST_JUMP_SECONDS = 5.0


def steady_now(memory: ControlMemory, clock: Clock) -> datetime:
    """The time, once `memory` has been moved by any jump. Across a reboot, a jump looks like time that has passed."""
    now = clock.now()
    origin = now.timestamp() - clock.monotonic()
    if memory.clock_origin and memory.clock_origin[0] == clock.boot:
        jump_seconds = origin - memory.clock_origin[1]
        if abs(jump_seconds) < _LEAST_JUMP_SECONDS:
            return now
        for steering in (memory.real, memory.shadow.steering):
            _move(steering, timedelta(seconds=jump_seconds))
    memory.clock_origin = clock.boot, origin
    return now


def _move(memory: SteeringMemory, by: timedelta) -> None:
    memory.servers.update({name: stint.replace(since=stint.since + by) for name, stint in memory.servers.items()})
    memory.wakes = [time + by for time in memory.wakes]
    memory.stops = [time + by for time in memory.stops]
