"""The steps from `init`'s options to what it writes for each site, with the reasons."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from tidewatt.onboarding.discovery.assets import Places, Rows, Servers, with_rows
from tidewatt.onboarding.discovery.exporters import Exporters, PresetChoice
from tidewatt.onboarding.discovery.hardware import drafted_inventory, model_finding
from tidewatt.onboarding.discovery.names import best_match
from tidewatt.onboarding.discovery.pools import Loads, Routing, propose_loads
from tidewatt.onboarding.discovery.sites import choose_label, sites_in
from tidewatt.onboarding.discovery.survey import BACK_ENDS, FRONT_ENDS, KUBERNETES, NODES, Selection, Survey
from tidewatt.onboarding.findings import CheckResult
from tidewatt.onboarding.init_guard import GuardProposal
from tidewatt.onboarding.init_options import FIRST_SITE, MOST_SITES, InitOptions
from tidewatt.onboarding.init_services import service_selector
from tidewatt_agents.telemetry.prometheus.presets import PresetName, WorkUnit
from tidewatt_agents.telemetry.prometheus.settings import PrometheusSettings
from tidewatt_models.errors import InputError
from tidewatt_models.fleet import Inventory
from tidewatt_runtime.files.inventory import InventoryFile
from tidewatt_runtime.files.messages import listed, shown
from tidewatt_runtime.http.client import CallError


@dataclass
class SiteProposal:
    """One site's settings. The steps of `propose` fill them in."""

    name: str
    prometheus: PrometheusSettings  # without a selector
    file: InventoryFile | None  # before the site's rows are chosen
    fault: str | None = None  # why its Prometheus was not read
    survey: Survey = field(default_factory=Survey)  # only the site's series, once it has a selection
    selection: Selection | None = None
    selector_is_open: bool = True  # whether the user must see to it
    rows: Rows | None = None
    rows_are_open: bool = True
    servers: Servers = field(default_factory=Servers)
    drafted: bool = False  # whether its inventory is made from the series
    exporters: Exporters = field(default_factory=Exporters)
    choice: PresetChoice = field(init=False)
    loads: Loads = field(default_factory=Loads)
    guards: dict[str | None, GuardProposal] = field(default_factory=dict)  # by service, or the site's under None
    findings: list[CheckResult] = field(default_factory=list)

    @property
    def inventory(self) -> Inventory | None:
        return self.servers.inventory

    @property
    def selector(self) -> str:
        return str(self.selection or "")

    @property
    def presets(self) -> list[PresetName]:
        """The site's presets. One that only serves the guard comes last, so that it replaces no other's query."""
        guard = self.guards.get(None)
        return list(dict.fromkeys([*self.choice.presets, *(guard.presets if guard else ())]))

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Note a failure of Prometheus in `fault`, so that it is asked no more and the files are still written."""
        try:
            yield
        except (CallError, InputError) as error:
            self.fault = str(error).partition("\n")[0]


@dataclass(frozen=True)
class Proposal:
    sites: list[SiteProposal]
    work_unit: WorkUnit
    findings: list[CheckResult]  # of all sites together

    def sections(self) -> dict[str, list[CheckResult]]:
        sections = {f"site {site.name}": site.findings for site in self.sites} | {"all sites": self.findings}
        return {heading: findings for heading, findings in sections.items() if findings}


def propose(options: InitOptions, folder: Path, now: datetime, days: int) -> Proposal:
    """`days` of history are read for the guard. With 0, Prometheus is not called at all."""
    sites = _surveyed_sites(options, folder, now, days)
    places = {site.file.file: site.file for site in sites if site.file}
    tables = {path: Places.read(spec) for path, spec in places.items()}
    _choose_rows_by_name(sites, tables, now)
    _choose_selectors(sites, options)
    for site in sites:
        if site.file:
            _settle_rows(site, tables[site.file.file], _sharing(site, sites), now)
        if site.survey and not site.fault:
            with site.reading():
                site.exporters = Exporters.read(site.prometheus.replace(selector=site.selector), site.survey, now)
    unit, reason = _work_unit(options, sites)
    for site in sites:
        _choose_presets(site, unit, days)
    _choose_loads(sites, options, unit)
    _propose_guards(sites, unit, now, days)
    return Proposal(sites, unit, reason)


def _surveyed_sites(options: InitOptions, folder: Path, now: datetime, days: int) -> list[SiteProposal]:
    first_of_url: dict[str, SiteProposal] = {}

    def surveyed(name: str) -> SiteProposal:
        site = SiteProposal(name, options.prometheus_of(name), options.inventory_of(name, folder))
        first = first_of_url.setdefault(site.prometheus.url.rstrip("/"), site)
        if first is site and days:
            with site.reading():
                site.survey = Survey.read(site.prometheus, now)
        site.survey, site.fault = first.survey, first.fault
        return site

    sites = list(map(surveyed, options.site or [FIRST_SITE]))
    if options.site or not (label := options.site_label) or not (values := sites[0].survey.values(label)):
        return sites
    if len(values) > MOST_SITES:
        raise InputError(f"--site-label: {label} has {len(values):,} values, but the limit is {MOST_SITES} sites")
    sites = []
    for name, value in sites_in(values).items():
        sites.append(surveyed(name))
        sites[-1].selection = Selection(label, frozenset([value]))
    return sites


def _sharing(site: SiteProposal, sites: list[SiteProposal]) -> bool:
    """Whether another site has the same inventory file."""
    return any(one is not site and one.file and site.file and one.file.file == site.file.file for one in sites)


def _choose_rows_by_name(sites: list[SiteProposal], tables: Mapping[str, Places], now: datetime) -> None:
    whole: dict[str, Servers] = {}
    for site in sites:
        if site.file:
            site.rows = tables[site.file.file].named_after(site.name, [one.name for one in sites])
            if site.rows:
                site.servers = Servers.read(with_rows(site.file, site.rows), now.date())
            else:
                site.servers = whole[site.file.file] = whole.get(site.file.file) or Servers.read(site.file, now.date())
            site.rows_are_open = not site.rows and bool(_sharing(site, sites) or tables[site.file.file].several())


def _choose_selectors(sites: list[SiteProposal], options: InitOptions) -> None:
    by_url = defaultdict(list)
    for site in sites:
        by_url[site.prometheus.url.rstrip("/")].append(site)
    for group in by_url.values():
        survey = group[0].survey
        if group[0].selection:
            selections = {site.name: site.selection for site in group if site.selection}
            finding = CheckResult("ok", "selector", "each value of --site-label is a site")
        elif survey or options.site_label:
            own = {site.name: None if site.rows_are_open else site.inventory for site in group}
            selections, finding = choose_label(survey, own, options.site_label)
        elif len(group) > 1:
            text = "several sites share this Prometheus, and no --site-label tells them apart; write each selector"
            selections, finding = {}, CheckResult("warn", "selector", text)
        else:
            continue
        for site in group:
            site.selection, site.selector_is_open = selections.get(site.name), finding.status != "ok"
            site.survey = survey.narrowed(site.selection)
            site.findings.append(finding._replace(text=f"{site.selector}: {finding.text}".removeprefix(": ")))


def _settle_rows(site: SiteProposal, places: Places, shared: bool, now: datetime) -> None:
    """Choose the site's rows of the inventory. If none bears its name, the series of its servers may tell."""
    if site.rows_are_open and site.file and site.inventory and site.selection:
        labels = {NODES: None, KUBERNETES: None, BACK_ENDS: "server"}
        seen = [best_match(site.inventory, site.survey[kind], label).found for kind, label in labels.items()]
        if rows := places.holding(set().union(*seen), site.selector):
            site.rows, site.rows_are_open = rows, False
            site.servers = Servers.read(with_rows(site.file, rows), now.date())
    site.findings += site.servers.findings(site.rows)
    if site.rows_are_open and (several := places.several()):
        text = f"none of {listed(several[1])} in {shown(several[0])} is known to be this site, so all rows count"
        site.findings.append(CheckResult("warn", "inventory", f"{text}; give its own as sites in [inventory]"))
    elif site.rows_are_open and shared and site.inventory:
        text = "other sites have the same file, and no column tells their rows apart, so each would count all servers"
        site.findings.append(CheckResult("warn", "inventory", f"{text}; add a column site, or give SITE=FILE"))


