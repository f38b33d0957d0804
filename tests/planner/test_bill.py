"""Demand charges, battery wear and limits that vary, against hand calculations and independent programs."""

import numpy as np
import pytest

from planner.problems import (
    START,
    battery,
    cluster,
    given_up,
    link,
    problem,
    random_problem,
    site,
    with_bill,
    with_services,
    with_switching,
)
from release.stores import report
from tidewatt_controller.config import Schedule
from tidewatt_controller.planning.end_values import with_end_values
from tidewatt_controller.planning.triggers import Triggers
from tidewatt_models.errors import InputError
from tidewatt_models.explain.answer import answer
from tidewatt_models.explain.question import Question
from tidewatt_models.formats.problem import Period, Problem
from tidewatt_models.formats.ranges import out_of_range
from tidewatt_models.planner import RollingPlanner, plan_period, rolling
from tidewatt_models.planner import plan as plan_afresh
from tidewatt_models.rules import fallback_plan
from tidewatt_models.verify import verify
from tidewatt_models.wakeable import Wakeable

MONEY = {"carbon_per_kg": 0, "energy_weight": 1}


def plan(posed):
    made = plan_afresh(posed, keep_models=True)
    assert made.termination == "solved"
    return made


def charge(price_per_kw=10, name="month", **changes):
    return {"name": name, "price_per_kw": price_per_kw} | changes


def cells(**changes):
    return battery(capacity_kwh=10, power_kw=5, efficiency=1, min_soc=0, max_soc=1, soc=0.5) | changes


def peaky(charges, wear=0.01, costs=MONEY, **changes):
    """It needs 3, 3, 9 and 3 kW, at 0.1 for a kWh."""
    stored = cells(wear_cost_per_kwh=wear)
    keys = {"price_per_kwh": [0.1] * 4, "demand_charges": charges, "battery": stored} | changes
    return problem(site(demand=[200, 200, 600, 200], **keys), costs=costs)


@pytest.mark.parametrize(
    ("one", "wear", "peak_kw", "objective"),
    [
        (charge(), 0.01, 4.5, 1.8 + 45 + 0.045),
        (charge(peak_so_far_kw=7), 0.01, 7, 1.8 + 0.02),
        (charge(applies=[False, False, True, False]), 0.01, 4, 1.8 + 40 + 0.05),
        (charge(applies=[False] * 4), 0.01, 9, 1.8),
        (charge(0.5), 0.6, 9, 1.8 + 4.5),
    ],
)
def test_the_battery_cuts_the_peak_as_far_as_that_pays(one, wear, peak_kw, objective):
    made = plan(peaky([one], wear))
    assert (made.sites[0].grid_kw[2], made.objective) == pytest.approx((peak_kw, objective))
    assert made.gap < 1e-3


def test_a_negative_price_draws_up_to_the_peak_that_is_paid_for():
    made = plan(peaky([charge(peak_so_far_kw=4)], price_per_kwh=[-0.1] * 4, pv_kw=[20] * 4, wear=1))
    assert max(made.sites[0].grid_kw) == pytest.approx(4)


def test_explain_says_what_a_charge_wear_and_limits_did():
    posed = peaky([charge(peak_so_far_kw=7)], grid_limit_kw=[20, 2, 20, 20], voluntary_limit_kw=[None] * 3 + [2.5])
    [home] = answer(posed, None, Question.of(posed, None, 3, None)).sites
    found = {one.kind: one for one in home.findings}
    # The battery gives 1, 2 and 0.5 kWh, one for each of the three causes.
    saved = {"grid_limit_falls": 0.01, "demand_charge": 0.02, "voluntary_limit": 0.005, "battery_wear": 0.035}
    assert {kind: -found[kind].effect.wear_cost for kind in saved} == pytest.approx(saved)
    assert "within the peak so far of 7 kW. A plan without that charge, with a peak of" in found["demand_charge"].text
    assert "that limit is 2.5 kW, and is kept" in found["voluntary_limit"].text


