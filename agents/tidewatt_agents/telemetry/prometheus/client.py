"""Prometheus's query API."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from tidewatt_agents.telemetry.prometheus.settings import PrometheusSettings
from tidewatt_agents.telemetry.service import Service, StatusError
from tidewatt_models.errors import InputError

_QUERY_STATUSES = (400, 422)


class QueryError(InputError):
    """One query is at fault, and the others may still work."""


class TimeSeries(NamedTuple):
    labels: Mapping[str, str]
    samples: dict[float, float]  # by Unix time; a value may be NaN or infinite

    @property
    def value(self) -> float:
        """The one sample of an instant query."""
        return next(iter(self.samples.values()))


class Prometheus:
    def __init__(self, settings: PrometheusSettings) -> None:
        self._settings = settings
        self._service = Service(settings.url, settings.deadline_seconds, settings.ca_file)

    def at(self, query: str, time: datetime) -> list[TimeSeries]:
        return self._ask("query", query, {"time": time.timestamp()})

    def between(self, query: str, start: datetime, end: datetime, spacing: timedelta) -> list[TimeSeries]:
        """Both ends count."""
        span = {"start": start.timestamp(), "end": end.timestamp(), "step": spacing.total_seconds()}
        return self._ask("query_range", query, span)

    def _ask(self, route: str, query: str, params: dict[str, Any]) -> list[TimeSeries]:
        settings = self._settings
        token, password = (secret.read() if secret else None for secret in (settings.token, settings.password))
        headers = {"X-Scope-OrgID": settings.tenant} if settings.tenant else {}
        headers |= {"Authorization": f"Bearer {token.get_secret_value()}"} if token else {}
        try:
            data = self._service.get(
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
        try:
            series, warnings = _series(data["data"], "values" if "step" in params else "value"), data.get("warnings")
        except QueryError:
            raise
        except (KeyError, TypeError, ValueError):
            raise InputError("the reply is not one of Prometheus's query API; check the url") from None
        if warnings:  # too little load would switch servers off
            raise QueryError(f"gave what may be a part of its result: {str(warnings)[:200]}")
        return series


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
    """The samples of a query that is to give one value at a time, though its labels may change."""
    samples = {time: value for one in series for time, value in one.samples.items()}
    if len(samples) < sum(len(one.samples) for one in series):
        raise QueryError(f"gives {len(series)} series, but must give one; wrap it in sum()")
    return samples
