"""Whether two sites count the same load, power or servers."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from itertools import combinations, product
from pathlib import Path
from typing import NamedTuple

from tidewatt.onboarding.findings import CheckResult
from tidewatt.onboarding.promql import exclude_each_other, outline, selectors_in
from tidewatt_agents.telemetry.gate.limits import queue_quantity, service_quantity
from tidewatt_agents.telemetry.prometheus.client import Prometheus
from tidewatt_agents.telemetry.prometheus.quantities import site_quantities
from tidewatt_agents.telemetry.settings import LiveSettings
from tidewatt_agents.telemetry.steps import Steps
from tidewatt_models.errors import InputError
from tidewatt_models.wording import counted, listed
from tidewatt_runtime.http.client import CallError

_LEAST_EQUAL_VALUES = 3  # different ones, so that two idle or constant sites are not taken for one
_MOST_PAIRS = 10


class SiteReading(NamedTuple):
    """What one site counts as its own."""

    live: LiveSettings
    now: datetime
    means: Mapping[str, Steps]  # by query
    servers: frozenset[str]


def overlap_findings(sites: Sequence[SiteReading]) -> Iterator[CheckResult]:
    """What any two sites both count. After ten such pairs, the rest are left for the next run."""
    pairs = 0
    for one, other in combinations(sites, 2):
        findings = [*_shared_readings(one, other), *_shared_servers(one, other)]
        yield from findings
        if (pairs := pairs + bool(findings)) == _MOST_PAIRS:
            return


def _shared_readings(one: SiteReading, other: SiteReading) -> Iterator[CheckResult]:
    ours, theirs = _summed_queries(one.live), _summed_queries(other.live)
    twice: list[str] = []
    perhaps: list[str] = []
    for name in (name for name in ours if name in theirs):
        if _same_history(one.means.get(name, {}), other.means.get(name, {})):
            twice.append(name)
        elif _share_series(one, ours[name], other, theirs[name]):
            (twice if outline(ours[name]) == outline(theirs[name]) else perhaps).append(name)
    if twice:
        text = (
            f"{_both(one, other)} read the same series for {listed(twice)}, so these are counted twice; give each "
            "site a selector in [prometheus], and put $selector in your own queries"
        )
        yield CheckResult("fail", "selector", text)
    if perhaps:
        text = f"{_both(one, other)} share some series in {listed(perhaps)}; make sure that nothing is counted twice"
        yield CheckResult("warn", "selector", text)


def _shared_servers(one: SiteReading, other: SiteReading) -> Iterator[CheckResult]:
    """Find servers that both sites count. Equal names alone prove nothing, since every site may have a `web1`."""
    if not (shared := one.servers & other.servers):
        return
    ours, theirs = one.live.inventory, other.live.inventory
    filters = [(inventory.sheet, inventory.sites, inventory.where) for inventory in (ours, theirs)]
    same_file = Path(ours.file).resolve() == Path(theirs.file).resolve()
    same_rows = same_file and (filters[0] == filters[1] or not all(map(any, filters)))
    same_series = _share_series(one, _filled(one.live, "up"), other, _filled(other.live, "up"))
    if same_rows or same_series:
        text = (
            f"{_both(one, other)} both count {counted(len(shared), 'server')}, such as {min(shared)!r}; "
            f"give each site {'its own rows with sites in [inventory]' if same_rows else 'a selector in [prometheus]'}"
        )
        yield CheckResult("fail", "servers", text)


def _both(one: SiteReading, other: SiteReading) -> str:
    return f"{one.live.site.name} and {other.live.site.name}"


def _filled(live: LiveSettings, name: str) -> str:
    return live.queries[name].replace("$selector", live.prometheus.selector)


def _summed_queries(live: LiveSettings) -> dict[str, str]:
    """By name, the queries whose results the coordinator adds up over the sites."""
    queries = {name: _filled(live, name) for name in site_quantities(live)}
    for service in live.services:
        view = live.views[service]
        queries |= {service_quantity(service, name): _filled(view, name) for name in site_quantities(view)}
    for queue, own in live.prometheus.queues.items():
        for name, query in own.model_dump(exclude={"deadline"}, exclude_none=True).items():
            queries[queue_quantity(queue, name)] = query.replace("$selector", live.prometheus.selector)
    return queries


def _same_history(one: Steps, other: Steps) -> bool:
    """Whether two varying series are equal, as when one Prometheus stands behind two addresses.

    The last step is left out, since it is under way.
    """
    times = sorted(one.keys() & other.keys())[:-1]
    varies = len({round(one[time], 6) for time in times}) >= _LEAST_EQUAL_VALUES
    return varies and all(math.isclose(one[time], other[time]) for time in times)


def _share_series(one: SiteReading, ours: str, other: SiteReading, theirs: str) -> bool:
    here, there = one.live.prometheus, other.live.prometheus
    if (here.url.rstrip("/"), here.tenant, here.username) != (there.url.rstrip("/"), there.tenant, there.username):
        return False
    for first, second in product(dict.fromkeys(selectors_in(ours)), dict.fromkeys(selectors_in(theirs))):
        if not exclude_each_other(first, second):
            both = first if first == second else f"{first} and {second}"
            with suppress(CallError, InputError):  # a query that fails has a finding of its own
                if ours == theirs or Prometheus(here).at(f"count({both})", one.now):
                    return True
    return False
