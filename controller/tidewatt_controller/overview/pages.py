"""What each page holds. Its charts are bounded in number, whatever the number of sites."""

from collections.abc import Sequence
from typing import NamedTuple

from tidewatt_controller.coordinator import Coordinator
from tidewatt_controller.overview import charts
from tidewatt_controller.overview.happened import events_of
from tidewatt_controller.overview.page import render
from tidewatt_controller.overview.past import Past
from tidewatt_controller.overview.plots import PageChart, step_labels
from tidewatt_controller.overview.reasons import Reasons
from tidewatt_controller.overview.records import Overview
from tidewatt_controller.overview.timeline import Timeline
from tidewatt_controller.overview.units import Units
from tidewatt_controller.overview.verdict import survey

_MOST_CHARTED_APART = 3  # sites; more are summed
_MOST_CHARTS = 8  # of flows, or of a service's sites


class Group(NamedTuple):
    title: str
    charts: list[PageChart]
    site: str | None = None  # that it links to
    aside: str = ""


class Pages:
    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator
        self._past, self._reasons = Past(coordinator), Reasons(coordinator)

    def status(self, site: str | None = None, service: str | None = None) -> str:
        overview, outlook = survey(self._coordinator, site, service)
        timeline = Timeline(self._coordinator, self._past, outlook, overview.time)
        units, names = Units(self._coordinator.sites()), [one.name for one in overview.sites]
        groups = _of_service(timeline, units, overview, service) if service else _of_sites(timeline, units, names)
        senders = self._senders(site) if site else names
        flows = [one for one in timeline.flows(senders) if service in (None, one[0]) and site in (None, *one[1:])]
        if flows:
            shown = [charts.flow_chart(timeline, units, *flow) for flow in flows[:_MOST_CHARTS]]
            groups.append(Group("Flows", shown, aside=_left_out(len(flows), "the busiest")))
        labels = step_labels(timeline)
        return render(overview, "status", site, service, groups=groups, timeline=timeline, labels=labels)

    def history(self, site: str | None, service: str | None) -> str:
        overview = survey(self._coordinator, site, service)[0]
        return render(overview, "history", site, service, events=events_of(self._coordinator, site, service))

    def why(self, site: str) -> str:
        return render(survey(self._coordinator, site)[0], "why", site, answer=self._reasons.of(site))

    def _senders(self, site: str) -> list[str]:
        """The site itself, and those that can send to it."""
        return list(dict.fromkeys([site, *(one.source for one in self._coordinator.planning.links if one.to == site)]))


def _of_sites(timeline: Timeline, units: Units, names: Sequence[str]) -> list[Group]:
    if len(names) > _MOST_CHARTED_APART:
        return [Group("All sites", charts.site_charts(timeline, units, names), aside="Each site's page has its own.")]
    scale = charts.most_g_per_kwh(timeline, names)
    return [Group(name, charts.site_charts(timeline, units, [name], scale), name) for name in sorted(names)]


def _of_service(timeline: Timeline, units: Units, overview: Overview, service: str) -> list[Group]:
    names = [site.name for site in overview.sites]
    if not names:
        return []
    unit = units.of_service(names[0], service)
    parts = [("All sites", names), *((name, [name]) for name in names[:_MOST_CHARTS] if len(names) > 1)]
    shown = [charts.service_chart(timeline, title, unit, service, own) for title, own in parts]
    return [Group("Load", shown, aside=_left_out(len(names), "the troubled first"))]


def _left_out(count: int, which: str) -> str:
    return f"These are {_MOST_CHARTS} of {count:,}: {which}." if count > _MOST_CHARTS else ""
