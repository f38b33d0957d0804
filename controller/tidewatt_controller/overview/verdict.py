"""Whether tidewatt is healthy, what the sites are doing, and what is planned."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime

from tidewatt_controller.coordinator import Coordinator
from tidewatt_controller.overview.agents import agent_words, pause_note
from tidewatt_controller.overview.bills import bill_of
from tidewatt_controller.overview.carbon import carbon_of
from tidewatt_controller.overview.grid import grid_words, is_left_to_the_meter, shown_grid
from tidewatt_controller.overview.happened import events_of, glance
from tidewatt_controller.overview.measured import measured_of, now_words
from tidewatt_controller.overview.modes import modes_of
from tidewatt_controller.overview.planned import idle_words, plan_words, planned_of
from tidewatt_controller.overview.records import Overview, SiteOverview
from tidewatt_controller.overview.schedule import Outlook, outlook_of
from tidewatt_controller.overview.services import other_carbon, service_totals, services_of
from tidewatt_controller.overview.status import SiteStatus, status_of
from tidewatt_controller.overview.troubles import Gravity, Trouble, guards_of, of_shortfalls, of_site
from tidewatt_controller.overview.units import Units
from tidewatt_controller.planning.sites import SiteState
from tidewatt_controller.store.errors import StoreError
from tidewatt_models.formats.heartbeat import Override
from tidewatt_models.formats.plan import Shortfall
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.guard_wording import guard_note
from tidewatt_models.server_losses import ServerCounts, lost_servers
from tidewatt_models.wording import counted, listed, override_words


def survey(
    coordinator: Coordinator, site: str | None = None, service: str | None = None
) -> tuple[Overview, Outlook | None]:
    """The overview of all sites, one `site` or one `service`, and the outlook if a plan is in force."""
    status, states, units = status_of(coordinator), coordinator.sites(), Units(coordinator.sites())
    now, overrides = status.time, coordinator.overrides.open()
    outlook = outlook_of(coordinator, now)
    plan = outlook.newest.plan if outlook else coordinator.plan
    everywhere = {
        name: _site(name, status.sites[name], states[name], overrides, units, outlook, now) for name in states
    }
    names = [name for name in states if site in (None, name) and _runs(states[name], service)]

    found = [Trouble(Gravity.COORDINATOR, None, cause) for cause in status.degraded]
    carbon, bill = None, None
    try:
        if status.store_up:
            totals = [one for one in coordinator.store.ledger.totals() if site in (None, one.site)]
            carbon, bill = carbon_of(totals), bill_of(coordinator.store, site, totals)
    except StoreError as error:
        found.append(Trouble(Gravity.COORDINATOR, None, f"the ledger cannot be read: {error}"))
    short: dict[bool, list[Shortfall]] = {False: [], True: []}  # by whether the meter decides
    for shortfall in outlook.troubles if outlook else ():
        short[is_left_to_the_meter(shortfall, everywhere, coordinator.timing.step)].append(shortfall)
    found += of_shortfalls(short[False], units)
    for name, own in everywhere.items():
        found += of_site(name, status.sites[name], states[name], own.measured, now)
        found += _failures(own, outlook, coordinator.planning.degraded_failed_share)
    found.sort(key=lambda trouble: trouble.gravity)
    pool = coordinator.planning.services_by_name[service].pool if service else None
    troubles = [one for one in found if _concerns(one, None if site is service is None else names, service, pool)]

    by_site = defaultdict(list)
    for trouble in troubles:
        if trouble.site in states:
            by_site[trouble.site].append(trouble.text)
    sites = [everywhere[name].replace(troubles=by_site.get(name, [])) for name in dict.fromkeys([*by_site, *names])]
    has_services = bool(coordinator.planning.services) and site is None
    by_service = service_totals(coordinator) if has_services and status.store_up else None
    services = services_of(coordinator, outlook, by_service) if has_services else []
    shortfalls = outlook.newest.plan.shortfalls if outlook else []
    overview = Overview(
        time=now,
        healthy=not troubles,
        verdict=_verdict(troubles, sites, site, pool),
        troubles=[f"{trouble.site or 'Coordinator'}: {trouble.text}" for trouble in troubles],
        other_troubles=len(found) - len(troubles),
        plan_id=plan.id if plan else None,
        planned_for=outlook.times[0] if outlook else None,
        measured=list(
            now_words([everywhere[name] for name in names] if service else list(everywhere.values()), site, service)
        ),
        doing=list(plan_words(outlook, sites, site, service, now)) if outlook else [idle_words(plan is not None)],
        events=glance(events_of(coordinator, site, service), now),
        overrides=[
            override_words(one)
            for one in [*overrides, *coordinator.overrides.curtailments()]
            if one.site is None or one.site in names
        ],
        pauses=[note for name in names if (note := pause_note(name, status.sites[name], states[name]))],
        carbon=carbon,
        bill=bill,
        grid_events=list(grid_words(sites, short[True], now)),
        sites=sites,
        guard_notes=list(_guard_notes({name: status.sites[name] for name in names}, states, service)),
        services=[one for one in services if service in (None, one.name)],
        service_notes=[*_stranded(shortfalls, site, service), *([] if service else other_carbon(by_service))],
    )
    return overview, outlook


def without_state(now: datetime, causes: Sequence[str]) -> Overview:
    """The overview of a coordinator that cannot use its database."""
    return Overview(
        time=now,
        healthy=False,
        verdict="Degraded: the coordinator cannot use its database",
        troubles=[f"Coordinator: {cause}" for cause in causes],
        plan_id=None,
        doing=[
            "It plans nothing. Unless another coordinator leads, agents follow their stored plans until those expire."
        ],
        overrides=[],
        carbon=None,
        sites=[],
    )


def _site(
    name: str,
    health: SiteStatus,
    state: SiteState,
    overrides: Sequence[Override],
    units: Units,
    outlook: Outlook | None,
    now: datetime,
) -> SiteOverview:
    report, holding = state.report, [override for override in overrides if override.holds(name, now, now)]
    planned = outlook.clusters(name) if outlook else {}
    return SiteOverview(
        name=name,
        troubles=[],
        agent=agent_words(health, holding),
        silent=health.silent,
        paused=health.paused,
        guard=health.guard,
        grid=shown_grid(report.grid if report else None, health.silent, now),
        levers=modes_of(report) if report else {},
        measured=measured_of(name, report, units, planned) if report and not health.silent else None,
        now=planned_of(name, outlook),
    )


def _runs(state: SiteState, service: str | None) -> bool:
    return service is None or bool(state.report and service in (state.report.services or (DEFAULT,)))


def _failures(site: SiteOverview, outlook: Outlook | None, share: float) -> Iterator[Trouble]:
    series = outlook.site(site.name) if outlook else None
    clusters = site.measured.clusters if site.measured else []
    counts = (ServerCounts(one.name, one.pool, one.servers, one.failed, one.down or 0) for one in clusters)
    backups = {pool.name or DEFAULT: int(pool.backup[0]) for pool in series.pools} if series else {}
    for pool, text in lost_servers(counts, backups, share):
        yield Trouble(Gravity.FAILED, site.name, text, pool=pool)


def _concerns(trouble: Trouble, sites: Sequence[str] | None, service: str | None, pool: str | None) -> bool:
    at_site = sites is None or trouble.site is None or trouble.site in sites
    return at_site and (service is None or (trouble.service in (None, service) and trouble.pool in (None, pool)))


def _guard_notes(sites: Mapping[str, SiteStatus], states: Mapping[str, SiteState], only: str | None) -> Iterator[str]:
    for name, site in sites.items():
        for service, guard in guards_of(site, states[name]):
            if only in (None, service or DEFAULT) and (note := guard_note(guard, site.levers)):
                yield f"{name}{f', for {service!r}' if service else ''}: {note}"


def _stranded(shortfalls: Sequence[Shortfall], site: str | None, only: str | None) -> Iterator[str]:
    sites = defaultdict(set)
    for one in shortfalls:
        if one.is_stranded and site in (None, one.site) and only in (None, one.service):
            sites[one.service].add(one.site)
    for service, names in sites.items():
        lost = " or ".join(sorted(names))
        yield f"Nothing covers {service} if {lost} is lost, as it may go to no other site from there."


def _verdict(troubles: Sequence[Trouble], sites: Sequence[SiteOverview], only: str | None, pool: str | None) -> str:
    failed = sum(
        one.failed for site in sites if site.measured for one in site.measured.clusters if pool in (None, one.pool)
    )
    waiting = f"; {counted(failed, 'server')} {'waits' if failed == 1 else 'wait'} for repair" if failed else ""
    if paused := sum(site.paused for site in sites):
        waiting += "; it is paused" if len(sites) == 1 else f"; paused at {counted(paused, 'site')}"
    if not troubles:
        who = {0: "no site is", 1: f"{only or 'the site'} is", 2: "both sites are"}
        return f"Healthy: {who.get(len(sites), f'all {len(sites):,} sites are')} reporting and planned{waiting}"
    where = ["the coordinator"] if any(trouble.site is None for trouble in troubles) else []
    if troubled := sum(bool(site.troubles) for site in sites):
        where.append(only or f"{troubled:,} of {counted(len(sites), 'site')}")
    at_risk = ", and service is at risk" if troubles[0].gravity <= Gravity.SERVICE else ""
    return f"Degraded: trouble at {listed(where)}{at_risk}{waiting}"
