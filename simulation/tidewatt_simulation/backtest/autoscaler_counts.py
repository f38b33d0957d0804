"""A model of the autoscaler on counts of servers alone, which tries hundreds of settings in one pass."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tidewatt_agents.ports import CARBON, PV
from tidewatt_models.base import Floats, Ints
from tidewatt_models.physics.power import dynamic_kw_per_rps, standing_kw
from tidewatt_models.physics.queue import deadline_steps
from tidewatt_simulation.backtest.autoscaler_site import ROUNDING_SERVERS, ScaledSite


class Trials(NamedTuple):
    """The results of many settings, in arrays with one value for each."""

    window_minutes: Ints
    margin: Floats
    violations: Ints  # ticks
    server_hours: Floats  # powered
    operating_kg: Floats  # with the batch that is left at the end
    late_batch_share: Floats


class _Recent:
    """The sum of what was added in the last `ticks` ticks, counting the present one."""

    def __init__(self, ticks: int, zero: Floats) -> None:
        self._added = [zero] * ticks
        self._place = 0
        self.total = zero

    def expire(self) -> Floats:
        """Begin a tick, and give what has now become too old."""
        self._place = (self._place + 1) % len(self._added)
        self.total = self.total - self._added[self._place]
        return self._added[self._place]

    def add(self, counts: Floats) -> None:
        """Add this tick's counts. Call it once in each tick."""
        self._added[self._place] = counts
        self.total = self.total + counts


class _Fleets:
    """One fleet for each setting. Failures come at their mean rate, where the plant draws them."""

    def __init__(self, site: ScaledSite, wanted: Floats) -> None:
        self._site = site
        self._zero = zero = np.zeros(len(wanted))
        self.serving, self._draining, self._down, self._failures_owed = wanted, zero, zero, zero
        self.most = zero + site.size
        self._booting, self._stopped = _Recent(site.boot_ticks, zero), _Recent(site.hour_ticks, zero)
        self._young = _Recent(site.min_on_ticks, zero) if site.min_on_ticks else None

    def begin_step(self, failure_probability: float) -> None:
        serving = self.serving + self._down
        self._down, self._failures_owed = np.divmod(self._failures_owed + serving * failure_probability, 1)
        self.serving, self.most = serving - self._down, self._site.size - self._down

    def lose(self, share: float) -> None:
        self.serving = self.serving - np.round(self.serving * share)

    def scale(self, wanted: Floats) -> Floats:
        """One tick. Gives the servers that are powered in it."""
        site, zero = self._site, self._zero
        booted = self._booting.expire()
        serving = self.serving + booted
        lacking = np.maximum(wanted - serving - self._booting.total, zero)
        back = np.minimum(lacking, self._draining)
        self._booting.add(np.minimum(lacking - back, site.wakes_per_tick))
        serving += back
        if self._young:
            self._young.expire()
            self._young.add(booted + back)
            wanted = np.maximum(wanted, self._young.total + site.floor)
        self._stopped.expire()
        allowed = np.minimum(site.stops_per_hour - self._stopped.total, site.stops_per_tick)
        self._draining = np.minimum(np.maximum(serving - wanted, zero), allowed)
        self._stopped.add(self._draining)
        self.serving = serving - self._draining
        return serving + self._booting.total + self._down


def try_settings(site: ScaledSite, window_minutes: Sequence[int] | Ints, margin: Sequence[float] | Floats) -> Trials:
    """Run each pair of a window and a margin over the whole scenario."""
    scenario, ticks_per_step = site.scenario, site.scenario.ticks_per_step
    windows, column = np.unique(window_minutes, return_inverse=True)
    highest, mean = (np.column_stack([of(window) for window in windows.tolist()]) for of in (site.highest, site.mean))
    factor, zero = 1 + np.asarray(margin, dtype=float), np.zeros(len(column))
    tick_hours = scenario.tick_minutes / 60
    catch_up = tick_hours / site.catch_up_hours
    failure_probability, incidents = _failures(site)
    books, fleets = _Books(site, len(column)), None
    backlog = zero  # in server-ticks
    powered, serving = np.zeros((2, ticks_per_step, len(column)))
    for step in range(scenario.steps):
        ticks = slice(step * ticks_per_step, (step + 1) * ticks_per_step)
        for_firm = np.maximum(highest[ticks].take(column, axis=1) * factor, site.floor) - ROUNDING_SERVERS
        for_all = mean[ticks].take(column, axis=1) - ROUNDING_SERVERS
        if fleets and failure_probability:
            fleets.begin_step(failure_probability)
        for row, tick in enumerate(range(ticks.start, ticks.stop)):
            wanted = for_firm[row]
            if site.batch_yields:
                wanted = np.maximum(wanted, np.minimum(for_all[row] + backlog * catch_up, site.most_for_batch[tick]))
            wanted = np.minimum(np.ceil(wanted), fleets.most if fleets else site.size)
            fleets = fleets or _Fleets(site, wanted)
            if tick in incidents:
                fleets.lose(incidents[tick])
            powered[row], serving[row] = fleets.scale(wanted), fleets.serving
            if site.batch_yields:
                left = site.all_servers[tick] - np.maximum(fleets.serving, site.firm_servers[tick])
                backlog = np.maximum(backlog + left, zero)
        books.add(step, powered, serving, backlog)
    return Trials(windows[column], np.asarray(margin, dtype=float), *books.totals())


