"""Rebuilding, rolling and the whole period are one model."""

import numpy as np
import pytest

from planner.problems import START, battery, cluster, given_up, link, problem, site
from tidewatt_models.formats.problem import Period
from tidewatt_models.planner import RollingPlanner, kept, plan, plan_period, rolling


def changing_problem(hour):
    """One shape, in which every number changes, some to and from zero."""
    rng = np.random.default_rng(hour)

    def series(most):
        return (rng.uniform(0.3, 1, 6) * most * rng.choice([0, 1, 1, 1])).tolist()

    def one(name):
        clusters = [
            cluster(
                f"c{n}",
                servers=int(rng.integers(2500, 3000)),
                available=int(rng.choice([0, 2400, 2500, 2500])),
                min_active=int(rng.choice([0, 100])),
                active_now=int(rng.integers(0, 2000)),
                utilization=rng.choice([0.6, 0.7]).item(),
                embodied_kg=rng.uniform(400, 4000),
                failure_probability=rng.choice([0, 0.01]).item(),
                start_kg=0.02,
            )
            for n in range(3)
        ]
        released = np.cumsum(series(9000)).tolist()
        queue = {"name": "q", "released": released, "due": [0, 0, *released[:4]], "preemptible": bool(hour % 2)}
        store = battery(soc=rng.uniform(0.2, 0.9), stored_value_per_kwh=rng.choice([0, 0.01]).item())
        changing = {
            "carbon_g_per_kwh": rng.uniform(200, 700, 6).tolist(),
            "pv_kw": series(200),
            "headroom": series(0.3),
            "boot_minutes": rng.choice([5, 10]).item(),
            "stops_per_hour": rng.uniform(1000, 4000),
        }
        return site(name, series(60_000), clusters=clusters, batch=[queue], battery=store, **changing)

    reserve = {"confidence": rng.choice([0.99, 0.9995]).item()}
    return problem(one("a"), one("b"), links=[link("a", "b", 8000), link("b", "a", 8000)], reserve=reserve)


def test_rolling_agrees_with_rebuilding_and_compiles_each_shape_once(monkeypatch):
    compiled = []
    monkeypatch.setattr(rolling, "compiled_afresh", lambda shape: compiled.append(shape) or kept.compiled_afresh(shape))
    planner, statuses = RollingPlanner(), set()
    for posed in [*map(changing_problem, range(3)), problem(site()), *map(changing_problem, range(3, 6))]:
        rolled, rebuilt = planner.plan(posed), plan(posed)
        assert rolled.termination == "solved"
        assert rolled.objective == pytest.approx(rebuilt.objective, rel=2e-3)
        assert given_up(rolled) == pytest.approx(given_up(rebuilt), rel=1e-2)
        statuses.add(rolled.status)
    assert statuses == {"ok", "short"}
    assert len(compiled) == 2


def test_a_kept_model_is_not_compiled_again_and_carries_nothing_over_to_the_next_planner(monkeypatch):
    first, other = changing_problem(0), changing_problem(1)
    expected = RollingPlanner().plan(first)
    RollingPlanner(keep_models=True).plan(other)
    monkeypatch.setattr(kept, "compile_model", lambda *_: pytest.fail("it was compiled again"))
    made = RollingPlanner(keep_models=True).plan(first)
    assert (made.sites, made.objective) == (expected.sites, expected.objective)


def period(*sites, **changes):
    return Period.parse({"start": START, "sites": list(sites)} | changes, "test")


def test_a_period_shifts_batch_and_load_and_names_what_is_unserved():
    queue = {"name": "q", "released": [300] * 100, "due": [0] * 99 + [300]}
    home = site(demand=[1300] + [500] * 99, carbon_g_per_kwh=[400] * 90 + [10] + [400] * 9, batch=[queue])
    away = site("away", [0] * 100, carbon_g_per_kwh=[200] * 100)
    schedule = plan_period(period(home, away, links=[link("home", "away", 100)]))
    assert schedule.flows_rps[0] == pytest.approx([100] * 90 + [0] + [100] * 9)
    assert schedule.sites[0].batch_rps[0] == pytest.approx([0] * 90 + [300] + [0] * 9)
    assert schedule.sites[0].unserved_rps == pytest.approx([200] + [0] * 99, abs=1e-4)
    assert schedule.sites[0].grid_kw[1] == pytest.approx(6)
    assert schedule.sites[0].load_rps == pytest.approx(10 * schedule.sites[0].active)


def test_a_period_books_embodied_carbon_by_the_utc_day():
    # The term is convex in each day's mean, so work is spread evenly over one full day and two half days.
    queue = {"name": "q", "released": [24_000] * 48, "due": [0] * 47 + [24_000]}
    home = site(demand=[0] * 48, clusters=[cluster(embodied_kg=4000)], batch=[queue])
    (servers,) = plan_period(period(home, start="2026-01-05T12:00:00Z")).sites[0].active
    assert [day.mean() for day in np.split(servers, [12, 36])] == pytest.approx([50] * 3, abs=4)


def test_a_period_keeps_a_reserve_and_never_wastes_power_in_the_battery():
    failing = [cluster(servers=2000, failure_probability=0.01)]
    home = site(demand=[10_000] * 6, clusters=failing, price_per_kwh=[-0.5] * 3 + [0.1] * 3, battery=battery(soc=0.9))
    (made,) = plan_period(period(home, costs={"energy_weight": 1})).sites
    assert made.active[0, 3:] == pytest.approx(1018, abs=1)  # the binomial asks for 18 spare servers
    assert made.grid_kw + made.discharge_kw - made.charge_kw == pytest.approx(0.1 * made.active[0] + 50)
    assert (900 + np.cumsum(made.charge_kw * 0.95 - made.discharge_kw / 0.95)).max() <= 900.001
