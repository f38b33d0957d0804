"""The solver's process: a question on each line of standard input, and an answer on each line of standard output."""

import contextlib
import ctypes
import os
import queue
import signal
import sys
import threading
from pathlib import Path

from tidewatt_controller.planning.solver import Answer, SolveRequest

_PR_SET_PDEATHSIG = 1
_NICENESS = 5  # on a small machine, requests come before the solve


def main() -> None:
    # The kernel kills us with the coordinator, even if the solver hangs and lets no other thread run.
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    os.nice(_NICENESS)
    with contextlib.suppress(OSError):  # if memory runs out, the kernel is to kill this process first
        Path("/proc/self/oom_score_adj").write_text("1000")
    answers = os.fdopen(os.dup(1), "w", encoding="utf-8")
    os.dup2(2, 1)  # whatever a library prints must not land among the answers
    questions: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def read() -> None:
        for line in sys.stdin.buffer:
            questions.put(line)
        os._exit(0)  # the coordinator went before we could ask that of the kernel

    threading.Thread(target=read, daemon=True).start()
    from tidewatt_models.planner import PlanningError, plan  # only now, in case it prints

    while True:
        question = SolveRequest.model_validate_json(questions.get())
        try:
            answer = Answer(plan=plan(question.problem, time_limit_seconds=question.time_limit_seconds))
        except PlanningError as error:
            answer = Answer(error=str(error))
        print(answer.model_dump_json(), file=answers, flush=True)


if __name__ == "__main__":
    main()
