"""What a component uses to add its variables, rows and costs to the linopy model."""

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any, Literal, NamedTuple

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tidewatt_models.base import Floats, Ints
from tidewatt_models.planner.parameter import Expression, Parameter, Values
from tidewatt_models.planner.shape import Indices, Shape
from tidewatt_models.rules.candidate import Rank

# Sums that several components add to, and one component closes with a row. By [pool, step]: the work that a pool
# takes on beyond its own interactive load, and the need for firm capacity beyond its load. By [site, step]: the power
# that a site draws beyond its base load.
Balance = Literal["work", "firm_need", "power"]

CONSTANT = -2  # in place of a variable's label; linopy's own -1 marks no variable


class Product(NamedTuple):
    """A parameter times a linear expression. In the linopy model, a placeholder variable stands for it."""

    parameter: Parameter
    placeholder: Expression
    labels: Ints  # of the expression's variables: the placeholder's dimensions, then the terms
    coefficients: Floats


class Builder:
    """A linopy model under construction."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self.model = linopy.Model(sparse=True)
        self.coords = {dim: pd.RangeIndex(size, name=dim) for dim, size in shape.sizes.items()}
        self.bounded: list[str] = []  # the variables whose bounds and costs are parameters
        self.shortfalls: defaultdict[Rank, list[str]] = defaultdict(list)
        self.products: list[Product] = []
        self.costs: list[Expression] = []
        self._balances: dict[Balance, list[Expression]] = {"work": [], "firm_need": [], "power": []}

    def __getitem__(self, name: str) -> Expression:
        return self.model.variables[name]

    def dimension(self, dim: str, size: int) -> None:
        if len(self.coords.setdefault(dim, pd.RangeIndex(size, name=dim))) != size:
            raise ValueError(f"the dimension {dim!r} has the length {len(self.coords[dim])} already, not {size}")

    def constant(self, values: NDArray[Any], *dims: str) -> xr.DataArray:
        """Numbers that are compiled into the model, and so tie it to one problem."""
        for dim, size in zip(dims, values.shape, strict=True):
            self.dimension(dim, size)
        return xr.DataArray(values, coords=[self.coords[dim] for dim in dims])

    def parameter(self, name: str, *dims: str) -> Parameter:
        """Numbers that are filled in for each solve."""
        sizes = [len(self.coords[dim]) for dim in dims]

        def compute(values: Values) -> Floats:
            return np.broadcast_to(np.asarray(values[name], dtype=float), sizes)

        return Parameter(dims, compute, self._product)

    def variable(self, name: str, *dims: str) -> Expression:
        """A variable between the parameters `name.lower` and `name.upper`, which costs `name.cost`."""
        self.bounded.append(name)
        return self.model.add_variables(coords=[self.coords[dim] for dim in dims], name=name)

    def binary(self, name: str, *dims: str) -> Expression:
        return self.model.add_variables(coords=[self.coords[dim] for dim in dims], name=name, binary=True)

    def shortfall(self, kind: Rank, *dims: str, name: str | None = None) -> Expression:
        """A variable, `short_<kind>` by default, that the solver raises above zero only if nothing else will do."""
        self.shortfalls[kind].append(name := name or f"short_{kind}")
        return self.variable(name, *dims)

    def require(self, name: str, left: Expression, sign: str, right: Parameter | xr.DataArray | float) -> None:
        if isinstance(right, Parameter):
            left, right = -right + left, 0
        self.model.add_constraints(left, sign, right, name=name)

    def add_cost(self, cost: Expression) -> None:
        """Add a term to the objective, besides the variables' own `.cost`."""
        self.costs.append(cost.sum())

    def add_to(self, balance: Balance, term: Expression) -> None:
        if balance not in self._balances:
            raise ValueError(f"the {balance} balance is closed; list this component before the one that closes it")
        self._balances[balance].append(term)

    def close(self, balance: Balance, own: Expression) -> Expression:
        """`own`, plus all that was added to `balance`."""
        return reduce(add, self._balances.pop(balance), own)

    def total(self, terms: Expression, dim: str, owners: Indices, into: str) -> Expression:
        """Sum along `dim`, each term going to its owner along `into`."""
        grouper = pd.Series(owners, index=self.coords[dim], name=into)
        summed = _linear(terms).groupby(grouper).sum()
        if len(set(owners)) == len(self.coords[into]):
            return summed
        return summed.reindex({into: self.coords[into]}).fillna(0)

    def at_sites(self, terms: Expression, dim: str) -> Expression:
        return self.total(terms, dim, getattr(self.shape, f"{dim}_site"), "site")

    def at_pools(self, terms: Expression, dim: str) -> Expression:
        return self.total(terms, dim, getattr(self.shape, f"{dim}_pool"), "pool")

    def over_pools(self, terms: Expression, pool_sets: Sequence[Indices], into: str) -> Expression:
        """For each set of pools, the sum of `terms` over their clusters. The sets may overlap, or be empty."""
        self.dimension(into, len(pool_sets))
        firsts = np.searchsorted(self.shape.cluster_pool, range(len(self.shape.pool_site) + 1)).tolist()
        pairs = [(n, c) for n, pools in enumerate(pool_sets) for p in pools for c in range(firsts[p], firsts[p + 1])]
        owners, clusters = zip(*pairs, strict=True)
        return self.total(self.pick(terms, "cluster", clusters, f"{into}_cluster"), f"{into}_cluster", owners, into)

    def pick(self, variable: Expression, dim: str, chosen: Indices, into: str) -> Expression:
        """The `chosen` entries along `dim`, which becomes `into`."""
        self.dimension(into, len(chosen))
        return variable.isel({dim: list(chosen)}).rename({dim: into}).assign_coords({into: self.coords[into]})

    def _product(self, parameter: Parameter, factor: Expression | None) -> Expression:
        own: dict[str, pd.Index] = {}
        if factor is not None:
            own_dims = factor.dims if isinstance(factor, linopy.Variable) else factor.coord_dims
            own = {str(dim): factor.indexes[dim] for dim in own_dims}
        dims = list(dict.fromkeys([*own, *parameter.dims]))
        if any(dim not in self.coords or not index.equals(self.coords[dim]) for dim, index in own.items()):
            raise ValueError("a parameter can multiply only whole dimensions; use `pick` to select")
        placeholder = self.model.add_variables(coords=[self.coords[dim] for dim in dims])

        def spread(array: xr.DataArray) -> NDArray[Any]:
            missing = [dim for dim in (*dims, "_term") if dim not in array.dims]
            values = array.expand_dims(missing).transpose(*dims, "_term").to_numpy()
            return np.broadcast_to(values, (*placeholder.shape, values.shape[-1]))

        if factor is None:
            labels = np.full((*placeholder.shape, 1), CONSTANT)
            coefficients = np.ones(labels.shape)
        elif isinstance(factor, linopy.Variable):
            labels = spread(factor.labels)
            coefficients = np.where(labels < 0, np.nan, 1.0)
        else:
            constant = spread(factor.const)
            labels = np.concatenate([spread(factor.vars), np.full(constant.shape, CONSTANT)], axis=-1)
            coefficients = np.concatenate([np.where(labels[..., :-1] < 0, 0, spread(factor.coeffs)), constant], axis=-1)
        if np.isnan(coefficients).any():
            raise ValueError("a parameter multiplies an expression with gaps; fill them first")
        self.products.append(Product(parameter, placeholder, labels, coefficients))
        return placeholder


def increase(variable: Expression) -> Expression:
    """The change since the step before; in the first step, the value itself."""
    return variable - _linear(variable).shift(step=1).fillna(0)


def _linear(terms: Expression) -> Expression:
    return terms.to_linexpr() if isinstance(terms, linopy.Variable) else terms
