"""The series of the usual exporters that one Prometheus holds now."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime

from tidewatt.onboarding.promql import matcher
from tidewatt_agents.telemetry.prometheus.client import Prometheus
from tidewatt_agents.telemetry.prometheus.presets import NODE_JOBS, OTHER_FRONT_ENDS, OTHER_SITES
from tidewatt_agents.telemetry.prometheus.settings import PrometheusSettings

Labels = Mapping[str, str]

NODES, KUBERNETES, FRONT_ENDS, BACK_ENDS = "nodes", "kubernetes", "front ends", "back ends"
CPUS, GPUS, MODELS, ROUTES = "cpus", "gpus", "models", "routes"
SITE_KINDS = (NODES, KUBERNETES, FRONT_ENDS, BACK_ENDS)
"""The kinds of series that the presets read, and that a site's selector must therefore match."""

_QUERIES = {
    CPUS: 'node_cpu_seconds_total{cpu="0",mode="idle"}',
    KUBERNETES: 'kube_node_status_condition{condition="Ready",status="true"}',
    FRONT_ENDS: f'haproxy_frontend_http_requests_total{{proxy!~"{OTHER_FRONT_ENDS}"}}',
    BACK_ENDS: f'count without (code) (haproxy_server_http_responses_total{{server!~"{OTHER_SITES}"}})',
    ROUTES: f'count without (code, server) (haproxy_server_http_responses_total{{server=~"{OTHER_SITES}"}})',
    GPUS: "count without (gpu, UUID, device, pci_bus_id) (DCGM_FI_DEV_GPU_UTIL)",
    MODELS: "node_dmi_info",
}


@dataclass(frozen=True)
class Selection:
    """The series that have one of `values` in `label`."""

    label: str
    values: frozenset[str]

    def matches(self, series: Labels) -> bool:
        return series.get(self.label) in self.values

    def __str__(self) -> str:
        return matcher(self.label, self.values)


@dataclass(frozen=True)
class Survey:
    series: Mapping[str, list[Labels]] = field(default_factory=dict)  # by kind

    @classmethod
    def read(cls, settings: PrometheusSettings, now: datetime) -> "Survey":
        """Raises CallError or InputError if Prometheus cannot be read."""
        prometheus = Prometheus(settings)
        series = {kind: [one.labels for one in prometheus.at(query, now)] for kind, query in _QUERIES.items()}
        query = f'up{{job=~"{NODE_JOBS}"}}'  # unlike the CPUs' series, this has the servers that are down
        if jobs := other_jobs(series[CPUS]):
            query += f" or up{{{matcher('job', jobs)}}}"
        return cls(series | {NODES: [one.labels for one in prometheus.at(query, now)]})

    def __getitem__(self, kind: str) -> list[Labels]:
        return self.series.get(kind, [])

    def __bool__(self) -> bool:
        return any(self[kind] for kind in SITE_KINDS)

    @property
    def load_kind(self) -> str:
        """The kind of series that load would be read from."""
        return next((kind for kind in (FRONT_ENDS, NODES, KUBERNETES) if self[kind]), BACK_ENDS)

    def values(self, label: str, kinds: Collection[str] = SITE_KINDS) -> set[str]:
        return {one[label] for kind in kinds for one in self[kind] if one.get(label)}

    def without_haproxy(self) -> "Survey":
        return replace(self, series={**self.series, FRONT_ENDS: [], BACK_ENDS: []})

    def narrowed(self, selection: Selection | None) -> "Survey":
        """Only the selected series. Those of GPUs and models may lack the label, since the agent never reads them."""
        if selection is None:
            return self

        def kept(kind: str, series: Labels) -> bool:
            return selection.matches(series) or (kind in (GPUS, MODELS) and selection.label not in series)

        return replace(
            self, series={kind: [one for one in own if kept(kind, one)] for kind, own in self.series.items()}
        )


def other_jobs(series: list[Labels]) -> set[str]:
    """The jobs of node_exporter's series that its preset does not know."""
    return {job for one in series if (job := one.get("job")) and not re.fullmatch(NODE_JOBS, job)}
