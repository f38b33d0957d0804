"""A site's servers and its meter, sampled at the same times."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from tidewatt_agents.telemetry.fleet.fleet import LiveFleet
from tidewatt_agents.telemetry.fleet.names import ServerNames
from tidewatt_agents.telemetry.gate.limits import queue_quantity, service_quantity
from tidewatt_agents.telemetry.prometheus.client import Prometheus
from tidewatt_agents.telemetry.prometheus.per_server import per_server
from tidewatt_agents.telemetry.prometheus.quantities import queue_quantities, site_quantities
from tidewatt_agents.telemetry.prometheus.site_samples import site_samples
from tidewatt_agents.telemetry.records import metered_kw, served_rps
from tidewatt_agents.telemetry.settings import LiveSettings
from tidewatt_models.base import Floats
from tidewatt_models.errors import InputError
from tidewatt_models.fleet.inventory import Flags
from tidewatt_runtime.http.client import CallError

_SPACING = timedelta(minutes=25)  # out of step with the hour, so that hourly jobs do not colour every sample
_MOST_SAMPLES = 5_000_000  # of one query; a large fleet is sampled more thinly
_LOAD = "server_load_rps"
_SERVER_QUERIES = ("server_utilization", _LOAD, "server_power_kw")
_GLITCH = 10  # times the median


@dataclass(frozen=True)
class MeterHistory:
    """The site's metered history, with one entry for each time and NaN in gaps."""

    days: Floats  # since the first
    power_kw: Floats
    served_rps: Floats  # by one pool
    up: Flags  # [its server, time]


class Sampler:
    """Reads the history for a calibration, and asks Prometheus each query only once."""

    def __init__(self, live: LiveSettings, fleet: LiveFleet, now: datetime, days: int) -> None:
        self._live, self._fleet, self._prometheus = live, fleet, Prometheus(live.prometheus)
        servers = len(fleet.inventory) + len(fleet.unpooled)
        self._count = max(2, min(timedelta(days=days) // _SPACING, _MOST_SAMPLES // servers))
        self._spacing = timedelta(seconds=timedelta(days=days).total_seconds() // self._count)
        self._start = now.replace(microsecond=0) - (self._count - 1) * self._spacing
        self._tables: dict[str, Floats] = {}  # by PromQL
        self._columns: dict[str, Floats] = {}  # by the name of the query

    def servers(self, pool: str) -> dict[str, Floats]:
        """For each of the pool's queries, a table by server and time.

        If the pool has no query of load, its load is the sum of its services'.
        """
        live, rows = self._live, self._fleet.pools[pool].rows
        queries = live.all_pools[pool].queries
        tables = {name: self._table(name, queries[name])[rows] for name in _SERVER_QUERIES if name in queries}
        services = [one for one in live.services.values() if one.settings.pool == pool]
        if _LOAD not in tables and services and all(_LOAD in one.queries for one in services):
            tables[_LOAD] = np.zeros((len(rows), self._count))
            for one in services:
                table = self._table(service_quantity(one.settings.name, _LOAD), one.queries[_LOAD])
                tables[_LOAD] += one.settings.work_per_request * table[rows]
        return tables

    def up(self, pool: str) -> Flags:
        return self._table("up", self._live.queries["up"])[self._fleet.pools[pool].rows] > 0

    def unpooled_kw(self) -> Floats:
        """The power of the servers in no pool, by server and time."""
        fleet, query = self._fleet, self._live.queries.get("server_power_kw")
        if not (query and fleet.unpooled):
            return np.full((len(fleet.unpooled), self._count), np.nan)
        names = ServerNames(fleet.unpooled, self._live.inventory, fleet.inventory)
        return self._read("server_power_kw", query, names)

    def served(self, pool: str) -> tuple[dict[str, Floats], Floats]:
        """The requests that each of the pool's services served, and the batch work. NaN where there is no query."""
        live, unknown = self._live, np.full(self._count, np.nan)
        columns = self._sampled(lambda name: name.endswith("served_rps"))
        services = [one.name for one in live.all_services if one.pool == pool]
        queues = [queue_quantity(queue.name, "served_rps") for queue in live.site.queues if queue.pool == pool]
        batch_rps = sum((columns.get(name, unknown) for name in queues), np.zeros(self._count))
        return {name: columns.get(service_quantity(name, "served_rps"), unknown) for name in services}, batch_rps

    def meter(self) -> dict[str, MeterHistory]:
        """The metered history of each pool. Power and load are worked out as they are for the ledger."""
        columns = self._sampled(lambda name: not name.endswith("arrivals_rps"))
        readings = [
            {name: float(values[time]) for name, values in columns.items() if not np.isnan(values[time])}
            for time in range(self._count)
        ]
        up = {pool: self.up(pool) for pool in self._fleet.pools}
        power_kw = np.array([metered_kw(self._live, one) for one in readings], dtype=float)
        power_kw = plausible_kw(np.where(np.any([own.any(axis=0) for own in up.values()], axis=0), power_kw, np.nan))
        days = np.arange(self._count, dtype=float) * (self._spacing / timedelta(days=1))
        loads = [served_rps(self._live, one) for one in readings]
        return {
            pool: MeterHistory(days, power_kw, np.array([one[pool] for one in loads], dtype=float), own)
            for pool, own in up.items()
        }

    def _sampled(self, wanted: Callable[[str], bool]) -> dict[str, Floats]:
        live = self._live
        quantities = site_quantities(live) | queue_quantities(live)
        for service in live.services:
            quantities |= {
                service_quantity(service, name): one for name, one in site_quantities(live.views[service]).items()
            }
        for name in filter(wanted, quantities):
            try:
                if name not in self._columns:
                    times = self._start, self._count, self._spacing
                    self._columns[name] = site_samples(self._prometheus, quantities[name], *times)
            except (CallError, InputError) as error:
                raise CallError(f"the query {name}: {error}") from None
        return self._columns

    def _table(self, name: str, query: str) -> Floats:
        if query not in self._tables:
            self._tables[query] = self._read(name, query, self._fleet.names)
        return self._tables[query]

    def _read(self, name: str, query: str, names: ServerNames) -> Floats:
        try:
            return np.hstack(list(per_server(self._prometheus, query, names, self._start, self._count, self._spacing)))
        except (CallError, InputError) as error:
            raise CallError(f"the query {name}: {error}") from None


def plausible_kw(readings_kw: Floats) -> Floats:
    """The readings, with NaN in place of zeros and wild values. One of those would bend a whole fit."""
    positive = readings_kw > 0
    most_kw = _GLITCH * np.median(readings_kw[positive]) if positive.any() else 0.0
    return np.where(positive & (readings_kw <= most_kw), readings_kw, np.nan)
