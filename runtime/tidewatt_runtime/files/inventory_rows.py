"""Which rows of an inventory are the site's servers."""

from collections.abc import Callable, Mapping

from tidewatt_runtime.files.inventory_columns import Field, find_column, how_to_map
from tidewatt_runtime.files.layouts.netbox import recognise_netbox
from tidewatt_runtime.files.layouts.snipe_it import recognise_snipe_it
from tidewatt_runtime.files.messages import listed, shown
from tidewatt_runtime.files.table import Column, Table, key

_SETTINGS = {"site": "sites", "role": "roles", "status": "statuses"}
_NO_NAME = {"", "-", "\u2014", "unnamed device"}

KEPT = "kept the"  # how a note begins that rows were left out unasked


def server_rows(
    table: Table, mapping: Mapping[Field, str], wanted: Mapping[Field, list[str] | None]
) -> tuple[Table, Mapping[Field, str]]:
    """The rows with the `wanted` values, and the fields' columns. NetBox and Snipe-IT default to servers in use."""
    register = recognise_netbox(table) or recognise_snipe_it(table)
    if register:
        mapping = {**register.columns, **mapping}
    for field, values in wanted.items():
        if column := find_column(table, mapping, field):
            table = _chosen(column, field, values, register.usual.get(field) if register else None)
        elif values:
            raise table.fault(f"has no column for {field} to choose by; {how_to_map(field)}")
    if register and (names := find_column(table, mapping, "name")):
        table = _named(names, table.find(register.spare_name) if register.spare_name else None)
    return table, mapping


def _chosen(
    column: Column, field: Field, wanted: list[str] | None, usual: Callable[[list[str]], list[str]] | None
) -> Table:
    table, present = column.table, sorted(set(column.cells))
    how = f"choose with --{field} NAME (in TOML: {_SETTINGS[field]})"
    if wanted is None and usual:
        wanted = usual(present)
        if left_out := [value for value in present if value not in wanted]:
            table.notes.append(f"{KEPT} {field} {listed(wanted)} and left out {listed(left_out)}; {how}")
    if not wanted:
        if len(present) > 1:
            table.notes.append(f"{all_counted(field)} ({listed(present)}); {how}")
        return table
    keys = {key(value) for value in wanted}
    chosen = {value for value in present if key(value) in keys}
    if not chosen:
        raise table.fault(f"no row has the {field} {listed(wanted)}, only {listed(present)}; {how}")
    return table.only([row for row, cell in enumerate(column.cells) if cell in chosen])


def _named(names: Column, spares: Column | None) -> Table:
    """The table with each unnamed server given its spare name, or else left out, since nothing could refer to it."""
    table = names.table
    unnamed = [row for row, name in enumerate(names.cells) if name.casefold() in _NO_NAME]
    if spares and (renamed := [row for row in unnamed if spares.cells[row]]):
        for row in renamed:
            table.rows[row][table.header.index(names.name)] = spares.cells[row]
        table.notes.append(f"{_servers_at(table, renamed)}: named by {shown(spares.name)}")
        unnamed = [row for row in unnamed if not spares.cells[row]]
    if not unnamed:
        return table
    if len(unnamed) == len(table.rows):
        raise table.fault(f"no server has a name in column {shown(names.name)}; {how_to_map('name')}")
    table.notes.append(f"{_servers_at(table, unnamed)}: left out")
    return table.only(sorted(set(range(len(table.rows))).difference(unnamed)))


def _servers_at(table: Table, rows: list[int]) -> str:
    return f"no name for {len(rows):,} of {len(table.rows):,} servers, the first on {table.place(rows[0])}"


def all_counted(field: str) -> str:
    """The start of the note which says that the rows were not filtered by `field`."""
    return f"servers of every {field} were counted"
