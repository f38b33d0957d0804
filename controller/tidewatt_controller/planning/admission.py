"""Whether a site's report can be planned on beside the others'."""

import numpy as np

from tidewatt_models.formats.messages import Report
from tidewatt_models.formats.problem import Site
from tidewatt_models.formats.timing import Timing

_MOST_RPS = _MOST_KW = 1e10  # beyond this, one site's nonsense could leave all without a plan


def objection(report: Report, timing: Timing, carbon_signal: str) -> str | None:
    if report.outlook is None:
        return None
    theirs, ours = (report.outlook.steps, report.step_minutes), (timing.steps, timing.step_minutes)
    if theirs != ours:
        return "the agent plans {} steps of {} minutes, but the coordinator {} of {}".format(*theirs, *ours)
    if carbon_signal not in (report.carbon_signal, "mixed"):
        return (
            f"the site reports {report.carbon_signal} carbon intensity, but the coordinator plans on "
            f'{carbon_signal}; they compare only if you set carbon_signal = "mixed"'
        )
    outlooks = filter(None, (report.outlook, report.shadow.outlook if report.shadow else None))
    return next(filter(None, map(_beyond_belief, outlooks)), None)


def _beyond_belief(site: Site) -> str | None:
    load_rps = max(site.interactive_rps) * (1 + float(np.max(site.headroom))) + max(site.pinned_rps or [0])
    if load_rps + sum(queue.released[-1] for queue in site.batch) > _MOST_RPS:
        return f"its load, with headroom and batch, is above {_MOST_RPS:g} requests/s"
    if site.base_load_kw + site.pue * sum(cluster.servers * cluster.peak_kw for cluster in site.clusters) > _MOST_KW:
        return f"its power is above {_MOST_KW:g} kW"
    return None
