"""Sums and maxima over groups of ledger rows. Each is over the groups in which it is known."""

from collections.abc import Iterable
from math import fsum

from tidewatt_models.ledger.columns import Columns


def split(groups: Iterable[Columns], name: str) -> dict[str, list[Columns]]:
    parts: dict[str, list[Columns]] = {}
    for group in groups:
        parts.setdefault(group[name], []).append(group)
    return dict(sorted(parts.items()))


def known_sum(amounts: Iterable[float | None]) -> float | None:
    known = [amount for amount in amounts if amount is not None]
    return fsum(known) if known else None


def known_max(amounts: Iterable[float | None]) -> float | None:
    return max((amount for amount in amounts if amount is not None), default=None)


def total(groups: Iterable[Columns], name: str) -> float | None:
    return known_sum([group[name] for group in groups])


def highest(groups: Iterable[Columns], name: str) -> float | None:
    return known_max([group[name] for group in groups])


def count(groups: Iterable[Columns], name: str) -> int:
    return round(total(groups, name) or 0.0)
