"""NetBox's export of its list of devices, which has switches and spares too."""

from tidewatt_runtime.files.layouts.layout import AssetTable, server_roles
from tidewatt_runtime.files.table import Table, key, words

_COLUMNS = {"status", "role", "manufacturer"}


def recognise_netbox(table: Table) -> AssetTable | None:
    if not set(map(key, table.header)) >= _COLUMNS:
        return None
    return AssetTable(table, {"role": server_roles, "status": _active})


def _active(statuses: list[str]) -> list[str]:
    return [status for status in statuses if "active" in words(status)] or ["active"]
