"""Ledger rows summed for a period. Each sum is over the rows in which it is known, and says how many those are."""

from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from operator import itemgetter, not_

from pydantic import Field

from tidewatt_models.base import Record, Time
from tidewatt_models.formats.messages import StepRecord
from tidewatt_models.ledger.bills import Bill, bills_from, currency_totals
from tidewatt_models.ledger.columns import AMOUNTS, BY_POOL, GROUP, PEAKS, Columns, columns_of, meter_columns, ratio
from tidewatt_models.ledger.groups import count, known_max, split, total
from tidewatt_models.ledger.modelled_power import modelled_kw
from tidewatt_models.ledger.rows import DamagedRow, LedgerRow
from tidewatt_models.ledger.savings import COUNTERFACTUAL, PREFIXES, Figures, Kind

_UNSETTLED_SHARE = 0.05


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
    impossible_steps: int = 0  # whose embodied carbon is impossible, and left out
    operating_kg: float | None
    embodied_kg: float | None
    operating_g_per_request: float | None  # all operating carbon, idle power too, over the work of the same steps
    saving: SavingSum
    estimate: SavingSum | None  # none if nothing was in shadow
    meter_error: MeterError | None


class SignalSummary(Record):
    """The sums on one carbon signal, since average and marginal carbon do not add up."""

    carbon_signal: str
    work_unit: str
    total: Sums
    sites: list[Sums]


class LedgerSummary(Record):
    start: Time | None
    end: Time | None
    counterfactual: str = COUNTERFACTUAL
    signals: list[SignalSummary]
    damaged_steps: dict[str, int] = Field(default_factory=dict)  # by site; they are in no sum
    has_services: bool = Field(default=False, exclude_if=not_)  # in any row of the period
    bills: list[Bill] = Field(default_factory=list)  # by site and currency
    bill_totals: list[Bill] = Field(default_factory=list)  # by currency


class Subtotals:
    """Rows summed by their group, with the `first` and `last` time of each. The store makes the same in SQL."""

    def __init__(self) -> None:
        self._groups: dict[tuple[object, ...], Columns] = {}

    def __iter__(self) -> Iterator[Columns]:
        return iter(self._groups.values())

    def add(self, row: Columns) -> None:
        key, time = tuple(row[name] for name in GROUP), row["time"]
        if (group := self._groups.get(key)) is None:
            self._groups[key] = {name: row[name] for name in (*GROUP, *AMOUNTS, *PEAKS)} | {"first": time, "last": time}
            return
        group["first"], group["last"] = min(group["first"], time), max(group["last"], time)
        for name in AMOUNTS:
            if row[name] is not None:
                group[name] = (group[name] or 0.0) + row[name]
        for name in PEAKS:
            group[name] = known_max((group[name], row[name]))


def summary_of(rows: Iterable[LedgerRow | DamagedRow]) -> LedgerSummary:
    subtotals = Subtotals()
    for row in rows:
        subtotals.add(columns_of(row))
    return summary_from(subtotals)


def summary_from(subtotals: Iterable[Columns]) -> LedgerSummary:
    """The summary of these subtotals. A group may come in several parts, and in any order."""
    by_signal = split(sorted(subtotals, key=itemgetter("first", "site")), "carbon_signal")
    damaged = split(by_signal.pop("", []), "site")
    sound = [group for groups in by_signal.values() for group in groups]
    bills = bills_from(sound)
    return LedgerSummary(
        start=min(map(_start, sound), default=None),
        end=max(map(_end, sound), default=None),
        signals=[_of_signal(signal, groups) for signal, groups in by_signal.items()],
        damaged_steps={site: count(groups, "steps") for site, groups in damaged.items()},
        has_services=BY_POOL in _work_units(sound),
        bills=bills,
        bill_totals=currency_totals(bills),
    )


