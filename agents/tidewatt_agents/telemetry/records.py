"""A finished step for the ledger: readings where there are any, else the power model, else unknown."""

from collections.abc import Mapping
from datetime import datetime

from tidewatt_agents.ports import CARBON, PRICE
from tidewatt_agents.telemetry.fleet.usage import StepUsage
from tidewatt_agents.telemetry.prometheus.quantities import queue_quantity
from tidewatt_agents.telemetry.settings import LiveSettings
from tidewatt_models.formats.messages import QueueUse, StepRecord
from tidewatt_models.ledger.modelled_power import modelled_kw


def step_record(live: LiveSettings, time: datetime, means: Mapping[str, float], usage: StepUsage | None) -> StepRecord:
    """`means` holds what is known of the step, by the name of its query or feed."""
    batch_arrived_rps, batch_served_rps = (_of_all_queues(live, means, name) for name in ("arrivals_rps", "served_rps"))
    capacity_rps = sum(cluster.capacity_rps * count for cluster, count in usage.running()) if usage else None
    firm_rps = _firm_rps(live, means)
    record = StepRecord(
        time=time,
        step_minutes=live.timing.step_minutes,
        carbon_g_per_kwh=means.get(CARBON),
        carbon_signal=live.carbon.signal,
        price_per_kwh=means.get(PRICE),
        interactive_arrived_rps=means.get("arrivals_rps"),
        interactive_served_rps=means.get("served_rps"),
        batch_arrived_rps=batch_arrived_rps,
        batch_served_rps=batch_served_rps,
        capacity_rps=capacity_rps,
        firm_rps=firm_rps,
        sla_violated=None if firm_rps is None or capacity_rps is None else firm_rps > capacity_rps,
        clusters=usage.uses() if usage else [],
        queues=[
            QueueUse(
                name=queue.name,
                deadline_hours=queue.deadline_hours,
                arrived_rps=means.get(queue_quantity(queue.name, "arrivals_rps")),
                served_rps=means.get(queue_quantity(queue.name, "served_rps")),
            )
            for queue in live.site.queues
        ],
        work_unit=live.work_unit,
        power_model=live.site.power_model,
    )
    return record.replace(**_energy(live, means, modelled_kw(record)))


def _of_all_queues(live: LiveSettings, means: Mapping[str, float], name: str) -> float | None:
    return _total([means.get(queue_quantity(queue.name, name)) for queue in live.site.queues])


def _firm_rps(live: LiveSettings, means: Mapping[str, float]) -> float | None:
    """The load that could not have yielded."""
    firm = [queue_quantity(queue.name, "served_rps") for queue in live.site.queues if not queue.preemptible]
    return _total([means.get(name) for name in ("served_rps", *firm)])


def _total(parts: list[float | None]) -> float | None:
    known = [part for part in parts if part is not None]
    return float(sum(known)) if len(known) == len(parts) else None


def served_rps(live: LiveSettings, means: Mapping[str, float]) -> float | None:
    """All the work that the site's servers did, interactive and batch."""
    return _total([means.get("served_rps"), _of_all_queues(live, means, "served_rps")])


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
