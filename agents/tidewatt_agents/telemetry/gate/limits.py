"""The values that each reading can have at a site, from its fleet, its PV and its battery."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from tidewatt_agents.ports import CARBON
from tidewatt_agents.services import ServiceSettings
from tidewatt_agents.settings import SiteSettings
from tidewatt_models.base import LARGEST_NUMBER
from tidewatt_models.formats.problem import Cluster
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.physics.power import standing_kw, with_overhead_kw
from tidewatt_runtime.files.series import MAX_G_PER_KWH

SLACK = 2.0  # no figure of a site is known so badly that a reading may be more than this many times as high
STEP_SLACK = 1.25  # between two means over the same step
_MOST_LOAD_TIMES = 100.0  # of the fleet's full rate; more is a wrong unit
_LEAST_POWER_SHARE = 0.25  # of the idle draw
_ASSUMED_POWER_TIMES = 25.0  # further slack while power figures are defaults: a GPU server draws 50 times as much
_MOST_BACKLOG_DEADLINES = 10.0
_MOST_PV_SHARE = 1.25  # cold panels under bright clouds do exceed their rating
_PV_STANDBY_SHARE = 0.02  # an inverter draws a little at night
_STRAY_SENT_SHARE = 0.01  # of the full rate; answers are counted later than their requests


class Range(NamedTuple):
    """A reading outside `least` to `most` is impossible. One above `usual` is doubted until it has lasted."""

    least: float
    usual: float
    most: float

    @classmethod
    def between(cls, least: float, most: float) -> "Range":
        return cls(least, most, most)

    def objection(self, value: float) -> str:
        """Why `value` is not believed."""
        if self.usual < value <= self.most:
            return f"{value:,.7g}, which is doubted until it lasts: more than {self.usual:,.4g} is beyond this fleet"
        return (
            f"{value:,.7g}, which is impossible: this site can give {self.least:,.4g} to {self.most:,.7g}; check "
            "the query, its unit and the site's figures"
        )


_NOT_NEGATIVE = Range.between(0.0, LARGEST_NUMBER)


def queue_quantity(queue: str, name: str) -> str:
    return f"queues.{queue}.{name}"


def service_quantity(service: str, name: str) -> str:
    return f"services.{service}.{name}"


def pv_range(capacity_kw: float) -> Range:
    """The possible PV readings. A small draw at night is possible, and later counts as zero."""
    most_kw = _MOST_PV_SHARE * capacity_kw
    return Range.between(-_PV_STANDBY_SHARE * most_kw, most_kw)


class Limits:
    """The range of each query at one site. Failed servers count too, since they may be back at any time."""

    def __init__(
        self,
        site: SiteSettings,
        clusters: Sequence[Cluster],
        pv_capacity_kw: float | None,
        *,
        power_assumed: bool = False,
        services: Sequence[ServiceSettings] = (),
        unpooled_kw: float = 0.0,
    ) -> None:
        """`pv_capacity_kw` is zero without an array, and None if its size is unknown.

        `unpooled_kw` is the peak of the servers in no pool, which the site's meter counts too.
        """

        def full_rate_rps(pool: str, work_per_request: float = 1.0) -> float:
            rps = sum(cluster.servers * cluster.rate_rps for cluster in clusters if cluster.pool == pool)
            return rps / work_per_request or LARGEST_NUMBER

        self.site = site
        # By service, what the names of its queries begin with.
        self.prefixes = {one.name: service_quantity(one.name, "") for one in services} or {DEFAULT: ""}
        self._full_rates_rps = {"": full_rate_rps(DEFAULT)}  # by prefix
        for one in services:
            self._full_rates_rps[self.prefixes[one.name]] = full_rate_rps(one.pool, one.work_per_request)
        for queue in site.queues:
            self._full_rates_rps[queue_quantity(queue.name, "")] = full_rate_rps(queue.pool)
        self._leeway = _ASSUMED_POWER_TIMES if power_assumed else 1.0
        self._idle_kw = sorted((standing_kw(_curve(one)[0], one.peak_kw, site), one.servers) for one in clusters)
        peak_kw = sum(one.servers * with_overhead_kw(_curve(one)[-1], one.peak_kw, site) for one in clusters)
        self._usual_kw = SLACK * (site.base_load_kw + peak_kw + site.pue * unpooled_kw) if peak_kw else LARGEST_NUMBER
        self._pv = pv_range(LARGEST_NUMBER / _MOST_PV_SHARE if pv_capacity_kw is None else pv_capacity_kw)
        if pv_capacity_kw is None:
            self._pv = self._pv._replace(least=-_PV_STANDBY_SHARE * self._usual_kw)
        self._battery_kw = SLACK * site.battery.power_kw if site.battery else 0.0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Limits) and vars(self) == vars(other)

    def of(self, name: str, running: float = 0.0, hours: float = 5 / 60) -> Range:
        """The values that a query can have as a mean over `hours`, with at least `running` servers on."""
        kind = name.rpartition(".")[2]
        if kind == "served_rps" or (kind in ("arrivals_rps", "sent_rps") and not name.startswith("queues.")):
            full_rate_rps = self._full_rate_rps(name)
            return Range(0.0, SLACK * full_rate_rps, _MOST_LOAD_TIMES * full_rate_rps)
        if name == "pv_kw":
            return self._pv
        if name == "power_kw":
            return Range(self._least_kw(running), self._usual_kw, self._leeway * self._usual_kw)
        if name == "grid_kw":
            least_kw, usual_kw, most_kw = self.of("power_kw", running)
            battery_kw = self._battery_kw
            return Range(least_kw - self._pv.most - battery_kw, usual_kw + battery_kw, most_kw + battery_kw)
        if name == "battery_kw":  # in a power cut it may carry the site, whatever a plan may ask of it
            most_kw = max(self._battery_kw, self._usual_kw)
            return Range.between(-(self._battery_kw or most_kw), most_kw)
        if name == CARBON:
            return Range.between(0.0, MAX_G_PER_KWH)
        if kind == "error_share":
            return Range.between(0.0, 1.0)
        return self._of_queue(name, hours)

    def _full_rate_rps(self, name: str) -> float:
        """The full rate of the pool that a query is about, in the query's unit."""
        return self._full_rates_rps.get(name[: name.rfind(".") + 1], LARGEST_NUMBER)

    def _of_queue(self, name: str, hours: float) -> Range:
        """The range of a queue's query. It bounds the amount of work, since a day's work may be submitted at once."""
        for queue in self.site.queues:
            if name == queue_quantity(queue.name, "arrivals_rps"):
                return Range.between(0.0, SLACK * self._full_rate_rps(name) * max(24.0, queue.deadline_hours) / hours)
            if name == queue_quantity(queue.name, "backlog_rps_hours"):
                most_hours = _MOST_BACKLOG_DEADLINES * max(24.0, queue.deadline_hours)
                return Range.between(0.0, self._full_rate_rps(name) * most_hours)
        return _NOT_NEGATIVE

    def _least_kw(self, running: float) -> float:
        idle_kw = self.site.base_load_kw
        for each_kw, servers in self._idle_kw:
            idle_kw += each_kw * min(servers, running)
            running = max(0.0, running - servers)
        return _LEAST_POWER_SHARE * idle_kw / self._leeway

    def sent_objection(
        self, sent_rps: Mapping[str, float], arrivals_rps: float | None, slack: float = SLACK, name: str = "sent_rps"
    ) -> str | None:
        """Why the flows to other sites are not believed, if they exceed what arrives at this one."""
        most_rps = self.of(name).usual
        if arrivals_rps is not None:
            most_rps = slack * arrivals_rps + _STRAY_SENT_SHARE * self._full_rate_rps(name)
        total_rps = sum(sent_rps.values())
        if total_rps <= most_rps and all(rps >= 0 for rps in sent_rps.values()):
            return None
        return f"{total_rps:,.7g} in all, which is impossible: it is not a part of what arrives; check the query"

    def step_objections(self, means: Mapping[str, float], running: float, hours: float) -> dict[str, str]:
        """For each of a step's `means` that is impossible, the reason. `running` is the mean count of servers on."""
        objections = {}
        for name, value in means.items():
            allowed = self.of(name, running, hours)
            if name == "grid_kw":  # it must give what PV and the battery did not; PV may be a model's figure
                pv_kw = min(SLACK * max(0.0, means.get("pv_kw", math.inf)), self._pv.most)
                battery_kw = max(0.0, means.get("battery_kw", self._battery_kw))
                allowed = allowed._replace(least=self._least_kw(running) - pv_kw - battery_kw)
            if not allowed.least <= value <= allowed.most:
                objections[name] = allowed.objection(value)
        return objections


def _curve(cluster: Cluster) -> tuple[float, ...]:
    return cluster.power_curve_kw or (cluster.idle_kw, cluster.peak_kw)
