"""The benchmark against the autoscaler."""

from pathlib import Path
from typing import Annotated

import typer

from tidewatt.cli.backtest import Changes, Dask, Jobs

app = typer.Typer()


@app.command()
def benchmark(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for benchmark.md, benchmark.json and finished runs.")
    ],
    folder: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FOLDER]", help="A folder with suite/ and traces/. Without it, the traffic is generated."
        ),
    ] = None,
    only: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Run only these scenarios, such as year, traces or 'llm*'.")
    ] = None,
    days: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Cut each scenario to at most this many days.")
    ] = None,
    changes: Changes = None,
    hourly: Annotated[
        bool | None,
        typer.Option(
            "--hourly/--no-hourly",
            help="Also run the suite with hourly sizing. By default, only where a tick is 5 minutes or more.",
        ),
    ] = None,
    reuse: Annotated[
        bool, typer.Option("--reuse", help="Resume from runs in DIR even if the code has changed.")
    ] = False,
    workers: Jobs = None,
    dask: Dask = None,
) -> None:
    """Compare tidewatt with an autoscaler on many scenarios, in one table."""
    from tidewatt_simulation.benchmark.run import TABLE, run_benchmark
    from tidewatt_simulation.benchmark.table import show
    from tidewatt_simulation.overrides import parse_changes

    overrides = parse_changes(changes or [])
    results = run_benchmark(
        folder,
        out,
        only=only or (),
        days=days,
        overrides=overrides,
        hourly=hourly,
        reuse=reuse,
        workers=workers,
        dask=dask,
    )
    show(results)
    typer.echo(f"The table is {out / TABLE}")
