"""Plain linopy, given the true numbers: what a compiled model is compared with."""

import numpy as np
from scipy import sparse

from tidewatt_models.planner.builder import Builder
from tidewatt_models.planner.program import look_up


class PlainBuilder(Builder):
    def __init__(self, shape, values):
        super().__init__(shape)
        self.values = values

    def _array(self, value, dims):
        return self.constant(np.broadcast_to(value, [len(self.coords[dim]) for dim in dims]).astype(float), *dims)

    def parameter(self, name, *dims):
        return self._array(self.values[name], dims)

    def variable(self, name, *dims):
        parts = ("lower", "upper", "cost")
        lower, upper, cost = (self._array(look_up(self.values, f"{name}.{part}"), dims) for part in parts)
        variable = self.model.add_variables(lower, upper, name=name)
        self.add_cost(variable * cost)
        return variable

    def finished(self):
        self.model.add_objective(sum(self.costs[1:], self.costs[0]))
        return self.model


def assert_same(program, plain):
    """The compiled `program`, filled with the values of the builder `plain`, has that builder's arrays."""
    compiled, direct = program.arrays(plain.values), plain.finished().matrices
    matrix = sparse.csr_array((compiled.entries, program.entry_columns, program.row_starts), shape=direct.A.shape)
    right = np.where(direct.sense == "<", compiled.row_upper, compiled.row_lower)
    ours, theirs = (
        (matrix.toarray(), *compiled[:3], right),
        (direct.A.toarray(), direct.c, direct.lb, direct.ub, direct.b),
    )
    for one, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-11, atol=1e-11)
