"""Backing up the coordinator's store, and restoring it."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from tidewatt_controller.store.database import Database

app = typer.Typer()

ConfigOption = Annotated[Path, typer.Option("--config", metavar="FILE", help="The coordinator's TOML file.")]

_LEAST_TIMEOUT_SECONDS = 30.0  # these read and write whole tables


@app.command()
def backup(
    config: ConfigOption,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The backup's file. An earlier backup of this name is replaced.")
    ],
) -> None:
    """Copy the coordinator's store to a file. The coordinator may be running."""
    from tidewatt_controller.store.backup import back_up

    with _database(config, "backup") as (database, _):
        rows = back_up(database, out, datetime.now(UTC))
    typer.echo(f"Wrote {rows} rows of {database.name} to {out}.")


@app.command()
def restore(
    config: ConfigOption,
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A file from `tidewatt backup`, of SQLite or PostgreSQL.")
    ],
    replace: Annotated[
        bool, typer.Option("--replace", help="Restore over a store that is not empty. A copy of it is kept.")
    ] = False,
) -> None:
    """Put a backup into the coordinator's store. Stop the coordinator first."""
    from tidewatt_controller.store import backup
    from tidewatt_models.formats.timing import stamp
    from tidewatt_runtime.files.text import make_folder
    from tidewatt_runtime.process import sole_use

    with _database(config, "restore") as (database, state_dir):
        make_folder(state_dir)
        with nullcontext() if database.shared else sole_use(state_dir), closing(database):
            done = backup.restore(database, file, state_dir, datetime.now(UTC), replace=replace)
    typer.echo(f"Restored {done.rows} rows into {database.name}. Plans go on above epoch {done.epoch}.")
    typer.echo(
        f"It lacks the ledger rows, the corrections and the changes to overrides from after {stamp(done.made_at)}."
    )
    if done.kept:
        typer.echo(f"What was there before is kept as {done.kept}.")


@contextmanager
def _database(path: Path, command: str) -> Iterator[tuple["Database", Path]]:
    from tidewatt_controller.config import CoordinatorConfig
    from tidewatt_controller.store.connect import database_of
    from tidewatt_controller.store.database import NewerSchemaError
    from tidewatt_controller.store.errors import StoreError
    from tidewatt_runtime.config import load_config

    config = load_config(CoordinatorConfig, path)
    settings = config.database.replace(timeout_seconds=max(config.database.timeout_seconds, _LEAST_TIMEOUT_SECONDS))
    try:
        with closing(database_of(settings, config.state_dir, command)) as database:
            yield database, config.state_dir
    except StoreError as error:
        typer.echo(error, err=True)
        raise typer.Exit(2 if isinstance(error, NewerSchemaError) else 1) from None
