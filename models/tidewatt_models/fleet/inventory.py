"""The servers of a site, as columns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tidewatt_models.base import Floats, Ints
from tidewatt_models.fleet.settings import HARDWARE_FIGURES, FleetSettings

Texts = NDArray[np.object_]
Flags = NDArray[np.bool_]

PART_SHARE = 0.1  # the paper's 432 kg of 4,320
_COLUMN_TYPES = {
    "names": object,
    "models": object,
    "calendar_age_days": float,
    "operating_age_days": float,
    "degraded": bool,
    "maintenance_cost": float,
}


@dataclass(frozen=True, eq=False)
class Inventory:
    """A site's servers. Every array has one entry for each server."""

    names: Texts
    models: Texts
    calendar_age_days: Floats
    operating_age_days: Floats  # days of wear, counted at the base utilisation
    degraded: Flags
    maintenance_cost: Floats
    racks: Texts | None = None  # "" where unknown
    labels: Mapping[str, Texts] = field(default_factory=dict)
    hardware: Mapping[str, Floats] = field(default_factory=dict)  # by field of Hardware; NaN: as the server's model
    assumptions: tuple[str, ...] = ()  # what its reader had to assume or leave out, as sentences

    def __post_init__(self) -> None:
        for name, kind in _COLUMN_TYPES.items():
            column = np.asarray(getattr(self, name), dtype=kind)
            if column.shape != (len(self.names),):
                raise ValueError(f"{name} should have one entry for each of {len(self.names)} servers")
            object.__setattr__(self, name, column)

    def __len__(self) -> int:
        return len(self.names)

    def aged(self, days: float, wear_days_per_server: ArrayLike) -> Self:
        """The same servers `days` later, each worn by its own amount."""
        return replace(
            self,
            calendar_age_days=self.calendar_age_days + days,
            operating_age_days=self.operating_age_days + np.asarray(wear_days_per_server, dtype=float),
        )

    def take(self, rows: Ints) -> Self:
        """The inventory of only the servers in `rows`, which must be in ascending order."""
        if len(rows) == len(self):
            return self
        return replace(
            self,
            **{name: getattr(self, name)[rows] for name in _COLUMN_TYPES},
            racks=None if self.racks is None else self.racks[rows],
            labels={name: cells[rows] for name, cells in self.labels.items()},
            hardware={name: values[rows] for name, values in self.hardware.items()},
        )

    @cached_property
    def rows_by_model(self) -> dict[str, Ints]:
        return rows_by_value(self.models.tolist())

    def hardware_values(self, name: str, settings: FleetSettings) -> Floats:
        """One field of Hardware for every server: its own value, or else its model's."""
        values = np.empty(len(self))
        for model, rows in self.rows_by_model.items():
            values[rows] = getattr(settings.hardware_of(model), name)  # None becomes NaN
        if name in self.hardware:
            values = np.where(np.isnan(self.hardware[name]), values, self.hardware[name])
        if name == "part_embodied_kg":
            values = np.where(np.isnan(values), PART_SHARE * self.hardware_values("embodied_kg", settings), values)
        return values


def rows_by_value(values: list[str]) -> dict[str, Ints]:
    """The positions of each distinct value, with the values sorted."""
    rows: dict[str, list[int]] = {}
    for row, value in enumerate(values):
        rows.setdefault(value, []).append(row)
    return {value: np.array(rows[value]) for value in sorted(rows)}


def is_assumed(inventory: Inventory, settings: FleetSettings, model: str, figure: str) -> bool:
    """Whether any server of `model` takes the built-in value of this field of Hardware."""
    rows = inventory.rows_by_model[model]
    listed = figure in inventory.hardware and not np.isnan(inventory.hardware[figure][rows]).any()
    return not (listed or figure in settings.hardware_of(model).model_fields_set)


def assumed_hardware(inventory: Inventory, settings: FleetSettings) -> list[str]:
    """A sentence for each model that takes built-in figures, because neither file nor settings give them."""
    sentences = []
    for model, rows in inventory.rows_by_model.items():
        hardware = settings.hardware_of(model)
        assumed = []
        for name in HARDWARE_FIGURES:
            unused = name == "replacement_cost" and not inventory.maintenance_cost[rows].any()
            if is_assumed(inventory, settings, model, name) and not unused:
                value = getattr(hardware, name)
                assumed.append(f"{name} = {'a tenth of embodied_kg' if value is None else format(value, 'g')}")
        if assumed:
            sentences.append(f"model {model!r}: assumed {', '.join(assumed)}")
    return sentences
