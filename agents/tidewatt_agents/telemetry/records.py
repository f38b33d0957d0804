"""Builds the ledger's record of a finished step, from readings or else from the power model."""

from collections.abc import Collection, Iterable, Mapping
from datetime import datetime

from tidewatt_agents.ports import CARBON, PRICE
from tidewatt_agents.telemetry.feeds.factors import factor_source
from tidewatt_agents.telemetry.fleet.usage import StepUsage
from tidewatt_agents.telemetry.gate.limits import queue_quantity, service_quantity
from tidewatt_agents.telemetry.settings import LiveSettings
from tidewatt_models.formats.messages import PoolUse, QueueUse, ServiceUse, StepRecord
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.ledger.modelled_power import modelled_kw
from tidewatt_models.physics.tariff import local_steps, step_prices


def step_record(
    live: LiveSettings,
    time: datetime,
    means: Mapping[str, float],
    usage: StepUsage | None,
    sent_rps: Mapping[str, dict[str, float]] | None = None,
) -> StepRecord:
    """`means` holds what is known of the step, by the name of its query or feed. `sent_rps` is by service."""
    batch_arrived_rps, batch_served_rps = (_of_all_queues(live, means, name) for name in ("arrivals_rps", "served_rps"))
    arrived_rps, served = (_by_service(live, means, name) for name in ("arrivals_rps", "served_rps"))
    record = StepRecord(
        time=time,
        step_minutes=live.timing.step_minutes,
        carbon_g_per_kwh=means.get(CARBON),
        carbon_signal=live.carbon.signal,
        price_per_kwh=means.get(PRICE, _tariffs_price(live, time)),
        interactive_arrived_rps=_total(arrived_rps.values()),
        interactive_served_rps=_total(served.values()),
        batch_arrived_rps=batch_arrived_rps,
        batch_served_rps=batch_served_rps,
        clusters=usage.uses() if usage else [],
        queues=[
            QueueUse(
                name=queue.name,
                deadline_hours=queue.deadline_hours,
                arrived_rps=means.get(queue_quantity(queue.name, "arrivals_rps")),
                served_rps=means.get(queue_quantity(queue.name, "served_rps")),
                pool=queue.pool,
            )
            for queue in live.site.queues
        ],
        power_model=live.site.power_model,
        grid_metered=_grid_metered(live, means),
        carbon_source=factor_source(live.carbon),
    )
    if usage and {cluster.pool for cluster in record.clusters} != live.all_pools.keys():
        # Its servers ran in other pools than the site has now, so it is unknown which of them did what work.
        return record.replace(interactive_served_rps=None, **_energy(live, means, None))
    pools, sent_rps = _pool_uses(live, means, usage), sent_rps or {}
    if live.services:
        services = [
            ServiceUse(
                name=one.name,
                pool=one.pool,
                work_per_request=one.work_per_request,
                arrived_rps=arrived_rps[one.name],
                served_rps=served[one.name],
                sent_rps=sent_rps.get(one.name),
            )
            for one in live.all_services
        ]
        record = record.replace(services=services, pools=pools)
    else:
        record = record.replace(**pools[0].model_dump(exclude={"name"}), sent_rps=sent_rps.get(DEFAULT))
    return record.replace(sla_violated=_violated(pools), **_energy(live, means, modelled_kw(record)))


def _tariffs_price(live: LiveSettings, time: datetime) -> float | None:
    tariff, timezone = live.site.tariff, live.site.timezone
    prices = tariff and step_prices(tariff, local_steps(time, 1, live.timing.step, timezone))
    return prices[0] if prices else None


def _grid_metered(live: LiveSettings, means: Mapping[str, float]) -> bool:
    """Whether the draw from the grid rests on readings alone, with no PV figure from the weather."""
    pv_read = not live.pv or "pv_kw" in live.queries
    return "grid_kw" in means or ("power_kw" in means and pv_read)


def _by_service(live: LiveSettings, means: Mapping[str, float], query: str) -> dict[str, float | None]:
    return {name: means.get(service_quantity(name, query)) for name in live.services} or {DEFAULT: means.get(query)}


