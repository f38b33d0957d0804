"""Snipe-IT's export of its list of assets, and its custom asset report. Both have laptops and printers too."""

from tidewatt_runtime.files.inventory_columns import Field, find_column
from tidewatt_runtime.files.layouts.layout import AssetTable, server_roles
from tidewatt_runtime.files.table import Table, key, words

_OWN_COLUMNS = {"assetname", "itemname", "modelno", "checkedoutto"}
# The report writes a status as `Label (kind)`, where the kind of an asset that is checked out is `deployed`.
_IN_USE = {"deployed", "active", "production", "use"}
_READY = {"deployable", "ready"}
_NOT_IN_USE = {"not", "archived", "undeployable", "pending"}


def recognise_snipe_it(table: Table) -> AssetTable | None:
    columns = set(map(key, table.header))
    if not columns >= {"assettag", "category"}:
        return None
    categories = list(set(table.require("category").cells))
    if columns.isdisjoint(_OWN_COLUMNS) and set(server_roles(categories)).isdisjoint(categories):
        return None
    fields: dict[Field, str] = {"site": "Location"} if "location" in columns and "site" not in columns else {}
    if (names := find_column(table, {}, "name")) is None or key(names.name) == "id":  # the number of a record
        fields["name"] = "Asset Tag"
    return AssetTable(table, {"role": _servers, "status": _in_use}, fields, spare_name="Asset Tag")


def _servers(categories: list[str]) -> list[str]:
    """The categories that are servers. If the export has only one category, its user has already chosen it."""
    return categories if len(categories) == 1 else server_roles(categories)


def _in_use(statuses: list[str]) -> list[str]:
    """The statuses that mean in use, or else those that mean ready, for a site that checks no asset out."""
    possible = [status for status in statuses if _NOT_IN_USE.isdisjoint(words(status))]
    in_use, ready = ([status for status in possible if signs & set(words(status))] for signs in (_IN_USE, _READY))
    return in_use or ready or possible or ["deployed"]
