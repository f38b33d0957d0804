"""A site's Prometheus readers. Each service has its own threads, so that a slow query delays no other service."""

from collections.abc import Callable, Mapping
from datetime import datetime
from functools import partial
from typing import NamedTuple

from tidewatt_agents.telemetry.gate.limits import Range, service_quantity
from tidewatt_agents.telemetry.meter import has_demand_charges, slot_length
from tidewatt_agents.telemetry.poll import Poll
from tidewatt_agents.telemetry.prometheus.gauges import Gauges
from tidewatt_agents.telemetry.prometheus.recorder import Allowed, Recorder
from tidewatt_agents.telemetry.settings import LiveSettings
from tidewatt_agents.telemetry.steps import Steps
from tidewatt_runtime.clock import Clock


class Reader(NamedTuple):
    """The site's queries, or one service's."""

    view: LiveSettings
    prefix: str  # of its queries' names, wherever those of several readers meet
    gauges: Gauges
    recorder: Recorder


class Readers:
    def __init__(self, live: LiveSettings, clock: Clock, allowed: Allowed | None = None) -> None:
        def reader(view: LiveSettings, prefix: str) -> Reader:
            own = partial(_prefixed, allowed, prefix) if allowed else None
            return Reader(view, prefix, Gauges(view, clock), Recorder(view, clock, own))

        self.site = reader(live, "")
        self._own = {name: reader(live.views[name], service_quantity(name, "")) for name in live.services}

    @property
    def services(self) -> Mapping[str, Reader]:
        """Each service's reader. Without services, the site's own reader serves the default one."""
        return self._own or dict.fromkeys(self.site.view.views, self.site)

    @property
    def each(self) -> list[Reader]:
        return [self.site, *self._own.values()]

    @property
    def present_polls(self) -> list[Poll]:
        return [reader.gauges.poll for reader in self.each]

    @property
    def past_polls(self) -> list[Poll]:
        return [reader.recorder.poll for reader in self.each]

    @property
    def means(self) -> dict[str, Steps]:
        """The means of each step, by the name of their query."""
        return {one.prefix + name: steps for one in self.each for name, steps in one.recorder.means.items()}

    def take_over(self, old: "Readers", limits_changed: bool) -> None:
        """After a reload, keep the caches of the `old` readers whose settings have not changed."""
        before = {reader.prefix: reader for reader in old.each}
        self.site = _with_caches(self.site, old.site, limits_changed)
        self._own = {
            name: _with_caches(one, before[one.prefix], limits_changed) if one.prefix in before else one
            for name, one in self._own.items()
        }


def _prefixed(allowed: Allowed, prefix: str, query: str, step: datetime) -> Range:
    return allowed(prefix + query, step)


def _with_caches(new: Reader, old: Reader, limits_changed: bool) -> Reader:
    def same(what: Callable[[LiveSettings], object]) -> bool:
        return what(new.view) == what(old.view)

    if not same(lambda view: (view.prometheus, view.queries, view.pv, view.backfill)):
        return new
    if same(lambda view: (view.inventory.server_labels, {name: one.queries for name, one in view.all_pools.items()})):
        new = new._replace(gauges=old.gauges)
    # Or else the past is read again, and judged by the new figures.
    if same(lambda view: (view.site.battery, slot_length(view), has_demand_charges(view), view.site.timezone)) and not (
        old.recorder.has_refused and limits_changed
    ):
        new = new._replace(recorder=old.recorder)
    return new
