"""The table `[prometheus]`."""

from collections.abc import Collection, Sequence
from typing import Annotated, Self

from pydantic import Field, model_validator

from tidewatt_agents.telemetry.prometheus.presets import PRESETS, SITE_SELECTOR, PresetName, WorkUnit
from tidewatt_models.base import Name, PlainName, Positive, Record
from tidewatt_runtime.config import LocalPath, Secret
from tidewatt_runtime.http.address import Url

PromQl = Annotated[str, Field(strict=True, min_length=1, max_length=10_000)]
Selector = Annotated[str, Field(strict=True, max_length=2000)]

_GUARD_WINDOW_SECONDS = 60


class ServiceQueries(Record):
    """The PromQL queries for the load of one service."""

    arrivals_rps: PromQl | None = None
    """The interactive load that enters at this site, without what other sites forward. It is required. A value above
    twice the fleet's full rate is doubted until it has lasted ten minutes, and one above 100 times is refused."""
    served_rps: PromQl | None = None
    """The interactive load that this site's servers carry, wherever it entered. The power model needs it."""
    sent_rps: PromQl | None = None
    """The load that is sent to each other site, which is named in the label `to`. The ledger books it as the measured
    flow. Take it over the same window as the arrivals, since a total far above them is refused."""
    error_share: PromQl | None = None
    """For the guard, the share of requests that fail at this site's servers, from 0 to 1. The `haproxy` preset counts
    every 5xx, including HAProxy's own for a timeout or an empty pool. It scales errors and latency down below 2
    requests/s, so that one request cannot trip the guard."""
    sent_error_share: PromQl | None = None
    """For the guard, the share of forwarded requests that fail, for each site in the label `to`."""
    latency_ms: PromQl | None = None
    """For the guard, the latency at this site's servers. The `haproxy` preset adds queue, connect and response time.
    HAProxy averages these over about a thousand requests, so they lag at a quiet site."""
    sent_latency_ms: PromQl | None = None
    """For the guard, the latency of forwarded requests, for each site in the label `to`."""
    unschedulable_pods: PromQl | None = None
    """For the guard, the number of pods that cannot be placed."""
    server_load_rps: PromQl | None = None
    """This service's load on each server, for `tidewatt calibrate`."""


class ServerQueries(Record):
    """The PromQL queries that give a series for each server."""

    server_utilization: PromQl | None = None
    """Each server's utilisation, from 0 to 1. It is used for the server's wear and by `tidewatt calibrate`."""
    server_load_rps: PromQl | None = None
    """Each server's load in its pool's unit, for `tidewatt calibrate`."""
    server_power_kw: PromQl | None = None
    """Each server's power, for `tidewatt calibrate`."""


class Queries(ServerQueries, ServiceQueries):
    """The site's PromQL queries. Each must give one series, unless its description says otherwise.

    Load is sampled every five minutes for its history. Power, the battery, a queue's `served_rps`, and load with a
    shorter `rate_window_seconds` are sampled every 15 seconds, unless the query holds `[5m]` or `[300s]`. A step's mean
    needs half of its samples.
    """

    power_kw: PromQl | None = None
    """The whole site's power, including cooling. Without it, the ledger works the power out from `grid_kw`, PV and the
    battery, or else takes the power model's figure and marks the row as not metered."""
    grid_kw: PromQl | None = None
    """The power drawn from the grid. Without it, this is the site's power less PV and the battery's discharge."""
    pv_kw: PromQl | None = None
    """The power that the PV array gives. It needs a table `[pv]`. Without it, the ledger takes the provider's
    figure."""
    battery_kw: PromQl | None = None
    """The battery's power, which is positive for discharge and negative for charging. The ledger needs it at a site
    with a battery."""
    battery_soc: PromQl | None = None
    """The battery's state of charge, from 0 to 1. It is required at a site with a battery."""
    up: PromQl | None = None
    """For each server, 1 if it is up and 0 if not. It is required. If it names none of the site's servers, or has them
    all down while `served_rps` is above zero, it counts as unknown."""
    link_latency_ms: PromQl | None = None
    """The round-trip time to each other site, which is named in the label `to`. Zero counts as unknown. A service's
    latency limit needs it, unless the coordinator's file states the link's latency."""


LOAD_QUERIES = tuple(name for name in ServiceQueries.model_fields if name not in ServerQueries.model_fields)


