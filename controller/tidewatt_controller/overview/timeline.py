"""The last day as it was measured and the next as it is planned, on one axis of steps. What is unknown is NaN."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime

import numpy as np

from tidewatt_controller.coordinator import Coordinator
from tidewatt_controller.overview.past import BEHIND, Key, Past
from tidewatt_controller.overview.schedule import Outlook
from tidewatt_controller.store.errors import StoreError
from tidewatt_models.base import Floats
from tidewatt_models.formats.services import DEFAULT

Track = defaultdict[Key, Floats]


class Timeline:
    """Each site's series. Steps before the index `present` are measured, and the rest are planned."""

    def __init__(self, coordinator: Coordinator, past: Past, outlook: Outlook | None, now: datetime) -> None:
        self._past, self._outlook, self._states = past, outlook, coordinator.sites()
        self._step = coordinator.timing.step
        self.present = BEHIND // self._step
        self._start = coordinator.timing.floor(now) - self.present * self._step
        # A day at most, even if the clock has gone back and the plan lies far ahead.
        ahead = min(self._index(outlook.newest.times[-1]), 2 * self.present) if outlook else 0
        self.times = [self._start + index * self._step for index in range(max(self.present, ahead) + 1)]
        self.ledger_unread = False
        self._tracks: dict[str, Track] = {}

    def of(self, site: str) -> Track:
        if site not in self._tracks:
            track: Track = defaultdict(lambda: np.full(len(self.times), np.nan))
            self._tracks[site] = track
            self._add_measured(site, track)
            for outlook in filter(None, (self._outlook, self._outlook and self._outlook.coming)):
                self._add_planned(site, outlook, track)
            self._add_limits(site, track)
        return self._tracks[site]

    def flow(self, service: str, source: str, to: str) -> Floats:
        track = self.of(source)
        return np.where(np.isnan(track["service sent", service]), np.nan, np.nan_to_num(track["flow", service, to]))

    def flows(self, sites: Iterable[str]) -> list[tuple[str, str, str]]:
        """The service, source and destination of all that leaves `sites`, the busiest first."""
        found = [(key[1], site, key[2]) for site in sites for key in list(self.of(site)) if key[0] == "flow"]
        sums = {flow: float(np.nansum(self.flow(*flow))) for flow in found}
        return sorted((flow for flow in found if sums[flow]), key=lambda flow: -sums[flow])

    def summed(self, sites: Sequence[str], key: Key) -> tuple[Floats, Floats]:
        """The sum of a series over the sites at which it is known, and the number of those sites, for each step."""
        rows = np.array([self.of(site)[key] for site in sites]).reshape(len(sites), len(self.times))
        known = (~np.isnan(rows)).sum(axis=0)
        return np.where(known, np.nansum(rows, axis=0), np.nan), known.astype(float)

    def _index(self, time: datetime) -> int:
        return (time - self._start) // self._step

    def _add_measured(self, site: str, track: Track) -> None:
        last = self._states[site].last_step
        try:
            steps = [] if self.ledger_unread else self._past.steps(site, last.time if last else None, self._start)
        except StoreError:
            self.ledger_unread, steps = True, []
        for step in steps:
            first = self._index(step.time)
            covered = slice(max(0, first), max(0, min(self.present, max(first + 1, self._index(step.end)))))
            for key, value in step.figures.items():
                track[key][covered] = value

    def _add_planned(self, site: str, outlook: Outlook, track: Track) -> None:
        # The index in the outlook for each step of the axis, since an earlier plan's steps may have another length.
        own = np.array([(time - outlook.times[0]) // outlook.step for time in self.times])
        covered = (own >= 0) & (own < len(outlook.times)) & (np.arange(len(own)) >= self.present)
        for key in track:
            track[key][covered] = np.nan
        for key, values in _planned(site, outlook):
            track[key][covered] = values[own[covered]]

    def _add_limits(self, site: str, track: Track) -> None:
        report = self._states[site].report
        for event in report.grid.events if report and report.grid else ():
            covered = [event.holds(time, time + self._step) for time in self.times]
            track["limit",][covered] = np.fmin(track["limit",][covered], event.limit_kw)


def _planned(name: str, outlook: Outlook) -> Iterator[tuple[Key, Floats]]:
    if (site := outlook.site(name)) is None:
        return
    yield ("on",), site.primary + site.backup
    yield ("backup",), site.backup
    yield ("available",), np.full(len(outlook.times), float(site.available))
    yield ("grid",), site.grid_kw
    yield ("pv",), site.pv_used_kw
    yield ("discharge",), site.discharge_kw
    yield ("charge",), site.charge_kw
    yield ("short",), np.array(site.short, dtype=float)
    if site.carbon_g_per_kwh is not None:
        yield ("intensity",), site.carbon_g_per_kwh
        yield ("emitted",), site.carbon_g_per_kwh * site.grid_kw / 1000
    arriving: dict[str, Floats] = {}
    for service, arrived_rps, sent_rps, received_rps in outlook.traffic(name):
        yield ("service arrived", service.name), arrived_rps
        yield ("service sent", service.name), sent_rps
        yield ("service served", service.name), np.maximum(arrived_rps - sent_rps, 0) + received_rps
        arriving[service.pool] = arriving.get(service.pool, 0.0) + arrived_rps * service.work_per_request
    for pool in site.pools:
        yield ("served", pool.name or DEFAULT), np.maximum(pool.served_rps - pool.batch_rps, 0)
        yield ("batch", pool.name or DEFAULT), pool.batch_rps
        yield ("sent", pool.name or DEFAULT), pool.sent_rps
    yield from ((("arrived", pool), rps) for pool, rps in arriving.items())
    yield from ((("flow", one.service or DEFAULT, one.to), one.rps) for one in outlook.flows if one.source == name)
