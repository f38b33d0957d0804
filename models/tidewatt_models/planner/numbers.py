"""The named arrays that fill the model. A bound or cost that is not named has its default: 0, infinity, 0."""

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.planner.shape import Shape
from tidewatt_models.window import Window

Numbers = dict[str, Floats | float]

# Among equal costs, prefer fewer servers, less power, an idle battery and load at home. In typical servers' cost.
_TIE_BREAK = 2e-6
_SOC_NOISE_KWH = 1e-3
_OVER_BUDGET_COST = 1e3  # of one start or stop too many, in typical servers' cost


def look_up(numbers: Numbers, name: str) -> Floats | float:
    if name in numbers or "." not in name:
        return numbers[name]
    return np.inf if name.endswith(".upper") else 0.0


class Terms:
    """One problem's numbers, in the model's units, and the way back to the problem's."""

    def __init__(self, window: Window, shape: Shape) -> None:
        self.window, self.shape = window, shape
        self.unit_rps = window.server_rps
        self.unit_cost = _server_step_cost(window)
        self.numbers: Numbers = {}
        self._fixed_cost = 0.0  # the part of the objective that no variable carries
        self._most_tie_break = 0.0
        self._servers()
        self._budgets()
        self._routing()
        self._batch()
        self._power()
        self._batteries()

    def lower_bound(self, solver_bound: float) -> float:
        """A bound on the model's objective, as a bound on the problem's."""
        return (solver_bound - self._most_tie_break) * self.unit_cost + self._fixed_cost

    def by_site(self, rows: Floats, owners: tuple[int, ...]) -> list[Floats]:
        return np.split(rows, np.searchsorted(owners, range(1, self.shape.sites)))

    def _priced(self, name: str, cost: Floats | float, upper: Floats, most: Floats, weight: float = 1.0) -> None:
        """Give a variable a cost with a tie-break. `most` is at least its sum over its first dimension."""
        self.numbers[f"{name}.cost"] = np.divide(cost, self.unit_cost) + _TIE_BREAK * weight
        self.numbers[f"{name}.upper"] = upper
        self._most_tie_break += _TIE_BREAK * weight * float(np.sum(most + np.zeros(self.window.steps)))

    def _servers(self) -> None:
        window, shape = self.window, self.shape
        available, least = window.stacked("available"), window.stacked("min_active")
        squeezed, starters = list(shape.squeezed_cluster), list(shape.starter_cluster)
        self._priced("active", 0.0, available, available.sum())
        floor = least.copy()
        floor[squeezed] = 0
        were_on = np.zeros((len(starters), window.steps))
        active_now = window.stacked("active_before")
        were_on[:, :1] = np.where(np.isnan(active_now), available, active_now)[starters]
        start_cost = window.stacked("start_kg")[starters] * window.sites[0].embodied_cost_per_kg
        start_cost = start_cost + window.stacked("boot_cost")[starters]
        self.numbers |= {
            "active.lower": floor,
            "min_active": least[squeezed],
            "capacity": window.stacked("capacity_rps")[:, 0] / self.unit_rps,
            "expected": window.stacked("expected_rps")[:, 0] / self.unit_rps,
            "cover": window.cover_rps / self.unit_rps,
            "were_on": were_on,
            "starts.cost": start_cost / self.unit_cost,
            "margin.upper": 0.0,
        }

    def _budgets(self) -> None:
        window, shape = self.window, self.shape
        if not (shape.wake_limited_site or shape.stop_limited_site):
            return
        known = np.ones((len(shape.cluster_site), window.steps))
        known[:, :1] = ~np.isnan(window.stacked("active_before"))
        self.numbers["known_before"] = known[np.isin(shape.cluster_site, shape.stop_limited_site)]
        wakes, stops = (
            window.per_site(f"{name}_budget")[:, None] + np.zeros(window.steps) for name in ("wake", "stop")
        )
        for index, site in enumerate(window.sites):
            wakes[index, 0] = max(wakes[index, 0], np.nansum(np.maximum(site.min_active - site.active_before, 0)))
            stops[index, 0] -= np.nansum(site.active_before)
        most = np.array([[site.available.sum()] for site in window.sites])
        for name, budget, sites in (("wake", wakes, shape.wake_limited_site), ("stop", stops, shape.stop_limited_site)):
            self.numbers |= {
                f"{name}_budget": budget[list(sites)],
                f"over_{name}_budget.upper": most[list(sites)],
                # An excess costs less the later it comes, so that the steps carried out first can be carried out.
                f"over_{name}_budget.cost": _OVER_BUDGET_COST * np.linspace(2, 1, window.steps),
            }

    def _routing(self) -> None:
        window, unit = self.window, self.unit_rps
        capacity = window.link_capacity_rps / unit
        for name, own_rps, cost in (
            ("flow", window.arrivals_rps, window.link_cost_per_rps * unit),
            ("surge", window.surge_rps, 0.0),
        ):
            movable = self.numbers[f"movable_{name}"] = window.movable_share * own_rps / unit
            self._priced(name, cost, np.minimum(capacity, movable[window.link_source]), movable.sum(axis=0), 0.25)
        self.numbers |= {
            "link_capacity": capacity,
            "interactive": (window.arrivals_rps + window.pinned_rps) / unit,
            "own_surge": window.surge_rps / unit,
        }

    def _batch(self) -> None:
        window = self.window
        unit_work = self.unit_rps * window.hours
        released, backlog_cost = window.stacked("released"), window.stacked("backlog_cost")
        self._fixed_cost += float(backlog_cost @ released[:, -1])
        self.numbers |= {
            "done.lower": window.stacked("due") / unit_work,
            "done.upper": released / unit_work,
            "batch.cost": -backlog_cost[:, None] * unit_work / self.unit_cost,
            "preemptible": window.stacked("preemptible"),
        }

    def _power(self) -> None:
        window, sites = self.window, self.window.sites
        dynamic_kw = np.zeros(len(self.shape.group_site))
        dynamic_kw[list(self.shape.cluster_group)] = window.stacked("dynamic_kw_per_rps")[:, 0] * self.unit_rps
        base_kw = np.array([[site.spec.base_load_kw] for site in sites])
        limit_kw, cost = window.per_site("grid_limit_kw")[:, None], window.per_site("grid_cost_per_kw")
        battery_kw = np.array([[site.spec.battery.power_kw if site.spec.battery else 0] for site in sites])
        self.most_kw: Floats = base_kw + battery_kw + [site.full_kw[:, 0] @ site.available for site in sites]
        self._priced("grid", cost, limit_kw, self.most_kw.sum(), self._per_kw)
        self.numbers |= {
            "pv.upper": window.per_site("pv_kw"),
            "short_grid_limit.cost": cost / self.unit_cost,
            "short_grid_limit.upper": np.maximum(-window.per_site("supply_kw"), 0),
            "standing_kw": window.stacked("standing_kw")[:, 0],
            "dynamic_kw": dynamic_kw,
            "base_kw": base_kw,
        }

    @property
    def _per_kw(self) -> float:
        """A tie-break for power, on the scale of that for servers."""
        return 1 / (float(self.window.stacked("full_kw").mean()) or 1.0)

    def _batteries(self) -> None:
        batteries = [site.battery for site in self.window.problem.sites if site.battery]

        def column(field: str) -> Floats:
            return np.array([getattr(battery, field) for battery in batteries], dtype=float)[:, None]

        size, power_kw, efficiency = column("capacity_kwh"), column("power_kw"), column("efficiency")
        first, last, value = (np.zeros((len(batteries), self.window.steps)) for _ in range(3))
        first[:, :1], value[:, -1:] = column("soc") * size, column("stored_value_per_kwh")
        self._fixed_cost += float(value[:, -1] @ first[:, 0])
        self.first_kwh, lowest, highest = first[:, :1], column("min_soc") * size, column("max_soc") * size
        self.lowest_kwh = np.where(self.first_kwh > lowest - _SOC_NOISE_KWH, np.minimum(lowest, self.first_kwh), lowest)
        self.highest_kwh = np.where(
            self.first_kwh < highest + _SOC_NOISE_KWH, np.maximum(highest, self.first_kwh), highest
        )
        self._priced("discharge", 0.0, power_kw + last, power_kw.sum(), self._per_kw / 2)
        self.numbers |= {
            "charge.upper": power_kw + last,
            "stored.lower": np.minimum(lowest, self.first_kwh) + last,
            "stored.upper": np.maximum(highest, self.first_kwh) + last,
            "stored.cost": -value / self.unit_cost,
            "kwh_per_kw_in": self.window.hours * efficiency[:, 0],
            "kwh_per_kw_out": self.window.hours / efficiency[:, 0],
            "first_kwh": first,
            "last_kwh": (column("target_soc") * size)[:, 0],
        }


def _server_step_cost(window: Window) -> float:
    """What a typical server costs in a step. Costs are measured in this, so that their scale does not matter."""
    power = float(window.stacked("full_kw").mean() * np.abs(window.per_site("grid_cost_per_kw")).mean())
    wear_kg = np.concatenate([site.marginal_kg_per_day(site.available / 2) for site in window.sites])
    typical = power + window.sites[0].embodied_cost_per_kg * float(np.median(wear_kg)) * window.hours / 24
    moving = float(window.link_cost_per_rps.max(initial=0)) * window.server_rps
    waiting = float(window.stacked("backlog_cost").max(initial=0)) * window.server_rps * window.hours
    return max(typical, 1e-6 * max(moving, waiting)) or 1.0
