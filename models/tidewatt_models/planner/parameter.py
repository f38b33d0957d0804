"""A stand-in for numbers that are not known until the compiled model is filled."""

import operator
from collections.abc import Callable
from numbers import Real
from typing import Any, NoReturn

import linopy
import numpy as np

from tidewatt_models.base import Floats

Values = dict[str, Floats | float]  # of the parameters, by name
Expression = Any  # linopy's variables and expressions, whose operators have no useful types

_LINEAR = linopy.Variable, linopy.LinearExpression


class Parameter:
    """Holds no number. Sums, differences, products and quotients are worked out each time the model is filled.

    Whatever would need the numbers now, such as a comparison or a numpy function, raises TypeError.
    """

    __array_ufunc__ = None

    def __init__(
        self,
        dims: tuple[str, ...],
        compute: Callable[[Values], Floats],
        times: Callable[["Parameter", Expression | None], Expression],
    ) -> None:
        """`times` gives the model's term for a parameter times an expression, or for the parameter alone."""
        self.dims, self._compute, self._times = dims, compute, times

    def evaluate(self, values: Values, dims: tuple[str, ...]) -> Floats:
        """The numbers, with an axis for each of `dims`. An axis along which they do not vary has length one."""
        own = self._compute(values).transpose([self.dims.index(dim) for dim in dims if dim in self.dims])
        return np.expand_dims(own, [axis for axis, dim in enumerate(dims) if dim not in self.dims])

    def _combined(self, other: object, combine: Callable[[Any, Any], Any]) -> Any:
        if isinstance(other, Real):
            return Parameter(self.dims, lambda values: np.asarray(combine(self._compute(values), other)), self._times)
        if not isinstance(other, Parameter):
            return NotImplemented
        dims = tuple(dict.fromkeys(self.dims + other.dims))

        def compute(values: Values) -> Floats:
            return np.asarray(combine(self.evaluate(values, dims), other.evaluate(values, dims)))

        return Parameter(dims, compute, self._times)

    def __add__(self, other: Any) -> Any:
        return other + self._times(self, None) if isinstance(other, _LINEAR) else self._combined(other, operator.add)

    def __mul__(self, other: Any) -> Any:
        return self._times(self, other) if isinstance(other, _LINEAR) else self._combined(other, operator.mul)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Any:
        return self * -1

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self._combined(other, operator.truediv)

    def __rtruediv__(self, other: Any) -> Any:
        return 1 / self * other if isinstance(other, _LINEAR) else self._combined(other, lambda own, top: top / own)

    def _unknown(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("a parameter has no value while the model is built; work this out in `parameters` instead")

    __bool__ = __array__ = __eq__ = __ne__ = _unknown