def test_money_that_has_no_weight_is_pointed_out():
    posed = peaky([charge()], costs={})
    [home] = answer(posed, fallback_plan(posed), Question.of(posed, None, 0, None)).sites
    assert any("energy_weight of 0" in one.text for one in home.findings)


def event(field, peak_so_far_kw=9):
    """Home needs 6 kW, and has 6 kWh of batch that is due in the event. Its battery is empty, and the link dear."""
    limits = [1.5 if step in (4, 5) else 100 if field == "grid_limit_kw" else None for step in range(8)]
    queue = {"name": "q", "released": [400] * 8, "due": [0] * 5 + [400] * 3, "preemptible": True}
    keys = {"price_per_kwh": [0.12] * 4 + [0.1] * 3 + [0.05], "batch": [queue], field: limits}
    keys |= {"battery": cells(capacity_kwh=6, soc=0, final_soc=0.5, wear_cost_per_kwh=0.01)}
    home = site(demand=[400] * 8, demand_charges=[charge(peak_so_far_kw=peak_so_far_kw)], **keys)
    away = site("away", [0] * 8, price_per_kwh=[0.2] * 8)
    return problem(home, away, links=[link("home", "away", 100)], costs=MONEY)


@pytest.mark.parametrize("field", ["grid_limit_kw", "voluntary_limit_kw"])
def test_the_plan_prepares_for_a_known_limit_and_makes_no_new_peak(field):
    made = plan(event(field))
    home = made.sites[0]
    assert made.status == "ok"
    assert (sum(home.charge_kw[:4]), sum(home.batch_rps["q"][:4])) == pytest.approx((6, 400))
    assert made.flows[0].rps == pytest.approx([0] * 4 + [100] * 2 + [0] * 2, abs=1e-3)
    assert home.grid_kw[4:] == pytest.approx([1.5, 1.5, 6, 9])


def queue(name, preemptible):
    return {"name": name, "released": [100, 100], "due": [100, 100], "preemptible": preemptible}


@pytest.mark.parametrize("planner", [plan, fallback_plan])
@pytest.mark.parametrize(
    ("limit_kw", "expected"),
    [
        (9, {}),
        (8.25, {"batch_deadline": 50}),
        (7.5, {"batch_deadline": 100}),
        (0, {"batch_deadline": 100, "voluntary_limit": 7.5}),
    ],
)
def test_a_voluntary_limit_delays_batch_that_yields_and_gives_way_to_the_rest(planner, limit_kw, expected):
    """Requests draw 6 kW, and each queue 1.5."""
    queues = [queue("yields", True), queue("firm", False)]
    posed = problem(site(demand=[400, 400], batch=queues, voluntary_limit_kw=[limit_kw, None]))
    made = planner(posed)
    assert (given_up(made), verify(posed, made)) == (pytest.approx(expected, abs=0.2), [])
    assert made.sites[0].batch_rps["firm"] == pytest.approx([100, 0])


def test_a_voluntary_limit_spends_the_battery_and_keeps_the_reserve_and_the_cover():
    """Either site must cover 400 requests/s, so home keeps 40 servers idle at 0.1 kW, 1 kW of that from its battery."""
    home = site(demand=[400], voluntary_limit_kw=[0], battery=cells(soc=0.1))
    made = plan(problem(home, site("away", [0]), links=[link("home", "away")], reserve={"site_loss_share": 1}))
    assert given_up(made) == pytest.approx({"final_charge": 1, "voluntary_limit": 3})


