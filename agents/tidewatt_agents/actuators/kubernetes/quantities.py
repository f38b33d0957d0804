"""Kubernetes' amounts, such as `250m` and `1.5Gi`."""

import math
import re
from decimal import Decimal
from functools import lru_cache

from tidewatt_agents.actuators.protocols import DriverError

_QUANTITY = re.compile(r"(\+?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,2})?)([numkMGTPE]?|[KMGTPE]i)")
_FACTORS = {letter.strip(): Decimal(1000) ** power for power, letter in enumerate("num kMGTPE", start=-3)}
_FACTORS |= {f"{letter}i": Decimal(1024) ** power for power, letter in enumerate("KMGTPE", start=1)}


def number(quantity: object) -> Decimal:
    if not (match := _QUANTITY.fullmatch(str(quantity))):
        raise DriverError(f"cannot read the quantity {quantity!r}")
    return Decimal(match[1]) * _FACTORS[match[2]]


@lru_cache(maxsize=4096)
def units(resource: str, quantity: str) -> int:
    """As the scheduler counts: thousandths of a core, and whole units of the rest, rounded up."""
    return math.ceil(number(quantity) * (1000 if resource == "cpu" else 1))
