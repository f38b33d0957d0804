"""`tidewatt explain`: why a plan is as it is."""

import shutil
import textwrap
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import tidewatt
from tidewatt.cli.plan import check_time_limit
from tidewatt.cli.remote import Remote, remote_options
from tidewatt.onboarding.findings import printable
from tidewatt_models.explain.records import Explanation, Finding
from tidewatt_models.wording import dated

if TYPE_CHECKING:
    from tidewatt_controller.overview.records import PlannedProblem

app = typer.Typer()

_WIDEST = 120


@app.command()
@remote_options
def explain(
    remote: Remote,
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[PROBLEM.json]", help="A problem to plan. Without one, the coordinator's newest plan is explained."
        ),
    ] = None,
    site: Annotated[
        str | None, typer.Option(metavar="NAME", help="The site to explain. By default, the first few.")
    ] = None,
    at: Annotated[
        str | None,
        typer.Option(
            metavar="TIME|STEP", help="A time such as 2026-01-05T13:00Z, or a step's number from 0. By default, now."
        ),
    ] = None,
    cluster: Annotated[
        str | None, typer.Option(metavar="NAME", help="Explain only this cluster, in more depth.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the sentences and figures as JSON.")] = False,
    time_limit: Annotated[
        float, typer.Option(metavar="SECONDS", help="What is not solved in this time is left out.")
    ] = 120,
) -> None:
    """Say why the plan does what it does, and what one more unit of link, battery or servers would save."""
    check_time_limit(time_limit)
    if file:
        problem = tidewatt.read_problem(file)
        explanation = tidewatt.explain(problem, site=site, at=at, cluster=cluster, time_limit_seconds=time_limit)
    else:
        from tidewatt_controller.overview.explained import explained

        explanation = explained(_fetched(remote), site, at, cluster, time_limit)
    typer.echo(explanation.model_dump_json() if as_json else "\n".join(_lines(explanation)))


def _fetched(remote: Remote) -> "PlannedProblem":
    from tidewatt_controller.overview.records import PlannedProblem

    reply = remote.call("GET", "/v1/problem", allow=(404,), params={"as_planned": "true"})
    if reply.status == 404:
        typer.echo("The coordinator has no plan to explain yet; see tidewatt status.", err=True)
        raise typer.Exit(1)
    return PlannedProblem.parse(reply.json(), "the coordinator's problem", tolerant=True)


def _lines(explanation: Explanation) -> Iterator[str]:
    plan = "The plan" if explanation.plan_id is None else f"Plan {explanation.plan_id}"
    yield typer.style(f"{plan}, in step {explanation.step}, from {dated(explanation.time)}", bold=True)
    yield from _paragraphs(explanation.findings)
    for site in explanation.sites:
        yield ""
        yield typer.style(f"Site {printable(site.name)}", bold=True)
        yield from _paragraphs(site.findings)


def _paragraphs(findings: list[Finding]) -> Iterator[str]:
    width = max(40, min(_WIDEST, shutil.get_terminal_size((_WIDEST, 24)).columns))
    for topic, group in groupby(findings, lambda finding: finding.topic):
        for index, finding in enumerate(group):
            margin = f"  {'' if index else topic.capitalize():<9}"
            text, hanging = printable(finding.text), " " * (len(margin) + 2)
            yield textwrap.fill(text, width, initial_indent=margin, subsequent_indent=hanging, break_on_hyphens=False)
