"""`tidewatt correct` and `tidewatt corrections`: mending booked rows, and the record of that."""

import time
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tidewatt.cli.ledger import at_midnight
from tidewatt.cli.operate import By, _who
from tidewatt.cli.remote import Remote, remote_options
from tidewatt.cli.text import table
from tidewatt.onboarding.findings import printable
from tidewatt_models.errors import InputError
from tidewatt_models.wording import counted, dated

if TYPE_CHECKING:
    from tidewatt_models.ledger.corrections import Correction, Figure, RowChange

app = typer.Typer()

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, with every figure.")]

_ROUTE = "/v1/ledger/corrections"
_ROWS_SHOWN = 12
_POLL_SECONDS = 1.0
_TOO_OLD = "the coordinator has no route for corrections; upgrade it first"
_NO_ANSWER = "It may have been stored all the same: see `tidewatt corrections`. Sending it again does no harm."


@app.command()
@remote_options
def correct(
    remote: Remote,
    site: Annotated[str, typer.Argument(metavar="SITE")],
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why, for the record.")],
    at: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="The start of the one step to correct, such as 2026-01-05T13:00Z."),
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="In place of --at, correct a period from this UTC date or time.")
    ] = None,
    end: Annotated[
        str | None, typer.Option(metavar="TIME", help="The period's end. Steps from then on are left as they are.")
    ] = None,
    figures: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="A reading's right value, such as power_kw=1.65."),
    ] = None,
    missing: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A reading whose right figure is not known.")
    ] = None,
    revert: Annotated[bool, typer.Option("--revert", help="Put the first figures back.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show before and after, and store nothing.")] = False,
    by: By = None,
    as_json: AsJson = False,
) -> None:
    """Correct readings in booked rows of the ledger. The first figures stay on record.

    Repeat --set and --missing for several readings. Carbon, savings and totals are worked out again.
    """
    from tidewatt_models.ledger.corrections import Correction, CorrectionRequest

    if not ((at and not start and not end) or (start and end and not at)):
        raise InputError("give either --at for one step, or --start and --end for a period")
    readings = _readings(figures or [], missing or [])
    if revert == bool(readings):
        raise InputError("give either --set or --missing, or --revert alone")
    fields = {
        "site": site,
        "start": at or at_midnight(start),
        "end": at_midnight(end),
        "by": _who(by),
        "reason": reason,
    }
    request = CorrectionRequest.parse(fields | {"readings": readings, "revert": revert}, "the correction")
    try:
        reply = _call(remote, "POST", json=request.model_dump(mode="json") | {"dry_run": dry_run})
    except typer.Exit:
        if not dry_run:
            typer.echo(_NO_ANSWER, err=True)
        raise
    made = Correction.parse(reply, "the coordinator's reply", tolerant=True)
    if made.id and not made.finished:
        typer.echo(
            f"Correction {made.id} is stored. Waiting for its savings; Ctrl-C does not stop that work.", err=True
        )
        while not all(one.finished for one in _fetch(remote, site=site) if one.id == made.id):
            time.sleep(_POLL_SECONDS)
        [made] = _fetch(remote, id=made.id)
    typer.echo(made.model_dump_json() if as_json else _text(_outcome(made)))


@app.command()
@remote_options
def corrections(
    remote: Remote,
    number: Annotated[
        int | None, typer.Argument(min=1, metavar="[NUMBER]", help="Show only this correction, with its rows.")
    ] = None,
    site: Annotated[str | None, typer.Option(metavar="NAME", help="Show only this site's corrections.")] = None,
    as_json: AsJson = False,
) -> None:
    """Show the ledger's corrections: who made them, when and why, and the figures before and after."""
    from tidewatt_models.ledger.corrections import CorrectionList

    found = _fetch(remote, site=site, id=number)
    if as_json:
        typer.echo(CorrectionList(corrections=found).model_dump_json())
    else:
        lines = [line for one in found for line in ("", *_described(one), *_rows(one.rows or []))]
        typer.echo(_text(lines[1:]) or "There are none.")


