"""One site's step, taken back to the counterfactual lever by lever: the battery, servers, batch, and traffic."""

import math

from tidewatt_models.formats.messages import Changes, StepRecord
from tidewatt_models.ledger.booking import added_kg_per_day
from tidewatt_models.ledger.metered import lies_beyond, running_servers, widest
from tidewatt_models.ledger.modelled_power import load_rps, step_curve
from tidewatt_models.ledger.savings.account import Account, Credit, Lot, run_oldest

NOT_RECORDED = "what tidewatt changed was not recorded"


class _MissingError(Exception):
    pass


def _known(value: float | None, what: str) -> float:
    if value is None:
        raise _MissingError(f"no reading of {what}")
    return value


class _Emissions:
    """The step's operating carbon by the power model, on the servers that ran or on all that would have."""

    def __init__(self, record: StepRecord, changes: Changes) -> None:
        ran = step_curve(record.power_model, record.clusters)
        whole = step_curve(record.power_model, record.clusters, changes.off)
        if ran is None or whole is None or changes.off.keys() - {cluster.name for cluster in record.clusters}:
            raise _MissingError("no reading of the servers")
        if not math.isfinite(whole.kw(whole.full_rate_rps)):
            raise _MissingError("the power model gives no finite figure")
        self.ran, self.whole = ran, whole
        self.asked_rps = _known(load_rps(record), "the load served")
        self.load_rps = min(self.asked_rps, ran.full_rate_rps)  # what is not served is on neither side
        self.battery_kw = _battery_kw(record)
        self._kg_per_kw = _known(record.carbon_g_per_kwh, "carbon intensity") * record.step_minutes / 60_000
        self._pv_kw = _known(record.pv_kw, "PV")
        self._others_battery_kw = 0.0 if changes.battery else self.battery_kw
        ran_kw = ran.kw(self.load_rps) + changes.switching_kw
        self.modelled_kg = self._kg(ran_kw - self.battery_kw)
        self.no_battery_kg = self._kg(ran_kw - self._others_battery_kw)

    def all_on_kg(self, rps: float) -> float:
        return self._kg(self.whole.kw(rps) - self._others_battery_kw)

    def _kg(self, power_kw: float) -> float:
        return max(0.0, power_kw - self._pv_kw) * self._kg_per_kw


def _battery_kw(record: StepRecord) -> float:
    return _known(record.discharge_kw, "the battery") - _known(record.charge_kw, "the battery")