def unsettled_note(summary: LedgerSummary) -> str | None:
    """A warning if much of the money saved may not last, and otherwise None.

    Carbon is saved only once delayed work has run, but money at once. So the carbon figures show how much still waits.
    """
    for signal in summary.signals:
        for saved in filter(None, (signal.total.saving, signal.total.estimate)):
            drawn_kg = (saved.baseline_kg or 0.0) - (saved.modelled_kg or 0.0)
            if drawn_kg > 0 and (share := 1 - (saved.saved_kg or 0.0) / drawn_kg) > _UNSETTLED_SHARE:
                return (
                    f"About {min(share, 1):.0%} of the energy and money saved may not last: it is work that still "
                    "waits or went unserved, charge from before the period, or traffic that another site paid for."
                )
    return None


def meter_error(records: Iterable[StepRecord]) -> MeterError | None:
    """The power model's error against the meters, or None if no step has both figures."""
    return _meter_error([meter_columns(record, modelled_kw(record)) for record in records])


def _start(group: Columns) -> datetime:
    return datetime.fromisoformat(group["first"])


def _end(group: Columns) -> datetime:
    return datetime.fromisoformat(group["last"]) + timedelta(minutes=group["step_minutes"])


def _of_signal(signal: str, groups: list[Columns]) -> SignalSummary:
    sites = [_sums(name, own, _missing_steps(own)) for name, own in split(groups, "site").items()]
    return SignalSummary(
        carbon_signal=signal,
        work_unit=next((unit for unit in _work_units(groups) if unit != BY_POOL), "requests/s"),
        total=_sums(None, groups, sum(site.missing_steps for site in sites)),
        sites=sites,
    )


def _work_units(groups: list[Columns]) -> list[str]:
    return list(dict.fromkeys(group["work_unit"] for group in groups if group["work_unit"]))


def _g_per_request(groups: list[Columns]) -> float | None:
    """The operating carbon of one request, or None where that would add different units of work."""
    if len(units := _work_units(groups)) > 1 or BY_POOL in units:
        return None
    return ratio(1000 * (total(groups, "requests_kg") or 0.0), total(groups, "requests"))


def _missing_steps(groups: list[Columns]) -> int:
    last = max(groups, key=itemgetter("last"))
    booked_minutes = sum(group["steps"] * group["step_minutes"] for group in groups)
    minutes = (_end(last) - _start(groups[0])).total_seconds() / 60 - booked_minutes
    return round(float(minutes / last["step_minutes"]))


def _sums(site: str | None, groups: list[Columns], missing_steps: int) -> Sums:
    return Sums(
        site=site,
        steps=count(groups, "steps"),
        missing_steps=missing_steps,
        unmeasured_steps=count(groups, "unmeasured_steps"),
        metered_steps=count(groups, "metered"),
        corrected_steps=count(groups, "corrected_steps"),
        impossible_steps=count(groups, "impossible_steps"),
        operating_kg=total(groups, "operating_kg"),
        embodied_kg=total(groups, "embodied_kg"),
        operating_g_per_request=_g_per_request(groups),
        saving=_saved(groups, "real"),
        estimate=_saved(groups, "estimate") if count(groups, "estimated_steps") else None,
        meter_error=_meter_error(groups),
    )


def _saved(groups: list[Columns], kind: Kind) -> SavingSum:
    prefix = PREFIXES[kind]
    causes: Counter[str] = Counter()
    for group in groups:
        causes[group[f"{prefix}unknown"]] += count([group], f"{prefix}steps")
    return SavingSum(
        steps=causes.pop("", 0),
        unknown_steps=causes,
        beyond_metered_steps=count(groups, f"{prefix}beyond_metered"),
        beyond_metered_kg=total(groups, f"{prefix}beyond_metered_kg") or 0.0,
        **{name: total(groups, prefix + name) for name in Figures.model_fields},
    )


def _meter_error(groups: list[Columns]) -> MeterError | None:
    metered_kwh = total(groups, "compared_kwh")
    bias, absolute = (ratio(total(groups, name), metered_kwh) for name in ("error_kwh", "absolute_error_kwh"))
    if bias is None or absolute is None:
        return None
    return MeterError(steps=count(groups, "compared_steps"), bias=bias, absolute=absolute)