def test_the_verifier_refuses_a_plan_that_ignores_any_of_it():
    def posed(**changes):
        return problem(site(demand=[400, 400], batch=[queue("q", True)], **changes), costs=MONEY)

    def faults(made, **changes):
        return " ".join(verify(posed(**changes), made))

    free = fallback_plan(posed())
    assert "objective is given as 0, but is 75" in faults(free, demand_charges=[charge()])
    assert "falls short of grid_limit and does not say so, by 1 at step 1" in faults(free, grid_limit_kw=[9, 5])
    assert "falls short of voluntary_limit and does not say so" in faults(free, voluntary_limit_kw=[7, None])
    miss = fallback_plan(posed(voluntary_limit_kw=[4.5, None])).shortfalls[0]
    named = free.replace(status="short", shortfalls=[miss])
    assert "gives up voluntary_limit without need" in faults(named, voluntary_limit_kw=[6, None])
    assert "objective is given as" in " ".join(verify(peaky([charge()], wear=1), plan(peaky([charge()]))))


def test_new_limits_and_peaks_need_no_new_model(monkeypatch):
    built, compiled = [], rolling.compiled_afresh
    monkeypatch.setattr(rolling, "compiled_afresh", lambda shape: built.append(1) or compiled(shape))
    planner, floor = RollingPlanner(), [cluster(min_active=20)]
    for hour in range(-1, 4):
        now = [step == hour for step in range(4)]
        limits = {"grid_limit_kw": [20 - 19 * on for on in now], "voluntary_limit_kw": [0.5 * on or None for on in now]}
        posed = peaky([charge(peak_so_far_kw=5 + hour, applies=now[::-1])], clusters=floor, **limits)
        assert planner.plan(posed).objective == pytest.approx(plan(posed).objective, rel=1e-4)
    assert len(built) == 1


def test_a_period_pays_for_each_months_peak():
    """The battery can move 5 kWh into the second month, whose peak is dearer."""
    months = [charge(10, "a", applies=[True, True, False, False]), charge(30, "b", applies=[False, False, True, True])]
    home = site(demand=[200, 200, 600, 200], demand_charges=months, battery=cells(soc=0, wear_cost_per_kwh=0.01))
    [made] = plan_period(Period.parse({"start": START, "sites": [home], "costs": MONEY}, "test")).sites
    assert (made.grid_kw[:2].max(), made.grid_kw[2:].max()) == pytest.approx((3 + 5 / 2, 9 - 5))


@pytest.mark.filterwarnings("ignore")
def test_charges_wear_and_a_varying_limit_agree_with_pypsa():
    """Each demand charge is a link of extendable size, which the grid's power must pass in the charged steps."""
    import pypsa

    rng, hour = np.random.default_rng(2), np.arange(24)
    price, load_kw, on_peak = rng.uniform(0.01, 0.2, 24), rng.uniform(200, 400, 24), (hour >= 15) & (hour < 21)
    pv_kw, limit_kw = 400 * np.sin((hour - 6) * np.pi / 12).clip(0), np.where((hour == 3) | (hour == 4), 180, 900)
    home = site(
        demand=(load_kw * 200).tolist(),
        clusters=[cluster(servers=9000, idle_kw=0, peak_kw=0.1)],
        price_per_kwh=price.tolist(),
        pv_kw=pv_kw.tolist(),
        grid_limit_kw=limit_kw.tolist(),
        battery=battery(soc=0.5, wear_cost_per_kwh=0.04),
        demand_charges=[charge(3, peak_so_far_kw=250), charge(2, "on-peak", applies=on_peak.tolist())],
    )

    network = pypsa.Network()
    network.set_snapshots(hour)
    network.add("Bus", ["grid", "meter", "site", "cells"])
    network.add("Load", "load", bus="site", p_set=load_kw)
    network.add("Generator", "grid", bus="grid", p_nom=900, p_max_pu=limit_kw / 900, marginal_cost=price)
    network.add("Link", "paid", bus0="grid", bus1="meter", p_nom=250)
    network.add("Link", "month", bus0="grid", bus1="meter", p_nom_extendable=True, capital_cost=3)
    network.add("Link", "off-peak", bus0="meter", bus1="site", p_nom=900, p_max_pu=1.0 - on_peak)
    network.add("Link", "on-peak", bus0="meter", bus1="site", p_nom_extendable=True, capital_cost=2)
    network.add("Generator", "pv", bus="site", p_nom=400, p_max_pu=pv_kw / 400)
    network.add("Store", "store", bus="cells", e_nom=1000, e_initial=500, e_min_pu=[0.2] * 23 + [0.5], e_max_pu=0.9)
    network.add("Link", "in", bus0="site", bus1="cells", p_nom=250, efficiency=0.95)
    network.add("Link", "out", bus0="cells", bus1="site", p_nom=250 / 0.95, efficiency=0.95, marginal_cost=0.04 * 0.95)
    assert network.optimize(log_to_console=False) == ("ok", "optimal")

    made = plan(problem(home, costs=MONEY))
    assert made.objective == pytest.approx(network.objective, rel=1e-6)
    assert (max(made.sites[0].grid_kw) > 250, made.sites[0].grid_kw[3]) == (True, pytest.approx(180))


