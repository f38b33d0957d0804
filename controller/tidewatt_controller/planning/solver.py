"""Solving in a child process, so that a solver that hangs or crashes takes nothing with it."""

import contextlib
import subprocess
import sys
import threading
from collections.abc import Sequence
from typing import Literal

from pydantic import ValidationError

from tidewatt_models.base import Record
from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import Problem

Failure = Literal["timeout", "crashed", "rejected"]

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


class Answer(Record):
    plan: Plan | None = None
    error: str | None = None


class SolverProcess:
    """One line of JSON each way. The child is kept between solves, because importing the solver takes seconds."""

    def __init__(self, time_limit_seconds: float, command: Sequence[str] = _WORKER) -> None:
        self._time_limit_seconds = time_limit_seconds
        self._deadline_seconds = 1.8 * time_limit_seconds  # room to build the model, and to verify the plan
        self._command = command
        self._lock = threading.Lock()
        self._child: subprocess.Popen[bytes] | None = None
        self._solves = 0
        self._closed = False

    def start(self) -> subprocess.Popen[bytes]:
        """The child dies with the thread that started it."""
        with self._lock:
            if self._closed:
                raise SolverClosedError
            if self._child is None:
                pipe = subprocess.PIPE
                self._child = subprocess.Popen(self._command, stdin=pipe, stdout=pipe, start_new_session=True)
                self._solves = 0
            return self._child

    def __call__(self, problem: Problem) -> Plan:
        if self._child and (self._child.poll() is not None or self._solves >= _SOLVES_PER_PROCESS):
            self._end()
        question = SolveRequest(problem=problem, time_limit_seconds=self._time_limit_seconds)
        try:
            answer = Answer.model_validate_json(self._ask(question.model_dump_json().encode()))
        except ValidationError:
            self._end()
            raise SolveError("rejected", "the solver's answer cannot be read") from None
        if answer.plan is None:
            raise SolveError("crashed", f"the solver failed: {answer.error}")
        return answer.plan

    def _ask(self, question: bytes) -> bytes:
        try:
            child = self.start()
        except OSError as error:
            raise SolveError("crashed", f"the solver cannot be started: {error.strerror}") from None
        assert child.stdin
        assert child.stdout
        self._solves += 1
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
            raise SolveError("timeout", f"the solver was killed after {self._deadline_seconds:g} s")
        if len(line) == _MAX_ANSWER_BYTES:
            raise SolveError("rejected", f"the solver's answer is larger than {_MAX_ANSWER_BYTES // 2**20} MiB")
        raise SolveError("crashed", f"the solver ended with status {child.returncode}")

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
