"""What the coordinator takes from a site: an outlook to plan on, and finished steps to book."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import datetime

from tidewatt_controller.config import Planning
from tidewatt_models.errors import InputError
from tidewatt_models.formats.messages import Changes, Report, ServiceReport, StepRecord
from tidewatt_models.formats.problem import Problem, Service, Site
from tidewatt_models.formats.ranges import out_of_range
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.formats.timing import Timing, stamp


class StepRefusedError(InputError):
    """A finished step was not booked. The rest of its report was taken."""


def objection(report: Report, timing: Timing, planning: Planning) -> str | None:
    """Why a report, without its finished steps, cannot be planned on."""
    if fault := next(_service_faults(report, planning.services_by_name), None):
        return fault
    carbon_signal = planning.carbon_signal
    if report.outlook is not None:
        theirs, ours = (report.outlook.steps, report.step_minutes), (timing.steps, timing.step_minutes)
        if theirs != ours:
            return "the agent plans {} steps of {} minutes, but the coordinator {} of {}".format(*theirs, *ours)
        if carbon_signal not in (report.carbon_signal, "mixed"):
            return (
                f"the site reports {report.carbon_signal} carbon intensity, but the coordinator plans on "
                f'{carbon_signal}; they compare only if you set carbon_signal = "mixed"'
            )
    return out_of_range(report)


def _service_faults(report: Report, configured: Mapping[str, Service]) -> Iterator[str]:
    for name, own in report.services.items():
        if name not in configured:
            yield f"service {name!r} is not among the coordinator's [[services]]"
        for field in ("pool", "work_per_request") if name in configured else ():
            if (theirs := getattr(own, field)) != (ours := getattr(configured[name], field)):
                yield f"service {name!r} has {field} = {theirs!r} at the site, but {ours!r} at the coordinator"
    for where, outlook in report.outlooks.items():
        yield from (f"{where}, {fault}" for fault in _outlook_faults(outlook, report.services))


def _outlook_faults(outlook: Site, services: Mapping[str, ServiceReport]) -> Iterator[str]:
    if outlook.demand == {}:
        yield "demand: it names no service"
    for name in outlook.demand or ():
        if name not in services:
            yield f"demand: {name!r} is not among the report's services"
    for name, service in services.items():
        if name not in (outlook.demand or ()):
            yield f"demand: service {name!r} is missing"
        if service.pool not in outlook.pools:
            yield f"service {name!r} runs on pool {service.pool!r}, which no cluster is in"
    for cluster in () if services else outlook.clusters:
        if cluster.pool != DEFAULT:
            yield f"cluster {cluster.name!r}, pool {cluster.pool!r}: only a site with services can have pools"


def bookable(
    steps: Sequence[StepRecord], destinations: Collection[str], services: Mapping[str, Service]
) -> tuple[list[StepRecord], dict[datetime, str]]:
    """The steps to book, and why each other one is refused. `destinations` are those of the site's links."""
    taken, refused = [], {}
    for step in steps:
        if fault := out_of_range(step):
            refused[step.time] = f"the finished step at {stamp(step.time)}, {fault}"
        else:
            taken.append(_along_links(step, destinations, services))
    return taken, refused


def _along_links(step: StepRecord, destinations: Collection[str], services: Mapping[str, Service]) -> StepRecord:
    """The step, with an unknown saving if it claims traffic that tidewatt cannot have sent.

    Such traffic would change another site's baseline. So would a service whose pool or work per request differs from
    the coordinator's.
    """
    uses = [*step.services, *(step.imagined.services if step.imagined else ())]
    miscounted = {
        use.name
        for use in uses
        if (ours := services.get(use.name)) and (use.pool, use.work_per_request) != (ours.pool, ours.work_per_request)
    }

    def strays(changes: Changes | None) -> bool:
        sent = changes.sent_by_service.items() if changes else ()
        return any(
            rps and (to not in destinations or name in miscounted) for name, flows in sent for to, rps in flows.items()
        )

    if strays(step.changes):
        step = step.replace(changes=None)
    if step.imagined and strays(step.imagined.changes):
        step = step.replace(imagined=step.imagined.replace(changes=None))
    return step


def crowded_out(reports: Mapping[str, Report], steps: int) -> dict[str, str]:
    """The sites to leave out so that the problem fits its size limit, each with the cause. The largest go first."""
    sizes = {name: steps * _clusters(report) for name, report in reports.items()}
    if (total := sum(sizes.values())) <= Problem.max_cluster_steps:
        return {}
    cause = f"with it, clusters x steps of all sites would pass the limit of {Problem.max_cluster_steps:,}"
    left_out = {}
    for name in sorted(sizes, key=sizes.__getitem__)[::-1]:  # of equals, the last in the configuration
        if total > Problem.max_cluster_steps:
            left_out[name] = f"{cause}; it has {sizes[name]:,}, so give it fewer clusters or shorten the window"
            total -= sizes[name]
    return left_out


def _clusters(report: Report) -> int:
    """A site's size against the limit: its number of clusters, or of demand charges if it has more of those."""
    return max((max(len(one.clusters), len(one.demand_charges)) for one in report.outlooks.values()), default=0)
