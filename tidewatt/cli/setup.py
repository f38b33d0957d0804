"""From nothing to a site in shadow: `init`, `check`, `calibrate`, `export` and `schema`."""

import json
import shlex
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from tidewatt.cli.remote import Remote, remote_options
from tidewatt.cli.series import AsJson, Encoding, Sheet, Where, table_options
from tidewatt.onboarding.findings import CheckResult, printable
from tidewatt_models.errors import InputError

app = typer.Typer()

_USUAL_PROMETHEUS = "http://localhost:9090"

ConfigsOption = Annotated[
    list[Path], typer.Option("--config", metavar="FILE", help="An agent's or the coordinator's file. Repeatable.")
]


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="The folder to write the files to.")] = Path(),
    site: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A site's name. Repeatable. [default: site-1]")
    ] = None,
    prometheus: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[SITE=]URL",
            help=f"The Prometheus of all sites, or of one. Repeatable. [default: {_USUAL_PROMETHEUS}]",
        ),
    ] = None,
    prometheus_token_file: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A bearer token for every Prometheus. No other credential is supported."),
    ] = None,
    inventory: Annotated[
        list[str] | None,
        typer.Option(metavar="[SITE=]FILE", help="A table of servers, of all sites or of one. Repeatable."),
    ] = None,
    carbon: Annotated[
        str,
        typer.Option(
            metavar="PROVIDER", help="The carbon feed: file, electricity_maps, watttime, neso or carbon_aware_sdk."
        ),
    ] = "file",
    work_unit: Annotated[
        str | None,
        typer.Option(metavar="requests/s|cores", help="What load is counted in. By default, the series decide."),
    ] = None,
    coordinator: Annotated[
        str, typer.Option(metavar="URL", help="Where the agents will reach the coordinator.")
    ] = "http://127.0.0.1:9470",
    servers: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="The servers at each site, to size its budgets. By default, the inventory tells."
        ),
    ] = None,
    site_label: Annotated[
        str | None,
        typer.Option(
            metavar="LABEL",
            help="The Prometheus label that tells the sites apart. Without --site, each value becomes a site.",
        ),
    ] = None,
    days: Annotated[
        int,
        typer.Option(
            metavar="N",
            min=0,
            max=90,
            help="Days of history behind the guard's limits. With 0, Prometheus is not called at all.",
        ),
    ] = 14,
    pool: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME:COLUMN=VALUE", help="A pool, such as gpu:role=llm+train,work_unit=tokens/s. Repeatable."
        ),
    ] = None,
    service: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[:KEY=VALUE]",
            help="A service, such as shop:pool=cpu,max_latency_ms=30,allowed_sites=berlin+paris. It also takes "
            "work_per_request, priority and movable_share. Repeatable.",
        ),
    ] = None,
    where: Where = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Write commented configuration and tokens for a coordinator and its sites.

    It looks at Prometheus and the inventory, and proposes the selectors, presets, pools and the guard's limits.
    It says why, and warns of what it cannot tell. If it cannot read them, the files are still written.
    """
    from tidewatt.onboarding.discovery.proposal import propose
    from tidewatt.onboarding.init import write_configuration
    from tidewatt.onboarding.init_options import FIRST_SITE, InitOptions, per_site
    from tidewatt.onboarding.init_services import pool_flags, service_flags

    url, urls = per_site(prometheus or [], "--prometheus")
    sites = site or list(urls)
    if urls and url is None and (lacking := [name for name in sites if name not in urls]):
        raise InputError(f"--prometheus: none is given for the site {lacking[0]!r}")
    file, files = per_site(inventory or [], "--inventory", sites or [FIRST_SITE])
    options = {
        "site": sites,
        "site_label": site_label,
        "coordinator": coordinator,
        "prometheus": _USUAL_PROMETHEUS if url is None else url,
        "site_prometheus": urls,
        "prometheus_token_file": prometheus_token_file and prometheus_token_file.absolute(),
        "inventory": file and str(Path(file).absolute()),
        "site_inventory": {name: str(Path(own).absolute()) for name, own in files.items()},
        "carbon": carbon,
        "work_unit": work_unit,
        "servers": servers,
        "pool": pool_flags(pool or []),
        "service": service_flags(service or []),
    }
    given = InitOptions.parse(options | table_options(encoding, sheet, where), "options")
    proposal = propose(given, folder, datetime.now(UTC), days)
    paths = write_configuration(folder, given, proposal)
    _show(proposal.sections())
    flags = " ".join(f"--config {shlex.quote(str(path))}" for path in paths if path.suffix == ".toml")
    typer.echo(f"Wrote {', '.join(map(str, paths))}, and tokens in {folder / 'secrets'}.")
    typer.echo(f"See to any warning above, edit the lines marked EDIT, and then run:\n  tidewatt check {flags}")


def _show(sections: dict[str, list[CheckResult]]) -> None:
    width = max(len(found.subject) for findings in sections.values() for found in findings)
    for heading, findings in sections.items():
        typer.echo(heading)
        for found in findings:
            typer.echo(printable(f"  {found.status:<4}  {found.subject:<{width}}  {found.text}"))


@app.command()
@remote_options
def check(remote: Remote, config: ConfigsOption, as_json: AsJson = False) -> None:
    """Try every source, and show what it gave, or what is wrong and how to mend it.

    Given several files, also check that they fit together. Exit status 1 means that something failed.
    A coordinator's file is tried at its own address, unless --url gives another.
    """
    from tidewatt.onboarding import check as checking

    sections = checking.check(config, remote)
    rows = [{"section": heading} | found._asdict() for heading, findings in sections.items() for found in findings]
    failures = sum(row["status"] == "fail" for row in rows)
    if as_json:
        typer.echo(json.dumps({"findings": rows}))
    else:
        _show(sections)
        typer.echo(f"{failures} to mend." if failures else checking.readiness(config))
    if failures:
        raise typer.Exit(1)


@app.command()
def calibrate(
    config: Annotated[Path, typer.Option("--config", metavar="FILE", help="An agent's file.")],
    days: Annotated[int, typer.Option(metavar="N", min=1, max=120, help="Days of history to fit.")] = 7,
    as_json: AsJson = False,
) -> None:
    """Estimate each hardware model's rate and power, and the site's overhead, as TOML to append to the site's file.

    Exit status 1 means that some figure of a hardware model could not be estimated.
    """
    from tidewatt.onboarding import calibrate as calibrating
    from tidewatt.onboarding.calibration.results import as_toml
    from tidewatt_runtime.http.client import CallError

    try:
        calibration = calibrating.calibrate(config, days)
    except CallError as error:
        typer.echo(printable(str(error)), err=True)
        raise typer.Exit(1) from None
    typer.echo(calibration.model_dump_json() if as_json else as_toml(calibration))
    if not calibration.complete:
        raise typer.Exit(1)


@app.command()
def export(
    config: ConfigsOption,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the scenario.")],
    days: Annotated[int, typer.Option(metavar="N", min=2, max=400, help="Days of history to export.")] = 90,
) -> None:
    """Write a scenario for `tidewatt backtest` from the sites' own history.

    The coordinator's file adds its links, costs and reserve. Exit status 1 means that there is too little history.
    """
    from tidewatt.onboarding import export as exporting

    try:
        path, notes = exporting.export(config, out, days)
    except exporting.TooLittleHistoryError as error:
        typer.echo("\n".join(map(printable, error.args)), err=True)
        raise typer.Exit(1) from None
    typer.echo("\n".join(map(printable, notes)))
    typer.echo(f"Wrote {path}. Run it with:\n  tidewatt backtest {shlex.quote(str(path))} --out DIR")


@app.command()
def schema(daemon: Annotated[str, typer.Argument(metavar="agent|coordinator", help="Which daemon.")]) -> None:
    """Print the JSON Schema of a daemon's configuration file."""
    from tidewatt.onboarding.configs import KINDS, json_schema

    if daemon not in KINDS:
        raise InputError(f"there is no schema for {daemon!r}; choose {' or '.join(KINDS)}")
    typer.echo(json_schema(daemon))
