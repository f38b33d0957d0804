"""`tidewatt fleet`: clusters from an inventory, and Weibull fits from lifetimes."""

import json
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tidewatt.cli.series import AsJson, DateOrder, Decimal, Encoding, Sheet, Where, table_options
from tidewatt_models.errors import InputError

if TYPE_CHECKING:
    from tidewatt_models.fleet import FleetSettings, Inventory, Lifetimes
    from tidewatt_models.fleet.pools import Pool

app = typer.Typer()
fleet = typer.Typer(help="Cluster an inventory, or fit failure rates.", no_args_is_help=True, rich_markup_mode=None)
app.add_typer(fleet, name="fleet")

_CLUSTER_FORMATS = {
    "name": "",
    "servers": ",",
    "rate_rps": "g",
    "utilization": "g",
    "idle_kw": ".4g",
    "peak_kw": ".4g",
    "embodied_kg": ",.0f",
    "calendar_age_days": ",.0f",
    "remaining_life_days": ",.0f",
    "failure_probability": ".5f",
}
_FIT_FORMATS = {"group": "", "units": ",", "failures": ",", "shape": ".2f", "scale_days": ",.0f", "scale_years": ",.1f"}


@fleet.command()
def cluster(
    file: Annotated[
        Path, typer.Argument(metavar="INVENTORY", help="A table of servers, or an export of NetBox or Snipe-IT.")
    ],
    column: Annotated[
        list[str] | None, typer.Option(metavar="FIELD=NAME", help="The file's name for a field. Repeatable.")
    ] = None,
    default: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[MODEL:]FIELD=VALUE",
            help="A value that the file lacks, such as operating_share=0.7 or R640:peak_kw=0.4. Repeatable.",
        ),
    ] = None,
    role: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Keep only servers of this role. Repeatable.")
    ] = None,
    status: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Keep only servers of this status. Repeatable.")
    ] = None,
    site: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Keep only servers of this site. Repeatable.")
    ] = None,
    pool: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME:COLUMN=VALUE", help="A pool's servers, such as gpu:role=llm+train. Repeatable."),
    ] = None,
    settings: Annotated[Path | None, typer.Option(metavar="FILE", help="Fleet settings, in TOML.")] = None,
    today: Annotated[
        datetime | None, typer.Option(formats=["%Y-%m-%d"], metavar="YYYY-MM-DD", help="The day to count ages to.")
    ] = None,
    date_order: DateOrder = None,
    decimal: Decimal = None,
    as_json: AsJson = False,
    where: Where = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Group servers by their next repair, and cluster them by age."""
    from tidewatt_models.fleet import HARDWARE_FIGURES, assumed_hardware
    from tidewatt_models.fleet.pools import assign_pools, describe_pools
    from tidewatt_runtime.files.inventory import InventoryFile, read_inventory

    defaults, hardware = _by_model(default or [], set(HARDWARE_FIGURES))
    options: dict[str, Any] = {"file": str(file), "columns": dict(_pair(text, "--column") for text in column or [])}
    options |= {"roles": role, "statuses": status, "sites": site, "date_order": date_order, "decimal": decimal}
    spec = InventoryFile.parse(options | table_options(encoding, sheet, where) | {"defaults": defaults}, "options")
    chosen = _settings(settings, hardware)
    inventory = read_inventory(spec, Path(), (today or datetime.now(UTC)).date())
    inventory, pools = _pooled(file, inventory, chosen, pool or [])
    for sentence in (*inventory.assumptions, *assumed_hardware(inventory, chosen)):
        typer.echo(f"{file}: {sentence}", err=True)
    try:
        clusters = describe_pools(inventory, assign_pools(inventory, pools), pools)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    rows = [found.model_dump(exclude_none=True) for found in clusters]
    typer.echo(json.dumps({"clusters": rows}) if as_json else _table(rows, _CLUSTER_FORMATS))


def _pooled(
    file: Path, inventory: "Inventory", settings: "FleetSettings", flags: list[str]
) -> tuple["Inventory", dict[str, "Pool"]]:
    """Return the servers that belong to some pool, and the pools themselves."""
    from tidewatt.onboarding.init_services import PoolOptions, pool_flags
    from tidewatt_agents.telemetry.fleet.membership import membership
    from tidewatt_models.formats.services import DEFAULT

    given = {name: PoolOptions.parse(table, f"--pool {name!r}") for name, table in pool_flags(flags).items()}
    if odd := [name for name in given if not name or "/" in name]:
        raise InputError(f"--pool {odd[0]!r}: needs a name, without a slash")
    wanted = {name: (options.servers, settings) for name, options in (given or {DEFAULT: PoolOptions()}).items()}
    pooled, pools, unpooled = membership(inventory, wanted, str(file))
    if unpooled:
        typer.echo(f"{file}: left out {len(unpooled):,} in no pool, such as {unpooled.names[0]!r}", err=True)
    return pooled, pools


@fleet.command()
def fit(
    file: Annotated[Path, typer.Argument(metavar="LIFETIMES", help="A table with age_days and failed.")],
    by: Annotated[str | None, typer.Option(metavar="COLUMN", help="Fit each value of this column apart.")] = None,
    decimal: Decimal = None,
    as_json: AsJson = False,
    where: Where = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Fit a Weibull distribution to lifetimes, of which some have not ended yet.

    A column entry_age_days gives the age of units first seen mid-life. Exit status 1 means that a group had no fit.
    """
    from tidewatt_runtime.files.lifetimes import LifetimesFile, read_lifetimes

    options = {"file": str(file), "by": by, "decimal": decimal} | table_options(encoding, sheet, where)
    notes: list[str] = []
    groups = read_lifetimes(LifetimesFile.parse(options, "options"), Path(), notes)
    for note in notes:
        typer.echo(f"{file}: {note}", err=True)
    rows = [_fit(file, group, lifetimes) for group, lifetimes in groups.items()]
    typer.echo(json.dumps({"fits": rows}) if as_json else _table(rows, _FIT_FORMATS))
    if any(row["shape"] is None for row in rows):
        raise typer.Exit(1)


