"""One site's step, taken back to the counterfactual lever by lever: the battery, servers, batch, and traffic."""

import math
from collections.abc import Mapping

from tidewatt_models.formats.messages import Changes, ClusterUse, StepRecord
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.ledger.booking import added_kg_per_day
from tidewatt_models.ledger.metered import lies_beyond, running_servers, widest
from tidewatt_models.ledger.modelled_power import (
    clusters_by_pool,
    in_proportion,
    pool_loads,
    services_of,
    site_kw,
    site_utilization,
    step_curves,
)
from tidewatt_models.ledger.savings.account import Account, Credit, Lot, run_oldest

NOT_RECORDED = "what tidewatt changed was not recorded"

Loads = dict[str, float]  # by pool, each in its own unit of work


class _MissingError(Exception):
    pass


def _known(value: float | None, what: str) -> float:
    if value is None:
        raise _MissingError(f"no reading of {what}")
    return value


class _Emissions:
    """The step's operating carbon by the power model, on the servers that ran or on all that would have."""

    def __init__(self, record: StepRecord, changes: Changes) -> None:
        ran, whole = step_curves(record), step_curves(record, changes.off)
        if ran is None or whole is None or changes.off.keys() - {cluster.name for cluster in record.clusters}:
            raise _MissingError("no reading of the servers")
        if not math.isfinite(sum(curve.kw(curve.full_rate_rps) for curve in whole.values())):
            raise _MissingError("the power model gives no finite figure")
        if (asked_rps := pool_loads(record)) is None:
            raise _MissingError("no reading of the load served")
        self.ran, self.whole, self.asked_rps = ran, whole, asked_rps
        # What is not served is on neither side.
        self.load_rps = {pool: min(asked_rps[pool], curve.full_rate_rps) for pool, curve in ran.items()}
        self.battery_kw = _battery_kw(record)
        self._kg_per_kw = _known(record.carbon_g_per_kwh, "carbon intensity") * record.step_minutes / 60_000
        self._pv_kw = _known(record.pv_kw, "PV")
        self._others_battery_kw = 0.0 if changes.battery else self.battery_kw
        ran_kw = site_kw(ran, self.load_rps) + changes.switching_kw
        self.modelled_grid_kw = self._grid_kw(ran_kw - self.battery_kw)
        self.modelled_kg = self._kg(ran_kw - self.battery_kw)
        self.no_battery_kg = self._kg(ran_kw - self._others_battery_kw)

    def all_on_kg(self, loads_rps: Loads) -> float:
        return self.all_on_grid_kw(loads_rps) * self._kg_per_kw

    def all_on_grid_kw(self, loads_rps: Loads) -> float:
        return self._grid_kw(site_kw(self.whole, loads_rps) - self._others_battery_kw)

    def _grid_kw(self, power_kw: float) -> float:
        return max(0.0, power_kw - self._pv_kw)

    def _kg(self, power_kw: float) -> float:
        return self._grid_kw(power_kw) * self._kg_per_kw


def _battery_kw(record: StepRecord) -> float:
    return _known(record.discharge_kw, "the battery") - _known(record.charge_kw, "the battery")


def _plus(loads_rps: Loads, more_rps: Loads, sign: float = 1.0) -> Loads:
    return {pool: rps + sign * more_rps.get(pool, 0.0) for pool, rps in loads_rps.items()}


def _sent_rps(changes: Changes | None) -> dict[str, dict[str, float]]:
    sent_rps: dict[str, dict[str, float]] = {}
    for service, flows in changes.sent_by_service.items() if changes else ():
        for to, rps in flows.items():
            if rps:
                sent_rps.setdefault(to, {})[service] = rps
    return sent_rps


