"""Steps that can be worked out on paper. A server stands at 0.1 kW, and each request/s adds 0.01 kW."""

from support.scenarios import HOUR, START
from tidewatt_models.formats.messages import Changes, ClusterUse, PowerModel, QueueUse, Report, StepRecord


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
