"""Changes to try on a plan, and their effects in words."""

from functools import cached_property
from typing import Any

from tidewatt_models.base import Floats
from tidewatt_models.explain.records import Effect
from tidewatt_models.formats.problem import Problem
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.planner.sensitivity import Bound, Sensitivity, WindowTotals
from tidewatt_models.wording import given_up, listed, mass, number

_NOISE = 1e-5  # of a typical server's load, power or cost in a step
_LEAST_LOAD = 0.01  # of a typical server's: less would drown in the solver's tolerances
_MONEY = {
    "energy_cost": "energy",
    "demand_cost": "demand charges",
    "wear_cost": "battery wear",
    "link_cost": "links",
    "leftover_cost": "charge and batch left at the end",
}


def nudge_rps(server_rps: float) -> float:
    """How much load to add in a trial, where one server carries `server_rps`."""
    return max(1.0, _LEAST_LOAD * server_rps)


class Trials:
    """Solves a plan's relaxation again with one change, and gives the effect of that change.

    Without a relaxation, or past its time limit, every effect is None.
    """

    def __init__(self, problem: Problem, relaxation: Sensitivity | None) -> None:
        self.problem = problem
        self._relaxation = relaxation if relaxation and relaxation.solution else None
        self._unit_rps = relaxation.instance.window.server_rps if relaxation else 1.0
        self.has_pools = bool(problem.services) or any(site.pools != [DEFAULT] for site in problem.sites)
        units = {problem.work_units.get(pool) for site in problem.sites for pool in site.pools}
        self._work_unit = units.pop() if len(units) == 1 else None

    @cached_property
    def base(self) -> WindowTotals | None:
        return self._relaxation.totals() if self._relaxation else None

    def of_problem(self, size: float = 1.0, **changes: Any) -> Effect | None:
        """The effect of `changes` to the problem, divided by their `size`."""
        return self._effect(self.problem.replace(**changes), (), size)

    def of_site(self, index: int, size: float = 1.0, **changes: Any) -> Effect | None:
        return self._effect(self._with_site(index, changes), (), size)

    def with_draw(self, index: int, **changes: Any) -> tuple[Effect | None, Floats | None]:
        """The effect of a change to a site, and what it would then draw from the grid."""
        after = self._totals(self._with_site(index, changes), ())
        return self._compared(after, 1.0), after.grid_kw[index] if after else None

    def _with_site(self, index: int, changes: dict[str, Any]) -> Problem:
        sites = list(self.problem.sites)
        sites[index] = sites[index].replace(**changes)
        return self.problem.replace(sites=sites)

    def of_limits(self, problem: Problem) -> Effect | None:
        """The effect of solving `problem`, which has other limits on services and so other routes."""
        if not (self.base and self._relaxation) or self._relaxation.budget.ran_out:
            return None
        return self._compared(self._relaxation.totals_afresh(problem), 1.0)

    def within(self, *bounds: Bound) -> Effect | None:
        return self._effect(None, bounds, 1.0)

    def load_at_most(self, variable: str, rows: list[int], step: int, rps: float) -> Effect | None:
        return self.within(Bound(f"{variable}.upper", (rows, step), rps / self._server_rps(variable, rows[0])))

    def _server_rps(self, variable: str, row: int) -> float:
        """The model's unit of a row of `flow` or `batch`."""
        if not self._relaxation:
            return 1.0
        instance = self._relaxation.instance
        return float((instance.route_rps if variable == "flow" else instance.queue_rps)[row, 0])

    def held(self, variable: str, row: int, step: int) -> Bound:
        return Bound(f"{variable}.upper", (row, step), self._value(variable, row, step))

    def one_more(self, variable: str, row: int, step: int, *bounds: Bound) -> Effect | None:
        """The effect of one more request/s of `flow` or `batch`, kW of `discharge`, or `active` server."""
        unit = self._server_rps(variable, row) if variable in ("flow", "batch") else 1.0
        size = nudge_rps(unit)
        least = self._value(variable, row, step) + size / unit
        return self._effect(None, (Bound(f"{variable}.lower", (row, step), least), *bounds), size)

    def _value(self, variable: str, row: int, step: int) -> float:
        solution = self._relaxation.solution if self._relaxation else None
        return float(solution[variable][row, step]) if solution else 0.0

    def _effect(self, problem: Problem | None, bounds: tuple[Bound, ...], size: float) -> Effect | None:
        return self._compared(self._totals(problem, bounds), size)

    def _totals(self, problem: Problem | None, bounds: tuple[Bound, ...]) -> WindowTotals | None:
        if not (self.base and self._relaxation) or self._relaxation.budget.ran_out:
            return None
        return self._relaxation.totals(problem, *bounds)

    def _compared(self, after: WindowTotals | None, size: float) -> Effect | None:
        before, relaxation = self.base, self._relaxation
        if not (before and after and relaxation):
            return None

        def change(new: float, old: float, scale: float) -> float:
            return (new - old) / size if abs(new - old) > _NOISE * scale + 1e-10 * abs(old) else 0.0

        def money(name: str) -> float:
            return change(getattr(after, name), getattr(before, name), relaxation.instance.unit_cost)

        def carbon(name: str, weight: float) -> float | None:
            counts = weight * self.problem.costs.carbon_per_kg
            return change(getattr(after, name), getattr(before, name), 0.1) if counts else None

        costs = self.problem.costs
        short = {
            kind: change(amount, before.shortfalls[kind], 10 * self._unit_rps / nudge_rps(self._unit_rps))
            for kind, amount in after.shortfalls.items()
        }
        return Effect(
            operating_kg=carbon("operating_kg", costs.operating_weight),
            embodied_kg=carbon("embodied_kg", costs.embodied_weight),
            **{name: money(name) for name in ("objective", *_MONEY)},
            shortfalls={kind: amount for kind, amount in reversed(short.items()) if amount},
            in_pool_units=self.has_pools,
            work_unit=self._work_unit,
        )


def would(effect: Effect) -> str:
    """The words that follow "... would": service first, then carbon, and then the money in brackets."""
    service = [
        f"{'leave another' if amount > 0 else 'avoid'} "
        + given_up(kind, abs(amount), of_pool=effect.in_pool_units, unit=effect.work_unit)
        for kind, amount in effect.shortfalls.items()
    ]
    kinds = [(kg, kind) for kg, kind in ((effect.operating_kg, "operating"), (effect.embodied_kg, "embodied")) if kg]
    carbon = [
        f"{verb} {' and '.join(amounts)}"
        for verb, sign in sorted((("add", 1), ("save", -1)), key=lambda pair: -pair[1] * (kinds[0][0] if kinds else 1))
        if (amounts := [f"{mass(abs(kg))} {kind}" for kg, kind in kinds if kg * sign > 0])
    ]
    money = {word: getattr(effect, name) for name, word in _MONEY.items()}
    parts = [f"{word} {_signed(cost)}" for word, cost in money.items() if abs(cost) > 0.01 * abs(effect.objective)]
    if not (service or carbon or parts or effect.objective):
        return "make no difference"
    words = listed([*service, *carbon]) + (" carbon" if carbon else "") or "leave the carbon that counts as it is"
    return f"{words} (objective {_signed(effect.objective)}{', with ' if parts else ''}{listed(parts)})"


def _signed(value: float) -> str:
    return f"{'+' if value > 0 else ''}{number(value)}"
