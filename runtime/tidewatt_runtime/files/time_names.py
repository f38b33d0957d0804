"""What the name of a column of times says: which end of an interval it marks, and in which zone."""

import re
from typing import Literal

from tidewatt_runtime.files.table import name_words

Edge = Literal["start", "end"]

_EDGES: dict[Edge, set[str]] = {
    "start": {"start", "starting", "from", "begin", "beginning"},
    "end": {"end", "ending", "he", "to", "until"},
}
_PART = re.compile(
    "utc|gmt|date|time|stamp|hours?|minutes?|interval|period|settlement|delivery|local|unix|epoch"
    r"|start(?:ing)?|begin(?:ning)?|end(?:ing)?|valid|from|to|\d+"
)
_UTC = re.compile(r"(utc|gmt)( ?[-+\u2212] ?\d\d?(?::?\d\d)?)?", re.IGNORECASE)
# A name such as `MTU (CET/CEST)` says that the times follow the clocks.
_CHANGING_ZONES = {
    ("cet", "cest"): "Europe/Brussels",
    ("eet", "eest"): "Europe/Athens",
    ("wet", "west"): "Europe/Lisbon",
    ("gmt", "bst"): "Europe/London",
    ("est", "edt"): "America/New_York",
    ("cst", "cdt"): "America/Chicago",
    ("mst", "mdt"): "America/Denver",
    ("pst", "pdt"): "America/Los_Angeles",
}


def time_words(name: str) -> set[str]:
    """The words of a name. One that is made of time words alone, such as `INTERVALENDTIME`, counts as those."""
    found: set[str] = set()
    for word in name_words(name):
        parts = _PART.findall(word)
        found.update(parts if "".join(parts) == word else [word])
    return found


def says(name: str, edge: Edge) -> bool:
    return not _EDGES[edge].isdisjoint(time_words(name))


def zone_in(name: str) -> str | None:
    """The zone that a name states, spelled for `find_zone`."""
    said = time_words(name)
    for pair, zone in _CHANGING_ZONES.items():
        if said.issuperset(pair):
            return zone
    if said.isdisjoint({"utc", "gmt"}):
        return None
    letters, offset = max(_UTC.findall(name), key=lambda found: len(found[1]), default=("UTC", ""))
    return f"{letters.upper()}{offset.replace(' ', '')}"
