"""A thin wrapper around HiGHS, which takes arrays and returns solutions within a time limit."""

import math
import os
import time
from dataclasses import dataclass
from typing import Literal

import highspy
import numpy as np

from tidewatt_models.base import Floats, Ints
from tidewatt_models.planner.program import Arrays

Method = Literal["dual", "primal", "interior", "first_order", "branch"]
Option = bool | int | float | str

_OPTIONS: dict[Method, dict[str, Option]] = {
    "dual": {"solver": "simplex", "simplex_strategy": 1},
    "primal": {"solver": "simplex", "simplex_strategy": 4},
    "interior": {"solver": "ipx", "simplex_strategy": 1},
    "first_order": {"solver": "hipdlp", "kkt_tolerance": 1e-4, "pdlp_iteration_limit": 20_000, "presolve": "off"},
    "branch": {"solver": "choose", "simplex_strategy": 1},
}

# A forked child has none of HiGHS's worker threads, and would wait for them for ever. The next run starts new ones.
os.register_at_fork(before=lambda: highspy.Highs.resetGlobalScheduler(True))


@dataclass
class TimeBudget:
    """The time left, and the processor time that HiGHS has had."""

    deadline: float = math.inf  # on the monotonic clock
    highs_seconds: float = 0.0
    ran_out: bool = False

    def seconds_left(self) -> float:
        left = self.deadline - time.monotonic()
        self.ran_out |= left <= 0
        return max(left, 0.0)

    def share(self, fraction: float) -> "TimeBudget":
        """A budget for `fraction` of the time that is left."""
        now = time.monotonic()
        return TimeBudget(now + fraction * (self.deadline - now))


class Highs:
    """A HiGHS solver for one sparsity pattern, stored by rows."""

    def __init__(self, row_starts: Ints, entry_columns: Ints) -> None:
        self._pattern = row_starts.astype(np.int32), entry_columns.astype(np.int32)
        self._highs = highspy.Highs()  # type: ignore[no-untyped-call]
        self.set(output_flag=False)

    def set(self, **options: Option) -> None:
        for name, value in options.items():
            if self._highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
                raise ValueError(f"HiGHS refuses the option {name} = {value}")

    def load(self, arrays: Arrays, whole: Ints, basis: highspy.HighsBasis | None = None) -> None:
        """Give HiGHS the model. `whole` lists the columns that must be whole numbers."""
        integrality = np.zeros(len(arrays.cost), dtype=np.int32)
        integrality[whole] = 1
        sizes = len(arrays.cost), len(arrays.row_lower), len(arrays.entries)
        form = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0
        vectors = arrays.cost, arrays.lower, arrays.upper, arrays.row_lower, arrays.row_upper
        self._highs.passModel(*sizes, *form, *vectors, *self._pattern, arrays.entries, integrality)
        if basis is not None:
            self._highs.setBasis(basis)

    def change_cost(self, cost: Floats) -> None:
        self._highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)

    def limit_row(self, row: int, upper: float) -> None:
        self._highs.changeRowBounds(row, -np.inf, upper)

    def suggest(self, columns: Ints, values: Floats) -> None:
        """Give branch and bound some or all of a solution to start from."""
        self._highs.setSolution(columns.size, columns.ravel().astype(np.int32), values.ravel())

    def run(self, method: Method, budget: TimeBudget) -> Floats | None:
        """A feasible point, if one is found. It need not be optimal."""
        if not (seconds := budget.seconds_left()):
            return None
        highs = self._highs
        # An LP's time limit is on all runs so far; that of branch and bound, on this run alone.
        self.set(time_limit=seconds + (0 if method == "branch" else highs.getRunTime()), **_OPTIONS[method])
        started = time.process_time()
        highs.run()
        budget.highs_seconds += time.process_time() - started
        budget.ran_out |= highs.getModelStatus() == highspy.HighsModelStatus.kTimeLimit
        # At a time limit HiGHS may hand back zeros that are no solution at all.
        if highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            return None
        return np.array(highs.getSolution().col_value)

    def basis(self) -> highspy.HighsBasis | None:
        basis = self._highs.getBasis()
        return basis if basis.valid else None

    def row_prices(self) -> Floats:
        return np.array(self._highs.getSolution().row_dual)

    def bound(self, method: Method) -> float | None:
        """What the last run proved about the optimum."""
        info = self._highs.getInfo()
        if method == "branch":
            return info.mip_dual_bound if math.isfinite(info.mip_dual_bound) else None
        optimal = self._highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return info.objective_function_value if optimal else None
