"""The solver, the verifier and the fallback in a child process, so that a hang or a crash takes nothing with it."""

import contextlib
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from pydantic import ValidationError

from tidewatt_models.base import Record
from tidewatt_models.formats.messages import Assignment
from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import Problem

Failure = Literal["timeout", "crashed", "rejected"]
Task = Literal["solver", "verifier", "fallback", "check of the last plan"]

MEMORY_LIMIT_MIB = 8192

_WORKER = (sys.executable, "-P", "-m", "tidewatt_controller.planning.worker")
_SOLVES_PER_PROCESS = 100  # bounds whatever the solver leaks
_MAX_ANSWER_BYTES = 2**28


class SolveError(Exception):
    def __init__(self, failure: Failure, message: str) -> None:
        super().__init__(message)
        self.failure: Failure = failure


class SolverClosedError(Exception):
    """The coordinator is stopping. That is no failure of the solver, and calls for no fallback."""


class SolveRequest(Record):
    problem: Problem
    time_limit_seconds: float
    memory_limit_mib: int = MEMORY_LIMIT_MIB
    task: Task = "solver"
    plan: Plan | None = None  # to verify
    assignments: dict[str, Assignment] | None = None  # of the last plan


class Answer(Record):
    """The child's reply. It has the one field that its task calls for, or else `error`."""

    plan: Plan | None = None
    faults: list[str] | None = None
    safe: bool | None = None
    error: str | None = None
    out_of_memory: bool = False


class SolverProcess:
    """Runs each task in a child, with one line of JSON each way and the same limits of time and memory.

    The child is kept between tasks, because importing the solver takes seconds.
    """

    def __init__(
        self, time_limit_seconds: float, command: Sequence[str] = _WORKER, memory_limit_mib: int = MEMORY_LIMIT_MIB
    ) -> None:
        self._limits: dict[str, Any] = {"time_limit_seconds": time_limit_seconds, "memory_limit_mib": memory_limit_mib}
        self._deadline_seconds = 1.8 * time_limit_seconds  # room to build the model, and to verify the plan
        self._command = command
        self._lock = threading.Lock()
        self._child: subprocess.Popen[bytes] | None = None
        self._solves = 0
        self._closed = False

    def start(self) -> subprocess.Popen[bytes]:
        """Start the child if there is none. It dies with the thread that started it."""
        with self._lock:
            if self._closed:
                raise SolverClosedError
            if self._child is None:
                pipe = subprocess.PIPE
                self._child = subprocess.Popen(self._command, stdin=pipe, stdout=pipe, start_new_session=True)
                self._solves = 0
            return self._child

    def __call__(self, problem: Problem) -> Plan:
        if self._solves >= _SOLVES_PER_PROCESS:
            self._end()
        plan: Plan = self._run("solver", "plan", problem=problem)
        return plan

    def verify(self, problem: Problem, plan: Plan) -> list[str]:
        return list(self._run("verifier", "faults", problem=problem, plan=plan))

    def fallback_plan(self, problem: Problem) -> Plan:
        plan: Plan = self._run("fallback", "plan", problem=problem)
        return plan

    def still_safe(self, assignments: Mapping[str, Assignment], problem: Problem) -> bool:
        return bool(self._run("check of the last plan", "safe", problem=problem, assignments=dict(assignments)))

    def _run(self, task: Task, result: str, **given: Any) -> Any:
        if self._child and self._child.poll() is not None:
            self._end()
        question = SolveRequest.model_construct(task=task, **self._limits, **given)  # the child checks it
        try:
            answer = Answer.model_validate_json(self._ask(task, question.model_dump_json().encode()))
        except ValidationError:
            self._end()
            raise SolveError("rejected", f"the {task}'s answer cannot be read") from None
        if answer.out_of_memory:
            self._end()
        if (value := getattr(answer, result)) is None:
            raise SolveError("crashed", f"the {task} failed: {answer.error}")
        return value

    def _ask(self, task: Task, question: bytes) -> bytes:
        try:
            child = self.start()
        except OSError as error:
            raise SolveError("crashed", f"the {task} cannot be started: {error.strerror}") from None
        assert child.stdin
        assert child.stdout
        self._solves += task == "solver"
        overdue = threading.Event()

        def kill() -> None:
            overdue.set()
            child.kill()

        timer = threading.Timer(self._deadline_seconds, kill)
        timer.start()
        try:
            child.stdin.write(question + b"\n")
            child.stdin.flush()
            line: bytes = child.stdout.readline(_MAX_ANSWER_BYTES)
        except (OSError, ValueError):  # the child has gone, or `close` has shut the pipes
            line = b""
        finally:
            timer.cancel()
        if line.endswith(b"\n"):
            return line
        self._end()
        if self._closed:
            raise SolverClosedError
        if overdue.is_set():
            raise SolveError("timeout", f"the {task} was killed after {self._deadline_seconds:g} s")
        if len(line) == _MAX_ANSWER_BYTES:
            raise SolveError("rejected", f"the {task}'s answer is larger than {_MAX_ANSWER_BYTES // 2**20} MiB")
        raise SolveError("crashed", f"the {task} ended with status {child.returncode}")

    def close(self) -> None:
        """End the child, even in mid-solve, and start no other."""
        self._closed = True
        self._end()

    def _end(self) -> None:
        with self._lock:
            child, self._child = self._child, None
        if child:
            with contextlib.suppress(BrokenPipeError), child:
                child.kill()
