"""`tidewatt ledger`: what was emitted and saved in a period."""

import json
import re
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tidewatt.cli.remote import Remote, remote_options
from tidewatt.cli.text import table
from tidewatt.onboarding.findings import printable
from tidewatt_models.base import Record, Time
from tidewatt_models.errors import InputError
from tidewatt_models.wording import added_latency, counted, dated, number, one_of

if TYPE_CHECKING:
    from tidewatt_models.ledger.services import ServiceSummary, ShareSums, SignalShares
    from tidewatt_models.ledger.summary import LedgerSummary, SavingSum, SignalSummary, Sums

app = typer.Typer()

_PARTS = ("servers", "traffic", "batch", "battery")

Start = Annotated[
    str | None, typer.Option(metavar="TIME", help="The period's start: a UTC date, or a time with an offset.")
]
End = Annotated[str | None, typer.Option(metavar="TIME", help="The period's end. Steps from then on are left out.")]
Site = Annotated[str | None, typer.Option(metavar="NAME", help="Count only this site.")]


class _Period(Record):
    start: Time | None
    end: Time | None


@app.command()
@remote_options
def ledger(
    remote: Remote,
    start: Start = None,
    end: End = None,
    site: Site = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write every row here.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the sums as JSON.")] = False,
    service_csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write each service's share of every row here.")
    ] = None,
) -> None:
    """Sum carbon, energy, money and the savings. Exit status 1 means that nothing is booked for the period."""
    from tidewatt.cli.ledger_reading import read_ledger, read_services

    period = period_of(start, end)
    if csv and service_csv and csv.resolve() == service_csv.resolve():
        raise InputError("--service-csv: should be another file than --csv")
    with writing(csv):
        summary = read_ledger(remote, site, *period, csv)
    services = None
    if summary.has_services or (service_csv and summary.signals):
        with writing(service_csv):
            services = read_services(remote, site, *period, service_csv)
    if not as_json:
        typer.echo("\n".join(map(printable, _lines(summary, services))))
    elif services:
        both = summary.model_dump(mode="json") | {"services": services.model_dump(mode="json")["signals"]}
        typer.echo(json.dumps(both, ensure_ascii=False, separators=(",", ":")))
    else:
        typer.echo(summary.model_dump_json())
    raise typer.Exit(0 if summary.signals else 1)


def period_of(start: str | None, end: str | None) -> tuple[datetime | None, datetime | None]:
    period = _Period.parse({"start": at_midnight(start), "end": at_midnight(end)}, "options")
    if period.start and period.end and period.end <= period.start:
        raise InputError("--end: should be after --start")
    return period.start, period.end


@contextmanager
def writing(path: Path | None) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def at_midnight(text: str | None) -> str | None:
    return f"{text}T00:00:00Z" if text and re.fullmatch(r"\d{4}-\d\d-\d\d", text) else text


def _lines(summary: "LedgerSummary", services: "ServiceSummary | None") -> Iterator[str]:
    from tidewatt.cli.ledger_bills import bill_lines

    for site, steps in summary.damaged_steps.items():
        yield f"Left out: {counted(steps, 'damaged row')} of {site}."
    if not (summary.start and summary.end):
        yield "No step is booked for that site and period."
        return
    yield f"The ledger from {dated(summary.start)} to {dated(summary.end)}. Carbon is in kg; a loss is negative."
    for signal in summary.signals:
        yield from _signal(signal)
    for shares in services.signals if services else ():
        yield from _by_service(shares)
    yield from bill_lines(summary)
    yield ""
    yield from textwrap.wrap(f"A saving is against {summary.counterfactual} Both sides use one power model.", 110)
    yield "An embodied saving is real only if purchases are put off."


