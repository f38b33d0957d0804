"""What a report may hold that an older coordinator would skip, and how to tell that coordinator instead.

A new field belongs here if skipping it would break a rule or falsify the ledger. Other new fields need only a default.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple, TypeVar

from tidewatt_models.base import Name, Record
from tidewatt_models.formats.messages import ClusterUse, PowerModel, Report, ShadowStep, StepRecord
from tidewatt_models.formats.problem import Cluster, Site
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.physics.power import with_overhead_kw
from tidewatt_models.physics.switching import budget_per_step

_Servers = TypeVar("_Servers", Cluster, ClusterUse)
_Changed = TypeVar("_Changed", StepRecord, ShadowStep)


class Feature(NamedTuple):
    used_in: Callable[[Report], bool]
    without: Callable[[Report], Report]  # the nearest report that does not use it
    loss: str | None  # what that costs, for the operator; none if nothing


class FeatureRefusal(Record):
    """A coordinator's answer to a report that needs features which it lacks. It has stored nothing."""

    detail: str
    lacking: list[Name]


def needed_features(report: Report) -> list[str]:
    """The features that a coordinator must have to read `report` rightly."""
    return [name for name, feature in FEATURES.items() if feature.used_in(report)]


def translated(report: Report, lacking: Collection[str]) -> tuple[Report, list[str]]:
    """`report` for a coordinator without the `lacking` features, and a sentence for each thing that it has lost."""
    losses = []
    for name, feature in FEATURES.items():
        if name in lacking and feature.used_in(report):
            report = feature.without(report)
            losses += [f"the coordinator is too old {feature.loss}; upgrade it"] if feature.loss else []
    return report, losses


def _sites(report: Report) -> list[Site]:
    return list(report.outlooks.values())


def _rewritten(
    report: Report, site: Callable[[Site], Site], step: Callable[[StepRecord], StepRecord] = lambda step: step
) -> Report:
    shadow = report.shadow
    return report.replace(
        outlook=site(report.outlook) if report.outlook else None,
        shadow=shadow.replace(outlook=site(shadow.outlook)) if shadow and shadow.outlook else shadow,
        steps=list(map(step, report.steps)),
    )


def _has_curves(report: Report) -> bool:
    holders: list[Site | StepRecord] = [*_sites(report), *report.steps]
    return any(cluster.power_curve_kw for holder in holders for cluster in holder.clusters)


def _without_curves(report: Report) -> Report:
    """`report` without power curves. A row gets the line between its curve's ends, and an outlook needs none."""

    def straight(cluster: ClusterUse) -> ClusterUse:
        curve_kw = cluster.power_curve_kw
        return cluster.replace(idle_kw=curve_kw[0], peak_kw=curve_kw[-1], power_curve_kw=None) if curve_kw else cluster

    return _rewritten(
        report,
        lambda site: site.replace(clusters=[cluster.replace(power_curve_kw=None) for cluster in site.clusters]),
        lambda step: step.replace(clusters=list(map(straight, step.clusters))),
    )


def _has_it_overhead(report: Report) -> bool:
    facilities = [*_sites(report), *(step.power_model for step in report.steps)]
    return any(facility and facility.overhead == "it" for facility in facilities)


def _with_overhead(cluster: _Servers, facility: Site | PowerModel) -> _Servers:
    def kw(it_kw: float) -> float:
        return with_overhead_kw(it_kw, 0.0, facility)

    return cluster.replace(
        idle_kw=cluster.idle_kw and kw(cluster.idle_kw),
        peak_kw=cluster.peak_kw and kw(cluster.peak_kw),
        power_curve_kw=cluster.power_curve_kw and tuple(map(kw, cluster.power_curve_kw)),
    )


def without_it_overhead(site: Site) -> Site:
    """`site` with the overhead moved into each server's own figures, under a PUE of 1. Its power is the same."""
    if site.overhead != "it":
        return site
    return site.replace(pue=1.0, overhead="peak", clusters=[_with_overhead(one, site) for one in site.clusters])


def _without_it_overhead(report: Report) -> Report:
    def step(step: StepRecord) -> StepRecord:
        if (model := step.power_model) is None or model.overhead != "it":
            return step
        clusters = [_with_overhead(cluster, model) for cluster in step.clusters]
        return step.replace(power_model=model.replace(pue=1.0, overhead="peak"), clusters=clusters)

    return _rewritten(report, without_it_overhead, step)


def _has_binding_budgets(report: Report) -> bool:
    """Whether a plan could stop or wake more servers in one step than the site allows."""
    if not (report.levers is None or report.levers.servers or (report.shadow and report.shadow.levers.servers)):
        return False
    for site in _sites(report):
        free = sum(max(0, cluster.usable - cluster.min_active) for cluster in site.clusters)
        for per_hour in (site.stops_per_hour, site.wakes_per_hour):
            if budget_per_step(per_hour, report.step_minutes / 60, free) < free:
                return True
    return False


def _without_budgets(report: Report) -> Report:
    return _rewritten(report, lambda site: site.replace(stops_per_hour=None, wakes_per_hour=None))


def without_closures(site: Site) -> Site:
    """The site, open in every step."""
    batch = [queue.replace(runs_while_closed=False) for queue in site.batch]
    return site.replace(closed=None, no_inflow=None, batch=batch)


