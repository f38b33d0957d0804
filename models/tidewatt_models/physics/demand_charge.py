"""What a demand charge makes of a site's draw from the grid in each step."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tidewatt_models.formats.problem import DemandCharge


def charged_steps(charge: DemandCharge, steps: int) -> NDArray[np.bool_]:
    return np.ones(steps, dtype=bool) if charge.applies is None else np.array(charge.applies)


def peak_kw(charge: DemandCharge, grid_kw: ArrayLike) -> float:
    """The highest draw among the steps in which `charge` applies."""
    return float(np.max(grid_kw, initial=0.0, where=charge.applies or True))


def added_cost(charge: DemandCharge, grid_kw: ArrayLike) -> float:
    """What this draw adds to the charge, beyond the cost of the peak so far."""
    return charge.price_per_kw * max(0.0, peak_kw(charge, grid_kw) - charge.peak_so_far_kw)
