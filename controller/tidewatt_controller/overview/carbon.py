"""The ledger's totals, over all sites."""

from collections import defaultdict
from collections.abc import Iterable

from tidewatt_controller.overview.records import CarbonTotals
from tidewatt_controller.store.totals import LedgerTotals, SavingTotal
from tidewatt_models.wording import counted, mass


def carbon_of(totals: Iterable[LedgerTotals]) -> list[CarbonTotals]:
    """The totals for each carbon signal. Average and marginal carbon cannot be added."""
    by_signal = defaultdict(list)
    for row in totals:
        by_signal[row.carbon_signal].append(row)
    return [_summed(signal, rows) for signal, rows in sorted(by_signal.items())]


def _summed(signal: str, rows: list[LedgerTotals]) -> CarbonTotals:
    steps = sum(row.steps for row in rows)
    operating_kg, embodied_kg = sum(row.operating_kg for row in rows), sum(row.embodied_kg for row in rows)
    real, estimate = _together([row.real for row in rows]), _together([row.estimate for row in rows])
    sentences = [f"Saved: {_saving(real, steps)}"]
    if estimate.steps:
        scope = f"{counted(estimate.steps, 'site-step')} with a lever in shadow"
        sentences.append(f"Estimate for {scope}, had every lever been in control: {_saving(estimate, estimate.steps)}")
    sentences.append(
        f"Emitted: {mass(operating_kg)} of operating carbon on the {signal} signal, and {mass(embodied_kg)} embodied, "
        f"in {counted(steps, 'site-step')}.{_lacking(sum(row.unmeasured_steps for row in rows))}"
    )
    return CarbonTotals(
        carbon_signal=signal,
        operating_kg=operating_kg,
        embodied_kg=embodied_kg,
        saved_kg=real.saved_kg,
        saved_embodied_kg=real.saved_embodied_kg,
        estimated_saved_kg=estimate.saved_kg,
        estimated_saved_embodied_kg=estimate.saved_embodied_kg,
        sentences=sentences,
    )


def _together(totals: list[SavingTotal]) -> SavingTotal:
    known = {name: [one for total in totals if (one := getattr(total, name)) is not None] for name, _ in totals[0]}
    return SavingTotal(**{name: sum(values) for name, values in known.items() if values})


def _saving(total: SavingTotal, steps: int) -> str:
    if total.saved_kg is None or total.saved_embodied_kg is None:
        return "not known."
    return (
        f"{mass(total.saved_kg)} of operating carbon{' (a loss)' if total.saved_kg < 0 else ''}, "
        f"and {mass(total.saved_embodied_kg)} embodied.{_lacking(steps - total.known_steps)}"
    )


def _lacking(steps: int) -> str:
    return f" It is unknown for {counted(steps, 'site-step')}." if steps else ""
