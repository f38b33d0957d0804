"""Whether the files agree on each service, and whether its routers and links keep to its limits."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress

from tidewatt.onboarding.configs import Configs
from tidewatt.onboarding.findings import CheckResult
from tidewatt_agents.actuators.protocols import Restorable, Router
from tidewatt_agents.config import AgentConfig
from tidewatt_agents.services import ServiceSettings
from tidewatt_controller.config import CoordinatorConfig
from tidewatt_models.errors import InputError
from tidewatt_models.formats.problem import Service
from tidewatt_models.wording import listed


def agreement_findings(configs: Configs) -> Iterator[CheckResult]:
    units: defaultdict[str, set[str]] = defaultdict(set)
    costs: defaultdict[str, dict[tuple[str, float], str]] = defaultdict(dict)  # the first file that says each
    known = configs.coordinator.services_by_name if configs.coordinator else {}
    for name, planned in known.items():
        costs[name][planned.pool, planned.work_per_request] = "the coordinator"
    for agent in configs.agents.values():
        for pool, unit in agent.work_units.items():
            units[pool].add(unit)
        for service in agent.rules.all_services:
            costs[service.name].setdefault((service.pool, service.work_per_request), f"site {agent.site.name!r}")
            if configs.coordinator and service.name not in known:
                text = f"runs {service.name!r}, which the coordinator's [[services]] lack, so it would be refused"
                yield CheckResult("fail", agent.site.name, text)
    has_pools = any(agent.pools for agent in configs.agents.values())
    for pool, found in units.items():
        if len(found) > 1:
            subject = f"pools.{pool}.work_unit" if has_pools else "work_unit"
            yield CheckResult("fail", subject, "differs between the files, but must be the same")
    for name, said in costs.items():
        if len(said) > 1:
            sayings = [f"{who} has pool {pool!r} and work_per_request {work:g}" for (pool, work), who in said.items()]
            yield CheckResult("fail", f"services.{name}", f"{', but '.join(sayings[:2])}; they must be the same")


def latencies_ms(configs: Configs, site: str, measured_ms: Mapping[str, float]) -> dict[str, float]:
    """By destination, the larger of what the coordinator states and the site measures, if either does."""
    known = dict(measured_ms)
    for link in configs.coordinator.links if configs.coordinator else ():
        if link.source == site and link.stated_latency_ms is not None:
            known[link.to] = max(link.stated_latency_ms, known.get(link.to, 0.0))
    return known


def with_both_limits(configs: Configs, service: ServiceSettings) -> Service:
    planned = configs.coordinator.services_by_name.get(service.name) if configs.coordinator else None
    return (planned or Service(name=service.name)).narrowed(service.max_latency_ms, service.allowed_sites)


def limit_findings(configs: Configs, agent: AgentConfig, measured_ms: Mapping[str, float]) -> Iterator[CheckResult]:
    site, coordinator = agent.site.name, configs.coordinator
    known_ms = latencies_ms(configs, site, measured_ms)
    links = [link.to for link in coordinator.links if link.source == site] if coordinator else []
    routers = _routers(agent)
    for own in agent.rules.all_services:
        limits, prefix = with_both_limits(configs, own), f"services.{own.name}." if agent.services else ""
        sites = {one.name for one in coordinator.sites} if coordinator else None
        if strangers := [name for name in own.allowed_sites or () if sites is not None and name not in sites]:
            yield CheckResult("warn", f"{prefix}allowed_sites", f"{strangers[0]!r} is none of the coordinator's sites")
        if limits.max_latency_ms is not None and (
            unknown := [to for to in links if limits.allows(to) and to not in known_ms]
        ):
            text = (
                f"the latency to {listed(unknown)} is unknown, so the service will not go there; give latency_ms in "
                "the coordinator's [[links]], or the query link_latency_ms"
            )
            yield CheckResult("warn", f"{prefix}max_latency_ms", text)
        if coordinator and agent.services:
            yield from _destinations(agent, own, coordinator, known_ms)
        if router := routers.get(own.name):
            with suppress(Exception):  # one that cannot be read has a finding of its own
                yield from _strays(f"{prefix}routing", router, limits, known_ms)


def _destinations(
    agent: AgentConfig, own: ServiceSettings, coordinator: CoordinatorConfig, known_ms: Mapping[str, float]
) -> Iterator[CheckResult]:
    """Where a service may go under the site's and the coordinator's limits together."""
    site, subject = agent.site.name, f"services.{own.name}.destinations"
    planned = coordinator.services_by_name.get(own.name, Service(name=own.name))
    limits = planned.narrowed(own.max_latency_ms, own.allowed_sites)
    links = [link.to for link in coordinator.links if link.source == site]
    if not links or not (agent.site.movable_share if own.movable_share is None else own.movable_share):
        return
    timed = [to for to in links if limits.max_latency_ms is None or to in known_ms]
    reached = [to for to in timed if not _why_not(limits, to, known_ms.get(to))]
    lists = [set(names or ()) - {site} for names in (planned.allowed_sites, own.allowed_sites)]
    if all(lists) and not set.intersection(*lists):
        text = "it can go nowhere: its allowed_sites here and at the coordinator have no other site in common"
        yield CheckResult("warn", subject, text)
    elif reached and not planned.allows(site) and own.allowed_sites is None:
        text = (
            f"{site} is not among its allowed_sites, yet what arrives here may be sent to {listed(reached)}; to keep "
            "it here, give the service allowed_sites = [] in this site's file"
        )
        yield CheckResult("warn", subject, text)
    else:
        text = f"its limits let it go to {listed(reached)}" if reached else "its limits keep it here"
        unrouted = reached and not agent.wiring.router_of(own.name)
        yield CheckResult("ok", subject, text + (", once it has a router" if unrouted else ""))


def _routers(agent: AgentConfig) -> dict[str, Router | None]:
    with suppress(InputError):
        drivers = agent.drivers()
        return {service.name: drivers.router_of(service.name) for service in agent.rules.all_services}
    return {}


def _strays(subject: str, router: Router, limits: Service, known_ms: Mapping[str, float]) -> list[CheckResult]:
    if limits.allowed_sites is None and limits.max_latency_ms is None:
        return []
    weights = {"its weights now send": {to: leg.most_share for to, leg in router.read().items()}}
    if isinstance(router, Restorable):
        weights["its initial weights, to which a pause returns, send"] = dict(router.restored_shares())
    return [
        CheckResult(
            "fail", subject, f"{which} {share:.1%} to {to}, {why}; set that weight to 0 in the router's own file"
        )
        for which, shares in weights.items()
        for to, share in shares.items()
        if share > 0 and (why := _why_not(limits, to, known_ms.get(to)))
    ]


def _why_not(limits: Service, to: str, latency_ms: float | None) -> str | None:
    if not limits.allows(to):
        return "which is not among its allowed_sites"
    if limits.max_latency_ms is not None and latency_ms is not None and latency_ms > limits.max_latency_ms:
        return f"whose {latency_ms:g} ms are above its max_latency_ms"
    return None
