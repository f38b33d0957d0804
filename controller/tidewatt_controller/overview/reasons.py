"""The reasons for a site's plan, as `tidewatt explain` gives them, worked out beside the coordinator."""

import logging
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from typing import NamedTuple

from pydantic import ValidationError

from tidewatt_controller.coordinator import Coordinator
from tidewatt_controller.overview.modes import planned_problem
from tidewatt_models.explain.records import Explanation

logger = logging.getLogger(__name__)

_WORKER = (sys.executable, "-P", "-m", "tidewatt_controller.overview.reasons_worker")
_DEADLINE_SECONDS = 90  # with its imports, at the lowest priority
_GAP_SECONDS = 60  # the least time between two explanations of one site
_MOST_WAITING = 4
_ONE_AT_A_TIME = threading.Lock()  # even across a reload


class Answer(NamedTuple):
    explanation: Explanation | None = None  # the last that was finished, which may be of an older plan
    failure: str | None = None
    pending: bool = False  # another is on its way
    subject: object = None  # the plan and the step that it is of
    made_at: float = 0.0  # on the monotonic clock


class Reasons:
    """Explains plans in a child process of its own, so that neither a request nor the solver waits for it."""

    def __init__(self, coordinator: Coordinator, command: Sequence[str] = _WORKER) -> None:
        self._coordinator, self._command = coordinator, command
        self._lock = threading.Lock()
        self._answers: dict[str, Answer] = {}
        self._waiting: set[str] = set()

    def of(self, site: str) -> Answer:
        """The last explanation of a site's plan. If it is outdated, a new one is started in the background."""
        plan, problem = self._coordinator.plan_and_problem()
        if plan is None or problem is None or all(one.name != site for one in plan.sites):
            return Answer(failure="This site is not in the newest plan, so there is nothing to explain.")
        subject = plan.id, max(plan.start, self._coordinator.timing.floor(self._coordinator.clock.now()))
        with self._lock:
            known = self._answers.get(site)
            if known and known.explanation and known.subject == subject:
                return known
            rested = known is None or time.monotonic() - known.made_at >= _GAP_SECONDS
            if rested and site not in self._waiting and len(self._waiting) < _MOST_WAITING:
                self._waiting.add(site)
                threading.Thread(target=self._work, args=(site, subject), name="reasons", daemon=True).start()
            return (known or Answer())._replace(pending=rested)

    def _work(self, site: str, subject: object) -> None:
        answer = Answer(failure="The reasons could not be worked out; the coordinator's log says why.")
        try:
            with _ONE_AT_A_TIME:
                answer = self._ask(site)
        except (OSError, ValidationError) as error:
            logger.warning("cannot explain the plan of %r: %s", site, error)
        finally:
            with self._lock:
                self._answers[site] = answer._replace(subject=subject, made_at=time.monotonic())
                self._waiting.discard(site)

    def _ask(self, site: str) -> Answer:
        planned = planned_problem(self._coordinator)
        question = f"{site}\n{planned.model_dump_json() if planned else ''}".encode()
        try:
            done = subprocess.run(
                self._command, input=question, capture_output=True, timeout=_DEADLINE_SECONDS, start_new_session=True
            )
        except subprocess.TimeoutExpired:
            return Answer(failure=f"Working out the reasons took more than {_DEADLINE_SECONDS} s, and was stopped.")
        if done.returncode:
            raise OSError(done.stderr.decode(errors="replace").strip().rpartition("\n")[2] or "its process was killed")
        return Answer(Explanation.model_validate_json(done.stdout))