class QueueQueries(Record):
    """PromQL for one of the site's batch queues."""

    backlog_rps_hours: PromQl | None = None
    """The work that waits, in any number of series. A queue whose actuator lists its jobs needs none."""
    deadline: PromQl | None = None
    """When that work is due, in Unix time. Each series of the backlog takes the deadline with the same labels, or else
    the one with no labels. Work without a deadline is due at once."""
    arrivals_rps: PromQl | None = None
    """The rate at which new work is submitted, from which the agent forecasts the queue's future work."""
    served_rps: PromQl | None = None
    """The rate at which the queue's work is done, for the ledger."""

    @model_validator(mode="after")
    def _backlog_has_deadlines(self) -> Self:
        if (self.backlog_rps_hours is None) != (self.deadline is None):
            raise ValueError("give both backlog_rps_hours and deadline, or neither")
        return self


class PrometheusSettings(Record):
    """Any server with Prometheus's query API."""

    url: Url
    """The server's address. For VictoriaMetrics' cluster, it ends in `/select/0/prometheus`. VictoriaMetrics shows
    samples 30 seconds late by default (`-search.latencyOffset`), which delays the guard by as much."""
    token: Secret | None = None
    """A bearer token, if the server needs one."""
    username: Name | None = None
    """The user for Basic authentication, in place of a token."""
    password: Secret | None = None
    """That user's password."""
    tenant: Annotated[Name, Field(pattern=r"^[ -~]+$")] | None = None
    """The value of the header `X-Scope-OrgID`, for Mimir and Cortex."""
    ca_file: LocalPath | None = None
    """The authority of the server's certificate, if it is a private one."""
    deadline_seconds: Annotated[Positive, Field(le=300)] = 10.0
    """How long one query may take, including its retries."""
    max_age_seconds: Positive = 120.0
    """How long the last readings are used while the server does not answer. After that they are unknown."""
    harmless_warnings: list[Name] = Field(default_factory=list, max_length=50)
    """A part of the text of each warning to ignore. Any other warning, except a `PromQL info` hint, marks a result as
    partial. A partial result counts as unknown, and is read again later."""
    presets: list[PresetName] = Field(default_factory=list)
    """Ready sets of queries. If two give the same query, the first one counts. A preset's load queries apply only where
    work is counted in its unit. `node_exporter` expects the job `node` or `node-exporter`. `kubernetes` needs
    kube-state-metrics, and cAdvisor's series with a `node` label."""
    selector: Selector = ""
    """The label matchers that select this site's series, such as `site="berlin"`. They replace `$selector` in every
    query. In a service's queries, the service's own selector is added."""
    rate_window_seconds: Annotated[int, Field(strict=True, ge=2, le=300)] = 300
    """The window of the presets' rates, which replaces `$window` in every query. It must hold two scrapes. A shorter
    window follows load sooner, but is noisier. The guard's queries use `$recent`, which is a minute, or this window if
    that is shorter."""
    queries: Queries = Queries()
    """Your own queries, which replace those of the presets."""
    queues: dict[PlainName, QueueQueries] = Field(default_factory=dict)
    """The queries of each batch queue, by the queue's name."""

    @model_validator(mode="after")
    def _one_way_in(self) -> Self:
        if (self.username is None) != (self.password is None):
            raise ValueError("give both username and password, or neither")
        if self.token and self.password:
            raise ValueError("give a token or a password, not both")
        return self

    def queries_in(self, work_unit: WorkUnit) -> dict[str, str]:
        """The site's queries by name, from the presets and from `queries`."""
        return self.expanded(self.presets, [work_unit], self.queries)

    def expanded(
        self, presets: Sequence[PresetName], work_units: Collection[WorkUnit], own: Record, selector: str = ""
    ) -> dict[str, str]:
        """The presets' queries and, over them, the `own` ones. `selector` narrows the site's."""
        queries: dict[str, str] = {}
        for preset in (PRESETS[name] for name in reversed(presets)):
            queries |= preset.servers | preset.guard | (preset.load if preset.work_unit in work_units else {})
        queries |= own.model_dump(exclude_none=True)
        window, recent = self.rate_window_seconds, min(self.rate_window_seconds, _GUARD_WINDOW_SECONDS)
        both = ",".join(filter(None, (selector.strip().rstrip(","), "$selector")))
        words = {"$window": f"{window}s", "$recent": f"{recent}s", "$selector": both, SITE_SELECTOR: "$selector"}
        for word, text in words.items():
            queries = {name: query.replace(word, text) for name, query in queries.items()}
        return queries