def _readings(figures: list[str], missing: list[str]) -> dict[str, float | None]:
    readings: dict[str, float | None] = {}
    for name, value in (*map(_reading, figures), *((name.strip(), None) for name in missing)):
        if name in readings:
            raise InputError(f"the reading {name!r} is given twice")
        readings[name] = value
    return readings


def _reading(text: str) -> tuple[str, float | None]:
    name, _, value = text.rpartition("=")
    try:
        if name:
            return name.strip(), float(value)
    except ValueError:
        pass
    raise InputError(f"--set: should be like power_kw=1.65, or use --missing if there is no figure (got {text!r})")


def _fetch(remote: Remote, **query: str | int | None) -> "list[Correction]":
    from tidewatt_models.ledger.corrections import CorrectionList

    reply = _call(remote, "GET", params={key: value for key, value in query.items() if value is not None})
    return CorrectionList.parse(reply, "the coordinator's corrections", tolerant=True).corrections


def _call(remote: Remote, method: str, **options: Any) -> Any:
    reply = remote.call(method, _ROUTE, allow={404, 422}, **options)
    if reply.status < 300:
        return reply.json()
    try:
        cause = str(reply.json()["detail"])
    except (InputError, ValueError, KeyError, TypeError):  # a proxy's answer
        cause = reply.refusal()
    raise InputError(_TOO_OLD if cause == "Not Found" else _text(cause.splitlines()))


def _outcome(made: "Correction") -> Iterator[str]:
    if not made.steps:
        yield "The rows already have those figures, so nothing was stored."
        return
    yield from _described(made)
    rows = made.rows or []
    yield from _rows(rows[:_ROWS_SHOWN])
    if len(rows) > _ROWS_SHOWN:
        where = f"`tidewatt corrections {made.id}`" if made.id else "--json"
        yield f"... and {counted(len(rows) - _ROWS_SHOWN, 'more row')}, which {where} shows."
    if not made.id:
        yield from ("", "Nothing was stored. Run it without --dry-run to correct the ledger.")


def _described(one: "Correction") -> Iterator[str]:
    period = f"from {dated(one.start)} until {dated(one.end)}" if one.end else f"at {dated(one.start)}"
    given = ", ".join(f"{name} {_figure(value, 'missing')}" for name, value in one.readings.items())
    yield f"{f'Correction {one.id}' if one.id else 'Dry run'}: {counted(one.steps, 'step')} of {one.site} {period}"
    lines = [
        ["Made", f"by {one.by} at {dated(one.made_at)}"],
        ["Reason", one.reason],
        ["Given", given or "the first figures"],
        ["Operating", f"{_kg(one.operating_kg.before)} before, {_kg(one.operating_kg.after)} after"],
    ]
    unfinished = "so far; more steps are being recomputed" if one.id else "in the first steps; a dry run stops there"
    extent = "at all sites" if one.finished else unfinished
    lines.append(["Saved", f"{_change(one.saved_change_kg)} {extent}"])
    if one.estimated_saved_change_kg:
        lines.append(["Estimate", f"{_change(one.estimated_saved_change_kg)} {extent}"])
    yield from (f"  {line}" for line in table(lines))


def _rows(rows: "list[RowChange]") -> Iterator[str]:
    lines = [
        [dated(row.time), row.site, name, _figure(change.before), _figure(change.after)]
        for row in rows
        for name, change in row.figures.items()
    ]
    if lines:
        yield from ("", *table([["step", "site", "figure", "before", "after"], *lines]))


def _figure(value: "Figure", none: str = "unknown") -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return none if value is None else f"{round(value, 6) + 0.0:,.10g}"


def _kg(value: "Figure") -> str:
    return _figure(value) + ("" if value is None else " kg")


def _change(kg: float) -> str:
    return f"{_kg(abs(kg))} {'more' if kg > 0 else 'less'}" if round(kg, 6) else "no change"


def _text(lines: Iterable[str]) -> str:
    return "\n".join(map(printable, lines))
