"""The presets that have series at one site, and whether those series name its servers."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime

from tidewatt.onboarding.check_routed import named_servers
from tidewatt.onboarding.discovery.names import USUAL_LABELS, Match, best_match, name_in
from tidewatt.onboarding.discovery.survey import FRONT_ENDS, NODES, Labels, Survey, other_jobs
from tidewatt.onboarding.findings import CheckResult
from tidewatt.onboarding.promql import matcher
from tidewatt_agents.telemetry.prometheus.client import Prometheus
from tidewatt_agents.telemetry.prometheus.presets import PRESETS, PresetName, WorkUnit
from tidewatt_agents.telemetry.prometheus.settings import PrometheusSettings, Queries
from tidewatt_models.fleet import Inventory
from tidewatt_models.wording import counted, listed
from tidewatt_runtime.files.messages import listed as quoted
from tidewatt_runtime.files.messages import shown

_UP_ORDER: tuple[PresetName, ...] = ("node_exporter", "kubernetes", "haproxy")  # HAProxy's changes with a drain
USUAL_PRESETS: dict[WorkUnit, list[PresetName]] = {
    "requests/s": ["node_exporter", "haproxy"],
    "cores": ["node_exporter"],
}


@dataclass(frozen=True)
class Exporters:
    """What the presets' own queries give under the site's selector."""

    up: Mapping[PresetName, list[Labels]] = field(default_factory=dict)  # of the presets that give any
    loaded: tuple[PresetName, ...] = ()  # the presets that give a load
    node_jobs: frozenset[str] = frozenset()  # node_exporter's, if the preset's `up` would miss some

    @classmethod
    def read(cls, settings: PrometheusSettings, survey: Survey, now: datetime) -> "Exporters":
        """`survey` is narrowed to the site. Raises CallError or InputError if Prometheus cannot be read."""
        prometheus, up, loaded = Prometheus(settings), {}, []
        jobs = frozenset(survey.values("job", [NODES]) if other_jobs(survey[NODES]) else ())
        for name in _UP_ORDER:
            own = Queries(up=_up_of(jobs) if jobs and name == "node_exporter" else None)
            queries = settings.expanded([name], [PRESETS[name].work_unit], own)
            if series := prometheus.at(queries["up"], now):
                up[name] = [one.labels for one in series]
            if survey[FRONT_ENDS] if name == "haproxy" else prometheus.at(queries["arrivals_rps"], now):
                loaded.append(name)
        return cls(up, tuple(loaded), jobs)

    def counts(self, unit: WorkUnit) -> list[PresetName]:
        return [name for name in self.loaded if PRESETS[name].work_unit == unit]


def _up_of(jobs: frozenset[str]) -> str:
    return f"up{{{matcher('job', jobs)},$selector}}"


@dataclass(frozen=True)
class PresetChoice:
    """The presets in order. The first gives `up`, so it is the one that names the most servers."""

    exporters: Exporters
    unit: WorkUnit
    inventory: Inventory | None
    first: PresetName | None = None
    match: Match | None = None

    @classmethod
    def of(cls, exporters: Exporters, unit: WorkUnit, inventory: Inventory | None) -> "PresetChoice":
        matches = {name: best_match(inventory, series) for name, series in exporters.up.items() if inventory}
        found = {name: len(matches[name].found) if matches else 0 for name in exporters.up}
        first = max(found, key=lambda name: (found[name], name in exporters.loaded and name != "haproxy"), default=None)
        return cls(exporters, unit, inventory, first, matches.get(first) if first else None)

    @property
    def presets(self) -> list[PresetName]:
        """A preset without series is added only if the file would otherwise lack a query that it needs."""
        present = [name for name in _UP_ORDER if name in self.exporters.up or name in self.exporters.loaded]
        presets = sorted(present, key=lambda name: name != self.first)
        if not self.first:
            return list(dict.fromkeys([*USUAL_PRESETS[self.unit], *presets]))
        needed = [] if self.exporters.counts(self.unit) else USUAL_PRESETS[self.unit][-1:]
        return list(dict.fromkeys([*presets, *needed]))

    @property
    def up_query(self) -> str | None:
        jobs = self.exporters.node_jobs
        return _up_of(jobs) if jobs and self.first == "node_exporter" else None

    @property
    def up_series(self) -> list[Labels]:
        return self.exporters.up[self.first] if self.first else []

    def findings(self) -> Iterator[CheckResult]:
        exporters = self.exporters
        gives = {
            name: [
                *([counted(len(exporters.up[name]), "server")] if name in exporters.up else []),
                *([f"load in {PRESETS[name].work_unit}"] if name in exporters.loaded else []),
            ]
            for name in _UP_ORDER
        }
        texts = [f"{name} gives {listed(what)}" for name, what in gives.items() if what]
        if absent := [name for name, what in gives.items() if not what]:
            texts.append(f"there are no series of {listed(absent)}")
        yield CheckResult("ok" if any(gives.values()) else "warn", "presets", "; ".join(texts))
        if self.up_query:
            text = f"node_exporter runs as the job {quoted(sorted(exporters.node_jobs))}, so up has its own query"
            yield CheckResult("ok", "presets", text)
        if not exporters.counts(self.unit):
            text = f"no preset gives load in {self.unit}; write your own arrivals_rps and served_rps"
            yield CheckResult("warn", "load", text)
        if self.inventory and self.match:
            yield from self._names(self.inventory, self.match)

    def _names(self, inventory: Inventory, match: Match) -> Iterator[CheckResult]:
        texts = [name_in(one, match.labels) for one in self.up_series]
        if not match.found:
            text = (
                f"none of {self.first}'s series names a server of the inventory: they have names such as "
                f"{shown(min(texts))}, and the inventory such as {shown(inventory.names[0])}; add a column with the "
                "series' names or addresses, and give it as address_column"
            )
            yield CheckResult("warn", "names", text)
            return
        text = f"{self.first} names {len(match.found):,} of the {counted(len(inventory), 'server')}"
        if match.labels != USUAL_LABELS:
            text += f", in the label {match.labels[0]}"
        if match.address_column:
            text += f", by the addresses in {shown(match.address_column)}"
        if missing := set(inventory.names.tolist()) - match.found:
            text += f"; it has no series for {named_servers(missing)}, which will count as down"
        yield CheckResult("warn" if missing else "ok", "names", text)
        if strangers := {text for text, server in zip(texts, match.servers, strict=True) if server is None}:
            counts = "; their busy cores count as the site's load" if self.unit == "cores" else ""
            text = f"the inventory lacks {named_servers(strangers)}, of which there are series{counts}"
            yield CheckResult("warn", "names", text)
