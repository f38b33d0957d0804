"""Code from other packages, found by entry point."""

from importlib.metadata import entry_points
from typing import Any

from pydantic import Field

from tidewatt_models.base import Name, Record
from tidewatt_models.errors import InputError


class Plugin(Record):
    name: Name
    """The name of the plugin's entry point."""
    options: dict[str, Any] = Field(default_factory=dict)
    """The keyword arguments that the plugin is called with."""

    def load(self, group: str) -> object:
        installed = entry_points(group=group)
        if self.name not in installed.names:
            others = ", ".join(sorted(installed.names)) or "none"
            raise InputError(f"no plugin {self.name!r} is installed in the group {group}; there are: {others}")
        try:
            return installed[self.name].load()(**self.options)
        except Exception as error:
            raise InputError(f"plugin {self.name!r} cannot start: {type(error).__name__}: {error}") from None
