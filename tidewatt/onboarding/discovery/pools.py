"""Pools and services, from the inventory's roles or GPUs and from the servers that HAProxy sends requests to."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from tidewatt.onboarding.check_routed import named_servers
from tidewatt.onboarding.discovery.assets import is_usable
from tidewatt.onboarding.discovery.hardware import GPU_COLUMNS, gpu_servers, role_column
from tidewatt.onboarding.discovery.names import best_match
from tidewatt.onboarding.discovery.survey import BACK_ENDS, FRONT_ENDS, ROUTES, Survey
from tidewatt.onboarding.findings import CheckResult
from tidewatt.onboarding.init_services import PoolOptions, ServiceOptions
from tidewatt.onboarding.promql import matcher
from tidewatt_models.fleet import Inventory
from tidewatt_models.formats.services import DEFAULT, MAX_POOLS_PER_SITE, MAX_SERVICES
from tidewatt_models.wording import counted, listed
from tidewatt_runtime.files.messages import listed as quoted
from tidewatt_runtime.files.messages import shown
from tidewatt_runtime.files.table import key, words

_WHOLE_LOAD = "web"  # the service and pool of all that HAProxy carries
_AFFIXES = {"fe", "be", "ft", "bk", "front", "back", "frontend", "backend", "pool", "sites", "servers", "http", "https"}
_LONGEST_SELECTOR = 900
_BY_HAND = "give --pool NAME:COLUMN=VALUE and --service NAME:pool=NAME"


@dataclass(frozen=True)
class Loads:
    """A site's pools and services. Without any, it has one load on all its servers."""

    pools: Mapping[str, PoolOptions] = field(default_factory=dict)
    services: Mapping[str, ServiceOptions] = field(default_factory=dict)
    selectors: Mapping[str, str] = field(default_factory=dict)  # by service
    findings: tuple[CheckResult, ...] = ()


class Routing:
    """Which of one site's servers get which of HAProxy's requests, and the column that sorts them into kinds."""

    def __init__(self, inventory: Inventory, survey: Survey) -> None:
        self.gpus = gpu_servers(inventory, survey)
        self._all: set[str] = set(inventory.names.tolist())
        self._fronts = survey.values("proxy", [FRONT_ENDS])
        self._routes = survey.values("proxy", [ROUTES])  # the back ends that lead to other sites
        self._backs: defaultdict[str, set[str]] = defaultdict(set)
        servers = best_match(inventory, survey[BACK_ENDS], "server").servers
        for series, server in zip(survey[BACK_ENDS], servers, strict=True):
            self._backs[series.get("proxy", "")].update([server] if server else [])
        self.routed = set().union(*self._backs.values())
        self.column, self.kinds = self._sorting(inventory)

    def _sorting(self, inventory: Inventory) -> tuple[str | None, dict[str, str]]:
        """The column that sorts servers into kinds, and each server's value in it.

        That is the role, unless only a column of GPUs or the model keeps the servers with GPUs apart.
        """
        names = [role_column(inventory), *(name for name in inventory.labels if key(name) in GPU_COLUMNS)]
        columns = {name: inventory.labels[name] for name in names if name}
        columns |= {"model": inventory.models} if 0 < len(self.gpus) < len(inventory) else {}
        tables = {name: dict(zip(inventory.names.tolist(), own.tolist(), strict=True)) for name, own in columns.items()}
        usable = [(name, kinds) for name, kinds in tables.items() if all(is_usable(kinds[one]) for one in self.routed)]

        def parts_gpus(kinds: Mapping[str, str]) -> bool:
            return {kinds[one] for one in self.gpus}.isdisjoint(kinds[one] for one in kinds.keys() - self.gpus)

        return max(usable, key=lambda pair: parts_gpus(pair[1]), default=(None, {}))

    def kinds_of(self, servers: set[str]) -> set[str]:
        return {self.kinds[server] for server in servers} if self.column else set()

    def members(self, kinds: set[str]) -> set[str]:
        return {server for server, kind in self.kinds.items() if kind in kinds}

    @property
    def left_out(self) -> set[str]:
        """The servers of the kinds that get no request."""
        return self.kinds.keys() - self.members(self.kinds_of(self.routed)) if self.routed else set()

    def services(self) -> dict[str, tuple[set[str], set[str]]] | None:
        """Each service's proxies and servers, or None unless all front ends and back ends pair off by name.

        `fe_shop` pairs off with `shop_pool`, for example.
        """
        proxies: defaultdict[str, set[str]] = defaultdict(set)
        for proxy in (*self._fronts, *self._routes, *self._backs):
            proxies["-".join(word for word in words(proxy) if word not in _AFFIXES)].add(proxy)
        services = {
            name: ({*own, f"{name}_sites"}, set().union(*(self._backs.get(proxy, ()) for proxy in own)))
            for name, own in sorted(proxies.items())
        }
        paired = all(
            re.fullmatch(r"[a-z0-9-]{1,63}", name)
            and name != DEFAULT
            and own & self._fronts
            and servers
            and len(matcher("proxy", own)) <= _LONGEST_SELECTOR
            for name, (own, servers) in services.items()
        )
        return services if paired and services and self.column else None

    def findings(self, pools: Mapping[str, set[str]]) -> Iterator[CheckResult]:
        """Say why the pools are as they are. `pools` has the kinds of server in each."""
        for name, kinds in pools.items():
            text = f"{counted(len(self.members(kinds)), 'server')} with {quoted(sorted(kinds))} in {self._column}"
            yield CheckResult("ok", f"pools.{name}", f"{text}, since HAProxy sends requests to such servers")
        if pools and self.left_out:
            gpus = f", {len(self.left_out & self.gpus):,} of them with GPUs" if self.left_out & self.gpus else ""
            text = (
                f"no pool has the {counted(len(self.left_out), 'server')} with "
                f"{quoted(sorted(self.kinds_of(self.left_out)))} in {self._column}{gpus}, since HAProxy sends them "
                f"nothing. They are never counted or touched; to plan them too, {_BY_HAND}"
            )
            yield CheckResult("ok", "pools", text)
        groups = [self.members(kinds) for kinds in pools.values()] or [self._all]
        if any(members & self.gpus and members - self.gpus for members in groups):
            text = f"servers with and without GPUs would stand in for each other; if they cannot, {_BY_HAND}"
            yield CheckResult("warn", "pools", text)
        if not pools:
            yield self._as_one()

    def _as_one(self) -> CheckResult:
        kinds = sorted(set(self.kinds.values()))
        if self.routed and self.routed != self._all and not self.column:
            text = (
                f"HAProxy sends requests to only {named_servers(self.routed)}, and no column of roles sets them "
                "apart, so all servers count as capacity; add a column role, and run init again"
            )
            return CheckResult("warn", "pools", text)
        if len(kinds) > 1 and (not self.routed or self.left_out):
            text = (
                f"the servers have {quoted(kinds)} in {self._column}, but nothing shows which load is whose at every "
                f"site, so they count as one pool; if they cannot stand in for each other, {_BY_HAND}"
            )
            return CheckResult("warn", "pools", text)
        reason = "HAProxy's requests reach every kind of server" if len(kinds) > 1 else "no role or GPU sets any apart"
        return CheckResult("ok", "pools", f"all servers are one pool, since {reason}")

    @property
    def _column(self) -> str:
        return shown(self.column or "")


