"""Location-based Scope 2 emissions by site and month, with what an auditor needs to judge them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from typing import Literal

from tidewatt_models.base import Record, Time
from tidewatt_models.ledger.bill_columns import CORRECTED, METERED, MODELLED
from tidewatt_models.ledger.columns import Columns, ratio
from tidewatt_models.ledger.corrections import Correction
from tidewatt_models.ledger.groups import known_sum, split, total

METHOD = (
    "Location-based Scope 2: the energy that each site drew from the grid in each step, times the grid's average "
    "carbon intensity in that step. It is not market-based: no contract, certificate, supplier's mix or residual mix "
    "is counted."
)
_HOUR = timedelta(hours=1)

GapCause = Literal["no readable row", "no energy reading", "no emission factor"]


class Scope2Figures(Record):
    """Energy and Scope 2 carbon. Only energy with an average factor has carbon, and an unknown figure is None."""

    site: str | None  # none for all sites
    month: str | None  # in UTC; none for the whole period
    hours: float
    unknown_hours: float  # whose energy is unknown
    metered_kwh: float | None
    modelled_kwh: float | None
    corrected_kwh: float | None  # that an operator's correction gave
    metered_kg: float | None
    modelled_kg: float | None
    corrected_kg: float | None
    kg: float | None  # the sum of those three
    unfactored_kwh: float  # of the energy above, what has no intensity
    marginal_kwh: float  # and what has only a marginal one


class Factor(Record):
    """A source of carbon intensity, as one site used it."""

    site: str
    source: str | None  # none if the rows do not state it
    carbon_signal: str
    emission_factors: str | None  # direct or lifecycle; none if it is not stated
    start: Time
    end: Time
    kwh: float | None
    mean_g_per_kwh: float | None  # weighted by energy
    kg: float | None  # none on the marginal signal


class Gap(Record):
    site: str
    start: Time
    end: Time
    cause: GapCause


class Scope2Report(Record):
    start: Time
    end: Time
    made_at: Time
    method: str = METHOD
    total: Scope2Figures
    sites: list[Scope2Figures]
    months: list[Scope2Figures]  # by site and month
    factors: list[Factor]
    gaps: list[Gap]
    unlisted_gaps: int
    corrections: list[Correction]  # of steps in the period
    kept_from: Time | None  # if retention has removed rows of the period


def months_of(start: datetime, end: datetime) -> Iterator[tuple[datetime, datetime]]:
    """The parts of a period that lie in one UTC month."""
    while start < end:
        until = (start.replace(day=1, hour=0, minute=0) + timedelta(days=32)).replace(day=1)
        yield start, min(until, end)
        start = until


def month_figures(site: str, start: datetime, end: datetime, groups: Sequence[Columns]) -> Scope2Figures:
    known = [group for group in groups if group["grid_basis"]]
    average = [group for group in known if group["carbon_signal"] == "average"]
    kwh, kg = split(known, "grid_basis"), split(average, "grid_basis")
    bases = (METERED, MODELLED, CORRECTED)
    hours = (end - start) / _HOUR
    return Scope2Figures(
        site=site,
        month=f"{start:%Y-%m}",
        hours=hours,
        unknown_hours=hours - sum(group["steps"] * group["step_minutes"] for group in known) / 60,
        **{f"{basis}_kwh": total(kwh.get(basis, []), "grid_kwh") for basis in bases},
        **{f"{basis}_kg": total(kg.get(basis, []), "operating_kg") for basis in bases},
        kg=total(average, "operating_kg"),
        unfactored_kwh=sum(
            one["grid_kwh"] - (one["factored_kwh"] or 0.0) for one in average if one["unmeasured_steps"]
        ),
        marginal_kwh=sum(group["grid_kwh"] for group in known if group["carbon_signal"] == "marginal"),
    )


def added(site: str | None, parts: Sequence[Scope2Figures]) -> Scope2Figures:
    sums = {name: known_sum(getattr(part, name) for part in parts) for name in list(Scope2Figures.model_fields)[2:]}
    zeros = {name: sums[name] or 0.0 for name in ("hours", "unknown_hours", "unfactored_kwh", "marginal_kwh")}
    return Scope2Figures(site=site, month=None, **sums | zeros)


def factors_of(groups: Iterable[Columns]) -> list[Factor]:
    parts: dict[tuple[str, ...], list[Columns]] = {}
    for group in sorted(groups, key=lambda one: (one["site"], one["first"])):
        if group["factored_kwh"] is not None:
            key = tuple(group[name] for name in ("site", "carbon_source", "carbon_signal", "emission_factors"))
            parts.setdefault(key, []).append(group)
    return [
        Factor(
            site=site,
            source=source or None,
            carbon_signal=signal,
            emission_factors=basis or None,
            start=own[0]["first"],
            end=max(datetime.fromisoformat(one["last"]) + timedelta(minutes=one["step_minutes"]) for one in own),
            kwh=total(own, "factored_kwh"),
            mean_g_per_kwh=ratio(1000 * (total(own, "operating_kg") or 0.0), total(own, "factored_kwh")),
            kg=total(own, "operating_kg") if signal == "average" else None,
        )
        for (site, source, signal, basis), own in parts.items()
    ]


def gaps_in(
    site: str, start: datetime, end: datetime, spans: Iterable[tuple[datetime, datetime, GapCause | None]]
) -> list[Gap]:
    """The times that lack a row or a reading. Neighbouring gaps with one cause are joined.

    `spans` are the booked times in order, each with what it lacks.
    """
    gaps: list[Gap] = []

    def note(begin: datetime, until: datetime, cause: GapCause | None) -> None:
        if cause is None or begin >= until:
            return
        if gaps and (gaps[-1].end, gaps[-1].cause) == (begin, cause):
            begin = gaps.pop().start
        gaps.append(Gap(site=site, start=begin, end=until, cause=cause))

    for begin, until, cause in spans:
        note(start, begin, "no readable row")
        note(begin, until, cause)
        start = until
    note(start, end, "no readable row")
    return gaps


def kg_by_basis(report: Scope2Report) -> Mapping[str | None, float]:
    """The report's carbon, by whether its factors are direct or lifecycle."""
    sums: dict[str | None, float] = {}
    for factor in report.factors:
        if factor.kg is not None:
            sums[factor.emission_factors] = sums.get(factor.emission_factors, 0.0) + factor.kg
    return sums


