"""The bound on a step's carbon. One figure past it would spoil every sum that it entered."""

from tidewatt_models.base import LARGEST_NUMBER


def is_possible(*figures: float | None) -> bool:
    """Whether no figure is NaN, infinite, or more than a billion tonnes."""
    return all(figure is None or abs(figure) <= LARGEST_NUMBER for figure in figures)


def if_possible(figure: float | None) -> float | None:
    return figure if is_possible(figure) else None