class SiteStep:
    """The part of a saving that the site's own record decides, so that `closing` never depends on another site."""

    def __init__(self, record: StepRecord, opening: Account) -> None:
        self.record, self.opening = record, opening
        self.closing = opening.valid_in(record) if record.changes else opening
        if record.power_model:
            self.closing = self.closing.replace(metered=widest(opening.metered, record.power_model.metered))
        self.unknown: str | None = None  # why the figures below mean nothing
        self.credit = Credit()
        self.battery_kg = self.spared_kg = 0.0  # by the traffic that it sent away
        self.sent_rps = _sent_rps(record.changes)  # by destination, and then by service
        self.services = {service.name: service for service in services_of(record)}
        self.emissions: _Emissions | None = None
        self._hours = record.step_minutes / 60
        self._load_rps: Loads = {}  # with its batch run on arrival and its own traffic at home, but with its guests
        self._idle = False  # tidewatt changed nothing
        try:
            if (changes := record.changes) is None:
                raise _MissingError(NOT_RECORDED)
            put_off_rps = self._put_off_rps(changes)
            switched = any(changes.off.values()) or changes.switching_kw
            self._idle = not (switched or self.sent_rps or put_off_rps or self._ran_battery(changes))
            if any(service not in self.services for flows in self.sent_rps.values() for service in flows):
                raise _MissingError("no reading of a service that was sent away")
            self.emissions = _Emissions(record, changes)
        except _MissingError as missing:
            self.unknown = None if self._idle else str(missing)  # doing nothing saves nothing, whatever was measured
            return
        self._undo_battery(changes, self.emissions)
        self._undo_servers_and_batch(changes, self.emissions, put_off_rps)
        self.closing = self.closing.without_impossible()
        before_kg = self.emissions.all_on_kg(self._load_rps)
        self._load_rps = _plus(self._load_rps, self.work_of(*self.sent_rps.values()))
        self.spared_kg = self.emissions.all_on_kg(self._load_rps) - before_kg

    def work_of(self, *requests_rps: Mapping[str, float]) -> Loads:
        """The work that these requests, by service, are in each pool. A service that the site lacks is left out."""
        work_rps: Loads = {}
        for by_service in requests_rps:
            for name, rps in by_service.items():
                if service := self.services.get(name):
                    work_rps[service.pool] = work_rps.get(service.pool, 0.0) + rps * service.work_per_request
        return work_rps

    @property
    def dropped_rps(self) -> Loads:
        return self.work_of({name: service.dropped_rps or 0.0 for name, service in self.services.items()})

    def _ran_battery(self, changes: Changes) -> bool:
        return changes.battery is not None and _battery_kw(self.record) != 0

    def _put_off_rps(self, changes: Changes) -> dict[str, float]:
        """The rate at which tidewatt put work off, by queue.

        Below zero, earlier work is being caught up. That counts even if tidewatt no longer controls the queue.
        """
        put_off_rps = {}
        for queue in self.record.queues:
            lots, steered = self.closing.waiting.get(queue.name, []), queue.name in changes.queues
            if not (steered or lots):
                continue
            arrived_rps, served_rps = (_known(rps, "a queue's work") for rps in (queue.arrived_rps, queue.served_rps))
            waiting_rps = sum(lot.rps_hours for lot in lots) / self._hours
            rps = max(-waiting_rps, min(arrived_rps - served_rps, math.inf if steered else 0.0))
            if rps and not math.isclose(arrived_rps, served_rps):
                put_off_rps[queue.name] = rps
        return put_off_rps

    def _undo_battery(self, changes: Changes, emissions: _Emissions) -> None:
        kwh, stored = emissions.battery_kw * self._hours, self.closing.stored
        if changes.battery is None or not kwh:
            return
        spared_kg = emissions.no_battery_kg - emissions.modelled_kg
        if kwh < 0:
            earned_kg, (stored, cost_kg) = 0.0, stored.charged(-kwh, -spared_kg, changes.battery)
        else:
            earned_kg, (stored, cost_kg) = spared_kg * min(1.0, stored.kwh / kwh), stored.drawn(kwh)
        self.battery_kg, self.closing = earned_kg - cost_kg, self.closing.replace(stored=stored)

    def _undo_servers_and_batch(self, changes: Changes, emissions: _Emissions, put_off_rps: dict[str, float]) -> None:
        """Work out what stopped servers and delayed batch saved.

        Servers that were off only because work waited earn their saving when it runs. Those that were off while load
        went unserved earn nothing.
        """
        self._load_rps = emissions.load_rps
        servers_kg = emissions.all_on_kg(self._load_rps) - emissions.no_battery_kg
        ran, whole, clusters = emissions.ran, emissions.whole, clusters_by_pool(self.record)
        wear_kg = {pool: _wear_kg(clusters[pool], changes, self.record.step_minutes) for pool in ran}
        starts_kg = sum(changes.starts.get(one.name, 0.0) * one.start_kg for one in self.record.clusters)
        parts = in_proportion({pool: whole[pool].kw(rps) - ran[pool].kw(rps) for pool, rps in self._load_rps.items()})
        off_rps = {pool: whole[pool].capacity_rps - ran[pool].capacity_rps for pool in ran}
        spare_rps = dict(off_rps)

        def servers_for(pool: str, rps: float) -> Credit:
            needed_rps = min(rps, spare_rps[pool])
            spare_rps[pool] -= needed_rps
            share = needed_rps / off_rps[pool] if off_rps[pool] > 0 else 0.0
            return Credit(servers_kg=share * parts[pool] * max(0.0, servers_kg), embodied_kg=share * wear_kg[pool])

        credit, dropped_rps = Credit(0.0, servers_kg, sum(wear_kg.values()) - starts_kg), self.dropped_rps
        for pool, curve in ran.items():
            short_rps = dropped_rps.get(pool, 0.0) + max(0.0, emissions.asked_rps[pool] - curve.capacity_rps)
            credit = credit.plus(servers_for(pool, short_rps), -1)
        waiting = dict(self.closing.waiting)
        pools = {queue.name: queue.pool for queue in self.record.queues} if self.record.services else {}
        for queue, rps in put_off_rps.items():
            pool, before_kg = pools.get(queue, DEFAULT), emissions.all_on_kg(self._load_rps)
            self._load_rps = _plus(self._load_rps, {pool: rps})
            spared_kg = emissions.all_on_kg(self._load_rps) - before_kg
            if rps > 0:
                held = servers_for(pool, rps)
                lot = Lot(time=self.record.time, rps_hours=rps * self._hours, credit=held._replace(batch_kg=spared_kg))
                waiting[queue], credit = [*waiting.get(queue, []), lot], credit.plus(held, -1)
            else:
                waiting[queue], released = run_oldest(waiting[queue], -rps * self._hours)
                credit = credit.plus(released, 1).plus(Credit(batch_kg=spared_kg), 1)
        self.credit = credit
        self.closing = self.closing.replace(waiting={queue: lots for queue, lots in waiting.items() if lots})

    def baseline_kg(self, guests_rps: Loads) -> float | None:
        return None if self.emissions is None else self.emissions.all_on_kg(_plus(self._load_rps, guests_rps, -1))

    def baseline_kw(self, guests_rps: Loads) -> float | None:
        return None if self.emissions is None else site_kw(self.emissions.whole, _plus(self._load_rps, guests_rps, -1))

    def baseline_grid_kw(self, guests_rps: Loads) -> float | None:
        return self.emissions.all_on_grid_kw(_plus(self._load_rps, guests_rps, -1)) if self.emissions else None

    @property
    def discharged_kw(self) -> float:
        """The battery's discharge if tidewatt ran the battery, and otherwise zero."""
        return (self.record.discharge_kw or 0.0) if self.record.changes and self.record.changes.battery else 0.0

    def beyond_metered(self, guests_rps: Loads) -> bool:
        """Whether its saving rests on a baseline unlike anything that the site's meter has seen."""
        if self._idle or self.emissions is None or self.record.changes is None:
            return False
        whole = self.emissions.whole
        baseline_rps = {pool: max(0.0, rps) for pool, rps in _plus(self._load_rps, guests_rps, -1).items()}
        servers = running_servers(self.record) + sum(self.record.changes.off.values())
        utilization = site_utilization(whole, baseline_rps) or 0.0
        return lies_beyond(self.closing.metered, site_kw(whole, baseline_rps), servers, utilization)

    def guests_kg(self, guests_rps: Loads) -> dict[str, float] | None:
        """The carbon that other sites' traffic added here, shared among the pools by the power that it added.

        All of that traffic is charged, even if the site's readings show less.
        """
        if self.emissions is None:
            return None
        whole = self.emissions.whole
        top_rps = self._load_rps | {
            pool: max(rps, min(self._load_rps[pool], whole[pool].full_rate_rps)) for pool, rps in guests_rps.items()
        }
        own_rps = _plus(top_rps, guests_rps, -1)
        added_kg = self.emissions.all_on_kg(top_rps) - self.emissions.all_on_kg(own_rps)
        added_kw = {pool: whole[pool].kw(top_rps[pool]) - whole[pool].kw(own_rps[pool]) for pool in guests_rps}
        return {pool: part * added_kg for pool, part in in_proportion(added_kw).items()}


def _wear_kg(clusters: list[ClusterUse], changes: Changes, step_minutes: int) -> float:
    """The embodied carbon that was avoided by keeping servers off."""
    if not (resting := [cluster for cluster in clusters if changes.off.get(cluster.name)]):
        return 0.0
    ran, whole = [one.active for one in resting], [one.active + changes.off[one.name] for one in resting]
    return sum(kg * step_minutes / 1440 for kg in added_kg_per_day(resting, ran, whole))
