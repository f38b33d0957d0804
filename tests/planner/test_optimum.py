"""The planner against independent answers."""

import json

import numpy as np
import pytest

from planner.brute_force import optimum
from planner.problems import battery, cluster, link, problem, random_problem, site
from tidewatt_models.formats.problem import Problem
from tidewatt_models.planner import plan
from tidewatt_models.verify import verify


@pytest.mark.parametrize(
    ("name", "gap"),
    [
        ("no-failures", 2e-3),
        ("two-sites", 2e-3),
        ("ten-sites", 2e-3),
        ("paper-reserve", 1e-2),
        ("mixed-hardware", 1e-2),
    ],
)
def test_reference_cases(name, gap, reference, judge):
    data = json.loads((reference / "cases" / f"{name}.json").read_text())
    best_known = json.loads((reference / "cases" / "best-known.json").read_text())[name]["objective"]
    made = plan(Problem.parse(data, name))
    assert (made.status, judge(data, made)) == ("ok", [])
    assert made.objective <= 1.001 * best_known
    assert made.gap <= gap


def test_the_papers_formulation_is_sound_but_dearer(judge):
    data = random_problem(0) | {"links": [], "reserve": {}, "costs": {}, "step_minutes": 60}
    clusters = [cluster(name, embodied_kg=kg, calendar_age_days=2000) for name, kg in (("a", 3000), ("b", 4320))]
    data["sites"] = [site(demand=[300, 900, 600], clusters=clusters)]
    ours, papers = (plan(Problem.parse(data, "test"), formulation=name) for name in ("tidewatt", "paper"))
    assert judge(data, papers) == []
    assert (papers.termination, papers.lower_bound) == ("solved", None)
    assert ours.objective < papers.objective < 1.2 * ours.objective


def tiny_problem(seed):
    """Either two sites for one step, or one site with batch for two."""
    rng = np.random.default_rng(seed)

    def tiny_site(name, steps, clusters, **changes):
        rows = [
            cluster(
                f"c{n}",
                servers=3,
                rate_rps=float(rng.choice([20, 30, 40])),
                peak_kw=rng.uniform(0.15, 0.3),
                embodied_kg=rng.uniform(100, 4000),
                failure_probability=rng.uniform(0.005, 0.08),
                start_kg=0.02,
            )
            for n in range(clusters)
        ]
        carbon, demand = rng.uniform(50, 700, steps).tolist(), rng.uniform(2, 14, steps).tolist()
        return site(name, demand, clusters=rows, carbon_g_per_kwh=carbon, headroom=0.2, pue=1.3, **changes)

    reserve = {"confidence": 0.95, "scope": "cluster" if seed % 3 == 2 else "site"}
    if seed % 2:
        links = [link("a", "b", 9, cost_per_rps_hour=1e-5), link("b", "a", 12)]
        return problem(tiny_site("a", 1, 2), tiny_site("b", 1, 2), links=links, reserve=reserve)
    queue = {"name": "q", "released": [15, 20], "due": [0, 20], "preemptible": bool(seed % 4)}
    return problem(tiny_site("a", 2, 2, batch=[queue]), reserve=reserve)


@pytest.mark.parametrize("seed", range(6))
def test_tiny_problems_agree_with_brute_force(seed):
    posed = tiny_problem(seed)
    best, exact, usual = optimum(posed), plan(posed, exact=True), plan(posed)
    assert exact.objective == pytest.approx(best, rel=1e-4)
    assert usual.lower_bound <= best * (1 + 1e-6)
    assert best * (1 - 1e-6) <= usual.objective <= best * 1.005


@pytest.mark.filterwarnings("ignore")
def test_pv_battery_and_grid_agree_with_pypsa():
    import pypsa

    rng = np.random.default_rng(1)
    carbon, price = rng.uniform(100, 700, 24), rng.uniform(0.01, 0.2, 24)
    pv_kw, load_kw, limit_kw = 600 * np.sin(np.linspace(0, 2 * np.pi, 24)).clip(0), 300, 400
    series = {"carbon_g_per_kwh": carbon.tolist(), "price_per_kwh": price.tolist(), "pv_kw": pv_kw.tolist()}
    home = site(demand=[0] * 24, base_load_kw=load_kw, grid_limit_kw=limit_kw, battery=battery(soc=0.5), **series)

    network = pypsa.Network()
    network.set_snapshots(range(24))
    network.add("Bus", ["site", "cells"])
    network.add("Load", "load", bus="site", p_set=load_kw)
    network.add("Generator", "grid", bus="site", p_nom=limit_kw, marginal_cost=price + 0.1 * carbon / 1000)
    network.add("Generator", "pv", bus="site", p_nom=600, p_max_pu=pv_kw / 600)
    network.add("Store", "store", bus="cells", e_nom=1000, e_initial=500, e_min_pu=[0.2] * 23 + [0.5], e_max_pu=0.9)
    network.add("Link", "charge", bus0="site", bus1="cells", p_nom=250, efficiency=0.95)
    network.add("Link", "discharge", bus0="cells", bus1="site", p_nom=250 / 0.95, efficiency=0.95)
    assert network.optimize(log_to_console=False) == ("ok", "optimal")

    assert plan(problem(home, costs={"energy_weight": 1})).objective == pytest.approx(network.objective, rel=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_random_problems_get_sound_plans_from_the_solver(seed, judge):
    data = random_problem(seed, servers=3000, most_steps=6)
    posed = Problem.parse(data, "test")
    made = plan(posed)
    assert (made.termination, verify(posed, made)) == ("solved", [])
    assert made.status == "short" or judge(data, made) == []
