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
    """PromQL for one load. `server_load_rps` gives a series for each server.

    The `sent_` queries give one for each destination, which is named in the label `to`.
    """

    arrivals_rps: PromQl | None = None  # at their origin: without what other sites forward
    served_rps: PromQl | None = None  # by this site's servers, wherever it arrived
    sent_rps: PromQl | None = None  # over the same time as the arrivals
    error_share: PromQl | None = None  # from 0 to 1, of the requests for this site's servers
    sent_error_share: PromQl | None = None
    latency_ms: PromQl | None = None
    sent_latency_ms: PromQl | None = None
    unschedulable_pods: PromQl | None = None
    server_load_rps: PromQl | None = None


class ServerQueries(Record):
    """PromQL that gives a series for each server."""

    server_utilization: PromQl | None = None  # from 0 to 1
    server_load_rps: PromQl | None = None  # in its pool's unit
    server_power_kw: PromQl | None = None


class Queries(ServerQueries, ServiceQueries):
    """PromQL for the site. `up` gives a series for each server, and `link_latency_ms` one for each label `to`."""

    power_kw: PromQl | None = None  # the whole site's use, cooling included
    grid_kw: PromQl | None = None
    pv_kw: PromQl | None = None
    battery_kw: PromQl | None = None  # discharge is positive
    battery_soc: PromQl | None = None  # from 0 to 1
    up: PromQl | None = None
    link_latency_ms: PromQl | None = None


LOAD_QUERIES = tuple(name for name in ServiceQueries.model_fields if name not in ServerQueries.model_fields)


class QueueQueries(Record):
    """PromQL for one of the site's batch queues."""

    backlog_rps_hours: PromQl | None = None
    """The work that waits, in any number of series. A queue whose actuator lists its jobs needs none."""
    deadline: PromQl | None = None
    """When that work is due, in Unix time: one series for all, or one with the labels of each."""
    arrivals_rps: PromQl | None = None
    served_rps: PromQl | None = None

    @model_validator(mode="after")
    def _backlog_has_deadlines(self) -> Self:
        if (self.backlog_rps_hours is None) != (self.deadline is None):
            raise ValueError("give both backlog_rps_hours and deadline, or neither")
        return self


class PrometheusSettings(Record):
    """Any server with Prometheus's query API."""

    url: Url
    token: Secret | None = None
    username: Name | None = None
    password: Secret | None = None
    tenant: Annotated[Name, Field(pattern=r"^[ -~]+$")] | None = None  # X-Scope-OrgID, for Mimir and Cortex
    ca_file: LocalPath | None = None
    deadline_seconds: Annotated[Positive, Field(le=300)] = 10.0  # of one query, retries included
    max_age_seconds: Positive = 120.0
    harmless_warnings: list[Name] = Field(default_factory=list, max_length=50)  # a part of the text of each
    presets: list[PresetName] = Field(default_factory=list)  # of two that give a query, the first counts
    selector: Selector = ""
    rate_window_seconds: Annotated[int, Field(strict=True, ge=2, le=300)] = 300  # `$window`; two scrapes at least
    queries: Queries = Queries()
    queues: dict[PlainName, QueueQueries] = Field(default_factory=dict)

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
