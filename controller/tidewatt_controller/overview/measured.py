"""What the sites are doing now, by their last reports. Nothing here comes from a plan, but `ClusterNow.planned`."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from tidewatt_controller.overview.records import ClusterNow, SiteMeasured, SiteOverview, TrafficNow
from tidewatt_controller.overview.units import Units
from tidewatt_controller.planning.assembly import available_servers
from tidewatt_models.formats.messages import Report
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.grid_wording import draw_words
from tidewatt_models.ledger.modelled_power import total
from tidewatt_models.wording import counted, listed, number, some_sites

_MOST_NAMED = 3


def measured_of(name: str, report: Report, units: Units, planned: Mapping[str, int]) -> SiteMeasured | None:
    """A site as last measured, or None if its agent could not observe it. `planned` is each cluster's planned count."""
    if not (clusters := _clusters(report, planned)):
        return None
    seen, serving = report.measured, [one.serving for one in clusters]
    grid_kw = report.grid.grid_kw if report.grid else None
    return SiteMeasured(
        servers=sum(one.servers for one in clusters),
        failed=sum(one.failed for one in clusters),
        available=sum(one.available for one in clusters),
        serving=None if None in serving else sum(filter(None, serving)),
        clusters=clusters,
        traffic=[
            TrafficNow(service=service, unit=units.of_service(name, service), **dict(own))
            for service, own in (seen.traffic if seen else {}).items()
        ],
        power_kw=seen.power_kw if seen else None,
        grid_kw=seen.grid_kw if seen and grid_kw is None else grid_kw,
    )


def _clusters(report: Report, planned: Mapping[str, int]) -> list[ClusterNow]:
    """Each cluster's counts. An agent of version 0.1 gives only the running servers, including those that boot."""
    stated = report.outlook.clusters if report.outlook else []
    counts = {one.name: {"servers": one.servers, "pool": one.pool, "serving": one.active_now} for one in stated}
    counts |= {name: dict(one) for name, one in report.measured.clusters.items()} if report.measured else {}
    available, clusters = available_servers(report), []
    for name, own in counts.items():
        failed = report.failed.get(name, 0)
        one = ClusterNow.model_validate(own | {"name": name, "failed": failed, "available": 0})
        clusters.append(
            one.replace(available=available.get(name, max(0, one.servers - failed)), planned=planned.get(name))
        )
    return clusters


def now_words(sites: Sequence[SiteOverview], only: str | None, service: str | None) -> Iterator[str]:
    """Sentences on the present state of all sites, of the site `only`, or of one `service`.

    Traffic that other sites send to `only` is included.
    """
    chosen = [site for site in sites if only in (None, site.name)]
    known = [site.measured for site in chosen if site.measured]
    if known and service is None:
        yield from _servers(known)
    traffic = [one for site in known for one in site.traffic if service in (None, one.service)]
    yield from _arrivals(traffic, [site.name for site in chosen if site.measured and not site.measured.traffic])
    flows = [
        (rps, one, site.name, to)
        for site in sites
        for one in (site.measured.traffic if site.measured else ())
        for to, rps in (one.sent_rps or {}).items()
        if only in (None, site.name, to) and service in (None, one.service)
    ]
    flows.sort(key=lambda flow: -flow[0])
    for rps, one, source, to in flows[:_MOST_NAMED]:
        yield f"{number(rps)} {one.unit}{_of(one.service)} go from {source} to {to}."
    if flows[_MOST_NAMED:]:
        yield f"More goes in {counted(len(flows) - _MOST_NAMED, 'other flow')}."
    if unread := [one.name for one in chosen if one.measured and _flows_unknown(one.measured, service)]:
        yield f"It is not known what traffic leaves {some_sites(unread)}."
    elif known and not flows and len(sites) > 1:
        yield _no_flows(sites, only, service)
    if known and service is None:
        yield from _power(known)
    limited = [f"{site.name} {words}." for site in chosen if (words := draw_words(site.grid))]
    yield from limited[:_MOST_NAMED]
    if limited[_MOST_NAMED:]:
        yield f"A grid limit holds at {counted(len(limited) - _MOST_NAMED, 'other site')}."
    if unknown := [site.name for site in chosen if site.measured is None]:
        yield f"Nothing is known now of {some_sites(unknown)}{', so these figures leave that out' if known else ''}."


def _servers(sites: Sequence[SiteMeasured]) -> Iterator[str]:
    read = [site for site in sites if site.serving is not None]
    if read:
        serving, servers = sum(site.serving or 0 for site in read), sum(site.servers for site in read)
        unread = f", at the {counted(len(read), 'site')} whose servers can be read" if len(read) < len(sites) else ""
        said = f"{serving:,} of {counted(servers, 'server')} serve{unread}."
    else:
        said = "It is not known how many servers serve."
    states = {"failed": "waiting for repair", "down": "down", "booting": "booting", "resting": "resting"}
    clusters = [cluster for site in sites for cluster in site.clusters]
    counts = {words: sum(getattr(one, state) or 0 for one in clusters) for state, words in states.items()}
    others = [f"{count:,} {'is' if count == 1 else 'are'} {words}" for words, count in counts.items() if count]
    yield f"{said} {listed(others)}." if others else said


def _arrivals(traffic: Sequence[TrafficNow], lacking: Sequence[str]) -> Iterator[str]:
    by_service = defaultdict(list)
    for one in traffic:
        by_service[one.service, one.unit].append(one.arrived_rps)
    said = [
        f"{'an unknown number of' if (rps := total(rates)) is None else number(rps)} {unit}{_of(service)}"
        for (service, unit), rates in by_service.items()
    ]
    if more := said[2 * _MOST_NAMED :]:
        said = [*said[: 2 * _MOST_NAMED], f"those of {counted(len(more), 'other service')}"]
    if said:
        yield f"Arrivals are {listed(said)}{f', not counting {some_sites(lacking)}' if lacking else ''}."


def _no_flows(sites: Sequence[SiteOverview], only: str | None, service: str | None) -> str:
    if only is None:
        return f"No traffic{_of(service or DEFAULT)} is sent between sites."
    if any(site.measured is None or _flows_unknown(site.measured, service) for site in sites):
        return f"No traffic leaves {only}."
    return f"No traffic is sent to or from {only}."


def _flows_unknown(site: SiteMeasured, service: str | None) -> bool:
    return not site.traffic or any(one.sent_rps is None for one in site.traffic if service in (None, one.service))


def _power(sites: Sequence[SiteMeasured]) -> Iterator[str]:
    power_kw, grid_kw = total([site.power_kw for site in sites]), total([site.grid_kw for site in sites])
    said = [] if power_kw is None else [f"{number(power_kw)} kW in use"]
    said += [] if grid_kw is None else [f"{number(round(grid_kw, 1))} kW from the grid"]
    if said:
        yield f"Meters read {listed(said)}."


def _of(service: str) -> str:
    return "" if service == DEFAULT else f" of {service}"
