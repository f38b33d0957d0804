"""Which label, and which column of addresses, match series to an inventory's servers."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

from tidewatt.onboarding.discovery.survey import Labels
from tidewatt_agents.telemetry.fleet.names import ServerNames
from tidewatt_agents.telemetry.fleet.settings import InventorySettings
from tidewatt_models.fleet import Inventory

USUAL_LABELS: tuple[str, ...] = tuple(InventorySettings.model_fields["server_labels"].default)
_DISTINCT_SHARE = 0.9  # of a column's cells, for it to be tried as addresses


class Match(NamedTuple):
    labels: tuple[str, ...]  # as in `server_labels`
    address_column: str | None
    servers: list[str | None]  # of each series

    @property
    def found(self) -> set[str]:
        return set(filter(None, self.servers))


def best_match(inventory: Inventory, series: Sequence[Labels], only_label: str | None = None) -> Match:
    """The settings that find the most servers. The usual ones win a tie."""
    orders = [(only_label,)] if only_label else [USUAL_LABELS, *_other_orders(series)]
    texts = {labels: [name_in(one, labels) for one in series] for labels in orders}
    finders: dict[str | None, ServerNames] = {}
    best = Match(orders[0], None, [None] * len(series))
    for labels, column in product(orders, (None, *_address_columns(inventory))):
        distinct = set(texts[labels])
        if len(best.found) < min(len(distinct), len(inventory)):
            if column not in finders:
                settings = InventorySettings.model_construct(file="the inventory", address_column=column)
                finders[column] = ServerNames(inventory, settings)
            servers = {text: finders[column].find(text) for text in distinct}
            match = Match(labels, column, [servers[text] for text in texts[labels]])
            best = match if len(match.found) > len(best.found) else best
    return best


def name_in(series: Labels, labels: Sequence[str]) -> str:
    return next((series[label] for label in labels if series.get(label)), "")


def _other_orders(series: Sequence[Labels]) -> list[tuple[str, ...]]:
    """Other values of `server_labels` to try: each label of the series, followed by the usual labels.

    The usual labels stay, for the queries and alerts that lack the new one.
    """
    labels = sorted({label for one in series for label in one} - {"__name__", USUAL_LABELS[0]})
    return [tuple(dict.fromkeys((label, *USUAL_LABELS))) for label in labels]


def _address_columns(inventory: Inventory) -> list[str]:
    """The columns that may hold addresses. Plain numbers are left out, since a port might match them by chance."""
    filled = {column: [cell for cell in cells.tolist() if cell] for column, cells in inventory.labels.items()}
    return [
        column
        for column, cells in filled.items()
        if len(set(cells)) >= _DISTINCT_SHARE * len(cells) and not all(map(str.isdecimal, cells))
    ]