def propose_loads(routings: Mapping[str, Routing], all_known: bool) -> dict[str, Loads]:
    """Each site's pools and services. Sites must agree, so none is proposed unless every site's routing is known."""
    sortable = all_known and all(one.column and one.routed for one in routings.values())
    if sortable and (several := _several_pools(routings)):
        return several
    if not (sortable and any(one.left_out for one in routings.values())):
        return {site: Loads(findings=tuple(one.findings({}))) for site, one in routings.items()}
    return {site: _loads(one, {_WHOLE_LOAD: (_WHOLE_LOAD, set(), one.routed)}) for site, one in routings.items()}


def _several_pools(routings: Mapping[str, Routing]) -> dict[str, Loads] | None:
    """Each site's loads, where services that use one kind of server share a pool. None if that makes one pool."""
    services = {site: own for site, one in routings.items() if (own := one.services())}
    groups = {name: {name} for own in services.values() for name in own}
    if len(services) < len(routings) or len(groups) >= MAX_SERVICES:
        return None
    on_cpus = set()
    for site, own in services.items():
        first_of_kind: dict[str, str] = {}
        for name, (_, servers) in own.items():
            on_cpus |= {name} if servers - routings[site].gpus else set()
            for kind in routings[site].kinds_of(servers):
                joined = groups[name] | groups[first_of_kind.setdefault(kind, name)]
                groups |= dict.fromkeys(joined, joined)
    pool_of = {name: min(group) for name, group in groups.items()}
    if not 1 < len(set(pool_of.values())) <= MAX_POOLS_PER_SITE:
        return None
    on_gpus = set(pool_of.values()) - {pool_of[name] for name in on_cpus}
    if len(on_gpus) == 1 and "gpu" not in groups:
        pool_of = {name: "gpu" if pool in on_gpus else pool for name, pool in pool_of.items()}
    return {
        site: _loads(routings[site], {name: (pool_of[name], *found) for name, found in own.items()})
        for site, own in services.items()
    }


def _loads(routing: Routing, services: Mapping[str, tuple[str, set[str], set[str]]]) -> Loads:
    """One site's loads, from the pool, the proxies and the servers of each of its `services`."""
    pools: defaultdict[str, set[str]] = defaultdict(set)
    selectors, findings = {}, []
    for name, (pool, proxies, servers) in services.items():
        pools[pool] |= routing.kinds_of(servers)
        selectors[name] = matcher("proxy", proxies) if proxies else ""
        seen = listed([shown(one) for one in sorted(proxies - {f"{name}_sites"})])
        what = f"the requests of HAProxy's {seen}, which pair off by name" if proxies else "all of HAProxy's requests"
        findings.append(CheckResult("ok", f"services.{name}", f"{what}, on the pool {pool}"))
    return Loads(
        {name: PoolOptions(servers={routing.column or "": sorted(kinds)}) for name, kinds in pools.items()},
        {name: ServiceOptions(pool=pool) for name, (pool, *_) in services.items()},
        selectors,
        (*routing.findings(pools), *findings),
    )
