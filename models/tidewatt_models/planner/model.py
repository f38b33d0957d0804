"""The model, in linopy: the one statement of the mathematics.

Every coefficient, bound and cost here is one entry of a named array, used as it stands, and `numbers.py` works those
arrays out. That is what lets `program.py` compile the model once and give it new numbers later.

Load is counted in typical servers' worth, power in kW, and energy in kWh. A variable that starts with `short_`
measures what is given up.
"""

from collections.abc import Callable
from typing import Any

import linopy
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tidewatt_models.base import Floats
from tidewatt_models.planner.shape import Indices, Shape

Expression = Any  # linopy's variables and expressions, whose operators have no useful types


class Builder:
    """A linopy model under construction. `numbers` gives the array of a name, in a wanted shape."""

    def __init__(self, shape: Shape, numbers: Callable[[str, tuple[int, ...]], Floats]) -> None:
        self.shape = shape
        self.model = linopy.Model(sparse=True)
        self.costs: list[Expression] = []
        self._numbers = numbers
        self.coords = {dim: pd.RangeIndex(size, name=dim) for dim, size in shape.sizes.items()}

    def __getitem__(self, name: str) -> Expression:
        return self.model.variables[name]

    def array(self, values: NDArray[Any], *dims: str) -> xr.DataArray:
        for dim, size in zip(dims, values.shape, strict=True):
            self.coords.setdefault(dim, pd.RangeIndex(size, name=dim))
        return xr.DataArray(values, coords=[self.coords[dim] for dim in dims])

    def number(self, name: str, *dims: str) -> xr.DataArray:
        return self.array(self._numbers(name, tuple(len(self.coords[dim]) for dim in dims)), *dims)

    def variable(self, name: str, *dims: str) -> Expression:
        """A variable between the numbers `name.lower` and `name.upper`, which costs `name.cost`."""
        lower, upper, cost = (self.number(f"{name}.{part}", *dims) for part in ("lower", "upper", "cost"))
        variable = self.model.add_variables(lower, upper, name=name)
        self.costs.append((variable * cost).sum())
        return variable

    def require(self, name: str, left: Expression, sign: str, right: xr.DataArray | float) -> None:
        self.model.add_constraints(left, sign, right, name=name)

    def total(self, terms: Expression, dim: str, owners: Indices, into: str) -> Expression:
        """Sum along `dim`, each term going to its owner along `into`."""
        grouper = pd.Series(owners, index=self.coords[dim], name=into)
        summed = (1 * terms).groupby(grouper).sum()
        if len(set(owners)) == len(self.coords[into]):
            return summed
        return summed.reindex({into: self.coords[into]}).fillna(0)

    def at_sites(self, terms: Expression, dim: str) -> Expression:
        return self.total(terms, dim, getattr(self.shape, f"{dim}_site"), "site")

    def pick(self, variable: Expression, dim: str, chosen: Indices, into: str) -> Expression:
        """The `chosen` entries along `dim`, which becomes `into`."""
        self.coords.setdefault(into, pd.RangeIndex(len(chosen), name=into))
        return variable.isel({dim: list(chosen)}).rename({dim: into}).assign_coords({into: self.coords[into]})


def build(
    shape: Shape, numbers: Callable[[str, tuple[int, ...]], Floats], *extras: Callable[[Builder], None]
) -> Builder:
    """The linear model, and then the `extras`: one way to count embodied carbon, and whatever branching needs."""
    with linopy.options as options:
        options.set_value(semantics="v1")  # so that a NaN or a misaligned label is an error
        b = Builder(shape, numbers)
        define_servers(b)
        define_routing(b)
        define_batch(b)
        define_load_balance(b)
        define_reserve(b)
        define_site_loss(b)
        define_battery(b)
        define_power_balance(b)
        define_starts(b)
        define_min_active(b)
        for define in extras:
            define(b)
        b.model.add_objective(linopy.merge(b.costs, cls=linopy.LinearExpression))
    return b


