"""Feeds one service's headroom with each step's forecast, planned spare capacity and actual arrivals."""

from datetime import datetime
from typing import Any

import numpy as np
from pydantic import Field

from tidewatt_agents.forecast.headroom import Headroom
from tidewatt_agents.forecast.history import History
from tidewatt_agents.ports import demand_signal
from tidewatt_models.base import Record, Time
from tidewatt_models.formats.sla import Sla
from tidewatt_models.formats.timing import Timing


class DemandState(Record):
    headroom: dict[str, Any] | None = None
    unscored: list[tuple[Time, float]] = Field(default_factory=list)


class Demand:
    def __init__(
        self, service: str, sla: Sla, timing: Timing, timezone: str, state: DemandState, history: History
    ) -> None:
        self.signal = demand_signal(service)
        self.headroom = Headroom(sla.violation_share, timing.step_minutes, timezone)
        self.warm = False  # the headroom has learned from the past
        self._step = timing.step
        self._history = history
        self._unscored = dict(state.unscored)  # the forecast that each unfinished step was planned on
        self._room_rps: dict[datetime, float] = {}
        if state.headroom is not None and history.end is not None:
            self.headroom.restore(state.headroom)
            self.warm = True

    def state(self) -> DemandState:
        return DemandState(headroom=self.headroom.state() if self.warm else None, unscored=list(self._unscored.items()))

    def note_forecast(self, time: datetime, rps: float) -> None:
        self._unscored.setdefault(time, rps)

    def note_room(self, time: datetime, room_rps: float) -> None:
        if time in self._unscored:
            self._room_rps[time] = room_rps

    def score(self, now: datetime, start: datetime) -> None:
        """Learn from the steps that have ended. The history ends at `start`."""
        past = self._history.signals.get(self.signal)
        if not self.warm and past is not None and not np.isnan(past).all():
            self.headroom.warm_up(past, start)
            self.warm = True
        for time in sorted(self._unscored):
            if time + self._step <= now:
                actual_rps = self._history.value_at(self.signal, time)
                self.headroom.observe(time, self._unscored.pop(time), actual_rps, self._room_rps.pop(time, 0.0))
