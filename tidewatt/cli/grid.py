"""`tidewatt flex` and `tidewatt settlements`: what a site can shed, and what it did shed."""

import csv
import io
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import tidewatt
from tidewatt.cli.ledger import at_midnight
from tidewatt.cli.plan import check_time_limit
from tidewatt.cli.remote import Remote, remote_options
from tidewatt.cli.text import table
from tidewatt.onboarding.findings import printable
from tidewatt_models.base import Name, Record, Time
from tidewatt_models.errors import InputError
from tidewatt_models.formats.grid import Quote, Settlement
from tidewatt_models.formats.settlements import MAX_LISTED, SettledEvent, SettledEvents
from tidewatt_models.quoting import QuoteInputs, QuoteRequest, priced_quote
from tidewatt_models.wording import counted, dated, mass, number
from tidewatt_runtime.files.text import write_text
from tidewatt_runtime.spreadsheet import cell

if TYPE_CHECKING:
    from tidewatt_runtime.http.client import Reply

app = typer.Typer()

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
_COLUMNS = (
    "site",
    *Settlement.model_fields,
    *(key for key in SettledEvent.model_fields if key not in ("site", "event")),
)
_HEADINGS = ["Site", "Source", "Start (UTC)", "Hours", "Limit", "Baseline", "Asked", "Delivered", "Metered", "Kept"]


@app.command()
@remote_options
def flex(
    remote: Remote,
    site: str,
    hours: Annotated[float, typer.Option(metavar="H", help="How long the limit would last.")],
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[PROBLEM.json]",
            help="A problem to quote for. Without one, the coordinator's present state is used.",
        ),
    ] = None,
    notice_minutes: Annotated[float, typer.Option(metavar="M", help="How long from now it would begin.")] = 0,
    as_json: AsJson = False,
    time_limit: Annotated[
        float, typer.Option(metavar="SECONDS", help="The time for each of the two plans whose difference is the cost.")
    ] = 60,
) -> None:
    """Quote the lowest limit that a site can keep without touching the SLA, and what that costs."""
    check_time_limit(time_limit)
    request = QuoteRequest.parse({"site": site, "hours": hours, "notice_minutes": notice_minutes}, "options")
    if file:
        problem, currency = tidewatt.read_problem(file), None
        quote = priced_quote(request, problem, problem.start, time_limit_seconds=time_limit)
    else:
        reply = _get(remote, "/v1/flex", {"site": site})
        if reply.status == 409:
            typer.echo(printable(f"There is no quote: {reply.json()['detail']}; see tidewatt status."), err=True)
            raise typer.Exit(1)
        given = QuoteInputs.parse(reply.json(), "the coordinator's answer", tolerant=True)
        for warning in given.warnings:
            typer.echo(f"Warning: {printable(warning)}", err=True)
        currency = given.currency
        quote = priced_quote(request, given.problem, given.time, given.plan, given.flexibility, time_limit)
    typer.echo(quote.model_dump_json() if as_json else "\n".join(map(printable, _quote_lines(quote, currency))))


def _quote_lines(quote: Quote, currency: str | None) -> Iterator[str]:
    yield f"{quote.site} can keep a limit of {quote.limit_kw:.12g} kW from {dated(quote.start)} to {dated(quote.end)}."
    planned = f"a planned mean draw of {number(quote.baseline_kw)} kW"
    if round(quote.shed_kw, 2):
        yield f"That sheds {number(quote.shed_kw)} kW of {planned}."
    else:
        yield f"That sheds nothing, as the plan stays below it, with {planned}."
    if quote.carbon_kg is None:
        yield "The cost is unknown, as the solver did not finish; see --time-limit."
        return
    money = "The cost in money is unknown, as a site has no prices."
    if quote.money is not None:
        money = f"The bills change by {round(quote.money, 2) + 0.0:+,.2f}{f' {currency}' if currency else ''}."
    kg = round(quote.carbon_kg, 3)
    carbon = f"{'falls' if kg < 0 else 'rises'} by {mass(abs(kg))}" if kg else "stays the same"
    yield f"Over all sites and the planning window, carbon {carbon}. {money}"


class _Filter(Record):
    site: Name | None
    start: Time | None
    end: Time | None


@app.command()
@remote_options
def settlements(
    remote: Remote,
    site: Annotated[str | None, typer.Option(metavar="NAME", help="List only this site's events.")] = None,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="The period's start: a UTC date, or a time with an offset.")
    ] = None,
    end: Annotated[
        str | None, typer.Option(metavar="TIME", help="The period's end. Events from then on are left out.")
    ] = None,
    csv_file: Annotated[
        Path | None, typer.Option("--csv", metavar="FILE", help="Also write every figure here.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """List grid events, with what was asked and delivered. Exit status 1 means that the list is not complete."""
    wanted = _Filter.parse({"site": site, "start": at_midnight(start), "end": at_midnight(end)}, "options")
    if wanted.start and wanted.end and wanted.end <= wanted.start:
        raise InputError("--end: should be after --start")
    reply = _get(remote, "/v1/settlements", wanted.model_dump(mode="json", exclude_none=True))
    listed = SettledEvents.parse(reply.json(), "the coordinator's answer", tolerant=True)
    if csv_file:
        _write_csv(csv_file, listed.events)
    typer.echo(listed.model_dump_json() if as_json else "\n".join(map(printable, _event_lines(listed.events))))
    if listed.truncated:
        typer.echo(f"Only the newest {MAX_LISTED:,} are listed; give --end for those before.", err=True)
    if listed.damaged:
        typer.echo(f"Left out: {counted(listed.damaged, 'damaged row')}.", err=True)
    raise typer.Exit(1 if listed.truncated or listed.damaged else 0)


def _get(remote: Remote, path: str, query: dict[str, str]) -> "Reply":
    reply = remote.call("GET", path, allow=(404, 409), params=query)
    if reply.status == 404:
        raise InputError("The coordinator is too old for grid events; upgrade it.")
    return reply


def _event_lines(events: list[SettledEvent]) -> Iterator[str]:
    if not events:
        yield "There is no grid event for that site and period."
        return
    yield from table([_HEADINGS, *map(_row, events)])
    yield "Figures are mean kW. Asked is the baseline less the limit, and delivered is the baseline less the draw."


def _row(one: SettledEvent) -> list[str]:
    def figure(value: float | None) -> str:
        return "unknown" if value is None else number(round(value, 2))

    event, begun = one.event, one.state != "announced"
    method = f" ({event.baseline_method.replace('_', ' ')})" if event.baseline_method else ""
    kept = "unknown" if one.kept is None else "yes" if one.kept else f"no, for {number(60 * event.missed_hours)} min"
    return [
        one.site,
        event.source,
        f"{event.start:%Y-%m-%d %H:%M}",
        number((event.end - event.start).total_seconds() / 3600),
        f"{event.limit_kw:.12g}{' (firm)' * (event.firm_kw == event.limit_kw)}",
        figure(event.baseline_kw) + method,
        figure(one.asked_kw),
        figure(one.delivered_kw) if begun else "",
        "" if one.metered_share is None else f"{one.metered_share:.0%}",
        {"announced": "to come", "running": f"{kept} so far", "ended": kept}[one.state],
    ]


def _write_csv(path: Path, events: list[SettledEvent]) -> None:
    text = io.StringIO()
    rows = ([cell(row[name]) for name in _COLUMNS] for row in map(SettledEvent.columns, events))
    csv.writer(text, lineterminator="\n").writerows([_COLUMNS, *rows])
    try:
        write_text(path, text.getvalue())
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