def _work_unit(options: InitOptions, sites: list[SiteProposal]) -> tuple[WorkUnit, list[CheckResult]]:
    """The one unit of work for all sites, and the reason for it."""
    if options.work_unit or options.service:
        return options.work_unit or "requests/s", []
    if any(site.survey[FRONT_ENDS] for site in sites):
        return "requests/s", [CheckResult("ok", "work_unit", "requests/s, since HAProxy counts them")]
    if not all(site.exporters.counts("cores") for site in sites):
        return "requests/s", []
    text = (
        "cores, since no series of HAProxy was found; load in cores never moves between sites. If another load "
        "balancer counts requests, run init again with --work-unit requests/s, and write its queries"
    )
    return "cores", [CheckResult("warn", "work_unit", text)]


def _choose_presets(site: SiteProposal, unit: WorkUnit, days: int) -> None:
    if not site.file and not site.selector_is_open:
        up = PresetChoice.of(site.exporters, unit, None).up_series
        if inventory := drafted_inventory(up, site.survey):
            site.servers, site.drafted, site.rows_are_open = Servers(inventory, has_ages=False), True, False
            text = "none was given, so one is drafted from the series; remove what is not a server of this site"
            site.findings += [CheckResult("warn", "inventory", text), *site.servers.findings(None)]
    site.choice = PresetChoice.of(site.exporters, unit, site.inventory)
    if site.fault:
        text = f"{site.prometheus.url}: {site.fault}; so the presets are the usual ones, and not what it holds"
        site.findings.insert(0, CheckResult("warn", "prometheus", text))
    elif days:
        site.findings += site.choice.findings()
    if site.inventory:
        site.findings.append(model_finding(site.inventory, site.survey))