def varied(seed, **sizes):
    data = random_problem(seed, **sizes)
    data = with_switching(data, seed) if seed % 2 else data
    return with_bill(with_services(data, seed) if seed % 3 == 0 else data, seed)


@pytest.mark.parametrize("seed", [0, 8, 22, 26])
def test_random_plans_pass_the_reference_checker(seed, judge):
    data = varied(seed, servers=[3000, 400, 3000, 1000, 1000][seed % 5], most_steps=6, most_sites=3)
    made = plan(Problem.parse(data, "test"))
    assert (made.status, judge(data, made)) == ("ok", [])


def test_random_fallbacks_are_sound():
    for seed in range(24):
        posed = Problem.parse(varied(seed), "test")
        assert verify(posed, fallback_plan(posed)) == [], seed


def test_no_room_is_offered_above_a_voluntary_limit():
    """The 100 servers need 15 kW for 1,000 requests/s, and 400 arrive."""
    [pool] = Wakeable(problem(site(demand=[400] * 2, voluntary_limit_kw=[None, 7.5]))).pools["home"].values()
    assert (pool.free_rps, pool.room_rps) == (pytest.approx([600, 600]), pytest.approx([600, 100]))


def test_a_limit_that_comes_within_a_step_calls_for_a_new_plan():
    triggers, before = Triggers(Schedule()), report()
    after = before.replace(outlook=before.outlook.replace(voluntary_limit_kw=[1.0] * before.outlook.steps))
    triggers.attempted(before.start, {"a": before}, False, 0)
    reasons = [triggers.reason(before.start, {"a": one}, set(), 1000) for one in (before, after)]
    assert reasons == [None, "the grid limits of a changed"]


def test_charge_that_is_left_is_worth_its_wear_less():
    posed = peaky([], wear=0.03)
    assert with_end_values(posed.sites[0], posed.costs).battery.stored_value_per_kwh == pytest.approx(0.08 - 0.03)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"grid_limit_kw": [5]}, "grid_limit_kw has 1 values"),
        ({"grid_limit_kw": [5, None]}, "grid_limit_kw"),
        ({"voluntary_limit_kw": []}, "voluntary_limit_kw has 0 values"),
        ({"voluntary_limit_kw": [None, -1]}, "voluntary_limit_kw"),
        ({"demand_charges": [charge(applies=[True])]}, "demand charge 'month', applies has 1 values"),
        ({"demand_charges": [charge(), charge()]}, "demand charge 'month' appears 2 times"),
        ({"demand_charges": [charge(-1)]}, "price_per_kw"),
    ],
)
def test_bad_input_names_its_place(changes, cause):
    with pytest.raises(InputError, match=cause):
        problem(site(demand=[1, 1], **changes))


def test_a_site_may_not_send_an_impossible_price():
    assert "demand charge 'month', price_per_kw" in out_of_range(peaky([charge(1e9)]).sites[0])
