"""Which of a site's levers are in control, and what that meant for the plan."""

from tidewatt_controller.coordinator import Coordinator
from tidewatt_controller.overview.records import Lever, Mode, PlannedProblem
from tidewatt_controller.overview.units import Units
from tidewatt_controller.planning.levers import holding
from tidewatt_controller.store import Published
from tidewatt_models.formats.messages import Levers, Report
from tidewatt_models.wording import override_words, pause_words

_WITHOUT: dict[Lever, str] = {
    "routing": "none of its traffic may move",
    "servers": "every server stays on",
    "batch": "batch runs as it arrives",
    "battery": "no battery is planned",
}
_WHY: dict[Mode, str] = {"shadow": "is in shadow", "none": "has no actuator"}
_OVERRIDDEN = {
    "pause": "The plan may change nothing here, and sends nothing here.",
    "drain": "In its steps the plan sends nothing here, moves away all that it can, and holds batch that can wait.",
    "pin": "The plan keeps those servers on.",
}


def modes_of(report: Report) -> dict[Lever, Mode]:
    """The mode of each lever. Batch or routing is `mixed` when only some queues or services are in control."""
    if report.levers is None:  # the first release's simulated site, which obeys everything
        site = report.outlook
        has: dict[Lever, object] = {"batch": site and site.batch, "battery": site and site.battery}
        return {lever: "control" if has.get(lever, True) else "none" for lever in _WITHOUT}
    real, shadow = report.levers, report.shadow.levers if report.shadow else Levers()

    def mode(lever: Lever) -> Mode:
        field = "queues" if lever == "batch" else lever
        return "control" if getattr(real, field) else "shadow" if getattr(shadow, field) else "none"

    modes = {lever: mode(lever) for lever in _WITHOUT}
    if real.queues and set(shadow.queues) - set(real.queues):
        modes["batch"] = "mixed"
    if real.routing and set(shadow.routed_services) - set(real.routed_services):
        modes["routing"] = "mixed"
    return modes


def planned_problem(coordinator: Coordinator) -> PlannedProblem | None:
    plan, problem = coordinator.plan_and_problem()
    if plan is None or problem is None:
        return None
    units = Units(coordinator.sites())
    return PlannedProblem(
        time=coordinator.clock.now(),
        plan_id=plan.id,
        expires_at=plan.expires_at,
        shadow=plan.shadow,
        plan=plan,
        problem=problem,
        restrictions=restrictions_of(coordinator, plan),
        work_units=units.by_site,
        work_unit=units.other_than_requests,
    )


def restrictions_of(coordinator: Coordinator, plan: Published) -> dict[str, list[str]]:
    """For each site, sentences on the levers and overrides that restricted its plan.

    They describe the present state, which is near enough because any change brings a new plan within seconds.
    """
    sites, planning = coordinator.sites(), coordinator.planning
    known = [override for override in coordinator.overrides.open() if override.made_at <= plan.issued_at]
    planned = [site.name for site in plan.sites if site.name in sites]
    shared = []
    if len(planned) < len(sites):
        shared.append("Another site is missing from the plan, so servers are kept for what it could still be sending.")
        if planning.reserve.site_loss_share:
            shared.append("No server may stop while that site is missing, so that its loss stays covered.")
    restrictions = {}
    for name in planned:
        overrides = holding(known, name, plan.start, plan.issued_at, coordinator.timing)
        said = [f"{override_words(one).rstrip('.')}. {_OVERRIDDEN[one.kind]}" for one in overrides]
        if report := sites[name].report:
            said += _of_levers(report, plan.shadow, planning.may_stop_servers)
        restrictions[name] = said + shared
    return restrictions


def _of_levers(report: Report, shadow: bool, may_stop: bool) -> list[str]:
    if report.paused:
        return [f"It is {pause_words(report.pause).rstrip('.')}. {_OVERRIDDEN['pause']}"]
    if report.levers is None:
        return []
    modes, said = modes_of(report), []
    for lever, mode in modes.items():
        lacks_the_thing = mode == "none" and report.outlook and not getattr(report.outlook, lever, True)
        if (mode == "none" or (mode == "shadow" and not shadow)) and not lacks_the_thing:
            said.append(f"The {lever} lever {_WHY[mode]}, so {_WITHOUT[lever]}.")
    if modes["batch"] == "mixed":
        said.append(
            f"Only these queues are in control, and the others run as they arrive: {', '.join(report.levers.queues)}."
        )
    routed = (report.shadow.levers if shadow and report.shadow else report.levers).routed_services
    if routed and (staying := [name for name in report.services if name not in routed]):
        said.append(f"These services have no router in control, so none of their traffic moves: {', '.join(staying)}.")
    if modes["servers"] == "control" and not may_stop:
        said.append("Every server stays on until the coordinator's [reserve] gives a site_loss_share.")
    return said