def _failures(site: ScaledSite) -> tuple[float, dict[int, float]]:
    """A server's chance to fail in a step; and by tick, the share of the fleet that incidents strike."""
    scenario, struck = site.scenario, dict[int, float]()
    own = {(site.inputs.spec.name, cluster.name) for cluster in site.clusters if cluster.pool == site.name}
    for incident in scenario.incidents:
        if (incident.site, incident.cluster) in own and incident.time > scenario.start:
            tick = -((scenario.start - incident.time) // scenario.tick)
            struck[tick] = min(1.0, struck.get(tick, 0.0) + incident.servers / max(site.size, 1))
    chances = np.array([cluster.failure_probability for cluster in site.clusters])[site.cluster]
    return float(chances.sum()) / max(site.size, 1), struck


class _Books:
    """Each setting's running totals. Carbon is taken on step means, with a straight line from idle to peak power."""

    def __init__(self, site: ScaledSite, settings: int) -> None:
        self._site, scenario, spec = site, site.scenario, site.inputs.spec
        facility = spec.true_facility()
        idle_kw, peak_kw, rate_rps, capacity_rps = (
            np.array([getattr(cluster, field) for cluster in site.clusters], dtype=float)[site.cluster]
            for field in ("idle_kw", "peak_kw", "rate_rps", "capacity_rps")
        )
        standing = standing_kw(idle_kw, peak_kw, facility)
        working = dynamic_kw_per_rps(idle_kw, peak_kw, rate_rps, facility) * capacity_rps
        self._counts = np.arange(site.size + 1.0)
        self._standing_kw = facility.base_load_kw * site.power_share + np.cumsum(np.r_[0.0, standing])
        self._working_kw = np.cumsum(np.r_[0.0, working])
        self._loaded_kw = float((standing + working).sum()) / max(site.size, 1)
        by_step = scenario.steps, scenario.ticks_per_step
        self._firm, self._all = site.firm_servers.reshape(by_step), site.all_servers.reshape(by_step).mean(axis=1)
        self._arrived = (site.all_servers - site.firm_servers).reshape(by_step).sum(axis=1)
        self._deadline_steps = deadline_steps(spec.batch_deadline_hours, scenario.timing.step_hours)
        self._violations = np.zeros(settings, dtype=np.int64)
        self._server_steps, self._kw_by_g, self._late, self._backlog = np.zeros((4, settings))

    def add(self, step: int, powered: Floats, serving: Floats, backlog: Floats) -> None:
        """Book one step. `powered` and `serving` have a row for each of its ticks."""
        truth = self._site.inputs.truth
        self._violations += (serving < self._firm[step, :, None] - ROUNDING_SERVERS).sum(axis=0)
        servers, busy = powered.mean(axis=0), self._all[step] - (backlog - self._backlog) / len(powered)
        power_kw = np.interp(servers, self._counts, self._standing_kw) + np.interp(busy, self._counts, self._working_kw)
        pv_kw = truth[PV][step] * self._site.power_share if PV in truth else 0.0
        self._kw_by_g += np.maximum(power_kw - pv_kw, 0) * truth[CARBON][step]
        self._server_steps += servers
        self._backlog = backlog
        if self._site.batch_yields and (due := step + 1 - self._deadline_steps) >= 0:
            self._late += np.clip(backlog - self._arrived[due + 1 : step + 1].sum(), 0, self._arrived[due])

    def totals(self) -> tuple[Ints, Floats, Floats, Floats]:
        scenario, step_hours = self._site.scenario, self._site.scenario.timing.step_hours
        left = self._backlog / scenario.ticks_per_step * self._loaded_kw * self._site.inputs.truth[CARBON].mean()
        operating_kg = (self._kw_by_g + left) * step_hours / 1000
        return self._violations, self._server_steps * step_hours, operating_kg, self._late / (self._arrived.sum() or 1)
