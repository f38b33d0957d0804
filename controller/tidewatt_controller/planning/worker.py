"""The solver's process: a question on each line of standard input, and an answer on each line of standard output."""

import contextlib
import ctypes
import importlib
import os
import queue
import resource
import signal
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from tidewatt_controller.planning.rules import InProcessRules
from tidewatt_controller.planning.solver import Answer, SolveRequest

_PR_SET_PDEATHSIG = 1
_NICENESS = 5  # on a small machine, requests come before the solve
_IDLE_SECONDS = 0.5


def detached_output(niceness: int) -> TextIO:
    """Lower this process's priority, tie its life to the coordinator's, and return the file for its answers."""
    # The kernel kills us with the coordinator, even if the solver hangs and lets no other thread run.
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    os.nice(niceness)
    with contextlib.suppress(OSError):  # if memory runs out, the kernel is to kill this process first
        Path("/proc/self/oom_score_adj").write_text("1000")
    answers = os.fdopen(os.dup(1), "w", encoding="utf-8")
    os.dup2(2, 1)  # whatever a library prints must not land among the answers
    return answers


def main() -> None:
    answers = detached_output(_NICENESS)
    questions: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def read() -> None:
        for line in sys.stdin.buffer:
            questions.put(line)
        os._exit(0)  # in case the coordinator died before `detached_output` tied us to it

    threading.Thread(target=read, daemon=True).start()
    try:
        line = questions.get(timeout=_IDLE_SECONDS)
    except queue.Empty:  # import the solver only while idle, so that a fallback after a crash need not wait for it
        importlib.import_module("tidewatt_models.planner")
        line = questions.get()
    while True:
        print(_answer(SolveRequest.model_validate_json(line)).model_dump_json(), file=answers, flush=True)
        line = questions.get()


def _answer(question: SolveRequest) -> Answer:
    try:
        with memory_limit(question.memory_limit_mib):
            return _work(question)
    except MemoryError:
        return Answer(error=f"it needs more than memory_limit_mib ({question.memory_limit_mib})", out_of_memory=True)
    except ArithmeticError:
        return Answer(error="a figure is too large or too small to work with")


def _work(question: SolveRequest) -> Answer:
    rules, problem = InProcessRules(), question.problem
    if question.plan:
        return Answer(faults=rules.verify(problem, question.plan))
    if question.assignments is not None:
        return Answer(safe=rules.still_safe(question.assignments, problem))
    if question.task == "fallback":
        return Answer(plan=rules.fallback_plan(problem))
    from tidewatt_models.planner import PlanningError, plan  # only now, in case it prints

    try:
        return Answer(plan=plan(problem, time_limit_seconds=question.time_limit_seconds, keep_models=True))
    except PlanningError as error:
        return Answer(error=str(error))


@contextlib.contextmanager
def memory_limit(mebibytes: int) -> Iterator[None]:
    """Limit the memory that the process may add. Its libraries already reserve much for each core, and use little."""
    before = soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
    data_bytes = int(Path("/proc/self/statm").read_text().split()[5]) * resource.getpagesize()
    limit = data_bytes + mebibytes * 2**20
    resource.setrlimit(resource.RLIMIT_DATA, (limit if soft == resource.RLIM_INFINITY else min(limit, soft), hard))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, before)


if __name__ == "__main__":
    main()
