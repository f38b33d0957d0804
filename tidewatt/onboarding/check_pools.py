"""Whether a site's pools hold the servers that they should, and its services' selectors the right series."""

from collections.abc import Iterator
from datetime import datetime
from itertools import combinations

from tidewatt.onboarding.check_routed import named_servers
from tidewatt.onboarding.findings import CheckResult
from tidewatt_agents.actuators.haproxy import HaproxySettings
from tidewatt_agents.config import AgentConfig
from tidewatt_agents.tables import ServiceTable
from tidewatt_agents.telemetry.fleet.fleet import LiveFleet
from tidewatt_agents.telemetry.fleet.membership import unmatched
from tidewatt_agents.telemetry.prometheus.client import Prometheus
from tidewatt_agents.telemetry.prometheus.settings import PrometheusSettings, ServiceQueries
from tidewatt_models.errors import InputError
from tidewatt_models.fleet import assumed_hardware
from tidewatt_models.wording import counted, listed
from tidewatt_runtime.files.messages import listed as quoted
from tidewatt_runtime.http.client import CallError

_PROXIES = '{__name__=~"haproxy_(frontend|backend)_http_responses_total",code="2xx",$selector}'
_Series = frozenset[tuple[str, str]]


def pool_findings(config: AgentConfig, fleet: LiveFleet) -> Iterator[CheckResult]:
    for name, (rows, settings) in fleet.pools.items():
        prefix = f"pools.{name}." if config.pools else ""
        if config.services:
            services = [service for service, own in config.services.items() if own.pool == name]
            text = f"{counted(len(rows), 'server')}, counted in {config.work_units[name]}, for {listed(services)}"
            yield CheckResult("ok", f"pools.{name}", text)
            for column, values in unmatched(fleet.inventory.take(rows), config.all_pools[name].servers).items():
                text = f"none of its servers has {quoted(values)} in {column!r}; spelling and letter case must match"
                yield CheckResult("warn", f"pools.{name}.servers", text)
            if config.actuators.power and not config.wiring.drains_of(name):
                yield CheckResult("warn", f"pools.{name}.drain", "it has none, so none of its servers will stop")
        for sentence in assumed_hardware(fleet.inventory.take(rows), settings):
            yield CheckResult("warn", f"{prefix}hardware", f"{sentence}; give yours in [{prefix}fleet.hardware]")
    if fleet.unpooled:
        text = f"no pool has {named_servers(fleet.unpooled.names.tolist())}; such a server is never counted or touched"
        yield CheckResult("warn", "pools", text)


def selector_findings(config: AgentConfig, now: datetime) -> Iterator[CheckResult]:
    """Check the selectors of the services that use the HAProxy preset. A failing query is reported elsewhere."""
    settings, selected = config.live().prometheus, {}
    for name, service in config.services.items():
        if "haproxy" in service.presets and (series := _selected(settings, service, now)):
            selected[name] = series
            backends = {dict(one).get("proxy") for one in series}
            own = {one.backend for one in (service.routing, *service.drain) if isinstance(one, HaproxySettings)}
            if missed := sorted(own - backends):
                text = f"leaves out the back end {missed[0]!r}, so the service's readings lack its requests"
                yield CheckResult("fail", f"services.{name}.selector", text)
    for (first, one), (second, other) in combinations(selected.items(), 2):
        if shared := sorted(dict(series).get("proxy", "") for series in one & other):
            text = f"takes in {shared[0]!r}, as that of {first!r} does, so the two would count the same requests"
            yield CheckResult("fail", f"services.{second}.selector", text)


def _selected(settings: PrometheusSettings, service: ServiceTable, now: datetime) -> set[_Series]:
    if service.queries.arrivals_rps and service.queries.served_rps:
        return set()
    (query,) = settings.expanded([], [], ServiceQueries(served_rps=_PROXIES), service.selector).values()
    try:
        return {frozenset(series.labels.items()) for series in Prometheus(settings).at(query, now)}
    except (CallError, InputError):
        return set()
