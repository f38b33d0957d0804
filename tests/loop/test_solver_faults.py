import json
import sys
from contextlib import closing

import psutil
import pytest

from support.cli import tidewatt
from support.scenarios import site
from tidewatt_controller.overview.status import status_of
from tidewatt_controller.planning.solver import SolveError, SolverProcess

HANGS = [sys.executable, "-c", "import time; time.sleep(100)"]
ABORTS = [sys.executable, "-c", "import os; input(); os.kill(os.getpid(), 9)"]
BABBLES = [sys.executable, "-c", "input(); print('all is well')"]


class Flaky:
    """The real planner, unless `stand_in` is set."""

    def __init__(self, solve):
        self.solve, self.stand_in, self.calls = solve, None, 0

    def __call__(self, problem):
        self.calls += 1
        return (self.stand_in or self.solve)(problem)


@pytest.mark.parametrize(("command", "outcome"), [(HANGS, "timeout"), (ABORTS, "crashed"), (BABBLES, "rejected")])
def test_a_failed_first_solve_gives_the_fallback_and_leaves_no_child(new_loop, command, outcome):
    children = set(psutil.Process().children())
    with closing(SolverProcess(0.5 if command is HANGS else 60, command)) as solver:
        loop = new_loop(planner=solver)
        cycle = loop.decide()
        assert set(psutil.Process().children()) <= children
    assert cycle.outcome == outcome
    assert cycle.sentence.startswith("published fallback plan 1")
    assert status_of(loop.coordinator).degraded
    assert all(not record.sla_violated and record.interactive_served_rps == 800 for record in loop.advance().values())


def test_a_later_hang_keeps_the_last_plan_while_it_is_safe(new_loop, solve):
    planner = Flaky(solve)
    loop = new_loop(planner=planner)
    loop.decide()
    with closing(SolverProcess(0.2, HANGS)) as planner.stand_in:
        loop.advance()
        assert loop.decide().sentence.startswith("kept plan 1, which is still safe: the solver was killed")
        loop.world.sites["clean"].sabotage("new", 400)
        loop.advance()
        assert loop.decide().sentence.startswith("published fallback plan 2")
    assert all(not any(flow.rps) for flow in loop.coordinator.plan.flows)
    assert min(row.active(0) for site in loop.coordinator.plan.sites for row in site.clusters) >= 80


def test_three_crashes_bound_their_retries_save_the_inputs_and_the_fourth_cycle_plans(new_loop, solve, tmp_path):
    planner = Flaky(solve)
    loop = new_loop(planner=planner)
    with closing(SolverProcess(60, ABORTS)) as planner.stand_in:
        for _ in range(3):
            assert loop.decide().outcome == "crashed"
            for _ in range(10):
                loop.clock.advance(loop.coordinator.timing.step / 100)
                loop.decide()
            loop.clock.advance(-loop.coordinator.timing.step / 10)
            loop.advance()
    assert planner.calls == 3 * (3 + 2), "in each step one try, two retries, and a trial of either site alone"
    planner.stand_in = None
    assert loop.decide().outcome == "ok"
    assert status_of(loop.coordinator).degraded == []
    saved = sorted((tmp_path / "failed-problems").iterdir())
    assert len(saved) == 3
    assert json.loads(tidewatt("plan", saved[0], "--json").stdout)["status"] == "ok"


def test_an_all_zero_answer_at_the_time_limit_switches_nothing_off(new_loop, solve):
    def zeros(problem):
        plan = solve(problem)
        nothing = [0] * problem.steps
        clusters = [row.replace(primary=nothing, backup=nothing, load_rps=nothing) for row in plan.sites[0].clusters]
        empty = plan.sites[0].replace(clusters=clusters, grid_kw=nothing)
        return plan.replace(sites=[empty], termination="time_limit", objective=0, operating_kg=0, embodied_kg=0)

    loop = new_loop([site("only")], planner=zeros)
    assert loop.decide().outcome == "rejected"
    assert loop.agents["only"].setpoint.active["new"] >= 80


def test_a_sound_but_unproven_plan_is_used_and_keeps_its_gap(new_loop, solve):
    def unproven(problem):
        plan = solve(problem)
        return plan.replace(termination="time_limit", lower_bound=0.9 * plan.objective, gap=0.1)

    loop = new_loop(planner=unproven)
    assert loop.decide().outcome == "time_limit"
    assert (loop.coordinator.plan.gap, loop.agents["dirty"].state) == (0.1, "following")


def test_the_real_worker_answers_again_after_it_is_killed_between_solves(new_loop):
    with closing(SolverProcess(120)) as solver:
        loop = new_loop(planner=solver)
        assert loop.decide().outcome == "ok"
        child = solver.start()
        child.kill()
        child.wait()
        loop.advance()
        assert loop.decide().outcome == "ok"


def test_a_hang_is_killed_at_less_than_twice_the_limit(new_loop, solve):
    problems = []
    new_loop(planner=lambda problem: problems.append(problem) or solve(problem)).decide()
    with closing(SolverProcess(0.5, HANGS)) as solver, pytest.raises(SolveError, match=r"killed after 0\.9 s"):
        solver(problems[0])
