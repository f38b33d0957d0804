"""Which labels a selector matches, and which taints a pod tolerates."""

import re
from collections.abc import Iterable, Mapping

from tidewatt_agents.actuators.kubernetes.objects import LabelSelector, Requirement, Taint, Toleration

CORDON = Taint("node.kubernetes.io/unschedulable", "NoSchedule")
_WHOLE = re.compile(r"[+-]?[0-9]{1,18}")

Selector = tuple[Requirement, ...]  # all must hold


class UnjudgedError(Exception):
    """A constraint cannot be judged here, so nobody knows where the pod fits."""


def equal_to(labels: Mapping[str, str]) -> Selector:
    return tuple(Requirement(key, "In", (value,)) for key, value in sorted(labels.items()))


def selector_of(selector: LabelSelector | None) -> Selector | None:
    """The selector's requirements. An empty selector matches everything, and an absent one (None) nothing."""
    return None if selector is None else equal_to(selector.match_labels) + selector.match_expressions


def matches(selector: Selector | None, labels: Mapping[str, str]) -> bool:
    return selector is not None and all(holds(one, labels.get(one.key)) for one in selector)


def holds(requirement: Requirement, value: str | None) -> bool:
    """Whether a label's value meets the requirement. `value` is None where the label is absent."""
    match requirement.operator:
        case "In":
            return value in requirement.values
        case "NotIn":
            return value not in requirement.values
        case "Exists":
            return value is not None
        case "DoesNotExist":
            return value is None
        case "Gt" | "Lt":
            bound = "".join(requirement.values)
            if value is None or not (_WHOLE.fullmatch(value) and _WHOLE.fullmatch(bound)):
                return False
            return int(value) > int(bound) if requirement.operator == "Gt" else int(value) < int(bound)
    raise UnjudgedError(f"the operator {requirement.operator!r} is unknown")


def tolerates(tolerations: Iterable[Toleration], taint: Taint) -> bool:
    return taint.effect == "PreferNoSchedule" or any(
        one.effect in ("", taint.effect)
        and one.key in ("", taint.key)
        and (one.operator == "Exists" or (one.operator in ("", "Equal") and one.value == taint.value))
        for one in tolerations
    )
