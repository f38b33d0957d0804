"""When a solve fails, the site that causes it is found, and the others are planned without it."""

import pytest

from isolation.fleet import outlook
from tidewatt_controller.planning.solver import SolveError
from tidewatt_models.planner.solve import strategy
from tidewatt_models.rules import fallback_plan

LINKS = [{"from": a, "to": b, "capacity_rps": 500} for a, b in (("dirty", "clean"), ("odd", "clean"))]


class Allergic:
    """Crashes on any problem that holds one of the `harmful` sites."""

    def __init__(self, solve, *harmful):
        self.solve, self.harmful, self.calls = solve, set(harmful), 0

    def __call__(self, problem):
        self.calls += 1
        if self.harmful & {site.name for site in problem.sites}:
            raise SolveError("crashed", "the solver ended with status -11")
        return self.solve(problem)


def cycles(fleet, count):
    made = []
    for _ in range(count):
        for name in fleet.coordinator.sites():
            fleet.report(outlook(name, {"dirty": 600, "clean": 100}.get(name, 400)))
        made += filter(None, [fleet.cycle()])
    return made


def test_a_linked_site_that_crashes_the_solver_is_left_out_until_it_stops_doing_so(new_fleet, solve):
    planner = Allergic(solve, "odd")
    fleet = new_fleet(planner, links=LINKS)
    assert [cycle.outcome for cycle in cycles(fleet, 8)] == ["crashed", "ok"]
    assert (fleet.planned, fleet.moved_rps) == (["dirty", "clean"], pytest.approx(500))
    cause = "it is left out of the plan: its own problem cannot be solved: the solver ended with status -11"
    assert (fleet.causes("odd"), fleet.causes("dirty")) == ([cause], [])

    fleet.next_step()
    planner.calls = 0
    assert [cycle.outcome for cycle in cycles(fleet, 4)] == ["ok"]
    assert planner.calls == 2, "the others' plan, and one more try"

    fleet.next_step()
    planner.harmful = set()
    assert "odd returned" in cycles(fleet, 4)[-1].sentence
    assert fleet.causes("odd") == []


def test_two_culprits_among_many_sites_are_found_by_halving(new_fleet):
    planner = Allergic(fallback_plan, "s3", "s29")
    fleet = new_fleet(planner, names=[f"s{number}" for number in range(32)], links=[], schedule={"debounce_seconds": 0})
    cycles(fleet, 1)
    for _ in range(22):
        fleet.coordinator.cycle()
    assert set(fleet.coordinator.sites()) - set(fleet.planned) == {"s3", "s29"}
    assert planner.calls <= 3 + 2 * 2 * 5, "three plans, and for each culprit both halves, five times over"


def test_no_site_is_blamed_for_a_solver_that_fails_on_all(new_fleet):
    names = [f"s{number}" for number in range(8)]
    planner = Allergic(None, *names)
    fleet = new_fleet(planner, names=names, links=[])
    assert [cycle.outcome for cycle in cycles(fleet, 12)] == ["crashed"] * 3
    assert (fleet.planned, planner.calls) == (names, 3 + 6)


def test_failed_servers_are_planned_for_in_the_middle_of_a_search(new_fleet):
    fleet = new_fleet(Allergic(fallback_plan, "odd"))
    cycles(fleet, 1)
    fleet.report(outlook("clean"), failed={"new": 450})
    assert fleet.cycle().sentence.startswith("published fallback plan 2")
    assert fleet.coordinator.plan.sites[1].clusters[0].available == 50


def test_no_site_is_blamed_for_one_crash(new_fleet):
    planner = Allergic(fallback_plan, "odd")
    fleet = new_fleet(planner)
    cycles(fleet, 1)
    planner.harmful = set()
    assert [cycle.outcome for cycle in cycles(fleet, 4)] == ["ok"]
    assert fleet.planned == ["dirty", "clean", "odd"]


def test_a_time_limit_without_a_solution_is_a_failed_solve(new_fleet, solve, tmp_path):
    fleet = new_fleet(lambda problem: solve(problem, time_limit_seconds=1e-9))
    [cycle] = cycles(fleet, 1)
    assert (cycle.outcome, cycle.sentence.startswith("published fallback plan 1")) == ("timeout", True)
    assert "within its time limit" in cycle.failure
    assert len(list((tmp_path / "failed").glob("*.json"))) == 1


def test_a_part_without_a_solution_gets_the_fallback_alone(new_fleet, monkeypatch):
    start = strategy.start_search
    monkeypatch.setattr(strategy, "start_search", lambda part, *rest: 1 / (len(part.sites) - 1) and start(part, *rest))
    fleet = new_fleet()
    [cycle] = cycles(fleet, 1)
    assert (cycle.outcome, fleet.moved_rps) == ("rejected", pytest.approx(500))
    assert cycle.failure.startswith("the solver found no plan for odd; the problem is saved as")
    assert [cycle.outcome for cycle in cycles(fleet, 3)] == ["ok"]
    assert "its own problem cannot be solved" in fleet.causes("odd")[0]
