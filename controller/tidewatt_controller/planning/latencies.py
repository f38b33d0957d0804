"""The latency of each link to plan on: the configured one or the measured one, whichever is larger."""

import math
from collections import defaultdict, deque
from collections.abc import Mapping
from typing import NamedTuple

from tidewatt_controller.config import Planning
from tidewatt_models.formats.messages import Report
from tidewatt_models.formats.problem import Link
from tidewatt_models.formats.services import DEFAULT

_HOLD_SECONDS = 15 * 60
_LONG_HOLD_SECONDS = 4 * 3600
_CLEARLY_LOWER = 0.9


class _Reading(NamedTuple):
    at: float  # on the monotonic clock
    ms: float


class _Peak:
    """A latency that rises at once and falls late, so that one which hovers at a limit stays above it.

    A reading holds for a short time if all since then are clearly lower, and otherwise for a long one.
    """

    def __init__(self) -> None:
        self._readings: deque[_Reading] = deque()  # each is above all later ones

    @property
    def ms(self) -> float:
        return self._readings[0].ms

    def note(self, ms: float, monotonic: float) -> None:
        readings = self._readings
        while readings and readings[-1].ms <= ms:
            readings.pop()
        readings.append(_Reading(monotonic, ms))
        recent_ms = next(one.ms for one in readings if monotonic - one.at < _HOLD_SECONDS)
        while recent_ms < _CLEARLY_LOWER * self.ms or monotonic - readings[0].at >= _LONG_HOLD_SECONDS:
            readings.popleft()


class Latencies:
    def __init__(self, planning: Planning) -> None:
        self._links, self._services = planning.links, planning.services_by_name
        self._stated_ms = {(link.source, link.to): link.stated_latency_ms for link in planning.links}
        self._peaks: defaultdict[str, dict[str, _Peak]] = defaultdict(dict)  # of links that were ever measured

    def review(self, reports: Mapping[str, Report], monotonic: float) -> str | None:
        """Take the measured latencies. Returns a reason to plan again if a link has crossed a service's limit."""
        change = None
        for source, report in reports.items():
            peaks = self._peaks[source]
            if not (peaks or report.link_latency_ms):
                continue
            limits_ms = self._limits_ms(report)
            for to in sorted(peaks.keys() | report.link_latency_ms.keys()):
                if (source, to) not in self._stated_ms:
                    continue
                before_ms, stated_ms = self._ms(source, to), self._stated_ms[source, to]
                unmeasured_ms = math.inf if stated_ms is None else stated_ms
                peaks.setdefault(to, _Peak()).note(report.link_latency_ms.get(to, unmeasured_ms), monotonic)
                now_ms = self._ms(source, to)
                if any(before_ms <= limit_ms < now_ms for limit_ms in limits_ms):
                    change = f"the link from {source} to {to} no longer keeps a latency limit"
                elif any(now_ms <= limit_ms < before_ms for limit_ms in limits_ms):
                    change = change or f"the link from {source} to {to} now keeps a latency limit"
        return change

    def _limits_ms(self, report: Report) -> set[float]:
        services = [
            self._services[name].narrowed(own.max_latency_ms, None) for name, own in report.services.items()
        ] or [self._services[DEFAULT]]
        return {service.max_latency_ms for service in services if service.max_latency_ms is not None}

    def _ms(self, source: str, to: str) -> float:
        """The latency to plan a link on, which is infinite if it is unknown."""
        peak = self._peaks[source].get(to)
        known = [ms for ms in (self._stated_ms[source, to], peak.ms if peak else None) if ms is not None]
        return max(known, default=math.inf)

    def links(self) -> list[Link]:
        """The configured links, as a problem with services states them."""
        timed = ((link, self._ms(link.source, link.to)) for link in self._links)
        return [
            link.replace(latency_unknown=True) if ms == math.inf else link.replace(latency_ms=ms) for link, ms in timed
        ]