def _has_closures(report: Report) -> bool:
    return any(any(site.closed or ()) or any(site.no_inflow or ()) for site in _sites(report))


def _has_switching_power(report: Report) -> bool:
    parts = (part for step in report.steps for part in (step, step.imagined) if part)
    return any(part.changes and part.changes.switching_kw for part in parts)


def _without_switching_power(report: Report) -> Report:
    def without(part: _Changed) -> _Changed:
        return part.replace(changes=part.changes and part.changes.replace(switching_kw=0.0))

    steps = [without(step).replace(imagined=step.imagined and without(step.imagined)) for step in report.steps]
    return report.replace(steps=steps)


def without_wake_headroom(site: Site) -> Site:
    """`site` with a headroom that makes running servers cover the whole step's surge."""
    return site if site.wake_headroom is None else site.replace(headroom=site.wake_headroom, wake_headroom=None)


def _first_grid_limit(site: Site) -> Site:
    return site.replace(grid_limit_kw=site.grid_limit_kw[0]) if isinstance(site.grid_limit_kw, list) else site


def _without_wear(site: Site) -> Site:
    return site.replace(battery=site.battery and site.battery.replace(wear_cost_per_kwh=0.0))


def _of_outlooks(used_in: Callable[[Site], object], without: Callable[[Site], Site], loss: str) -> Feature:
    return Feature(lambda report: any(map(used_in, _sites(report))), lambda report: _rewritten(report, without), loss)


def _is_of_services(step: StepRecord) -> bool:
    parts = [part for part in (step, step.imagined) if part]
    return bool(step.pools) or any(part.services or (part.changes and part.changes.services) for part in parts)


def _has_services(report: Report) -> bool:
    in_outlook = any(site.demand is not None for site in _sites(report))
    return bool(report.services) or in_outlook or any(map(_is_of_services, report.steps))


def _without_services(report: Report) -> Report:
    """`report` without its outlook, so that the site is not planned. Rows keep their carbon, but get no saving."""

    def step(step: StepRecord) -> StepRecord:
        if not _is_of_services(step):
            return step
        return step.replace(
            services=[],
            pools=[],
            changes=None,
            imagined=None,
            power_model=None,  # it would spread one load over the servers of all pools
            clusters=[cluster.replace(pool=DEFAULT) for cluster in step.clusters],
            queues=[queue.replace(pool=DEFAULT) for queue in step.queues],
        )

    if report.services or any(site.demand is not None for site in _sites(report)):
        shadow = report.shadow and report.shadow.replace(outlook=None)
        report = report.replace(outlook=None, shadow=shadow, services={}, work_units={})
    return report.replace(steps=list(map(step, report.steps)))


def _without_tokens(report: Report) -> Report:
    return report.replace(steps=[one.replace(work_unit=None) if _in_tokens(one) else one for one in report.steps])


def _in_tokens(step: StepRecord) -> bool:
    return step.work_unit == "tokens/s"


# The names are on the wire, and never change.
FEATURES = {
    "services": Feature(
        _has_services,
        _without_services,
        "for services and pools, so it neither plans a site that has them nor books a saving for one",
    ),
    "tokens": Feature(lambda report: any(map(_in_tokens, report.steps)), _without_tokens, None),
    "power_curve": Feature(
        _has_curves,
        _without_curves,
        "for power curves, so it books savings on the straight line from idle to peak power",
    ),
    "it_overhead": Feature(_has_it_overhead, _without_it_overhead, None),
    "budgets": Feature(
        _has_binding_budgets,
        _without_budgets,
        "to plan within the stop and wake budgets, so this site may lag behind its plans",
    ),
    "switching_power": Feature(
        _has_switching_power,
        _without_switching_power,
        "for the power of boots and standby, so it books savings without them",
    ),
    "wake_headroom": Feature(
        lambda report: any(site.wake_headroom is not None for site in _sites(report)),
        lambda report: _rewritten(report, without_wake_headroom),
        None,
    ),
    "closed": Feature(
        _has_closures,
        lambda report: _rewritten(report, without_closures),
        "for closed steps, so it plans this site as open",
    ),
    "varying_grid_limit": _of_outlooks(
        lambda site: isinstance(site.grid_limit_kw, list),
        _first_grid_limit,
        "for a grid limit that varies, so it plans every step under the present one, and prepares for no event",
    ),
    # It is dropped, since a firm limit in its place would outrank service.
    "voluntary_limit": _of_outlooks(
        lambda site: any(kw is not None for kw in site.voluntary_limit_kw or ()),
        lambda site: site.replace(voluntary_limit_kw=None),
        "for voluntary limits, so its plans neither keep them nor prepare for them",
    ),
    "demand_charges": _of_outlooks(
        lambda site: site.demand_charges,
        lambda site: site.replace(demand_charges=[]),
        "for demand charges, so its plans may raise this site's peak",
    ),
    "battery_wear": _of_outlooks(
        lambda site: site.battery and site.battery.wear_cost_per_kwh,
        _without_wear,
        "for the cost of battery wear, so its plans may cycle the battery at a loss",
    ),
}