def _fit(file: Path, group: str, lifetimes: "Lifetimes") -> dict[str, Any]:
    from tidewatt_models.fleet import fit_weibull
    from tidewatt_models.fleet.settings import DAYS_PER_YEAR

    row = {"group": group, "units": len(lifetimes.failed), "failures": int(lifetimes.failed.sum())}
    try:
        weibull = fit_weibull(lifetimes)
    except InputError as error:
        typer.echo(f"{file}: group {group!r}: {error}", err=True)
        return row | dict.fromkeys(("shape", "scale_days", "scale_years"))
    if weibull.scale_days > 2 * (oldest := lifetimes.age_days.max()):
        typer.echo(f"{file}: group {group!r}: the scale lies far beyond the {oldest:,.0f} days observed", err=True)
    return row | weibull.model_dump() | {"scale_years": weibull.scale_days / DAYS_PER_YEAR}


def _pair(text: str, flag: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"{flag} {text!r}: should be a field, an equals sign and a value")
    return name.strip(), value.strip()


def _by_model(texts: list[str], hardware_fields: set[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The --default flags as two tables by model: for the inventory, and for the hardware."""
    from tidewatt_models.fleet.settings import ANY_MODEL

    defaults: dict[str, Any] = {}
    hardware: dict[str, Any] = {}
    for text in texts:
        name, value = _pair(text, "--default")
        model, _, field = name.rpartition(":")
        entry = (hardware if field in hardware_fields else defaults).setdefault(model or ANY_MODEL, {})
        entry[field] = {"true": True, "false": False}.get(value, value)
        with suppress(ValueError):
            entry[field] = float(value)
    return defaults, hardware


def _settings(path: Path | None, hardware: dict[str, Any]) -> "FleetSettings":
    from tidewatt_models.fleet import FleetSettings
    from tidewatt_runtime.files.documents import read_toml

    data = FleetSettings.parse(read_toml(path), str(path)).model_dump(exclude_unset=True) if path else {}
    for model, fields in hardware.items():
        data.setdefault("hardware", {}).setdefault(model, {}).update(fields)
    return FleetSettings.parse(data, "--default")


def _table(rows: list[dict[str, Any]], formats: dict[str, str]) -> str:
    lines = [list(formats), *([_cell(row[name], style) for name, style in formats.items()] for row in rows)]
    first_width, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    return "\n".join("  ".join([name.ljust(first_width), *map(str.rjust, cells, widths)]) for name, *cells in lines)


def _cell(value: Any, style: str) -> str:
    text = "-" if value is None else format(value, style)
    return text if text.isprintable() else repr(text)