def _increase(variable: Expression) -> Expression:
    """The change since the step before; in the first step, the value itself."""
    return variable - (1 * variable).shift(step=1).fillna(0)


def define_servers(b: Builder) -> None:
    """load <= sum of capacity * active, in each group."""
    active, load = b.variable("active", "cluster", "step"), b.variable("load", "group", "step")
    capacity = b.total(active * b.number("capacity", "cluster"), "cluster", b.shape.cluster_group, "group")
    b.require("capacity", load - capacity, "<=", 0)


def define_routing(b: Builder) -> None:
    """A site sends only the movable share of its own arrivals and surge; flow + surge <= a link's capacity."""
    if not b.shape.link_source:
        return
    for name in ("flow", "surge"):
        sent = b.total(b.variable(name, "link", "step"), "link", b.shape.link_source, "site")
        b.require(f"movable_{name}", sent, "<=", b.number(f"movable_{name}", "site", "step"))
    b.require("link_capacity", b["flow"] + b["surge"], "<=", b.number("link_capacity", "link", "step"))


def _gained(b: Builder, name: str) -> Expression:
    shape = b.shape
    return b.total(b[name], "link", shape.link_target, "site") - b.total(b[name], "link", shape.link_source, "site")


def define_batch(b: Builder) -> None:
    """The work done so far is `done`, which lies between due and released, less what is late."""
    if not b.shape.queue_site:
        return
    batch, done, late = (b.variable(name, "queue", "step") for name in ("batch", "done", "short_batch_deadline"))
    b.require("batch_progress", _increase(done) - _increase(late) - batch, "=", 0)


def define_load_balance(b: Builder) -> None:
    """load + unserved = arrivals + pinned + flows in - flows out + batch."""
    balance = b.at_sites(b["load"], "group") + b.variable("short_interactive", "site", "step")
    if b.shape.link_source:
        balance -= _gained(b, "flow")
    if b.shape.queue_site:
        balance -= b.at_sites(b["batch"], "queue")
    b.require("load_balance", balance, "=", b.number("interactive", "site", "step"))


def define_reserve(b: Builder) -> None:
    """load - preemptible batch + the surge that lands <= sum of firm * active - margin.

    `firm` is what a server adds to the capacity that survives with the wanted confidence. It is linear here, and is
    fitted to the exact rule between solves. `margin` is zero unless the planner branches on it.

    Besides, the load stays within the site's expected capacity, or in `cluster` scope on each cluster's primaries.
    """
    served, firm = b.at_sites(b["load"], "group"), b["active"] * b.number("firm", "cluster", "step")
    if b.shape.pooled:
        assured = b.at_sites(firm, "cluster") - b.variable("margin", "site", "step")
        exposed = served - _expected(b) - b.variable("short_exposed", "site", "step")
    else:
        primaries = firm - b.variable("margin", "cluster", "step")
        assured = b.at_sites(primaries, "cluster")
        load = b.pick(b["load"], "group", b.shape.cluster_group, "cluster")
        exposed = load - primaries - b.variable("short_exposed", "cluster", "step")
    b.require("dependable_load", exposed, "<=", 0)

    need = served - b.variable("short_reserve", "site", "step")
    if b.shape.link_source:
        need += _gained(b, "surge")
    if b.shape.queue_site:
        need -= b.at_sites(b["batch"] * b.number("preemptible", "queue"), "queue")
    b.require("firm_need", assured - need, ">=", b.number("own_surge", "site", "step"))


def _expected(b: Builder) -> Expression:
    return b.at_sites(b["active"] * b.number("expected", "cluster"), "cluster")


