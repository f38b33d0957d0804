"""The rules of one pool: its servers, its batch, its load and its reserve."""

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.formats.plan import SitePlan
from tidewatt_models.formats.problem import Problem, Site
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.verify.findings import TOLERANCE, Findings, Flags, Place
from tidewatt_models.verify.survival import chance_of_few_failures, chance_of_loss_within, most_failures


class PoolAudit:
    """Checks one pool. Add up `own` and `gained` before calling `check`.

    Arrays are [cluster, step] or [step], in the pool's unit.
    """

    def __init__(self, problem: Problem, site: Site, name: str, plan: SitePlan, findings: Findings) -> None:
        self.site, self.name, self.plan, self.findings = site, name, plan, findings
        self.reserve, self.hours = problem.reserve, problem.step_hours
        self.place = Place(site.name, pool=problem.pool_label(name))
        self.clusters = [cluster for cluster in site.clusters if cluster.pool == name]
        self.own, self.gained = np.zeros((2, site.steps)), np.zeros((2, site.steps))  # forecast, then surge
        self.pinned = np.zeros(site.steps) + ((site.pinned_rps or 0.0) if name == DEFAULT else 0.0)
        self.pinned += site.pool_pinned_rps.get(name, 0.0)
        self.end_cost = 0.0
        self.served, self.need = np.full((2, site.steps), np.inf)  # until `check` has worked them out
        self.exhausted: Flags = np.ones(site.steps, dtype=bool)  # likewise
        self.yielding = np.zeros(site.steps)  # likewise

        by_name = {cluster.name: cluster for cluster in plan.clusters}
        rows = [by_name[cluster.name] for cluster in self.clusters]
        table = np.array([[row.primary, row.backup, row.load_rps] for row in rows], dtype=float)
        self.primary, self.backup, self.load = table.transpose(1, 0, 2)
        self.active = self.primary + self.backup
        self.stated_available = np.array([row.available for row in rows], dtype=float)

        self.available, self.chance = self.each("usable"), self.each("failure_probability")
        rate, idle, peak = self.each("rate_rps"), self.each("idle_kw"), self.each("peak_kw")
        self.capacity = rate * self.each("utilization")
        self.kw_when_on, self.kw_per_load = idle + peak * (site.pue - 1), (peak - idle) / rate
        if site.overhead == "it":
            self.kw_when_on, self.kw_per_load = site.pue * idle, site.pue * self.kw_per_load
        were_on = np.minimum(self.each("active_now"), self.available)
        self.before = np.column_stack([np.where(np.isnan(were_on), self.active[:, 0], were_on), self.active[:, :-1]])
        self.started = np.maximum(self.active - self.before, 0)
        self.least = np.minimum(self.each("min_active"), self.available)
        self.expected_capacity: Floats = (self.capacity * (1 - self.chance)) @ self.active
        self.full_kw = self.kw_when_on + self.kw_per_load * self.capacity

    def takes(self, service: str) -> bool:
        """Whether it may be sent that service, which is one of this pool's."""
        return service in self.site.demands or (self.site.demand is not None and self.site.takes_unlisted)

    def each(self, field: str) -> Floats:
        return np.array([getattr(cluster, field) for cluster in self.clusters], dtype=float)

    def _forbid(self, excess: Floats, rule: str) -> None:
        self.findings.forbid(excess, self.place, rule)

    def has_whole_counts(self) -> bool:
        counts = np.concatenate([self.primary, self.backup])
        return bool((np.isfinite(counts) & (counts >= 0) & (counts <= 1e8) & (counts == np.floor(counts))).all())

    def check_servers(self, floor_lacks_power: Flags) -> None:
        self._forbid(self.active - self.available[:, None], "more servers are active than available")
        self._forbid(np.abs(self.stated_available - self.available)[:, None], "misstates the available servers")
        self._forbid(-self.load, "negative load")
        self._forbid(self.load - self.primary * self.capacity[:, None], "more load than the primaries carry")
        missing = np.maximum(self.least[:, None] - self.active, 0).sum(axis=0)
        self.findings.gives_up("min_active", self.place, missing, floor_lacks_power)

    def check(self, out_of_power: Flags, asked_to_shed: Flags) -> None:
        """Check the pool's rules. `asked_to_shed` marks the steps in which a voluntary limit can bind."""
        self.exhausted = out_of_power | (self.active >= self.available[:, None]).all(axis=0)
        interactive, surge = self.own + self.gained
        batch, yielding = self._check_batch(asked_to_shed)
        served = self.load.sum(axis=0)
        unserved = interactive + self.pinned + batch - served
        self._forbid(-unserved, "serves load that does not exist")
        self._forbid(batch - served, "runs batch on no server")
        self.findings.gives_up("interactive", self.place, unserved, self.exhausted)
        unassured = self.findings.admitted("reserve", self.place, self.exhausted)
        need = served - yielding + surge
        self._forbid(unassured - np.maximum(need, served), "overstates its reserve shortfall")
        if self.reserve.scope == "site":
            self._check_pooled_reserve(served - unassured, need - unassured)
        else:
            self._check_cluster_reserve(need, unassured)
        self.served, self.need, self.yielding = served, need, yielding

    def _check_batch(self, asked_to_shed: Flags) -> tuple[Floats, Floats]:
        """Returns the rate of all batch, and of the part that yields."""
        batch, yielding = np.zeros(self.site.steps), np.zeros(self.site.steps)
        closed = np.array(self.site.closed or [False] * self.site.steps)
        for queue in (queue for queue in self.site.batch if queue.pool == self.name):
            rps = np.array(self.plan.batch_rps[queue.name], dtype=float)
            done = np.cumsum(rps) * self.hours
            self._forbid(-rps, f"queue {queue.name!r} runs backwards")
            self._forbid(done - queue.released, f"queue {queue.name!r} runs work before its release")
            allowed = np.diff(queue.due, prepend=0.0) / self.hours if queue.runs_while_closed else 0.0
            self._forbid((rps - allowed) * closed, f"queue {queue.name!r} runs while the site is closed")
            held_up = np.logical_or.accumulate(self.exhausted | closed | (asked_to_shed & queue.preemptible))
            self.findings.gives_up("batch_deadline", self.place._replace(queue=queue.name), queue.due - done, held_up)
            self.end_cost += queue.backlog_cost_per_rps_hour * (queue.released[-1] - float(done[-1]))
            batch += rps
            yielding += rps * queue.preemptible
        return batch, yielding

    def _check_pooled_reserve(self, served: Floats, need: Floats) -> None:
        self._forbid(self.primary - 1 - self.load / self.capacity[:, None], "has primaries that carry nothing")
        self._forbid(served - self.expected_capacity, "load above the expected capacity")
        spare = self.capacity @ self.active - need + TOLERANCE
        chance = chance_of_loss_within(self.active, self.chance, self.capacity, spare)
        if not chance.min() >= self.reserve.confidence - 1e-9:
            step = int(chance.argmin())
            self.findings.faults.append(
                f"{self.place}: the reserve holds with chance {chance[step]:.6f} at step {step}"
            )

    def _check_cluster_reserve(self, need: Floats, unassured: Floats) -> None:
        """A shortfall must cover both the need and the load that lie beyond properly backed primaries."""
        chance, confidence = self.chance[:, None], self.reserve.confidence - 1e-9
        unbacked = chance_of_few_failures(self.active, chance, self.backup) < confidence
        backed = self.primary
        if unbacked.any():
            backed = np.minimum(backed, self.active - most_failures(self.active, chance, confidence))
            weight = np.minimum(self.capacity, 1)[:, None]  # servers that together carry next to nothing do not count
            self._forbid((self.primary - backed) * weight * (unassured == 0), "has too few backups")
        self._forbid(need - self.capacity @ backed - unassured, "firm need above what the primaries carry")
        exposed = np.maximum(self.load - self.capacity[:, None] * backed, 0).sum(axis=0)
        self._forbid(exposed - unassured, "load on primaries without backups")

    def has_servers_to_spare(self, active: Floats, cover: Floats) -> Flags:
        """Whether the pool would still do with 2% less capacity, and two servers of each kind fewer besides."""
        served, need = self.served, self.need
        spare, confidence = self.capacity @ (0.02 * active + 2), self.reserve.confidence
        if self.reserve.scope == "site":
            beyond_need = self.capacity @ active - need - spare
            holds = chance_of_loss_within(active, self.chance, self.capacity, beyond_need) >= confidence
        else:
            backed = active - most_failures(active, self.chance[:, None], confidence)
            holds = self.capacity @ backed - spare >= np.maximum(need, served)
        expected = (self.capacity * (1 - self.chance)) @ active
        return np.asarray(holds & (expected - spare >= np.maximum(served, cover)))

    def embodied_kg(self) -> float:
        total = 0.0
        for cluster, counts in zip(self.clusters, self.active.tolist(), strict=True):
            if (mean := sum(counts) / len(counts)) > 0 and cluster.servers:
                days_of_life = cluster.calendar_age_days + cluster.remaining_life_days * cluster.servers / mean
                total += cluster.embodied_kg * mean / days_of_life * len(counts) * self.hours / 24
        return total + float(self.each("start_kg") @ self.started.sum(axis=1))