def _of_all_queues(live: LiveSettings, means: Mapping[str, float], name: str) -> float | None:
    return _total([means.get(queue_quantity(queue.name, name)) for queue in live.site.queues])


def pool_loads(live: LiveSettings, rps: Mapping[str, float | None]) -> dict[str, float | None]:
    """Each pool's load, from its services' requests. It is None if the load of one of those is unknown."""
    parts: dict[str, list[float | None]] = {pool: [] for pool in live.all_pools}
    for service in live.all_services:
        own = rps.get(service.name)
        parts[service.pool].append(None if own is None else own * service.work_per_request)
    return {pool: _total(own) for pool, own in parts.items()}


def served_rps(live: LiveSettings, means: Mapping[str, float], *, only_firm: bool = False) -> dict[str, float | None]:
    """By pool, all the work that its servers did, or only that which could not have yielded."""
    loads = pool_loads(live, _by_service(live, means, "served_rps"))
    for queue in live.site.queues:
        if not (only_firm and queue.preemptible):
            loads[queue.pool] = _total([loads[queue.pool], means.get(queue_quantity(queue.name, "served_rps"))])
    return loads


def _pool_uses(live: LiveSettings, means: Mapping[str, float], usage: StepUsage | None) -> list[PoolUse]:
    firm_rps, running = served_rps(live, means, only_firm=True), usage.running() if usage else []
    return [
        PoolUse(
            name=name,
            work_unit=pool.work_unit,
            capacity_rps=sum(one.capacity_rps * count for one, count in running if one.pool == name) if usage else None,
            firm_rps=firm_rps[name],
        )
        for name, pool in live.all_pools.items()
    ]


def _violated(pools: Iterable[PoolUse]) -> bool | None:
    """Whether any pool's firm load exceeded its capacity. None if none is known to have, and one is unknown."""
    short = {
        None if pool.firm_rps is None or pool.capacity_rps is None else pool.firm_rps > pool.capacity_rps
        for pool in pools
    }
    return True if True in short else None if None in short else False


def _total(parts: Collection[float | None]) -> float | None:
    known = [part for part in parts if part is not None]
    return float(sum(known)) if len(known) == len(parts) else None


def metered_kw(live: LiveSettings, means: Mapping[str, float]) -> float | None:
    """The site's power by its own meter, or else by those of the grid, the PV and the battery together."""
    return means.get("power_kw", _total([means.get("grid_kw"), _pv_kw(live, means), _battery_kw(live, means)]))


def _pv_kw(live: LiveSettings, means: Mapping[str, float]) -> float | None:
    return max(0.0, means["pv_kw"]) if "pv_kw" in means else None if live.pv else 0.0


def _battery_kw(live: LiveSettings, means: Mapping[str, float]) -> float | None:
    return means.get("battery_kw", None if live.site.battery else 0.0)


def _energy(live: LiveSettings, means: Mapping[str, float], model_kw: float | None) -> dict[str, float | bool | None]:
    """The power balance. Spare PV is lost or exported, and earns nothing."""
    pv_kw, battery_kw = _pv_kw(live, means), _battery_kw(live, means)
    grid_kw = means.get("grid_kw")
    meter_kw = metered_kw(live, means)
    power_kw = model_kw if meter_kw is None else max(0.0, meter_kw)
    pv_used_kw = None
    if power_kw is not None and pv_kw is not None and battery_kw is not None:
        pv_used_kw = min(pv_kw, max(0.0, power_kw - battery_kw))
        grid_kw = power_kw - battery_kw - pv_used_kw if grid_kw is None else grid_kw
    return {
        "power_kw": power_kw,
        "metered": meter_kw is not None,
        "pv_kw": pv_kw,
        "pv_used_kw": pv_used_kw,
        "charge_kw": None if battery_kw is None else max(0.0, -battery_kw),
        "discharge_kw": None if battery_kw is None else max(0.0, battery_kw),
        "grid_kw": None if grid_kw is None else max(0.0, grid_kw),
    }
