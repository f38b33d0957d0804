"""Steps that can be worked out on paper. A server stands at 0.1 kW, and each request/s adds 0.01 kW."""

from support.scenarios import HOUR, START
from tidewatt_agents.settings import SiteSettings
from tidewatt_agents.telemetry.billing import step_billing
from tidewatt_models.formats.messages import (
    Changes,
    ClusterUse,
    PoolUse,
    PowerModel,
    QueueUse,
    Report,
    ServiceUse,
    StepRecord,
)


def step(hour, g_per_kwh=400, *, active=100, rps=0.0, job=(0.0, 0.0), battery_kw=0.0, pv_kw=0.0, fields=(), **changes):
    """`job` is the batch that arrived and that ran. `changes` are what tidewatt did."""
    power_kw = 0.1 * active + 0.01 * (rps + job[1])
    cluster = ClusterUse(
        name="new",
        active=active,
        servers=200,
        embodied_kg=400,
        calendar_age_days=1000,
        remaining_life_days=500,
        idle_kw=0.1,
        peak_kw=0.3,
        rate_rps=20,
        utilization=0.8,
    )
    known = {
        "time": START + hour * HOUR,
        "step_minutes": 60,
        "carbon_g_per_kwh": g_per_kwh,
        "interactive_served_rps": rps,
        "batch_served_rps": job[1],
        "power_kw": power_kw,
        "pv_kw": pv_kw,
        "charge_kw": max(0.0, -battery_kw),
        "discharge_kw": max(0.0, battery_kw),
        "grid_kw": max(0.0, power_kw - battery_kw - pv_kw),
        "clusters": [cluster],
        "queues": [QueueUse(name="night", deadline_hours=24, arrived_rps=job[0], served_rps=job[1])],
        "power_model": PowerModel(pue=1),
        "changes": Changes(**changes),
    }
    return StepRecord(**known | dict(fields))


def save(store, *records, site="a"):
    store.save_report(site, Report(sent_at=START, start=START, step_minutes=60, steps=list(records)))


WORK = {"web": ("cpu", 1.0), "api": ("cpu", 2.0), "chat": ("gpu", 500.0)}


def pooled_step(
    hour, g_per_kwh=400, *, cpus=100, gpus=10, rps=(), jobs=(), base_kw=0.0, pv_kw=0.0, fields=(), **changes
):
    """The pool `cpu` is as in `step`. A `gpu` server stands at 1 kW, and each of its 1,000 tokens/s adds 0.002 kW.

    `rps` is what each service served. `jobs` is the batch that arrived and that ran, by pool, in a queue of that name.
    """
    rps, jobs, plain = dict.fromkeys(WORK, 0.0) | dict(rps), dict(jobs), step(hour, g_per_kwh, active=cpus, **changes)
    cpu = plain.clusters[0].replace(pool="cpu")
    hardware = {"idle_kw": 1.0, "peak_kw": 3.0, "rate_rps": 1000.0, "servers": 20, "embodied_kg": 4000.0}
    gpu = cpu.replace(name="h100", pool="gpu", active=gpus, **hardware)
    work = {pool: jobs.get(pool, (0, 0))[1] for pool in ("cpu", "gpu")}
    for name, (pool, per_request) in WORK.items():
        work[pool] += rps[name] * per_request
    power_kw = base_kw + 0.1 * cpus + 0.01 * work["cpu"] + gpus + 0.002 * work["gpu"]
    sent = {name: sum(plain.changes.services.get(name, {}).values()) for name in WORK}
    known = {
        "clusters": [cpu, gpu],
        "services": [
            ServiceUse(
                name=name, pool=pool, work_per_request=per, served_rps=rps[name], arrived_rps=rps[name] + sent[name]
            )
            for name, (pool, per) in WORK.items()
        ],
        "pools": [PoolUse(name="cpu", work_unit="requests/s"), PoolUse(name="gpu", work_unit="tokens/s")],
        "queues": [
            QueueUse(name=pool, pool=pool, deadline_hours=24, arrived_rps=arrived, served_rps=ran)
            for pool, (arrived, ran) in jobs.items()
        ],
        "interactive_arrived_rps": sum(rps.values()) + sum(sent.values()),
        "interactive_served_rps": sum(rps.values()),
        "batch_served_rps": sum(ran for _, ran in jobs.values()),
        "power_model": PowerModel(pue=1, base_load_kw=base_kw),
        "power_kw": power_kw,
        "pv_kw": pv_kw,
        "grid_kw": max(0.0, power_kw - pv_kw),
    }
    return StepRecord(**dict(plain) | known | dict(fields))


def with_service(record, name, /, **figures):
    return record.replace(services=[one.replace(**figures) if one.name == name else one for one in record.services])


ALL = {"name": "all", "price_per_kw": 74.4}  # 0.1 for each kW and hour of March
TARIFF = {"currency": "EUR", "demand_charges": [ALL], "fixed_per_month": 744}
_BATTERY = {"capacity_kwh": 100, "power_kw": 50, "efficiency": 1, "min_soc": 0, "max_soc": 1, "wear_cost_per_kwh": 0.05}


def billed(record, interval_kw=None, price=0.2, timezone="UTC", **tariff):
    """By default the draw is even."""
    site = {"name": "a", "pue": 1, "timezone": timezone, "battery": _BATTERY, "tariff": TARIFF | tariff}
    readings = iter(interval_kw or [record.grid_kw] * 12)
    billing = step_billing(SiteSettings.parse(site, "site"), record.time, record.end, lambda *_: next(readings))
    return record.replace(billing=billing, price_per_kwh=price, grid_metered=True)
