"""The policy `autoscaler`: each pool's window and margin, chosen in hindsight."""

import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.errors import InputError
from tidewatt_models.fleet.inventory import Flags
from tidewatt_simulation.backtest.autoscaler_counts import Trials, try_settings
from tidewatt_simulation.backtest.autoscaler_plant import Autoscaler
from tidewatt_simulation.backtest.autoscaler_site import LONGEST_WINDOW_MINUTES, AutoscalerSetting, ScaledSite
from tidewatt_simulation.inputs import Inputs, SiteInputs, load_inputs
from tidewatt_simulation.world import World
from tidewatt_simulation.world.ticks import Tick

_WINDOWS_MINUTES = (1, 3, *range(5, 60, 5), *range(60, 120, 10), 120, 150, 180, 240, 360, 720, LONGEST_WINDOW_MINUTES)
_MARGINS = np.r_[0.0, np.geomspace(0.02, 20, 31)].round(4)  # of the first pass, each 26% above the last
_FINE_WINDOWS, _FINE_MARGINS = 12, 56  # of the second
_LATE_BATCH_SHARE = 0.0002
_FIRST_ADDED_SHARE = 0.01
_MOST_RUNS = 8  # on the plant


def server_hours_at(scenario: Inputs | Path | str, violation_share: float, site: str | None = None) -> float:
    """The fewest powered server-hours with which the autoscaler violates the SLA in at most this share of ticks.

    It is the sum over the pools of all sites, or of `site`, each within that share. A pool that cannot keep the share
    counts with its fewest violations. The figure is the model's, which equals the plant's where no server fails.
    """
    if not 0 <= violation_share <= 1:
        raise InputError(f"violation_share should lie between 0 and 1, but is {violation_share}")
    inputs = scenario if isinstance(scenario, Inputs) else load_inputs(Path(scenario))
    if not (sites := [one for one in inputs.sites if site in (None, one.spec.name)]):
        raise InputError(f"{inputs.source}: has no site {site!r}")
    searches = (_Search(pool, violation_share, "server_hours") for pool in _pools(sites, inputs).values())
    return sum(float(search.trials.server_hours[search.best]) for search in searches)


def _pools(sites: list[SiteInputs], inputs: Inputs) -> dict[tuple[str, str], ScaledSite]:
    return {(one.spec.name, pool): ScaledSite(one, inputs, pool) for one in sites for pool in one.spec.pool_names}


class Hindsight:
    """Each pool's setting with the least operating carbon within the strictest `violation_share` of its services."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self._searches = {
            key: _Search(pool, pool.violation_share, "operating_kg")
            for key, pool in _pools(inputs.sites, inputs).items()
        }
        self._runs = 0
        self._violations: Counter[tuple[str, str]] = Counter()  # by site and pool, in the last run

    @property
    def settings(self) -> dict[str, AutoscalerSetting]:
        """The chosen settings by site, or by `site/pool` at a site with services."""
        return {
            f"{site}/{pool}" if search.site.inputs.spec.demand else site: search.setting
            for (site, pool), search in self._searches.items()
        }

    def run(self, world: World) -> Iterator[dict[str, Tick]]:
        self._runs += 1
        self._violations.clear()
        scalers = [Autoscaler(world.sites[name], one.site, one.setting) for (name, _), one in self._searches.items()]
        while world.step < self._inputs.scenario.steps:
            for scaler in scalers:
                scaler.cycle()
            ticks = world.tick()
            self._violations.update((name, pool) for name, tick in ticks.items() for pool in tick.violated_pools)
            yield ticks

    def tighten(self) -> bool:
        """Choose again for the pools that missed the SLA in the last run. Says whether another run is needed."""
        if self._runs == _MOST_RUNS:
            return False
        changed = [search.tighten(self._violations[key]) for key, search in self._searches.items()]
        return any(changed)


class _Search:
    """The search for one pool's setting: a coarse grid, and then a fine one around the best windows' least margins."""

    def __init__(self, site: ScaledSite, violation_share: float, measure: str) -> None:
        self.site, self._measure = site, measure
        self._added_share = 0.0  # of capacity, beyond the model's choice
        self._allowed = math.floor(violation_share * len(site.firm_servers) + 1e-6)
        tick_minutes = site.scenario.tick_minutes
        windows = np.unique([math.ceil(minutes / tick_minutes) * tick_minutes for minutes in _WINDOWS_MINUTES])
        self.trials = try_settings(site, windows.repeat(len(_MARGINS)), np.tile(_MARGINS, len(windows)))

        enough, costs = (values.reshape(len(windows), -1) for values in (self._enough(self._allowed), self._costs))
        rows = np.flatnonzero(enough.any(axis=1))
        above = enough[rows].argmax(axis=1)
        below = np.maximum(above - 1, 0)
        promising = np.argsort(costs[rows, below] + costs[rows, above], kind="stable")[:_FINE_WINDOWS]
        # It goes a little further, for a plant whose failures make it need more than the model.
        margins = np.linspace(_MARGINS[below[promising]], 1.05 * _MARGINS[above[promising]], _FINE_MARGINS, axis=1)
        fine = try_settings(site, windows[rows[promising]].repeat(_FINE_MARGINS), margins.round(4).ravel())
        self.trials = Trials._make(map(np.concatenate, zip(self.trials, fine, strict=True)))
        self.best = self._cheapest(self._enough(self._allowed))

    @property
    def setting(self) -> AutoscalerSetting:
        window_minutes, margin = self.trials.window_minutes[self.best], self.trials.margin[self.best]
        margin += (1 + margin) * self._added_share
        return AutoscalerSetting(window_minutes=int(window_minutes), margin=round(float(margin), 4))

    @property
    def _costs(self) -> Floats:
        costs: Floats = getattr(self.trials, self._measure)
        return costs

    def _enough(self, violations: int) -> Flags:
        """The settings that keep the SLA and finish batch in time, or else come as near to that as any."""
        trials = self.trials
        within = trials.violations <= max(violations, trials.violations.min())
        enough: Flags = within & (trials.late_batch_share <= trials.late_batch_share[within].min() + _LATE_BATCH_SHARE)
        return enough

    def _cheapest(self, chosen: Flags) -> int:
        trials = self.trials
        return int(np.lexsort((trials.margin, trials.server_hours, self._costs, ~chosen))[0])

    def tighten(self, violations: int) -> bool:
        """Choose a safer setting if the simulated run had too many violations, and say whether it did so.

        It asks the model for that many fewer violations. Once the model has none fewer, it adds ever more margin.
        """
        trials = self.trials
        if violations <= self._allowed or trials.violations.min() > self._allowed:
            return False
        wanted = trials.violations[self.best] - (violations - self._allowed)
        if wanted >= trials.violations.min() and not self._added_share:
            self.best = self._cheapest(self._enough(wanted))
        else:
            self._added_share = 2 * self._added_share + _FIRST_ADDED_SHARE
        return True
