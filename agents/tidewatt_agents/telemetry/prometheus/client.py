"""Prometheus's query API."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from functools import cache
from operator import attrgetter
from types import GenericAlias
from typing import Any, Literal, NamedTuple

import msgspec
import numpy as np

from tidewatt_agents.telemetry.prometheus.notes import QueryError as QueryError
from tidewatt_agents.telemetry.prometheus.notes import require_whole
from tidewatt_agents.telemetry.prometheus.repeats import cut_at_samples, updated
from tidewatt_agents.telemetry.prometheus.settings import PrometheusSettings
from tidewatt_agents.telemetry.service import Service, StatusError
from tidewatt_models.base import Floats, is_visible
from tidewatt_models.errors import InputError
from tidewatt_runtime.http.client import Reply

_QUERY_STATUSES = (400, 422)
_LONGEST_NAME = 200


class TimeSeries(NamedTuple):
    labels: Mapping[str, str]
    samples: dict[float, float]  # by Unix time; a value may be NaN or infinite

    @property
    def value(self) -> float:
        """The one sample of an instant query."""
        return next(iter(self.samples.values()))


class ServerSamples(NamedTuple):
    """The result of an instant query that gives a series for each server."""

    labels: list[str]  # of each series, the value of the label that names its server, or ""
    values: Floats  # may be NaN or infinite


class Prometheus:
    def __init__(self, settings: PrometheusSettings) -> None:
        self._settings = settings
        self._service = Service(settings.url, settings.deadline_seconds, settings.ca_file)
        self._last: dict[tuple[str, ...], tuple[list[bytes], ServerSamples]] = {}  # by query and server labels

    def at(self, query: str, time: datetime) -> list[TimeSeries]:
        return self._parse(self._ask("query", query, {"time": time.timestamp()}), "value")

    def by_server(self, query: str, time: datetime, server_labels: Sequence[str]) -> ServerSamples:
        """As `at`, but quick for a large fleet. Of each series it keeps the first of `server_labels` that is there."""
        reply = self._ask("query", query, {"time": time.timestamp()})
        key, pieces, samples = (query, *server_labels), cut_at_samples(reply.body), None
        if (last := self._last.get(key)) and (values := updated(last[1].values, last[0], pieces)) is not None:
            self._last[key] = pieces, (samples := ServerSamples(last[1].labels, values))
            return samples
        with suppress(msgspec.DecodeError, ValueError, RecursionError):
            samples, notes = _parse_by_server(reply.body, tuple(dict.fromkeys(server_labels)))
        if samples:
            require_whole(notes, self._settings.harmless_warnings)
            self._last[key] = pieces, samples
            return samples
        series = self._parse(reply, "value")  # reads any other reply, or says what is wrong with it
        labels = [next(filter(None, map(one.labels.get, server_labels)), "") for one in series]
        return ServerSamples(labels, np.array([one.value for one in series]))

    def between(self, query: str, start: datetime, end: datetime, spacing: timedelta) -> list[TimeSeries]:
        """Samples from `start` to `end`, both included."""
        span = {"start": start.timestamp(), "end": end.timestamp(), "step": spacing.total_seconds()}
        exact = {"nocache": 1}  # or VictoriaMetrics moves the times to multiples of the step; others ignore it
        return self._parse(self._ask("query_range", query, span | exact), "values")

    def _parse(self, reply: Reply, field: str) -> list[TimeSeries]:
        data: Any = reply.json() if reply.body else None
        try:
            series = _series(data["data"], field)
        except QueryError:
            raise
        except (KeyError, TypeError, ValueError):
            raise InputError("the reply is not one of Prometheus's query API; check the url") from None
        require_whole(data, self._settings.harmless_warnings)
        return series

    def _ask(self, route: str, query: str, params: dict[str, Any]) -> Reply:
        settings = self._settings
        token, password = (secret.read() if secret else None for secret in (settings.token, settings.password))
        headers = {"X-Scope-OrgID": settings.tenant} if settings.tenant else {}
        headers |= {"Authorization": f"Bearer {token.get_secret_value()}"} if token else {}
        try:
            return self._service.fetch(
                f"/api/v1/{route}",
                params | {"query": query.replace("$selector", settings.selector)},
                headers=headers,
                auth=(settings.username, password.get_secret_value()) if settings.username and password else None,
                secrets=filter(None, (token, password)),
            )
        except StatusError as error:
            if error.status in _QUERY_STATUSES:
                raise QueryError(f"was refused: {error}") from None
            raise


def _parse_by_server(body: bytes, server_labels: tuple[str, ...]) -> tuple[ServerSamples, dict[str, Any]]:
    """The samples of an instant vector, and the reply's notes on them. Any other reply raises."""
    reply = _vector_decoder(server_labels).decode(body)
    series, notes = reply.data.result, {"warnings": reply.warnings, "isPartial": reply.isPartial}
    metrics = [one.metric for one in series]
    labels = [""] * len(series)
    for number in range(len(server_labels)):
        found = list(map(attrgetter(f"label{number}"), metrics))
        labels = [first or second for first, second in zip(labels, found, strict=True)] if any(labels) else found
    return ServerSamples(labels, np.array([one.value.number for one in series], dtype=float)), notes


class _Sample(msgspec.Struct, array_like=True, forbid_unknown_fields=True, gc=False):
    time: float
    number: str


@cache
def _vector_decoder(server_labels: tuple[str, ...]) -> msgspec.json.Decoder[Any]:
    """A decoder that skips all other labels, which takes a tenth of the time of building them."""

    def struct(*fields: Any, **options: Any) -> Any:
        return msgspec.defstruct("Part", fields, gc=False, **options)

    names = {f"label{number}": label for number, label in enumerate(server_labels)}
    metric = struct(*((name, str, "") for name in names), rename=names)
    series = GenericAlias(list, struct(("metric", metric), ("value", _Sample)))
    data = struct(("resultType", Literal["vector"]), ("result", series))
    return msgspec.json.Decoder(struct(("data", data), ("warnings", Any, None), ("isPartial", Any, None)))


def _series(data: dict[str, Any], field: str) -> list[TimeSeries]:
    if data["resultType"] == "scalar":
        return [TimeSeries({}, {float(data["result"][0]): float(data["result"][1])})]
    if data["resultType"] != ("matrix" if field == "values" else "vector"):
        raise QueryError("must give an instant vector or a scalar")
    return [
        TimeSeries(
            dict(entry["metric"]),
            {float(time): float(value) for time, value in (entry[field] if field == "values" else [entry[field]])},
        )
        for entry in data["result"]
    ]


def single(series: list[TimeSeries]) -> dict[float, float]:
    """The samples, by Unix time, of a query that must give one value at a time. Its labels may change."""
    samples = {time: value for one in series for time, value in one.samples.items()}
    if len(samples) < sum(len(one.samples) for one in series):
        raise QueryError(f"gives {len(series)} series, but must give one; wrap it in sum()")
    return samples


def by_destination(series: list[TimeSeries]) -> dict[str, dict[float, float]]:
    """The samples of a query that gives a series for each other site. A site without links has none."""
    samples: dict[str, dict[float, float]] = {}
    for one in series:
        name = one.labels.get("to", "")
        known = samples.setdefault(name, {})
        if (
            not (0 < len(name) <= _LONGEST_NAME and is_visible(name) and name == name.strip())
            or known.keys() & one.samples
        ):
            raise QueryError("should give one series for each destination, with its name in the label `to`")
        known |= one.samples
    return samples
