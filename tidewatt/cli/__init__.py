"""The command line. Commands import their work when they run, so that `--help` and the agent load no solver."""

import sys
from importlib.metadata import version
from typing import Annotated

import typer

from tidewatt.cli import (
    backtest,
    benchmark,
    corrections,
    daemons,
    demo,
    explain,
    fleet,
    grid,
    ledger,
    ledger_scope2,
    operate,
    plan,
    series,
    setup,
    status,
    store,
    tokens,
)
from tidewatt_models.errors import InputError

app = typer.Typer(
    help="Run several data centres on less carbon, without breaking the SLA.",
    epilog="Exit status 0 means success, 1 that the command ran but fell short, and 2 bad input.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _module in (
    demo,
    backtest,
    benchmark,
    plan,
    setup,
    daemons,
    status,
    explain,
    ledger,
    ledger_scope2,
    corrections,
    operate,
    grid,
    store,
    series,
    fleet,
):
    app.add_typer(_module.app)
app.add_typer(tokens.token, name="token")


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"tidewatt {version('tidewatt')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """The options that come before any command."""


def main() -> None:
    try:
        app(prog_name="tidewatt")
    except InputError as error:
        typer.echo(error, err=True)
        sys.exit(2)