def _signal(signal: "SignalSummary") -> Iterator[str]:
    groups = [*signal.sites, signal.total] if len(signal.sites) > 1 else signal.sites
    unit = one_of(signal.work_unit)
    yield ""
    yield f"Emitted, on the {signal.carbon_signal} signal"
    header = ["site", "steps", "operating", "embodied", f"g/{unit}", "metered steps", "model against meters"]
    yield from table([header, *map(_emitted, groups)])
    if lacking := signal.total.unmeasured_steps:
        yield f"Left out: {counted(lacking, 'site-step')} without power or intensity."
    if missing := signal.total.missing_steps:
        yield f"Left out: {counted(missing, 'site-step')} with no row."
    for sums in signal.sites:
        if impossible := sums.impossible_steps:
            yield f"Left out: the impossible embodied carbon of {counted(impossible, 'step')} at {sums.site}."
    if corrected := signal.total.corrected_steps:
        yield f"Corrected by an operator: {counted(corrected, 'site-step')}; see `tidewatt corrections`."
    yield from ("", "Saved")
    yield from _saved([(sums.site, sums.saving) for sums in groups])
    if signal.total.estimate:
        yield from (
            "",
            "Estimate only, for the steps with a lever in shadow, had every lever been in control",
        )
        yield from _saved([(sums.site, sums.estimate) for sums in groups if sums.estimate])


def _emitted(sums: "Sums") -> list[str]:
    error = sums.meter_error
    figures = (sums.steps, sums.operating_kg, sums.embodied_kg, sums.operating_g_per_request, sums.metered_steps)
    against = f"{error.bias:+z.1%}, and {error.absolute:.1%} in a step" if error else "unchecked"
    return [sums.site or "all", *map(_figure, figures), against]


def _saved(sums: "list[tuple[str | None, SavingSum]]") -> Iterator[str]:
    def row(site: str | None, saved: "SavingSum") -> list[str]:
        share = f"{saved.saved_kg / saved.baseline_kg:.1%}" if saved.saved_kg is not None and saved.baseline_kg else "-"
        parts = (*(getattr(saved, f"{part}_kg") for part in _PARTS), saved.saved_embodied_kg)
        return [site or "all", _figure(saved.steps), _figure(saved.saved_kg), share, *map(_figure, parts)]

    header = ["site", "steps", "operating", "of baseline", *(f"by {part}" for part in _PARTS), "embodied"]
    yield from table([header, *(row(*one) for one in sums)])
    for cause, steps in sums[-1][1].unknown_steps.items():
        yield f"Unknown for {counted(steps, 'site-step')}: {cause}."
    for site, saved in sums:
        if site and saved.beyond_metered_steps:
            yield (
                f"At {site}, the baseline lies beyond what was ever metered in "
                f"{counted(saved.beyond_metered_steps, 'step')}: {number(saved.beyond_metered_kg)} kg of the saving "
                "rest on the power model alone."
            )


def _by_service(shares: "SignalShares") -> Iterator[str]:
    def row(one: "ShareSums") -> list[str]:
        g_each, arrived = one.operating_g_per_request, one.arrived_requests
        return [
            one.label,
            *map(_figure, (one.operating_kg, one.embodied_kg, one.requests)),
            "-" if g_each is None else f"{number(g_each)} g/{one_of(one.work_unit)}",
            f"{(one.sent_requests or 0.0) / arrived:.1%}" if arrived else "-",
            added_latency(one.added_latency_ms, one.least_added_latency_ms) if one.service and arrived != 0 else "-",
        ]

    yield from ("", f"By service, on the {shares.carbon_signal} signal")
    header = ["service", "operating", "embodied", "served", "operating, each", "sent away", "added latency"]
    yield from table([header, *map(row, shares.total)])
    yield "A pool's carbon, idle power included, is shared by the work that each did there in that step."
    for one in filter(lambda one: one.service, shares.total):
        if one.unmeasured_steps:
            yield f"Left out: the operating carbon of {one.service} in {counted(one.unmeasured_steps, 'site-step')}."
        if one.unknown_traffic_steps:
            yield f"Left out: the traffic of {one.service} in {counted(one.unknown_traffic_steps, 'site-step')}."
        if one.added_latency_ms is None and one.untimed_requests:
            yield f"Of {one.service}, {number(one.untimed_requests)} were sent over links whose latency is unknown."


def _figure(value: float | None) -> str:
    return "-" if value is None else number(value)
