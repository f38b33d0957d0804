"""How errors and notes quote a file and name an option."""

from collections.abc import Collection
from itertools import islice

_LONGEST_SHOWN = 60
_MOST_NAMES_SHOWN = 20


def shown(text: str) -> str:
    return repr(text[:_LONGEST_SHOWN])


def listed(names: Collection[str]) -> str:
    rest = len(names) - _MOST_NAMES_SHOWN
    return ", ".join(map(shown, islice(names, _MOST_NAMES_SHOWN))) + (f" and {rest} more" if rest > 0 else "")


def option(name: str, example: str = "") -> str:
    """How to give an option, for a reader who may be at the command line or in a TOML file."""
    return f"--{name.replace('_', '-')} {example}".rstrip() + f" (in TOML: {name})"
