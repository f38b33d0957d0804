"""What to do when the solver fails."""

import logging
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from tidewatt_models.formats.messages import Assignment
from tidewatt_models.formats.problem import Problem
from tidewatt_models.physics.reserve import lost_capacity_rps
from tidewatt_runtime.files.text import remove_cut_writes, write_text

logger = logging.getLogger(__name__)

_PROBLEMS_KEPT = 20
_TOLERANCE_RPS = 0.01


def still_safe(assignments: Mapping[str, Assignment], problem: Problem) -> bool:
    """Whether an earlier plan's `assignments` carry the first step of `problem`, which is better informed."""
    if assignments.keys() != {site.name for site in problem.sites}:
        return False
    steps = {}
    need_rps: defaultdict[str, float] = defaultdict(float)
    for site in problem.sites:
        assignment = assignments[site.name]
        step = assignment.step_at(problem.start)
        if step is None or assignment.expires_at < problem.time_of(1):
            return False
        steps[site.name] = step
        surged_rps = site.interactive_rps[0] * (1 + float(np.ravel(site.headroom)[0]))
        need_rps[site.name] += surged_rps + (site.pinned_rps or [0.0])[0]
        for queue in site.batch:
            if not queue.preemptible and queue.name in assignment.site.batch_rps:
                need_rps[site.name] += assignment.site.batch_rps[queue.name][step]
        for to, rps in assignment.routing(step).split(surged_rps).items():
            need_rps[site.name] -= rps
            need_rps[to] += rps
    expected_rps = []
    for site in problem.sites:
        planned = {cluster.name: cluster.active(steps[site.name]) for cluster in assignments[site.name].site.clusters}
        active = np.array([min(planned.get(cluster.name, 0), cluster.usable) for cluster in site.clusters], float)
        failure = np.array([cluster.failure_probability for cluster in site.clusters])
        capacity_rps = np.array([cluster.capacity_rps for cluster in site.clusters])
        lost_rps = lost_capacity_rps(active[:, None], failure, capacity_rps, problem.reserve.confidence)[0]
        if active @ capacity_rps - lost_rps < need_rps[site.name] - _TOLERANCE_RPS:
            return False
        expected_rps.append(float(active @ (capacity_rps * (1 - failure))))
    arrivals_rps = sum(site.interactive_rps[0] for site in problem.sites)
    return sum(expected_rps) - max(expected_rps) >= problem.reserve.site_loss_share * arrivals_rps


def save_for_replay(problem: Problem, folder: Path) -> Path | None:
    """Write the problem where `tidewatt plan` can read it. Only the newest few are kept."""
    path = folder / f"{problem.start:%Y%m%dT%H%MZ}.json"
    try:
        folder.mkdir(exist_ok=True)
        remove_cut_writes(folder)
        write_text(path, problem.model_dump_json(exclude_none=True))
        for old in sorted(folder.glob("*.json"), key=lambda file: file.stat().st_mtime_ns)[:-_PROBLEMS_KEPT]:
            old.unlink()
    except OSError as error:
        logger.error("the problem cannot be saved in %s: %s", folder, error.strerror)
        return None
    return path
