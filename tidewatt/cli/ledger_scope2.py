"""`tidewatt scope2`: a report for an auditor."""

import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tidewatt.cli.ledger import End, Site, Start, period_of, writing
from tidewatt.cli.remote import Remote, remote_options
from tidewatt.cli.text import table
from tidewatt.onboarding.findings import printable
from tidewatt_models.errors import InputError
from tidewatt_models.wording import counted, dated

if TYPE_CHECKING:
    from tidewatt_models.ledger.scope2 import Scope2Figures, Scope2Report

app = typer.Typer()

_WIDTH = 110


@app.command()
@remote_options
def scope2(
    remote: Remote,
    start: Start = None,
    end: End = None,
    site: Site = None,
    html: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write the whole report here.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the whole report as JSON.")] = False,
) -> None:
    """Report location-based Scope 2 emissions by site and month. Exit status 1 means that there is no figure."""
    from tidewatt_controller.audit.page import render
    from tidewatt_models.ledger.paging import period_query
    from tidewatt_models.ledger.scope2 import Scope2Report
    from tidewatt_runtime.files.text import replacing

    reply = remote.call("GET", "/v1/ledger/scope2", (404,), params=period_query(site, *period_of(start, end)))
    if reply.status == 404:
        raise InputError("the coordinator makes no Scope 2 report; upgrade it")
    report = Scope2Report.parse(reply.json(), "the coordinator's report", tolerant=True)
    if html:
        with writing(html), replacing(html) as file:
            file.write(render(report).encode())
    typer.echo(report.model_dump_json() if as_json else "\n".join(map(printable, _lines(report, html))))
    raise typer.Exit(1 if report.total.kg is None else 0)


def _lines(report: "Scope2Report", html: Path | None) -> Iterator[str]:
    from tidewatt_controller.audit.page import amount, hours
    from tidewatt_models.ledger.scope2 import caveats

    def row(one: "Scope2Figures") -> list[str]:
        figures = (one.metered_kwh, one.modelled_kwh, one.corrected_kwh, one.kg)
        return [one.site or "all", one.month or "all", *map(amount, figures), hours(one.unknown_hours)]

    if not report.months:
        yield "No hour of that site and period has ended with a site in the ledger."
        return
    yield f"From {dated(report.start)} to {dated(report.end)}."
    yield from (*textwrap.wrap(report.method, _WIDTH), "")
    header = ["site", "month", "metered kWh", "modelled kWh", "corrected kWh", "kg CO2e", "unknown hours"]
    yield from (*table([header, *map(row, [*report.months, report.total])]), "")
    factors = [
        [one.site, one.source or "not recorded", one.carbon_signal, one.emission_factors or "not stated"]
        for one in report.factors
    ]
    if factors:
        yield from (*table([["site", "source of the factor", "signal", "direct or lifecycle"], *factors]), "")
    for caveat in caveats(report):
        yield from textwrap.wrap(caveat, _WIDTH)
    gaps, corrections = len(report.gaps) + report.unlisted_gaps, len(report.corrections)
    where = f"The whole report is in {html}." if html else "--html FILE writes the whole report."
    yield f"The period has {counted(gaps, 'gap')} and {counted(corrections, 'correction')}. {where}"
