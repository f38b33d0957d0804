"""Trying configuration files: each on its own, and then whether they fit together."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from datetime import datetime
from operator import attrgetter
from pathlib import Path

from tidewatt.cli.remote import Remote
from tidewatt.onboarding.check_access import listener_findings, mend_for
from tidewatt.onboarding.check_overlap import overlap_findings
from tidewatt.onboarding.check_services import agreement_findings, limit_findings
from tidewatt.onboarding.check_site import SiteCheck
from tidewatt.onboarding.check_tariff import currency_findings
from tidewatt.onboarding.configs import Configs, load_configs
from tidewatt.onboarding.findings import CheckResult
from tidewatt_agents.config import AgentConfig
from tidewatt_controller.api.access import Access
from tidewatt_controller.config import CoordinatorConfig
from tidewatt_models.errors import InputError
from tidewatt_models.wording import listed
from tidewatt_runtime.balance import imbalance
from tidewatt_runtime.http.address import url_of
from tidewatt_runtime.http.client import CallError
from tidewatt_runtime.http.peer import PeerClient, plain_text_warnings
from tidewatt_runtime.http.tls import pinned_context

_COMPARED_STEPS = 3
_MENDS = {
    401: "it runs with another reader_token than its file gives; send it SIGHUP",
    403: "it asks for a client certificate; give --cert-file and --key-file",
}
Loads = Mapping[datetime, list[tuple[float, float]]]
"""Arrived and served load of the sites, by step."""


def check(paths: Sequence[Path], remote: Remote | None = None) -> dict[str, list[CheckResult]]:
    """Findings under a heading for each daemon, and one for all together. `remote` is the way to the coordinator."""
    configs = load_configs(paths)
    sites = {
        config.site.name: SiteCheck(config, _outbound_rps(configs, config.site.name))
        for config in configs.agents.values()
    }
    sections = {}
    for config, (name, site) in zip(configs.agents.values(), sites.items(), strict=True):
        sections[f"site {name}"] = [*site.findings(), *limit_findings(configs, config, site.link_latency_ms)]
    if configs.coordinator:
        sections["coordinator"] = list(_coordinator(configs.coordinator, remote or Remote([])))
    overlaps = overlap_findings([site.reading for site in sites.values()])
    sections["together"] = [*_agreement(configs), *overlaps, *_balances(list(configs.agents.values()), sites)]
    return {heading: findings for heading, findings in sections.items() if findings}


def readiness(paths: Sequence[Path]) -> str:
    """The closing sentence when nothing has failed. It says whether the agents will change anything."""
    agents = load_configs(paths).agents.values()
    modes = {one.site.name: {driver.mode for driver in one.wiring.each().values()} for one in agents}
    in_control = [site for site, own in modes.items() if "control" in own]
    if not in_control:
        return "Ready to run in shadow." if modes else "The coordinator is ready to run. No site's file was checked."
    in_shadow = [site for site, own in modes.items() if own != {"control"}]
    if not in_shadow:
        return "Ready to run in control: every actuator will make real changes."
    return f"Ready to run. Actuators will make real changes at {listed(in_control)}; the rest runs in shadow."


def _outbound_rps(configs: Configs, site: str) -> float | None:
    if configs.coordinator is None:
        return None
    return sum(link.capacity_rps for link in configs.coordinator.links if link.source == site)


def _coordinator(config: CoordinatorConfig, remote: Remote) -> Iterator[CheckResult]:
    try:
        yield from listener_findings(config.listen, Access.of(config).gate)
    except InputError as error:
        yield CheckResult("fail", "access", str(error))
        return
    yield CheckResult("ok", "sites", f"{len(config.sites)} with a token each, and {len(config.links)} links")
    if len(config.sites) > 1 and not config.links:
        yield CheckResult("warn", "links", "there are none, so no load will move between sites; see [[links]]")
    yield from _running(config, remote)


def _running(config: CoordinatorConfig, remote: Remote) -> Iterator[CheckResult]:
    endpoint = remote.endpoint(url_of(config.listen, "https" if config.tls else "http"))
    pinned = config.tls if not (remote.urls or remote.ca_file) else None
    context = pinned_context(pinned, remote.cert_file, remote.key_file) if pinned else endpoint.context()
    url, token = endpoint.url, remote.token(reading=True) if remote.token_file else config.reader_token
    yield from (CheckResult("warn", "tls", warning) for warning in plain_text_warnings(remote.urls if token else []))
    loads = defaultdict(list)
    try:
        with closing(PeerClient(endpoint, token, context)) as client:
            reply = client.call("GET", "/v1/status")
            if mend := _MENDS.get(reply.status):
                yield CheckResult("warn", "running", f"{url}: HTTP {reply.status}; {mend}")
                return
            status = reply.content()
            query = {"limit": 2 * _COMPARED_STEPS * len(config.sites), "opening": False}
            rows = client.fetch("GET", "/v1/ledger", params=query)
        causes = status["degraded"] + [
            f"{name}: {cause}" for name, site in status["sites"].items() for cause in site["degraded"]
        ]
        for row in rows["steps"]:
            if None not in (pair := (row["interactive_arrived_rps"], row["interactive_served_rps"])):
                loads[datetime.fromisoformat(row["time"])].append(pair)
    except CallError as error:
        yield CheckResult("warn", "running", f"{url}: {error}; {mend_for(error)}")
        return
    except (InputError, KeyError, TypeError):
        yield CheckResult("fail", "running", f"{url} answers, but not as a coordinator; choose another port for listen")
        return
    yield CheckResult("ok", "running", status["last_cycle"] or "it has made no plan yet")
    yield from (CheckResult("warn", "degraded", cause) for cause in causes)
    yield from _balance(loads, len(config.sites))


def _agreement(configs: Configs) -> Iterator[CheckResult]:
    agents = list(configs.agents.values())
    daemons = [*agents, *filter(None, [configs.coordinator])]
    yield from agreement_findings(configs)
    yield from currency_findings(configs)
    for name in ("timing", "sla"):
        if len(set(map(attrgetter(name), daemons))) > 1:
            yield CheckResult(
                "warn" if name == "sla" else "fail", name, "differs between the files, but must be the same"
            )
    if configs.coordinator:
        for agent in agents:
            yield from _accepted(agent, configs.coordinator)
    elif len({agent.carbon_signal for agent in agents}) > 1:
        yield CheckResult(
            "warn", "carbon", 'average and marginal are mixed; the coordinator needs carbon_signal = "mixed"'
        )


def _accepted(agent: AgentConfig, coordinator: CoordinatorConfig) -> Iterator[CheckResult]:
    name = agent.site.name
    if name not in {site.name for site in coordinator.sites}:
        yield CheckResult("fail", name, "is not among the coordinator's [[sites]]")
    if coordinator.carbon_signal not in (agent.carbon_signal, "mixed"):
        yield CheckResult(
            "fail",
            name,
            f"reports {agent.carbon_signal} intensity, but the coordinator plans on {coordinator.carbon_signal}; "
            'use one signal everywhere, or set its carbon_signal = "mixed"',
        )


def _balances(agents: list[AgentConfig], sites: Mapping[str, SiteCheck]) -> Iterator[CheckResult]:
    hosts = defaultdict(list)
    for agent in agents:
        for service in agent.rules.all_services:
            hosts[service.name].append(sites[agent.site.name])
    for name, own in hosts.items():
        prefix = f"services.{name}." if any(agent.services for agent in agents) else ""
        yield from (found._replace(subject=prefix + found.subject) for found in _balance(_loads(own, name), len(own)))


def _loads(sites: list[SiteCheck], service: str) -> Loads:
    loads = defaultdict(list)
    for site in sites:
        arrived, served = site.past("arrivals_rps", service), site.past("served_rps", service)
        for time in arrived.keys() & served.keys():
            loads[time].append((arrived[time], served[time]))
    return loads


def _balance(loads: Loads, sites: int) -> Iterator[CheckResult]:
    """Whether arrivals and served load add up, in the latest steps that every site has."""
    if times := sorted(time for time in loads if len(loads[time]) == sites)[-_COMPARED_STEPS:]:
        pairs = [(arrived / len(times), served / len(times)) for time in times for arrived, served in loads[time]]
        if fault := imbalance(pairs):
            yield CheckResult("warn", "balance", f"{fault}. This holds only over all sites that exchange traffic")
        else:
            yield CheckResult("ok", "balance", "arrivals and served load add up")
