"""How many servers of each cluster ran, stopped and started in each step."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import Literal, NamedTuple

from pydantic import Field

from tidewatt_models.base import Record, Time
from tidewatt_models.formats.messages import ClusterUse
from tidewatt_models.formats.problem import Cluster
from tidewatt_models.formats.timing import Timing

_KEPT = timedelta(days=2)
_LEAST_COVERAGE = 0.5


class Seen(NamedTuple):
    """A cluster's servers at one look."""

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


class Usage(Record):
    """Its table changes in place."""

    format: Literal[1] = 1
    steps: dict[Time, StepUsage] = Field(default_factory=dict)

    def add(self, step: datetime, seconds: float, clusters: Sequence[Cluster], seen: Mapping[str, Seen]) -> None:
        before = self.steps.get(step, StepUsage())
        tallies = dict(before.clusters)
        for cluster in clusters:
            tally, counts = tallies.get(cluster.name, ClusterTally(cluster=cluster)), seen[cluster.name]
            tallies[cluster.name] = ClusterTally(
                cluster=cluster,
                running_seconds=tally.running_seconds + counts.running * seconds,
                down_seconds=tally.down_seconds + counts.down * seconds,
                starts=tally.starts + counts.started,
            )
        self.steps[step] = StepUsage(seconds=before.seconds + seconds, clusters=tallies)
        for old in [time for time in self.steps if abs(step - time) > _KEPT]:
            del self.steps[old]

    def of(self, step: datetime, timing: Timing) -> StepUsage | None:
        """None unless the servers were watched for most of the step."""
        usage = self.steps.get(step)
        return usage if usage and usage.seconds >= _LEAST_COVERAGE * timing.step.total_seconds() else None
