"""Traffic takes minutes to move, so it begins to move before the first step of a maintenance drain."""

from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta

from tidewatt_agents.reconcile.setpoints import setpoint_at
from tidewatt_models.formats.heartbeat import Override
from tidewatt_models.formats.messages import Assignment
from tidewatt_models.formats.setpoint import Setpoint
from tidewatt_models.formats.timing import Timing


def ahead_of_drains(
    plans: Sequence[Assignment], overrides: Iterable[Override], now: datetime, timing: Timing, shift_per_minute: float
) -> tuple[Setpoint, Setpoint] | None:
    """The set-points for now and for the next step if a drain closes that step, or else None.

    The first already has the next step's routing, and the servers of both steps.
    """
    moving_minutes = min(1 / shift_per_minute, timing.step_minutes - timing.lead_minutes)
    begins = timing.window_start(now + timedelta(minutes=moving_minutes))
    drains = [
        one
        for one in overrides
        if one.kind == "drain" and not one.over(now) and (one.start is None or one.start < begins + timing.step)
    ]
    # The routing that follows a drain would send traffic back before that drain has ended.
    if begins <= now or not drains or any(one.over(begins) for one in drains):
        return None
    setpoint, drained = setpoint_at(plans, now, timing), setpoint_at(plans, begins, timing)
    if setpoint is None or drained is None:
        return None
    return setpoint.with_servers_of(drained).with_routing_of(drained), drained
