"""summary.json: every figure that the report shows."""

from typing import Any, Literal

from pydantic import Field

from tidewatt_models.base import Record, Time
from tidewatt_simulation.backtest.bills import total
from tidewatt_simulation.backtest.scores import ForecastError
from tidewatt_simulation.backtest.settling import SettledTotals, SettlingPrice
from tidewatt_simulation.backtest.trade_off import TradeOff

RIVAL = "autoscaler"
_LARGE_SETTLEMENT_SHARE = 0.05
_HIGHER_PEAK_SHARE = 0.005


def higher_peaks(run: SettledTotals, baseline: SettledTotals) -> list[str]:
    """The sites whose peak is higher in `run`, the largest rise first."""
    own_kw, before_kw = run.peak_kw, baseline.peak_kw
    sites = [site for site, kw in own_kw.items() if kw > (1 + _HIGHER_PEAK_SHARE) * before_kw[site]]
    return sorted(sites, key=lambda site: before_kw[site] / own_kw[site])


def saved_share(run: SettledTotals, baseline: SettledTotals, measure: str) -> float | None:
    """The share of the baseline's `measure` that `run` saves. None if either is unknown or the baseline has none."""
    own, before = getattr(run, measure), getattr(baseline, measure)
    return 1 - own / before if own is not None and before is not None and before > 0 else None


class SweepPoint(Record):
    """The runs for one value of a `--sweep`."""

    key: str
    """The key that is varied."""
    value: Any
    """Its value in these runs."""
    settling_prices: dict[str, SettlingPrice]
    """This point's own settling prices by site, since the value may change what a server or a kWh costs."""
    policies: dict[str, SettledTotals]
    """The totals of each policy, by its name."""


class Summary(Record):
    """A backtest's summary.json, which holds every figure that the report shows."""

    format: Literal[1] = 1
    """The version of this format."""
    scenario: str
    """The name of the scenario's file."""
    start: Time
    """The start of the run."""
    days: int
    """The length of the run."""
    seed: int
    """The seed from which failures were drawn."""
    carbon_signal: str | None
    """The kind of carbon intensity, if the scenario or its files name one."""
    overrides: dict[str, Any] = Field(default_factory=dict)
    """The values that were changed with `--set`."""
    notes: list[str] = Field(default_factory=list)
    """Remarks on the inputs and the runs, such as gaps that were bridged."""
    settling_prices: dict[str, SettlingPrice]
    """By site, the prices at which every policy and variant pays for unfinished batch and lost charge."""
    policies: dict[str, SettledTotals]
    """The totals of each policy, by its name."""
    variant_days: int = 0
    """How many days from the start the variants cover."""
    variants: dict[str, SettledTotals] = Field(default_factory=dict)
    """The totals of the extra runs that price each lever, cover for a lost site, and embodied carbon."""
    sweep: list[SweepPoint] = Field(default_factory=list)
    """The runs of each `--sweep`."""
    trade_off: TradeOff | None = None
    """The runs that show carbon against cost, if there are any."""
    forecast_errors: list[ForecastError] = Field(default_factory=list)
    """The errors of the forecasts that plans were made on."""

    @property
    def baseline(self) -> str:
        """The policy that savings are counted from: the autoscaler, or else the least able one that was run."""
        return RIVAL if RIVAL in self.policies else next(iter(self.policies))

    @property
    def savings_against_autoscaler(self) -> dict[str, float | None]:
        """The share of its settled operating carbon that each other policy saves. Empty unless it was run."""
        others = [name for name in self.policies if name != RIVAL] if RIVAL in self.policies else []
        return {name: self.saving(name, "settled_operating_kg", RIVAL) for name in others}

    @property
    def runs(self) -> dict[str, SettledTotals]:
        """The policies, and then those of each point of a sweep."""
        return self.policies | {
            f"{name}, {point.key.rpartition('.')[2]} = {point.value}": run
            for point in self.sweep
            for name, run in point.policies.items()
        }

    @property
    def too_short_to_rank(self) -> bool:
        """Whether settling moves some policy's total so far that its cautious price may decide their order."""
        runs = self.policies.values()
        moves = [(run.settled_total_kg - run.total_kg, run.total_kg) for run in runs]
        moves += [
            (total(run.ending_cost_by_site.values()) or 0.0, run.settled_cost) for run in runs if run.settled_cost
        ]
        return any(abs(move) > _LARGE_SETTLEMENT_SHARE * abs(whole) for move, whole in moves)

    @property
    def peak_baseline(self) -> str | None:
        """The policy that stands for the site without tidewatt, if one was run."""
        return next((name for name in (RIVAL, "always-on") if name in self.policies), None)

    def peak_rises(self, policy: str) -> list[str]:
        """The sites whose peak is higher under `policy` than under `peak_baseline`, the largest rise first."""
        if self.peak_baseline is None or policy == "always-on":
            return []
        return higher_peaks(self.policies[policy], self.policies[self.peak_baseline])

    def saving(self, policy: str, measure: str, against: str | None = None) -> float | None:
        """The share of the baseline's `measure`, or of `against`'s, that `policy` saves. A loss is negative."""
        return saved_share(self.policies[policy], self.policies[against or self.baseline], measure)