class SiteStep:
    """All of a saving that the site's own record decides. So `closing` never depends on another site."""

    def __init__(self, record: StepRecord, opening: Account) -> None:
        self.record, self.opening = record, opening
        self.closing = opening.valid_in(record) if record.changes else opening
        if record.power_model:
            self.closing = self.closing.replace(metered=widest(opening.metered, record.power_model.metered))
        self.unknown: str | None = None  # why the figures below mean nothing
        self.credit = Credit()
        self.battery_kg = self.spared_kg = 0.0  # by the traffic that it sent away
        self.sent_rps = {to: rps for to, rps in record.changes.sent_rps.items() if rps} if record.changes else {}
        self.emissions: _Emissions | None = None
        self._hours = record.step_minutes / 60
        self._load_rps = 0.0  # with its batch run on arrival and its own traffic at home, but with its guests
        self._idle = False  # tidewatt changed nothing
        try:
            if (changes := record.changes) is None:
                raise _MissingError(NOT_RECORDED)
            put_off_rps = self._put_off_rps(changes)
            switched = any(changes.off.values()) or changes.switching_kw
            self._idle = not (switched or self.sent_rps or put_off_rps or self._ran_battery(changes))
            self.emissions = _Emissions(record, changes)
        except _MissingError as missing:
            self.unknown = None if self._idle else str(missing)  # doing nothing saves nothing, whatever was measured
            return
        self._undo_battery(changes, self.emissions)
        self._undo_servers_and_batch(changes, self.emissions, put_off_rps)
        self.closing = self.closing.without_impossible()
        before_kg = self.emissions.all_on_kg(self._load_rps)
        self._load_rps += sum(self.sent_rps.values())
        self.spared_kg = self.emissions.all_on_kg(self._load_rps) - before_kg

    def _ran_battery(self, changes: Changes) -> bool:
        return changes.battery is not None and _battery_kw(self.record) != 0

    def _put_off_rps(self, changes: Changes) -> dict[str, float]:
        """By queue; below zero, work that we had put off is being caught up, even if we have let go of the queue."""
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
        """Servers that were off only because work went short, or was put off, have not earned anything yet."""
        self._load_rps = emissions.load_rps
        servers_kg = emissions.all_on_kg(self._load_rps) - emissions.no_battery_kg
        wear_kg, starts_kg = _embodied_kg(self.record, changes)
        off_rps = spare_rps = emissions.whole.capacity_rps - emissions.ran.capacity_rps

        def servers_for(rps: float) -> Credit:
            nonlocal spare_rps
            needed_rps = min(rps, spare_rps)
            spare_rps -= needed_rps
            share = needed_rps / off_rps if off_rps > 0 else 0.0
            return Credit(servers_kg=share * max(0.0, servers_kg), embodied_kg=share * wear_kg)

        dropped_rps = self.record.interactive_dropped_rps or 0.0
        short_rps = dropped_rps + max(0.0, emissions.asked_rps - emissions.ran.capacity_rps)
        credit = Credit(0.0, servers_kg, wear_kg - starts_kg).plus(servers_for(short_rps), -1)
        waiting = dict(self.closing.waiting)
        for queue, rps in put_off_rps.items():
            spared_kg = emissions.all_on_kg(self._load_rps + rps) - emissions.all_on_kg(self._load_rps)
            self._load_rps += rps
            if rps > 0:
                held = servers_for(rps)
                lot = Lot(time=self.record.time, rps_hours=rps * self._hours, credit=held._replace(batch_kg=spared_kg))
                waiting[queue], credit = [*waiting.get(queue, []), lot], credit.plus(held, -1)
            else:
                waiting[queue], released = run_oldest(waiting[queue], -rps * self._hours)
                credit = credit.plus(released, 1).plus(Credit(batch_kg=spared_kg), 1)
        self.credit = credit
        self.closing = self.closing.replace(waiting={queue: lots for queue, lots in waiting.items() if lots})

    def baseline_kg(self, received_rps: float) -> float | None:
        return None if self.emissions is None else self.emissions.all_on_kg(self._load_rps - received_rps)

    def baseline_kw(self, received_rps: float) -> float | None:
        return None if self.emissions is None else self.emissions.whole.kw(self._load_rps - received_rps)

    def beyond_metered(self, received_rps: float) -> bool:
        """Whether its saving rests on a baseline unlike anything that the site's meter has seen."""
        if self._idle or self.emissions is None or self.record.changes is None:
            return False
        whole, baseline_rps = self.emissions.whole, max(0.0, self._load_rps - received_rps)
        servers = running_servers(self.record) + sum(self.record.changes.off.values())
        utilization = baseline_rps / whole.full_rate_rps if whole.full_rate_rps else 0.0
        return lies_beyond(self.closing.metered, whole.kw(baseline_rps), servers, utilization)

    def guests_kg(self, received_rps: float) -> float | None:
        """What the traffic that it was sent added. All of it is charged, even if the site's readings show less."""
        if self.emissions is None:
            return None
        top_rps = max(received_rps, min(self._load_rps, self.emissions.whole.full_rate_rps))
        return self.emissions.all_on_kg(top_rps) - self.emissions.all_on_kg(top_rps - received_rps)


def _embodied_kg(record: StepRecord, changes: Changes) -> tuple[float, float]:
    """The wear that the servers which were off were spared, and what starting servers cost."""
    starts_kg = sum(changes.starts.get(cluster.name, 0.0) * cluster.start_kg for cluster in record.clusters)
    if not (resting := [cluster for cluster in record.clusters if changes.off.get(cluster.name)]):
        return 0.0, starts_kg
    ran, whole = [one.active for one in resting], [one.active + changes.off[one.name] for one in resting]
    return sum(kg * record.step_minutes / 1440 for kg in added_kg_per_day(resting, ran, whole)), starts_kg
