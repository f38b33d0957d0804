"""How many servers of each cluster ran, stopped and started in each step."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path
from typing import Literal, NamedTuple

from pydantic import Field

from tidewatt_models.base import Record, Time
from tidewatt_models.formats.messages import ClusterUse
from tidewatt_models.formats.problem import Cluster
from tidewatt_models.formats.timing import Timing, stamp
from tidewatt_runtime.state_file import StateFile
from tidewatt_runtime.state_table import StateTable

_KEPT = timedelta(days=2)
_LEAST_COVERAGE = 0.5


class Seen(NamedTuple):
    """The counts of one cluster's servers in one cycle."""

    running: int
    down: int  # ran earlier in the step, and were not stopped on purpose
    started: int


class ClusterTally(Record):
    cluster: Cluster
    running_seconds: float = 0.0
    down_seconds: float = 0.0
    starts: int = 0


class StepUsage(Record):
    seconds: float = 0.0
    clusters: dict[str, ClusterTally] = Field(default_factory=dict)

    def uses(self) -> list[ClusterUse]:
        return [
            ClusterUse.of(
                tally.cluster,
                active=(tally.running_seconds + tally.down_seconds) / self.seconds,
                failed=tally.down_seconds / self.seconds,
                starts=tally.starts,
            )
            for tally in self.clusters.values()
        ]

    def running(self) -> list[tuple[Cluster, float]]:
        """Each cluster with the mean count of its servers that were up."""
        return [(tally.cluster, tally.running_seconds / self.seconds) for tally in self.clusters.values()]


class _StepRow(Record):
    time: Time
    usage: StepUsage


class _WholeUsage(Record):
    """`usage.json`, in which earlier versions kept all steps."""

    format: Literal[1] = 1
    steps: dict[Time, StepUsage] = Field(default_factory=dict)


class Usage:
    """The steps of the last two days, with a row for each in `usage.jsonl`."""

    def __init__(self, state_dir: Path) -> None:
        self._table = StateTable(state_dir / "usage.jsonl", _StepRow)
        self._old_file = StateFile(state_dir / "usage.json", _WholeUsage)
        old = self._old_file.load()
        rows = (self._table.load() or {}).values()
        self._steps = (old.steps if old else {}) | {row.time: row.usage for row in rows}
        self._has_old_file = old is not None
        self._unsaved: set[datetime] = set()

    def add(self, step: datetime, seconds: float, clusters: Sequence[Cluster], seen: Mapping[str, Seen]) -> None:
        """Count what was seen as having lasted `seconds` of the step."""
        before = self._steps.get(step, StepUsage())
        tallies = dict(before.clusters)
        for cluster in clusters:
            tally, counts = tallies.get(cluster.name, ClusterTally(cluster=cluster)), seen[cluster.name]
            tallies[cluster.name] = ClusterTally(
                cluster=cluster,
                running_seconds=tally.running_seconds + counts.running * seconds,
                down_seconds=tally.down_seconds + counts.down * seconds,
                starts=tally.starts + counts.started,
            )
        self._steps[step] = StepUsage(seconds=before.seconds + seconds, clusters=tallies)
        self._unsaved.add(step)
        for old in [time for time in self._steps if abs(step - time) > _KEPT]:
            del self._steps[old]
            self._unsaved.add(old)

    def of(self, step: datetime, timing: Timing) -> StepUsage | None:
        """The step's usage, or None unless the servers were watched for half of it."""
        usage = self._steps.get(step)
        return usage if usage and usage.seconds >= _LEAST_COVERAGE * timing.step.total_seconds() else None

    def save(self) -> None:
        def rows(times: Iterable[datetime]) -> dict[str, _StepRow]:
            return {stamp(time): _StepRow(time=time, usage=self._steps[time]) for time in times if time in self._steps}

        changed = {stamp(time): None for time in self._unsaved} | rows(self._unsaved)
        self._unsaved = set()  # after a failure, the table is written whole
        if self._table.save(changed, lambda: rows(self._steps)) and self._has_old_file:
            with suppress(OSError):
                self._old_file.path.unlink()
            self._has_old_file = False

    def faults(self) -> list[str]:
        return self._old_file.faults() + self._table.faults()
