"""The verifier shares no formula with `physics`. A plan worked out by physics passes it, and one that is off fails."""

import numpy as np
import pytest

from planner.problems import battery, cluster, problem, site
from tidewatt_models.formats.plan import ClusterPlan, Plan, SitePlan
from tidewatt_models.physics.battery import possible_kw, soc_after
from tidewatt_models.physics.embodied import embodied_kg_per_day
from tidewatt_models.physics.power import loaded_kw, standing_kw
from tidewatt_models.physics.reserve import backups_needed, lost_capacity_rps
from tidewatt_models.physics.switching import starts
from tidewatt_models.verify import verify

STEPS = 5


def random_site(rng):
    clusters = [
        cluster(
            f"c{index}",
            servers=400,
            active_now=int(rng.integers(400)),
            rate_rps=int(rng.choice([20, 30, 50])),
            idle_kw=rng.uniform(0.03, 0.15),
            peak_kw=rng.uniform(0.2, 0.5),
            embodied_kg=rng.uniform(300, 4000),
            calendar_age_days=rng.uniform(0, 2000),
            failure_probability=rng.uniform(0.01, 0.1),
            start_kg=rng.uniform(0, 0.05),
        )
        for index in range(3)
    ]
    return site(
        demand=[0] * STEPS,
        clusters=clusters,
        pue=rng.uniform(1.1, 1.8),
        overhead=str(rng.choice(["it", "peak"])),
        base_load_kw=rng.uniform(60, 90),
        boot_minutes=rng.uniform(1, 20),
        carbon_g_per_kwh=rng.uniform(20, 700, STEPS).tolist(),
        battery=battery(capacity_kwh=60, power_kw=50, soc=rng.uniform(0.05, 1), final_soc=0),
    )


def by_physics(seed, extra_need_rps=0.0):
    """A problem whose firm need is just what random counts of servers assure, and the plan with those counts."""
    rng = np.random.default_rng(seed)
    scope, minutes = str(rng.choice(["site", "cluster"])), int(rng.choice([15, 30, 60]))
    posed = problem(random_site(rng), step_minutes=minutes, reserve={"scope": scope})
    (home,), hours = posed.sites, minutes / 60

    def each(field):
        return np.array([getattr(one, field) for one in home.clusters], dtype=float)[:, None]

    active, capacity = rng.integers(100, 400, (3, STEPS)).astype(float), each("capacity_rps")
    load = active * capacity * rng.uniform(0.1, 0.5, active.shape)
    if scope == "site":
        primary = np.ceil(load / capacity)
        lost = lost_capacity_rps(active, each("failure_probability")[:, 0], capacity[:, 0], 0.99)
        firm = (capacity * active).sum(axis=0) - lost
    else:
        primary = active - backups_needed(active, each("failure_probability"), 0.99)
        firm = (capacity * primary).sum(axis=0)
    served = load.sum(axis=0)
    home = home.replace(interactive_rps=served.tolist(), headroom=((firm + extra_need_rps) / served - 1).tolist())

    soc, battery_kw = home.battery.soc, np.zeros(STEPS)
    for step in range(STEPS):
        battery_kw[step] = possible_kw(home.battery, soc, rng.uniform(-80, 80), hours)
        soc = soc_after(home.battery, soc, battery_kw[step], hours)
    rows = list(zip(home.clusters, active, primary, load, strict=True))
    grid_kw = home.base_load_kw - battery_kw + sum(on * loaded_kw(one, home, rps / on) for one, on, _, rps in rows)
    started, kg_per_kwh = starts(active, each("active_now")), np.array(home.carbon_g_per_kwh) / 1000
    life = map(each, ("servers", "embodied_kg", "calendar_age_days", "remaining_life_days"))
    embodied = embodied_kg_per_day(active.mean(axis=1, keepdims=True), *life).sum() * STEPS * hours / 24
    embodied += (each("start_kg") * started).sum()
    boots = (standing_kw(each("idle_kw"), each("peak_kw"), home) * started * kg_per_kwh).sum() * home.boot_minutes / 60
    operating = grid_kw @ kg_per_kwh * hours
    planned = SitePlan(
        name=home.name,
        clusters=[
            ClusterPlan(
                name=one.name, available=400, primary=main.tolist(), backup=(on - main).tolist(), load_rps=rps.tolist()
            )
            for one, on, main, rps in rows
        ],
        grid_kw=grid_kw.tolist(),
        pv_used_kw=[0.0] * STEPS,
        charge_kw=np.maximum(-battery_kw, 0).tolist(),
        discharge_kw=np.maximum(battery_kw, 0).tolist(),
    )
    totals = {"objective": 0.1 * (operating + embodied + boots), "operating_kg": operating, "embodied_kg": embodied}
    plan = Plan(status="ok", start=posed.start, step_minutes=minutes, sites=[planned], **totals)
    return posed.replace(sites=[home]), plan


@pytest.mark.parametrize("seed", range(30))
def test_the_verifier_agrees_with_physics(seed):
    posed, plan = by_physics(seed)
    assert verify(posed, plan) == []

    def faults(**changes):
        return " ".join(verify(posed.replace(sites=[posed.sites[0].replace(**changes)]), plan))

    assert "power does not balance" in faults(overhead="it" if posed.sites[0].overhead == "peak" else "peak")
    assert "objective is given as" in faults(boot_minutes=0.0)
    (fault,) = verify(*by_physics(seed, extra_need_rps=0.1))
    assert "the reserve holds with chance" in fault or "firm need above" in fault