def _choose_loads(sites: list[SiteProposal], options: InitOptions, unit: WorkUnit) -> None:
    if options.service:
        selectors = {name: service_selector(name) for name in options.service}
        for site in sites:
            site.loads = Loads(options.pool, options.services, selectors)
        return
    routings = {
        site.name: Routing(site.inventory, site.survey if unit == "requests/s" else site.survey.without_haproxy())
        for site in sites
        if site.inventory and not site.rows_are_open
    }
    all_known = len(routings) == len(sites) and not any(site.selector_is_open for site in sites)
    loads = propose_loads(routings, all_known)
    for site in sites:
        site.loads = loads.get(site.name, Loads())
        site.findings += site.loads.findings


def _propose_guards(sites: list[SiteProposal], unit: WorkUnit, now: datetime, days: int) -> None:
    """Propose each site's and service's guard limits. Sites that no selector tells apart get the same."""
    read: dict[tuple[str, str], GuardProposal] = {}
    for site in sites:
        services: list[str | None] = [*site.loads.services]
        for service in services or [None]:
            selector = ",".join(filter(None, (site.selector, site.loads.selectors.get(service or ""))))
            if site.fault or not days:
                guard = GuardProposal.unread(site.fault)
            elif (key := (site.prometheus.url, selector)) in read:
                guard = read[key]
            else:
                guard = read[key] = GuardProposal.read(site.prometheus.replace(selector=selector), unit, now, days)
            site.guards[service] = guard = guard.of_service() if service else guard
            prefix = f"services.{service}." if service else ""
            site.findings += [CheckResult("ok", f"{prefix}guard", sentence) for sentence in guard.sentences()]