def define_site_loss(b: Builder) -> None:
    """The expected capacity of all sites, less any one's, covers a share of all interactive load."""
    if not b.shape.site_loss:
        return
    running, each = b.variable("running", "step"), _expected(b)
    b.require("running", each.sum("site") - running, "=", 0)
    others = b.variable("short_site_loss", "site", "step") + running - each
    b.require("site_loss", others, ">=", b.number("cover", "site", "step"))


def define_battery(b: Builder) -> None:
    """stored rises by charge * efficiency and falls by discharge / efficiency, and ends at its target or above."""
    if not b.shape.battery_site:
        return
    charge, discharge, stored = (b.variable(name, "battery", "step") for name in ("charge", "discharge", "stored"))
    gain = charge * b.number("kwh_per_kw_in", "battery") - discharge * b.number("kwh_per_kw_out", "battery")
    b.require("stored_energy", _increase(stored) - gain, "=", b.number("first_kwh", "battery", "step"))
    last = stored.isel(step=[-1]).sum("step")
    b.require("final_charge", last + b.variable("short_final_charge", "battery"), ">=", b.number("last_kwh", "battery"))


def define_power_balance(b: Builder) -> None:
    """grid + PV + discharge - charge = base load + standing power * active + dynamic power * load."""
    grid, pv, beyond_limit = (b.variable(name, "site", "step") for name in ("grid", "pv", "short_grid_limit"))
    balance = grid + pv + beyond_limit
    balance -= b.at_sites(b["active"] * b.number("standing_kw", "cluster"), "cluster")
    balance -= b.at_sites(b["load"] * b.number("dynamic_kw", "group"), "group")
    if b.shape.battery_site:
        balance += b.at_sites(b["discharge"] - b["charge"], "battery")
    b.require("power_balance", balance, "=", b.number("base_kw", "site", "step"))


def define_starts(b: Builder) -> None:
    """starts >= the rise in active servers."""
    if not b.shape.starter_cluster:
        return
    rise = _increase(b.pick(b["active"], "cluster", b.shape.starter_cluster, "starter"))
    b.require("starts", rise - b.variable("starts", "starter", "step"), "<=", b.number("were_on", "starter", "step"))
    for name in ("wake", "stop"):
        _define_budget(b, name)


def _define_budget(b: Builder, name: str) -> None:
    """A site's starts, or its stops, stay within its budget, but for an excess that costs more than it can save."""
    shape, dim, member = b.shape, f"{name}_limited", f"{name}_member"
    place = {site: index for index, site in enumerate(getattr(shape, f"{dim}_site"))}
    if not place:
        return
    rows = [(row, cluster) for row, cluster in enumerate(shape.starter_cluster) if shape.cluster_site[cluster] in place]
    starters, clusters = zip(*rows, strict=True)
    switched = b.pick(b["starts"], "starter", starters, member)
    if name == "stop":
        rise = _increase(b.pick(b["active"], "cluster", clusters, member))
        switched = (switched - rise) * b.number("known_before", member, "step")
    total = b.total(switched, member, tuple(place[shape.cluster_site[cluster]] for cluster in clusters), dim)
    excess = b.variable(f"over_{name}_budget", dim, "step")
    b.require(f"{name}_budget", total - excess, "<=", b.number(f"{name}_budget", dim, "step"))


def define_min_active(b: Builder) -> None:
    """active >= min_active. Where power is sure to suffice, this is a plain bound instead."""
    if not b.shape.squeezed_cluster:
        return
    active = b.pick(b["active"], "cluster", b.shape.squeezed_cluster, "squeezed")
    missing = b.variable("short_min_active", "squeezed", "step")
    b.require("min_active", active + missing, ">=", b.number("min_active", "squeezed", "step"))


def define_embodied_tangents(b: Builder) -> None:
    """A day's server-steps are split into stretches, each costed by one tangent to the convex embodied carbon."""
    used = b.total(b["active"], "step", b.shape.step_day, "day")
    b.require("embodied", b.variable("stretch", "cluster", "day", "tangent").sum("tangent") - used, "=", 0)