def caveats(report: Scope2Report) -> list[str]:
    """What a reader must know before using the total."""
    whole, by_basis, found = report.total, kg_by_basis(report), []
    if whole.unknown_hours:
        found.append(
            f"The total is incomplete. The energy of {whole.unknown_hours:,g} of {whole.hours:,.0f} site-hours is "
            "unknown, and nothing is estimated for them."
        )
    if report.kept_from:
        found.append(f"The ledger's retention has removed the rows before {report.kept_from:%Y-%m-%d}.")
    if whole.unfactored_kwh:
        found.append(f"{whole.unfactored_kwh:,.1f} kWh have no emission factor, so their carbon is not in the total.")
    if whole.marginal_kwh:
        found.append(
            f"{whole.marginal_kwh:,.1f} kWh were booked on a marginal signal, which is not a Scope 2 factor. Their "
            "carbon is not in the total: apply the grid's average factor to them."
        )
    if whole.modelled_kwh:
        found.append(f"{whole.modelled_kwh:,.1f} kWh rest on a model of the servers' power or the PV, not on a meter.")
    if "lifecycle" in by_basis:
        found.append(
            f"{by_basis['lifecycle']:,.1f} kg rest on lifecycle factors. These include upstream emissions, which "
            "belong to Scope 3, so they overstate Scope 2."
        )
    if None in by_basis:
        found.append(f"{by_basis[None]:,.1f} kg rest on factors that are not stated to be either direct or lifecycle.")
    return found
