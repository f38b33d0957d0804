"""Reading an inventory for `init`, and finding each site's rows in it."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

from tidewatt.onboarding.findings import CheckResult
from tidewatt_models.base import is_visible
from tidewatt_models.errors import InputError
from tidewatt_models.fleet import Inventory
from tidewatt_models.fleet.settings import ANY_MODEL
from tidewatt_models.wording import counted
from tidewatt_runtime.files.inventory import InventoryFile, ServerDefaults, read_inventory
from tidewatt_runtime.files.inventory_columns import expected_names, find_column
from tidewatt_runtime.files.inventory_rows import KEPT, server_rows
from tidewatt_runtime.files.messages import listed, shown
from tidewatt_runtime.files.table import key, read_table, words

MOST_SERVERS = 0.8
"""The share of servers that must agree on a value, so that a few stale rows do not hide it."""

_PLACE_COLUMNS = ("dc", "datacenter", "datacentre", "location", "region", "facility", "zone", "cluster")
_LONGEST_VALUE = 200
_MOST_MODELS = 5


@dataclass(frozen=True)
class Rows:
    """The rows that have one of `values` in `column`."""

    column: str
    values: list[str]
    is_site_column: bool  # which the key `sites` chooses by; any other takes `where`
    basis: str
    sure: bool = True


@dataclass(frozen=True)
class Places:
    """An inventory's columns that may name a site, the likeliest first."""

    names: list[str] = field(default_factory=list)  # of the servers
    columns: Mapping[str, list[str]] = field(default_factory=dict)
    site_column: str | None = None

    @classmethod
    def read(cls, spec: InventoryFile) -> "Places":
        """The inventory's columns of places. There are none if it cannot be read, which is reported elsewhere."""
        with suppress(InputError):
            whole = read_table(Path(spec.file), expected_names({}), spec)
            table, mapping = server_rows(whole, {}, {"role": None, "status": None})
            site, names = (find_column(table, mapping, name) for name in ("site", "name"))
            found = filter(None, (site, *map(table.find, _PLACE_COLUMNS)))
            return cls(
                names.cells if names else [], {one.name: one.cells for one in found}, site.name if site else None
            )
        return cls()

    def named_after(self, site: str, all_sites: Collection[str]) -> Rows | None:
        for column, cells in self.columns.items():
            if values := sorted(naming(site, filter(is_usable, set(cells)), all_sites)):
                sure = len(values) == 1 or all(key(value) == key(site) for value in values)
                return Rows(column, values, column == self.site_column, "that is the site's name", sure)
        return None

    def holding(self, servers: Collection[str], selector: str) -> Rows | None:
        """The rows of the values whose servers are nearly all among `servers`, which Prometheus has at the site."""
        for column, cells in self.columns.items():
            all_rows = Counter(cells)
            own = Counter(cell for name, cell in zip(self.names, cells, strict=False) if name in servers)
            values = sorted(one for one in own if is_usable(one) and own[one] >= MOST_SERVERS * all_rows[one])
            if values and len(values) < len(all_rows):
                return Rows(column, values, column == self.site_column, f"their series have {selector}")
        return None

    def several(self) -> tuple[str, list[str]] | None:
        """The site column and its values, if it has more than one."""
        values = sorted(set(filter(None, self.columns.get(self.site_column or "", ()))))
        return (self.site_column, values) if self.site_column and len(values) > 1 else None


def naming(site: str, values: Iterable[str], all_sites: Collection[str]) -> set[str]:
    """The values that spell the site's name, or else those that hold it as whole words and name no other site."""
    values = set(values)
    if exact := {value for value in values if key(value) == key(site)}:
        return exact

    def holds(value: str, name: str) -> bool:
        return f" {' '.join(words(name))} " in f" {' '.join(words(value))} "

    rivals = [other for other in all_sites if not holds(site, other)]
    return {value for value in values if holds(value, site) and not any(holds(value, other) for other in rivals)}


def is_usable(value: str) -> bool:
    """Whether a cell can stand as a value in the configuration."""
    return 0 < len(value) <= _LONGEST_VALUE and is_visible(value)


def with_rows(spec: InventoryFile, rows: Rows | None) -> InventoryFile:
    if rows is None:
        return spec
    if rows.is_site_column:
        return spec.replace(sites=rows.values)
    return spec.replace(where={rows.column: rows.values} | (spec.where or {}))


@dataclass(frozen=True)
class Servers:
    """What reading a site's rows gave."""

    inventory: Inventory | None = None
    has_ages: bool = True
    fault: str | None = None

    @classmethod
    def read(cls, spec: InventoryFile, today: date) -> "Servers":
        def read(**defaults: float) -> Inventory:
            aged = spec.replace(defaults={ANY_MODEL: ServerDefaults(operating_share=1, **defaults)})
            return read_inventory(aged, Path(), today)

        with suppress(InputError):
            return cls(read())
        try:
            return cls(read(calendar_age_days=3650), has_ages=False)  # old enough for any operating age in the file
        except InputError as error:
            return cls(fault=str(error).partition("\n")[0])

    def findings(self, rows: Rows | None) -> Iterator[CheckResult]:
        if self.fault:
            yield CheckResult("warn", "inventory", f"{self.fault}; so nothing is proposed from it")
        if self.inventory is None:
            return
        text = counted(len(self.inventory), "server")
        if rows:
            text += f": the rows with {listed(rows.values)} in {shown(rows.column)}, since {rows.basis}"
            text += "" if rows.sure else "; remove any value that is another site's"
        yield CheckResult("ok" if rows is None or rows.sure else "warn", "inventory", text)
        for note in (one for one in self.inventory.assumptions if one.startswith(KEPT)):
            yield CheckResult("warn", "inventory", f"it {note.partition('; choose')[0]}; see roles and statuses")
        if not self.has_ages:
            text = "some servers have no purchase date or age; add a column for it, or give calendar_age_days"
            yield CheckResult("warn", "ages", text)


def model_counts(models: Collection[str]) -> str:
    counts = Counter(models).most_common()
    rest = f" and {len(counts) - _MOST_MODELS} more" if len(counts) > _MOST_MODELS else ""
    return ", ".join(f"{count:,} of {shown(model)}" for model, count in counts[:_MOST_MODELS]) + rest
