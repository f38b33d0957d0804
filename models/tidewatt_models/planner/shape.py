"""What decides the rows and columns of the model. Problems of one shape differ only in their parameters."""

import math
from typing import NamedTuple, Self

from tidewatt_models.formats.problem import Period
from tidewatt_models.window import SiteArrays, Window

Indices = tuple[int, ...]


class Shape(NamedTuple):
    """Each tuple gives, for one thing after another, the index of what it belongs to."""

    sites: int
    pooled: bool
    site_loss: bool
    step_day: Indices  # embodied carbon is booked per day; a window is one such day, however long
    cluster_site: Indices
    cluster_group: Indices  # the clusters of a group turn load into power alike, so they share one load variable
    group_site: Indices
    queue_site: Indices
    battery_site: Indices
    link_source: Indices
    link_target: Indices
    starter_cluster: Indices  # clusters whose starts cost something, or count against a budget
    wake_limited_site: Indices  # sites whose wake budget can bind
    stop_limited_site: Indices
    squeezed_cluster: Indices  # clusters whose min_active may have to yield to the grid limit
    closing_site: Indices  # sites that are closed in some step
    closing_queue: Indices  # their queues

    @classmethod
    def of(cls, window: Window) -> Self:
        problem, sites = window.problem, window.sites
        clusters = [(index, cluster) for index, site in enumerate(problem.sites) for cluster in site.clusters]
        pooled = problem.reserve.scope == "site"
        kinds = window.stacked("dynamic_kw_per_rps")[:, 0].tolist() if pooled else range(len(clusters))
        groups: dict[tuple[int, float], int] = {}
        cluster_group = [groups.setdefault((s, k), len(groups)) for (s, _), k in zip(clusters, kinds, strict=True)]
        squeezed = [_is_squeezed(site) for site in sites]
        counted = [bool(s.spec.boot_minutes) or math.isfinite(min(s.wake_budget, s.stop_budget)) for s in sites]
        queue_site = tuple(index for index, site in enumerate(problem.sites) for _ in site.batch)
        closes = [bool(steps.any()) for steps in window.closed]
        return cls(
            sites=len(sites),
            pooled=pooled,
            site_loss=problem.reserve.site_loss_share > 0,
            step_day=_days(window),
            cluster_site=tuple(site for site, _ in clusters),
            cluster_group=tuple(cluster_group),
            group_site=tuple(site for site, _ in groups),
            queue_site=queue_site,
            battery_site=tuple(index for index, site in enumerate(problem.sites) if site.battery),
            link_source=tuple(window.link_source.tolist()),
            link_target=tuple(window.link_target.tolist()),
            starter_cluster=tuple(
                index for index, (s, cluster) in enumerate(clusters) if cluster.start_kg or counted[s]
            ),
            wake_limited_site=tuple(index for index, site in enumerate(sites) if math.isfinite(site.wake_budget)),
            stop_limited_site=tuple(index for index, site in enumerate(sites) if math.isfinite(site.stop_budget)),
            squeezed_cluster=tuple(index for index, (site, _) in enumerate(clusters) if squeezed[site]),
            closing_site=tuple(index for index in range(len(sites)) if closes[index]),
            closing_queue=tuple(index for index, site in enumerate(queue_site) if closes[site]),
        )

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension that several components use."""
        return {
            "site": self.sites,
            "cluster": len(self.cluster_site),
            "group": len(self.group_site),
            "queue": len(self.queue_site),
            "battery": len(self.battery_site),
            "link": len(self.link_source),
            "step": len(self.step_day),
        }


def _days(window: Window) -> Indices:
    problem = window.problem
    if not isinstance(problem, Period):
        return (0,) * problem.steps
    return tuple((problem.time_of(step).date() - problem.start.date()).days for step in range(problem.steps))


def _is_squeezed(site: SiteArrays) -> bool:
    least_kw = float((site.standing_kw * site.min_active).sum())
    return least_kw > 0 and least_kw > site.supply_kw.min()
