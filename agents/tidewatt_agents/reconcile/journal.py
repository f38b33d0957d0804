"""Every call to a driver passes here, so that each is logged and counted, and none can stop the cycle."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Collection
from typing import TypeVar

from tidewatt_agents.actuators.protocols import Mode

logger = logging.getLogger(__name__)

Answer = TypeVar("Answer")

_EXAMPLES = 3  # of one kind of fault, which a thousand servers may share
_NAMES_AND_NUMBERS = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|\d+""")


class Journal:
    """Only changes to `actuators` are logged. They are named as in the configuration, such as `batch.NAME`."""

    def __init__(self, mode: Mode, actuators: Collection[str]) -> None:
        self.mode = mode
        self.actuators = actuators
        self.actions: Counter[tuple[str, str]] = Counter()  # by actuator and outcome
        self._causes: dict[tuple[str, str], dict[str, None]] = {}  # of this cycle, by actuator and kind
        self.drifting: set[str] = set()

    def begin(self) -> None:
        self._causes, self.drifting = {}, set()

    @property
    def faults(self) -> dict[str, str]:
        """This cycle's faults, as one text for each actuator. It is safe to call from any thread."""
        faults: dict[str, str] = {}
        for actuator, cause in self.each_fault():
            faults[actuator] = f"{faults[actuator]}; {cause}" if actuator in faults else cause
        return faults

    def each_fault(self) -> list[tuple[str, str]]:
        """This cycle's faults as (actuator, cause). One of each kind comes first, in case the list is cut short."""
        firsts, others = [], []
        for (actuator, _), causes in list(self._causes.items()):
            examples = list(causes)[:_EXAMPLES]
            if unsaid := len(causes) - len(examples):
                examples[-1] += f" (and {unsaid} more like it)"
            firsts.append((actuator, examples[0]))
            others += [(actuator, cause) for cause in examples[1:]]
        return firsts + others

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
        """Record a fault. Causes are of one kind if, up to a colon, they differ only in quoted names and numbers."""
        kind = _NAMES_AND_NUMBERS.sub("", cause.removeprefix("drifted: ")).partition(": ")[0]
        self._causes.setdefault((actuator, kind), {cause: None})[cause] = None

    def drift(self, actuator: str, finding: str) -> None:
        """Record that what was read back is not what was asked."""
        self.drifting.add(actuator)
        self.fault(actuator, f"drifted: {finding}")
        logger.warning("%s: drifted: %s", actuator, finding)
