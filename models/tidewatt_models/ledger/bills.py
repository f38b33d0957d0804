"""Energy, peak and money for a period, by site and month. Currencies are never added."""

from collections.abc import Sequence

from pydantic import Field

from tidewatt_models.base import Record
from tidewatt_models.ledger.bill_columns import BY_STEP
from tidewatt_models.ledger.columns import Columns
from tidewatt_models.ledger.demand import ChargeSum, charges_by_month
from tidewatt_models.ledger.groups import count, highest, known_max, known_sum, split, total
from tidewatt_models.ledger.savings import PREFIXES, Kind
from tidewatt_models.wording import counted, number

HIGHER_PEAK_SHARE = 0.005

_SAVED = ("saved_kwh", "saved_energy_cost", "saved_demand_cost", "saved_wear_cost")
_AMOUNTS = ("grid_kwh", "energy_cost", "demand_cost", "fixed_cost", "wear_cost")
_COUNTS = ("steps", "unpriced_steps", "coarse_steps")


class BillSaving(Record):
    """The energy and money saved against the same counterfactual as carbon. A loss is negative."""

    saved_kwh: float | None
    saved_energy_cost: float | None
    saved_demand_cost: float | None
    saved_wear_cost: float | None
    saved_cost: float | None  # the sum of those three; none without prices
    baseline_peak_kw: float | None  # the highest step mean; none in a total over sites
    modelled_peak_kw: float | None  # the same of what happened
    higher_peak: bool  # in any month, by more than 0.5%
    like_for_like: bool  # every step was one metering interval, so step means are what the utility bills


class Costs(Record):
    """Energy, peak and money over some rows. A part of a month pays that share of the monthly charges."""

    steps: int
    unpriced_steps: int  # with no price, or no energy
    coarse_steps: int  # whose mean stands in for a metering interval that was not read
    grid_kwh: float | None
    peak_kw: float | None  # the highest metering interval; none in a total over sites
    energy_cost: float | None
    demand_cost: float | None  # none without a tariff
    fixed_cost: float | None
    wear_cost: float | None
    cost: float | None  # the sum of those four; none without prices
    saving: BillSaving
    estimate: BillSaving | None  # none if nothing was in shadow


class MonthCosts(Costs):
    month: str  # such as 2026-03, on the site's clock
    share: float  # of the month's time that the rows cover
    charges: list[ChargeSum]


class Bill(Costs):
    site: str | None  # none for all sites that pay in this currency
    currency: str | None  # none without a tariff
    months: list[MonthCosts] = Field(default_factory=list)  # none in a total


def bills_from(groups: Sequence[Columns]) -> list[Bill]:
    """One bill for each site and currency."""
    return [
        _bill(site, currency or None, own)
        for site, of_site in split(groups, "site").items()
        for currency, own in split(of_site, "currency").items()
    ]


def currency_totals(bills: Sequence[Bill]) -> list[Bill]:
    """One total for each currency. Sites without a tariff are left out, since their currency is unknown."""
    currencies = sorted({bill.currency for bill in bills if bill.currency})
    return [
        Bill(site=None, currency=code, **dict(_added([one for one in bills if one.currency == code], peaks=False)))
        for code in currencies
    ]


def peak_warnings(bills: Sequence[Bill]) -> list[str]:
    """A sentence for each site's worst month with a higher peak, and for its shadow's."""
    warnings = []
    for bill in bills:
        for name, verb in (("saving", "raised"), ("estimate", "would have raised")):
            months = [(month.month, one) for month in bill.months if (one := getattr(month, name)) and one.higher_peak]
            if months:
                month, worst = max(months, key=lambda pair: pair[1].modelled_peak_kw - pair[1].baseline_peak_kw)
                others = f", and in {counted(len(months) - 1, 'other month')}" if months[1:] else ""
                warnings.append(
                    f"tidewatt {verb} the peak of {bill.site} from {number(worst.baseline_peak_kw)} to "
                    f"{number(worst.modelled_peak_kw)} kW in {month}{others}. Under a demand charge, that costs money."
                )
    return warnings


def _bill(site: str, currency: str | None, groups: list[Columns]) -> Bill:
    charges = charges_by_month(groups)
    months = [_month(month, own, charges.get(month, [])) for month, own in split(groups, "month").items()]
    return Bill(site=site, currency=currency, months=months, **dict(_added(months, peaks=True)))


