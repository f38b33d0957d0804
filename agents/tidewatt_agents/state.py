"""What an agent remembers across a restart."""

from operator import not_
from pathlib import Path
from typing import Literal

from pydantic import Field

from tidewatt_agents.forecast.predictor import PredictorState
from tidewatt_models.base import NonNegative, Record, Time
from tidewatt_models.formats.messages import Assignment, StepRecord
from tidewatt_runtime.state_file import StateFile


class PlanLease(Record):
    rank: tuple[int, int]  # of the plan
    boot: str
    ends_at: float  # on that boot's monotonic clock


class AgentMemory(Record):
    format: Literal[1] = 1
    highest_rank: tuple[int, int] = (0, 0)
    assignments: list[Assignment] = Field(default_factory=list)  # newest first
    leases: list[PlanLease] = Field(default_factory=list)
    outbox: list[StepRecord] = Field(default_factory=list)  # not yet acknowledged
    withheld: list[StepRecord] = Field(default_factory=list)  # refused, or recorded before the clock went back
    without_intensity: list[Time] = Field(default_factory=list)  # steps that were recorded before the feed gave it
    recorded_until: Time | None = None
    predictor: PredictorState = PredictorState()
    peaks_kw: dict[str, dict[str, NonNegative]] = Field(default_factory=dict, exclude_if=not_)  # by month and charge


def memory_file(state_dir: Path) -> StateFile[AgentMemory]:
    return StateFile(state_dir / "agent.json", AgentMemory)


class Memory:
    """The present state, kept in step with its file if there is one."""

    def __init__(self, file: StateFile[AgentMemory] | None) -> None:
        self._file = file
        self._unsaved = False
        self.state = (file and file.load()) or AgentMemory()

    @property
    def lasts(self) -> bool:
        return self._file is not None

    def faults(self) -> list[str]:
        return self._file.faults() if self._file else []

    def remember(self, **changes: object) -> None:
        """Apply the changes, even if they cannot be stored."""
        if not self.commit(**changes):
            self.state = self.state.replace(**changes)

    def commit(self, **changes: object) -> bool:
        """Apply the changes only if they can be stored. Returns whether they were."""
        state = self.state.replace(**changes)
        self._unsaved = self._file is not None and not self._file.save(state)
        if not self._unsaved:
            self.state = state
        return not self._unsaved

    def catch_up(self) -> None:
        if self._unsaved:
            self.commit()
