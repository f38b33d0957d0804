"""What a Job takes while it runs, and for how long, as far as its spec tells."""

import math
from collections.abc import Mapping

from msgspec.structs import replace

from tidewatt_agents.actuators.kubernetes.needs import pod_requests
from tidewatt_agents.actuators.kubernetes.objects import Container, JobObject, JobSpec, PodSpec, Resources
from tidewatt_agents.actuators.kubernetes.quantities import number
from tidewatt_agents.actuators.protocols import DriverError


def requested_rps(job: JobObject, rps_per_unit: Mapping[str, float]) -> float | None:
    """What its parallel pods take, by the resource that counts for most. None if they request none of them."""
    try:
        requests = _template_requests(job.spec.template.spec)
    except DriverError:
        return None
    pod_rps = max((requests.get(resource, 0) * rps for resource, rps in rps_per_unit.items()), default=0.0)
    pods = job.spec.parallelism
    if job.spec.completions is not None:
        pods = min(pods, max(1, job.spec.completions - job.status.succeeded))
    return pods * pod_rps or None


def rounds(spec: JobSpec) -> int:
    """How many pods run one after another."""
    return max(1, math.ceil((spec.completions or 1) / max(1, spec.parallelism)))


def limit_hours(spec: JobSpec) -> float | None:
    """How long Kubernetes lets it run, without retries."""
    each_seconds = spec.template.spec.active_deadline_seconds
    limits = [seconds for seconds in (spec.active_deadline_seconds, (each_seconds or 0) * rounds(spec)) if seconds]
    return min(limits) / 3600 if limits else None


def _template_requests(template: PodSpec) -> dict[str, float]:
    """What each pod will request, with CPU in cores. In a pod, but not in its template, a limit is the default."""

    def defaulted(container: Container) -> Container:
        return replace(container, resources=Resources(container.resources.limits | container.resources.requests))

    containers, init_containers = (
        tuple(map(defaulted, own)) for own in (template.containers, template.init_containers)
    )
    # A container without a CPU request may take any amount, so the others' requests say nothing of the pod.
    cpu_known = all(number(one.resources.requests.get("cpu", "0")) for one in containers)
    shared = template.resources.requests if cpu_known else template.resources.limits | template.resources.requests
    spec = replace(template, containers=containers, init_containers=init_containers, resources=Resources(shared))
    requests: dict[str, float] = dict(pod_requests(spec, {}))
    millicores = requests.pop("cpu", 0)
    return requests | ({"cpu": millicores / 1000} if cpu_known or "cpu" in shared else {})
