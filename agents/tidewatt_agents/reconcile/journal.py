"""Every call to a driver passes here, so that each is logged and counted, and none can stop the cycle."""

import logging
from collections import Counter
from collections.abc import Callable, Collection
from typing import TypeVar

from tidewatt_agents.actuators.protocols import Mode

logger = logging.getLogger(__name__)

Answer = TypeVar("Answer")


class Journal:
    """It speaks only of `actuators`. Those are named as in the configuration: `routing`, `batch.NAME` and so on."""

    def __init__(self, mode: Mode, actuators: Collection[str]) -> None:
        self.mode = mode
        self.actuators = actuators
        self.actions: Counter[tuple[str, str]] = Counter()  # by actuator and outcome
        self.faults: dict[str, str] = {}  # the first of this cycle, by actuator
        self.drifting: set[str] = set()

    def begin(self) -> None:
        self.faults, self.drifting = {}, set()

    def ask(self, actuator: str, read: Callable[[], Answer]) -> Answer | None:
        try:
            return read()
        except Exception as error:
            logger.debug("a driver failed", exc_info=True)
            self.fault(actuator, f"cannot be read: {error}")
            return None

    def do(self, actuator: str, action: str, call: Callable[[], None]) -> bool:
        try:
            call()
        except Exception as error:
            logger.debug("a driver failed", exc_info=True)
            self.actions[actuator, "failed"] += 1
            self.fault(actuator, f"cannot {action}: {error}")
            return False
        if actuator in self.actuators:
            self.actions[actuator, "done"] += 1
            logger.info("%s: %s%s", actuator, "would " if self.mode == "shadow" else "", action)
        return True

    def fault(self, actuator: str, cause: str) -> None:
        self.faults.setdefault(actuator, cause)

    def drift(self, actuator: str, finding: str) -> None:
        """What was read back is not what was asked."""
        self.drifting.add(actuator)
        self.fault(actuator, f"drifted: {finding}")
        logger.warning("%s: drifted: %s", actuator, finding)
