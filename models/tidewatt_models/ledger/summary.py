"""Ledger rows summed for a period. Each sum is over the rows in which it is known, and says how many those are."""

from collections import Counter
from collections.abc import Iterable, Sequence
from math import fsum

from tidewatt_models.base import Record, Time
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.ledger.modelled_power import modelled_kw
from tidewatt_models.ledger.rows import LedgerRow
from tidewatt_models.ledger.savings import COUNTERFACTUAL, NOT_RECORDED, Figures, Saving


class SavingSum(Figures):
    steps: int
    unknown_steps: dict[str, int]  # by cause
    beyond_metered_steps: int  # whose baseline lies beyond what was ever metered
    beyond_metered_kg: float  # their part of saved_kg


class MeterError(Record):
    """The power model against the meters, as shares of the metered energy."""

    steps: int
    bias: float  # above 0, the model is too high
    absolute: float


class Sums(Record):
    site: str | None  # none for all sites
    steps: int
    missing_steps: int  # with no row, between the site's first and last
    unmeasured_steps: int  # with no operating carbon
    metered_steps: int
    corrected_steps: int
    operating_kg: float | None
    embodied_kg: float | None
    operating_g_per_request: float | None
    saving: SavingSum
    estimate: SavingSum | None  # none if nothing was in shadow
    meter_error: MeterError | None


class SignalSummary(Record):
    """Average and marginal carbon do not add."""

    carbon_signal: str
    work_unit: str
    total: Sums
    sites: list[Sums]


class LedgerSummary(Record):
    start: Time | None
    end: Time | None
    counterfactual: str = COUNTERFACTUAL
    signals: list[SignalSummary]


def summary_of(rows: Sequence[LedgerRow]) -> LedgerSummary:
    """`rows` are oldest first."""
    signals = sorted({row.carbon_signal for row in rows})
    return LedgerSummary(
        start=rows[0].time if rows else None,
        end=max((row.end for row in rows), default=None),
        signals=[_of_signal(signal, [row for row in rows if row.carbon_signal == signal]) for signal in signals],
    )


def _of_signal(signal: str, rows: list[LedgerRow]) -> SignalSummary:
    by_site: dict[str, list[LedgerRow]] = {}
    for row in rows:
        by_site.setdefault(row.site, []).append(row)
    sites = [_sums(name, own, _missing_steps(own)) for name, own in sorted(by_site.items())]
    return SignalSummary(
        carbon_signal=signal,
        work_unit=next((row.work_unit for row in rows if row.work_unit), "requests/s"),
        total=_sums(None, rows, sum(site.missing_steps for site in sites)),
        sites=sites,
    )


def _missing_steps(rows: list[LedgerRow]) -> int:
    minutes = (rows[-1].end - rows[0].time).total_seconds() / 60 - sum(row.step_minutes for row in rows)
    return round(minutes / rows[-1].step_minutes)


def _sums(site: str | None, rows: list[LedgerRow], missing_steps: int) -> Sums:
    estimates = [row.estimate for row in rows if row.imagined]
    return Sums(
        site=site,
        steps=len(rows),
        missing_steps=missing_steps,
        unmeasured_steps=sum(row.operating_kg is None for row in rows),
        metered_steps=sum(row.metered for row in rows),
        corrected_steps=sum(row.corrected is not None for row in rows),
        operating_kg=_total(row.operating_kg for row in rows),
        embodied_kg=_total(row.embodied_kg for row in rows),
        operating_g_per_request=g_per_request(rows),
        saving=_saved([row.saving for row in rows]),
        estimate=_saved(estimates) if estimates else None,
        meter_error=meter_error(rows),
    )


def g_per_request(rows: Iterable[LedgerRow]) -> float | None:
    """All operating carbon, idle power too, over the work of the same steps."""
    pairs = [
        (kg, count) for row in rows if (kg := row.operating_kg) is not None and (count := row.requests) is not None
    ]
    requests = fsum(count for _, count in pairs)
    return 1000 * fsum(kg for kg, _ in pairs) / requests if requests else None


def _saved(savings: list[Saving | None]) -> SavingSum:
    known = [one for one in savings if one and not one.unknown]
    causes = Counter(one.unknown if one else NOT_RECORDED for one in savings)
    figures = {name: _total(getattr(one, name) for one in known) for name in Figures.model_fields}
    beyond = [one.saved_kg or 0.0 for one in known if one.beyond_metered]
    return SavingSum(
        steps=len(known),
        unknown_steps={why: n for why, n in causes.items() if why},
        beyond_metered_steps=len(beyond),
        beyond_metered_kg=fsum(beyond),
        **figures,
    )


def meter_error(rows: Iterable[StepRecord]) -> MeterError | None:
    """None if no step has both a reading and all that the model needs."""
    compared = [
        (row.power_kw * row.step_minutes, (model_kw - row.power_kw) * row.step_minutes)
        for row in rows
        if row.metered and row.power_kw is not None and (model_kw := modelled_kw(row)) is not None
    ]
    if not (metered := fsum(energy for energy, _ in compared)):
        return None
    errors = [error for _, error in compared]
    return MeterError(steps=len(errors), bias=fsum(errors) / metered, absolute=fsum(map(abs, errors)) / metered)


def _total(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return fsum(known) if known else None
