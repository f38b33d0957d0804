"""Jobs that are created suspended, with a queue's label, and that say their size and deadline in annotations."""

from collections.abc import Mapping
from datetime import datetime
from itertools import filterfalse
from typing import Any, Literal

from pydantic import Field

from tidewatt_agents.actuators import marks
from tidewatt_agents.actuators.kubernetes.api import PREFIX, Api, ApiSettings, part
from tidewatt_agents.actuators.protocols import Job
from tidewatt_models.base import Name

_QUEUE = PREFIX + "queue"
_ENDS = ("Complete", "Failed")


class JobSettings(ApiSettings):
    driver: Literal["kubernetes"]
    namespace: Name | None = None  # by default, all
    other_queues: list[Name] = Field(default_factory=list)  # those of other agents on this cluster


class KubernetesJobs:
    def __init__(self, settings: JobSettings, queue: str, siblings: Mapping[str, str | None] | None = None) -> None:
        """`siblings` are the agent's queues that have an actuator, each with the namespace that it is limited to."""
        self._api = Api(settings)
        self._queue = queue
        self._served = {**(siblings or {}), **dict.fromkeys(settings.other_queues)}
        self._strays: dict[str, list[Job]] = {}
        self._scope = f"/namespaces/{part(settings.namespace)}" if settings.namespace else ""

    def read(self) -> list[Job]:
        # The queue's name is compared here, since in a selector it would not stay text.
        listed = self._api.items(f"/apis/batch/v1{self._scope}/jobs", labelSelector=_QUEUE)
        jobs, self._strays = [], {}
        for job in filterfalse(_ended, listed):
            queue, namespace = job["metadata"]["labels"][_QUEUE], job["metadata"]["namespace"]
            if queue == self._queue:
                jobs.append(_job(job))
            elif job["spec"].get("suspend") and self._served.get(queue, "") not in (None, namespace):
                self._strays.setdefault(queue, []).append(_job(job))
        return jobs

    def strays(self) -> dict[str, list[Job]]:
        return self._strays

    def admit(self, job: Job) -> None:
        self._suspend(job, False)

    def interrupt(self, job: Job) -> None:
        self._suspend(job, True)

    def _suspend(self, job: Job, suspend: bool) -> None:
        namespace, name, uid = job.id.split("/")
        # With the uid, a new Job of the same name is left alone.
        change = {"metadata": {"uid": uid}, "spec": {"suspend": suspend}}
        self._api.patch(f"/apis/batch/v1/namespaces/{part(namespace)}/jobs/{part(name)}", change)


def _ended(job: Any) -> bool:
    return any(mark["type"] in _ENDS and mark["status"] == "True" for mark in job["status"].get("conditions", []))


def _job(job: Any) -> Job:
    about = job["metadata"]
    notes = about.get("annotations", {})
    submitted = datetime.fromisoformat(about["creationTimestamp"])
    admitted = not job["spec"].get("suspend")
    return Job(
        id="/".join((about["namespace"], about["name"], about["uid"])),
        rps=marks.amount(notes.get(PREFIX + "rps")),
        hours=marks.duration_hours(notes.get(PREFIX + "hours")),
        submitted=submitted,
        deadline=marks.deadline(notes.get(PREFIX + "deadline"), submitted),
        admitted=admitted,
        started=marks.moment(job["status"].get("startTime")) if admitted else None,
        interruptible=notes.get(PREFIX + "interruptible") == "true",
    )
