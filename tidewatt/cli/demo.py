"""The demo, and ways to play with it."""

from contextlib import closing, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated
from urllib.parse import quote

import typer

from tidewatt_models.errors import InputError

app = typer.Typer()

_MAX_STEP_SECONDS = 86_400

ScenarioOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The scenario to run. By default, two generated sites.")
]
CompanyOption = Annotated[bool, typer.Option("--company", help="Use three sites, with three services on two pools.")]
HoursOption = Annotated[int, typer.Option(min=1, metavar="N", help="How many hours to simulate.")]


@app.command()
def demo(
    scenario: ScenarioOption = None,
    hours: HoursOption = 48,
    step_seconds: Annotated[
        float, typer.Option(metavar="S", help="Real seconds per simulated hour. 0 is as fast as possible.")
    ] = 1.0,
    port: Annotated[
        int | None,
        typer.Option(min=0, max=65535, metavar="P", help="The coordinator's port. By default, 9470 if it is free."),
    ] = None,
    state: Annotated[Path | None, typer.Option(metavar="DIR", help="Keep state here, and resume from it.")] = None,
    company: CompanyOption = False,
) -> None:
    """Run the real coordinator and agents on simulated sites."""
    from tidewatt_simulation.demo.run import DemoError, run_demo

    if not 0 <= step_seconds <= _MAX_STEP_SECONDS:
        raise InputError(f"--step-seconds: should lie between 0 and {_MAX_STEP_SECONDS} (got {step_seconds})")
    with nullcontext(state) if state else TemporaryDirectory(prefix="tidewatt-demo-") as folder:
        try:
            sound = run_demo(scenario, hours, step_seconds, port, Path(folder), company)
        except DemoError as error:
            typer.echo(error, err=True)
            sound = False
    raise typer.Exit(0 if sound else 1)


@app.command()
def demo_world(
    state: Annotated[Path, typer.Option(metavar="DIR", help="Keep state here, and resume from it.")],
    scenario: ScenarioOption = None,
    hours: HoursOption = 48,
    step_seconds: Annotated[float, typer.Option(metavar="S", help="Real seconds per simulated hour.")] = 30,
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where the simulator listens. The daemons listen on the same host.")
    ] = "127.0.0.1:9469",
    url: Annotated[
        str | None, typer.Option("--url", metavar="URL", help="Where agents reach the simulator, if not at --listen.")
    ] = None,
    coordinator: Annotated[
        str,
        typer.Option(
            metavar="URL", help="Where agents reach the coordinator. They listen on the ports after its port."
        ),
    ] = "http://127.0.0.1:9470",
    company: CompanyOption = False,
) -> None:
    """Run the demo's simulated sites alone.

    It writes coordinator.toml, agent-1.toml and so on, and reader.token, into DIR, for daemons that you start.
    """
    from tidewatt_simulation.demo.apart import Options, run_world

    given = {
        "step_seconds": step_seconds,
        "listen": listen,
        "url": url or f"http://{listen}",
        "coordinator": coordinator,
    }
    run_world(scenario, hours, state, Options.parse(given, "options"), company)


@app.command()
def demo_fail(
    site: str,
    cluster: str,
    servers: Annotated[int, typer.Argument(min=0, help="How many servers stay broken. 0 repairs them all.")],
    state: Annotated[Path, typer.Option(metavar="DIR", help="The running demo's folder.")],
) -> None:
    """Fail or repair servers in a running demo."""
    from tidewatt_runtime.http.client import CallError
    from tidewatt_simulation.demo.folder import DemoFolder

    with closing(DemoFolder(state).simulator()) as simulator:
        try:
            reply = simulator.call(
                "PUT", f"/sites/{quote(site, safe='')}/broken", json={"cluster": cluster, "servers": servers}
            )
        except CallError as error:
            raise InputError(f"{state}: its demo is not running: {error}") from None
    if reply.status != 200:
        raise InputError(reply.json()["detail"])
    typer.echo(f"{servers} servers of {site}/{cluster} are now held broken")


@app.command()
def example(folder: Path, company: CompanyOption = False) -> None:
    """Write the demo's scenario, without its tariff, to backtest or to edit."""
    from tidewatt_simulation.company import write_company
    from tidewatt_simulation.example import write_example

    if folder.is_dir() and any(folder.iterdir()):
        raise InputError(f"{folder}: is not empty; give a new folder")
    typer.echo(write_company(folder) if company else write_example(folder))
