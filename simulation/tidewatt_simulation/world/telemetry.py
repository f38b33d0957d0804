"""What an agent sees of a simulated site: late readings, the past, and nothing of the future."""

import math
from collections.abc import Collection
from datetime import datetime, timedelta
from itertools import takewhile

import numpy as np

from tidewatt_agents.ports import DEMAND, Observation, Signals, demand_signal
from tidewatt_agents.reconcile.ports import Load
from tidewatt_agents.servers import Servers
from tidewatt_agents.services import ServiceSettings
from tidewatt_agents.telemetry.feeds.feed import FeedWindow
from tidewatt_models.base import Floats
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.formats.services import DEFAULT
from tidewatt_simulation.inputs import Inputs, mean_of
from tidewatt_simulation.world.feeds import replayed_feeds
from tidewatt_simulation.world.site import SimulatedSite

_ROUNDING_RPS = 1e-6  # what is left at home when all traffic is sent away


def _error_share(served_rps: float, dropped_rps: float) -> float:
    asked_rps = served_rps + dropped_rps
    return dropped_rps / asked_rps if asked_rps > _ROUNDING_RPS else 0.0


class SiteTelemetry:
    """The source of readings and the inventory that a simulated site's agent uses."""

    def __init__(self, site: SimulatedSite, inputs: Inputs) -> None:
        self.site = site
        self._inputs = inputs
        self.timing = inputs.scenario.timing
        self._step = self.timing.step
        # The oldest tick of a reading may count only in part.
        ticks = site.inputs.spec.reading_minutes / inputs.scenario.tick_minutes
        self._weights = [min(1.0, ticks - back) for back in range(math.ceil(ticks))]  # newest first
        self._feeds = replayed_feeds(site, self.timing, self.history)

    def observe(self, now: datetime) -> Observation:
        site, clusters = self.site, self.site.fleet.clusters
        failed = site.count(site.broken | site.unbooted)
        windows = self._windows(self.timing.window_start(now), self.timing.steps) if self._feeds else {}
        return Observation(
            clusters=clusters,
            failed={cluster.name: int(count) for cluster, count in zip(clusters, failed, strict=True)},
            soc=site.plant.soc,
            backlog=site.plant.backlog,
            carbon_signal=site.inputs.carbon_signal,
            degraded=[cause for window in windows.values() for cause in window.degraded],
        )

    def history(self, start: datetime, end: datetime) -> Signals:
        """The signals' past steps. The step under way has the mean of its finished ticks."""
        site, inputs = self.site, self._inputs
        first, last = (inputs.history_steps + (time - inputs.scenario.start) // self._step for time in (start, end))
        present = inputs.history_steps + site.step
        signals = {}
        for name, means in site.inputs.measured.items():
            values = np.full(last - first, np.nan)
            if (known_from := max(first, 0)) < (known_until := min(last, present)):
                values[known_from - first : known_until - first] = means[known_from:known_until]
            if first <= present < last:
                so_far = self._seen(name, len(site.ticks))
                so_far = so_far[~np.isnan(so_far)]
                values[present - first] = mean_of(so_far) if len(so_far) else np.nan
            signals[name] = values.tolist()
        return signals

    def _seen(self, signal: str, ticks: int) -> Floats:
        end = self._inputs.history_ticks + self.site.tick
        return self.site.inputs.measured_ticks[signal][end - ticks : end]

    @property
    def reading_window(self) -> timedelta:
        return timedelta(minutes=self.site.inputs.spec.reading_minutes)

    def past_readings(self, start: datetime, count: int, spacing: timedelta, service: str = DEFAULT) -> Floats:
        past_rps, scenario = self.site.inputs.past_demand_rps[service], self._inputs.scenario
        loads_rps = np.concatenate([past_rps, self._seen(demand_signal(service), self.site.tick)])
        known = ~np.isnan(loads_rps)
        sums, weights = (np.convolve(one, self._weights)[: len(known)] for one in (np.nan_to_num(loads_rps), known))
        readings = np.append(sums / np.where(weights > 0, weights, np.nan), np.nan)
        first = len(past_rps) + (start - scenario.start) // scenario.tick - 1
        places = first + np.arange(count) * (spacing // scenario.tick)
        return np.asarray(readings[np.where((places >= 0) & (places < len(known)), places, -1)])

    def forecasts(self, start: datetime, steps: int) -> Signals:
        return {name: window.values for name, window in self._windows(start, steps).items()}

    def _windows(self, start: datetime, steps: int) -> dict[str, FeedWindow]:
        """Each feed's window. Simulated time stands still until each read has ended."""
        for feed in self._feeds.values():
            if reading := feed.poll.start_if_due(self.site.now):
                reading.join()
        return {name: feed.window(start, steps, self.site.now) for name, feed in self._feeds.items()}

    def records(self, start: datetime, end: datetime) -> list[StepRecord]:
        newest = takewhile(lambda record: record.time >= start, reversed(self.site.records))
        return [record for record in newest if record.time < end][::-1]

    def servers(self) -> Servers:
        site = self.site
        return Servers(site.fleet.listed, site.servers.healthy, site.broken | site.unbooted)

    def load(self) -> Load:
        recent = self.site.recent
        if self.site.inputs.spec.demand:
            services = {service.name: self._service_load(service) for service in self.site.services}
            if not recent:
                return Load(services=services)
            last = recent[-1]
            return Load(power_kw=last.power_kw, pv_kw=last.pv_kw, services=services, grid_kw=last.grid_kw)
        arrivals_rps = self._arrivals_rps(DEMAND)
        if not recent:
            return Load(arrivals_rps)
        served_rps = self._reading([flows.interactive_served_rps for flows in recent])
        last = recent[-1]
        error_share = _error_share(last.interactive_served_rps, last.interactive_dropped_rps)
        latency_ms = self.site.latency_ms.get(DEFAULT)
        return Load(arrivals_rps, served_rps, last.power_kw, last.pv_kw, error_share, latency_ms, grid_kw=last.grid_kw)

    def _service_load(self, service: ServiceSettings) -> Load:
        arrivals_rps = self._arrivals_rps(demand_signal(service.name))
        if not (recent := [tick.services[service.name] for tick in self.site.recent_breakdowns]):
            return Load(arrivals_rps)
        return Load(
            arrivals_rps,
            self._reading([flows.served_rps for flows in recent]),
            error_share=_error_share(recent[-1].served_rps, recent[-1].dropped_rps),
            latency_ms=self.site.latency_ms[service.pool] * service.work_per_request,
        )

    def _arrivals_rps(self, signal: str) -> float | None:
        return self._reading(self._seen(signal, len(self._weights)).tolist())

    def _reading(self, values: list[float]) -> float | None:
        pairs = [pair for pair in zip(reversed(values), self._weights, strict=False) if not math.isnan(pair[0])]
        return sum(value * weight for value, weight in pairs) / sum(weight for _, weight in pairs) if pairs else None

    def set_off(self, servers: Collection[str]) -> bool:
        return True  # nothing here takes a resting server for a failed one

    def boot_failed(self, server: str, *, over: bool) -> None:
        self.site.unbooted[self.site.servers.index.rows[server]] = not over