def _month(month: str, groups: list[Columns], charges: list[ChargeSum]) -> MonthCosts:
    steps, share = count(groups, "steps"), total(groups, "month_share") or 0.0
    in_full = known_sum(charge.cost for charge in charges) if charges else 0.0
    demand_cost = share * in_full if groups[0]["currency"] and in_full is not None else None
    energy_cost, fixed_cost, wear_cost = (total(groups, f"{name}_cost") for name in ("energy", "fixed", "wear"))
    shadowed = [group for group in groups if group["estimated_steps"]]
    return MonthCosts(
        month=month,
        share=share,
        charges=charges,
        steps=steps,
        unpriced_steps=steps - count(groups, "priced_steps"),
        coarse_steps=count((group for group in groups if group["peak_basis"] == BY_STEP), "steps"),
        grid_kwh=total(groups, "grid_kwh"),
        peak_kw=highest(groups, "peak_kw"),
        energy_cost=energy_cost,
        demand_cost=demand_cost,
        fixed_cost=fixed_cost,
        wear_cost=wear_cost,
        cost=_in_all(energy_cost, demand_cost, fixed_cost, wear_cost),
        saving=_saving(groups, charges, "real"),
        estimate=_saving(shadowed, charges, "estimate") if shadowed else None,
    )


def _saving(groups: list[Columns], charges: list[ChargeSum], kind: Kind) -> BillSaving:
    prefix = PREFIXES[kind]
    kwh, energy_cost, wear_cost = (
        total(groups, f"{prefix}saved_{name}") for name in ("kwh", "energy_cost", "wear_cost")
    )
    baseline_kw, modelled_kw = (highest(groups, f"{prefix}{side}_grid_kw") for side in ("baseline", "modelled"))
    share = sum(group["month_share"] * group[f"{prefix}steps"] / group["steps"] for group in groups)
    peaks = ((charge.price_per_kw, charge.saving if kind == "real" else charge.estimate) for charge in charges)
    in_full = sum(price * peak.saved_kw for price, peak in peaks if peak)
    demand_cost = share * in_full if groups[0]["currency"] and kwh is not None else None
    return BillSaving(
        saved_kwh=kwh,
        saved_energy_cost=energy_cost,
        saved_demand_cost=demand_cost,
        saved_wear_cost=wear_cost,
        saved_cost=_in_all(energy_cost, demand_cost, wear_cost),
        baseline_peak_kw=baseline_kw,
        modelled_peak_kw=modelled_kw,
        higher_peak=baseline_kw is not None and (modelled_kw or 0.0) > baseline_kw * (1 + HIGHER_PEAK_SHARE),
        like_for_like=all(group["intervals_per_step"] == 1 for group in groups),
    )


def _in_all(energy_cost: float | None, *others: float | None) -> float | None:
    return None if energy_cost is None else known_sum((energy_cost, *others))


def _added(parts: Sequence[Costs], *, peaks: bool) -> Costs:
    amounts = {name: known_sum(getattr(part, name) for part in parts) for name in _AMOUNTS}
    estimates = [part.estimate for part in parts if part.estimate]
    return Costs(
        **{name: sum(getattr(part, name) for part in parts) for name in _COUNTS},
        **amounts,
        cost=_in_all(*(amounts[name] for name in _AMOUNTS[1:])),
        peak_kw=known_max(part.peak_kw for part in parts) if peaks else None,
        saving=_added_savings([part.saving for part in parts], peaks),
        estimate=_added_savings(estimates, peaks) if estimates else None,
    )


def _added_savings(parts: Sequence[BillSaving], peaks: bool) -> BillSaving:
    amounts = {name: known_sum(getattr(part, name) for part in parts) for name in _SAVED}
    return BillSaving(
        **amounts,
        saved_cost=_in_all(*(amounts[name] for name in _SAVED[1:])),
        baseline_peak_kw=known_max(part.baseline_peak_kw for part in parts) if peaks else None,
        modelled_peak_kw=known_max(part.modelled_peak_kw for part in parts) if peaks else None,
        higher_peak=any(part.higher_peak for part in parts),
        like_for_like=all(part.like_for_like for part in parts),
    )
