"""Jobs that are created suspended, with the label of a queue."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import Annotated, Literal

from pydantic import Field

from tidewatt_agents.actuators import marks
from tidewatt_agents.actuators.kubernetes.api import PREFIX, Api, ApiSettings, part
from tidewatt_agents.actuators.kubernetes.job_size import limit_hours, requested_rps, rounds
from tidewatt_agents.actuators.kubernetes.objects import JobObject
from tidewatt_agents.actuators.protocols import Job
from tidewatt_models.base import Name, Positive

_QUEUE, _RPS, _HOURS = PREFIX + "queue", PREFIX + "rps", PREFIX + "hours"
_HOUR, _SHORTEST_RUN = timedelta(hours=1), timedelta(minutes=1)
_OVERRUN_FACTOR = 1.25  # a running Job is expected to last at least this many times as long as it has so far


class JobSettings(ApiSettings):
    """Admits Kubernetes Jobs that were created suspended, with the label `tidewatt/queue`.

    A Job starts only when all its parallel pods fit. One whose deadline cannot be read is due at once.
    """

    driver: Literal["kubernetes"]
    """Selects this driver."""
    namespace: Name | None = None
    """The namespace in which to look for Jobs. By default, it is every namespace."""
    other_queues: list[Name] = Field(default_factory=list)
    """The queues of other agents on this cluster, whose Jobs are left alone."""
    rps_per_unit: dict[Name, Positive] = Field(default_factory=dict)
    """The work, in the pool's unit, that one core or one device stands for, as in `{ "nvidia.com/gpu" = 900 }`. In a
    pool that counts cores, `cpu` is 1 unless you set it. The resource that gives the largest size counts. A limit
    stands in for a missing request, and a LimitRange's defaults are not seen."""
    pod_hours: Annotated[Positive, Field(le=24 * 31)] = 1.0
    """How long a pod is assumed to run if nothing better is known. A Job's run time is its annotation `tidewatt/hours`,
    or else the longest listed success of its CronJob, or else its `activeDeadlineSeconds`, or else this time for each
    round of pods."""


class KubernetesJobs:
    def __init__(
        self,
        settings: JobSettings,
        queue: str,
        siblings: Mapping[str, str | None] | None = None,
        counts_cores: bool = False,
    ) -> None:
        """`siblings` are the agent's queues that have an actuator, each with the namespace that it is limited to."""
        self._api = Api(settings)
        self._queue = queue
        self._served = {**(siblings or {}), **dict.fromkeys(settings.other_queues)}
        self._strays: dict[str, list[Job]] = {}
        self._scope = f"/namespaces/{part(settings.namespace)}" if settings.namespace else ""
        self._rps_per_unit = ({"cpu": 1.0} if counts_cores else {}) | settings.rps_per_unit
        self._pod_hours = settings.pod_hours

    def read(self) -> list[Job]:
        # The queue's name is compared here, since in a selector it would not stay text.
        listed = list(self._api.items(f"/apis/batch/v1{self._scope}/jobs", JobObject, labelSelector=_QUEUE))
        past_hours, jobs, self._strays = _longest_runs_hours(listed), [], {}
        for job in (one for one in listed if not one.ended):
            queue, namespace = job.metadata.labels[_QUEUE], job.metadata.namespace
            if queue == self._queue:
                jobs.append(self._job(job, past_hours))
            elif job.spec.suspend and self._served.get(queue, "") not in (None, namespace):
                self._strays.setdefault(queue, []).append(self._job(job, past_hours))
        return jobs

    def strays(self) -> dict[str, list[Job]]:
        return self._strays

    def admit(self, job: Job) -> None:
        self._suspend(job, False)

    def interrupt(self, job: Job) -> None:
        self._suspend(job, True)

    def setup_warnings(self, servers: Sequence[str], boot_minutes: float) -> list[str]:
        if not (unsized := [job.id for job in self.read() if job.rps is None]):
            return []
        if self._rps_per_unit:
            advice = f"give their containers requests for {' or '.join(self._rps_per_unit)}"
        else:
            advice = "the pool does not count cores, so say in rps_per_unit what a core or a GPU stands for"
        return [f"{len(unsized)} jobs, such as {unsized[0]!r}, have no size and would not be held back; {advice}"]

    def _suspend(self, job: Job, suspend: bool) -> None:
        namespace, name, uid = job.id.split("/")
        # With the uid, a new Job of the same name is left alone.
        change = {"metadata": {"uid": uid}, "spec": {"suspend": suspend}}
        self._api.patch(f"/apis/batch/v1/namespaces/{part(namespace)}/jobs/{part(name)}", change)

    def _job(self, job: JobObject, past_hours: Mapping[str, float]) -> Job:
        """The Job's size and times. An annotation replaces the estimate even if it cannot be read."""
        about, notes = job.metadata, job.metadata.annotations
        return Job(
            id="/".join((about.namespace, about.name, about.uid)),
            rps=marks.amount(notes[_RPS] if _RPS in notes else requested_rps(job, self._rps_per_unit)),
            hours=marks.duration_hours(notes[_HOURS] if _HOURS in notes else self._expected_hours(job, past_hours)),
            submitted=about.creation_timestamp,
            deadline=marks.deadline(notes.get(PREFIX + "deadline"), about.creation_timestamp),
            admitted=not job.spec.suspend,
            started=job.started,
            interruptible=notes.get(PREFIX + "interruptible") == "true",
            estimated=not (_RPS in notes and _HOURS in notes),
        )

    def _expected_hours(self, job: JobObject, past_hours: Mapping[str, float]) -> float:
        limit = limit_hours(job.spec)
        hours = past_hours.get(job.cron_job) or limit or self._pod_hours * rounds(job.spec)
        if job.started:  # or one that outlasts the estimate would count as done
            hours = max(hours, _OVERRUN_FACTOR * ((datetime.now(UTC) - job.started) / _HOUR))
        return min(hours, job.spec.active_deadline_seconds / 3600) if job.spec.active_deadline_seconds else hours


def _longest_runs_hours(jobs: Iterable[JobObject]) -> dict[str, float]:
    """By the uid of each CronJob, the longest of its successful runs that the cluster still lists."""
    hours: dict[str, float] = {}
    for job in jobs:
        if job.cron_job and (start := job.status.start_time) and (end := job.status.completion_time):
            hours[job.cron_job] = max(hours.get(job.cron_job, 0.0), max(end - start, _SHORTEST_RUN) / _HOUR)
    return hours
